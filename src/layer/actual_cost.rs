//! The request extension with which a handler corrects an estimate.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use http::Extensions;
use parking_lot::Mutex;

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
pub struct ActualCost(Payee);

/// Who is told of a cost.
#[derive(Clone)]
enum Payee {
    Layer(Arc<Layer>),
    Test(Arc<Mutex<HashMap<String, TestAccount>>>),
}

/// One layer's part.
struct Layer {
    rules: Arc<HttpRules>,
    settlements: Box<[Arc<Settlement>]>,
    outer: Option<ActualCost>,
}

/// One rule, in a handler's unit test.
#[derive(Default)]
struct TestAccount {
    budget: Option<u32>,
    stated: Option<u32>,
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
        extensions.insert(Self(Payee::Layer(Arc::new(layer))));
    }

    /// One that belongs to no layer, for a handler's unit test. Each of these rules has that much
    /// [left](Self::left), and any other is unlimited. Keep a clone, to read what was [stated](Self::stated).
    ///
    /// ```
    /// use tower_weir::ActualCost;
    ///
    /// let cost = ActualCost::for_test(&[("tokens", 100)]);
    /// cost.clone().set("tokens", 30);
    /// assert_eq!((cost.stated("tokens"), cost.left("tokens")), (Some(30), Some(70)));
    /// ```
    pub fn for_test(budgets: &[(&str, u32)]) -> Self {
        let account = |&(rule, units): &(&str, u32)| {
            (rule.to_owned(), TestAccount { budget: Some(units), stated: None })
        };
        Self(Payee::Test(Arc::new(Mutex::new(budgets.iter().map(account).collect()))))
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
        if let Payee::Test(accounts) = &self.0 {
            accounts.lock().entry(rule.to_owned()).or_default().stated = Some(units);
        }
        self.settlements(rule).for_each(|settlement| settlement.state(units));
    }

    /// The last figure that was [set](Self::set) under `rule`, if that applies to this request.
    pub fn stated(&self, rule: &str) -> Option<u32> {
        match &self.0 {
            Payee::Layer(_) => self.settlements(rule).find_map(Settlement::stated),
            Payee::Test(accounts) => accounts.lock().get(rule)?.stated,
        }
    }

    /// How many more units this request can use, beyond its last figure, before its key is spent under
    /// `rule`. What is unused of its own estimate counts as left, and other requests' estimates do not.
    ///
    /// It never waits, so on Redis it goes by what this node last knew, which it refreshes while it is
    /// being asked. In an outage it keeps to the node's share. It is `None` if the rule puts no
    /// limit on this request: it did not apply, is a shadow, or the plan is unlimited.
    ///
    /// ```
    /// use tower_weir::ActualCost;
    ///
    /// fn generate(cost: &ActualCost, wanted: u32) -> u32 {
    ///     let mut tokens = 0;
    ///     while tokens < wanted && cost.left("tokens") != Some(0) {
    ///         tokens += 1;
    ///         cost.set("tokens", tokens);
    ///     }
    ///     tokens
    /// }
    ///
    /// assert_eq!(generate(&ActualCost::for_test(&[("tokens", 3)]), 10), 3);
    /// ```
    pub fn left(&self, rule: &str) -> Option<u32> {
        if let Payee::Test(accounts) = &self.0 {
            let accounts = accounts.lock();
            let account = accounts.get(rule)?;
            return Some(account.budget?.saturating_sub(account.stated.unwrap_or(0)));
        }
        self.settlements(rule).filter_map(Settlement::left).min()
    }

    /// The request's charges to rules of this name, in all its layers.
    fn settlements<'a>(&'a self, rule: &'a str) -> impl Iterator<Item = &'a Settlement> {
        let layers = || std::iter::successors(self.layer(), |layer| layer.outer.as_ref()?.layer());
        let has_rule =
            |layer: &Layer| layer.rules.set.find(rule).is_some_and(|it| it.config.has_estimate);
        if let Some(layer) = self.layer()
            && !layers().any(has_rule)
            && layer.rules.warned_of_unknown_estimate.is_first()
        {
            tracing::warn!(
                ?rule,
                "a cost was set, or asked about, but no rule of this name has an estimate"
            );
        }

        let settlements = layers().flat_map(|layer| &layer.settlements);
        settlements.map(|it| &**it).filter(move |it| *it.rule().name == *rule)
    }

    fn layer(&self) -> Option<&Layer> {
        match &self.0 {
            Payee::Layer(layer) => Some(layer),
            Payee::Test(_) => None,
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
