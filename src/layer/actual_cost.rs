//! The request extension with which a handler corrects an estimate.

use std::fmt;
use std::sync::Arc;

use http::Extensions;

use crate::engine::Settlement;
use crate::request::HttpRules;

/// Tells the layer what a request really cost, under a rule with an
/// [`estimate`](crate::Rule::estimate).
///
/// A layer with such a rule puts one in the extensions of every request that it admits, exempt or
/// not. A stream can take a clone along. The request is settled when the last clone is dropped.
///
/// ```
/// use axum::Extension;
/// use tower_weir::ActualCost;
///
/// async fn complete(Extension(cost): Extension<ActualCost>) -> String {
///     let answer = "four tokens, no more".to_owned();
///     cost.set("tokens", 4);
///     answer
/// }
/// ```
#[derive(Clone)]
pub struct ActualCost(Arc<Layer>);

/// One layer's part.
struct Layer {
    rules: Arc<HttpRules>,
    settlements: Box<[Arc<Settlement>]>,
    outer: Option<ActualCost>,
}

impl ActualCost {
    /// Gives a request its extension, which also stands for that of any layer further out.
    pub(super) fn insert(
        rules: &Arc<HttpRules>,
        settlements: &[Arc<Settlement>],
        extensions: &mut Extensions,
    ) {
        let outer = extensions.remove::<Self>();
        let layer = Layer { rules: rules.clone(), settlements: settlements.into(), outer };
        extensions.insert(Self(Arc::new(layer)));
    }

    /// Makes `units` the request's whole cost under `rule`. It never waits.
    ///
    /// An excess over what has been charged is taken at once, even into debt. A lower figure frees
    /// nothing until the last clone is dropped, and then the surplus is given back as far as it still counts.
    /// So call it as often as you like, each time with the total so far.
    ///
    /// It does nothing if the rule did not apply to this request. A name that no rule with an estimate
    /// has is logged once.
    pub fn set(&self, rule: &str, units: u32) {
        let layers =
            || std::iter::successors(Some(&*self.0), |layer| Some(&*layer.outer.as_ref()?.0));
        let settlements = layers().flat_map(|layer| &layer.settlements);
        settlements.filter(|it| *it.rule().name == *rule).for_each(|it| it.state(units));

        let has_rule =
            |layer: &Layer| layer.rules.set.find(rule).is_some_and(|it| it.config.has_estimate);
        if !layers().any(has_rule) && self.0.rules.warned_of_unknown_estimate.is_first() {
            tracing::warn!(?rule, "a cost was set, but no rule of this name has an estimate");
        }
    }
}

impl Drop for Layer {
    fn drop(&mut self) {
        self.settlements.iter().for_each(|settlement| settlement.finish());
    }
}

impl fmt::Debug for ActualCost {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ActualCost").finish_non_exhaustive()
    }
}
