//! The layers that a page shows.

use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;
use parking_lot::Mutex;

use super::fault::AdminFault;
use super::history::{RuleHistories, Timeline};
use crate::handle::Handle;
use crate::request::HttpRules;
use crate::rule::Names;
use crate::support::runtime;

const SAMPLING_INTERVAL: Duration = Duration::from_secs(2);

/// Each layer, under a name that no other has.
#[derive(Clone, Default)]
pub(super) struct ShownLayers {
    all: Vec<Arc<ShownLayer>>,
    names: Names,
}

/// One layer, and its recent past.
pub(super) struct ShownLayer {
    pub(super) name: String,
    pub(super) handle: Handle,
    histories: Mutex<RuleHistories>,
}

impl ShownLayers {
    /// Samples the layer's totals from now on, until the page is dropped.
    pub(super) fn add(&mut self, handle: Handle) {
        let rules = handle.rules.load_full();
        let name = self.names.take(&rules.set.context.name);
        let histories = RuleHistories::new(&rules.set).into();
        let layer = Arc::new(ShownLayer { name, handle, histories });

        let watched = Arc::downgrade(&layer);
        runtime::background().spawn(async move {
            while watched.upgrade().map(|layer| layer.sample(&layer.rules())).is_some() {
                tokio::time::sleep(SAMPLING_INTERVAL).await;
            }
        });
        self.all.push(layer);
    }

    /// All of them, or the one with this name.
    pub(super) fn named<'a>(&'a self, name: Option<&str>) -> impl Iterator<Item = &'a ShownLayer> {
        let layers = self.all.iter().map(|layer| &**layer);
        layers.filter(move |layer| name.is_none_or(|name| name == layer.name))
    }

    pub(super) fn has_several(&self) -> bool {
        self.all.len() > 1
    }

    /// The one layer that has this rule.
    pub(super) fn with_rule(
        &self,
        name: Option<&str>,
        rule: &str,
    ) -> Result<&ShownLayer, AdminFault> {
        let mut layers = self.named(name).filter(|layer| layer.rules().set.find(rule).is_some());
        match (layers.next(), layers.next()) {
            (Some(layer), None) => Ok(layer),
            (None, _) => Err(AdminFault::new(StatusCode::NOT_FOUND, "no rule has that name")),
            _ => {
                Err(AdminFault::bad("several layers have a rule of that name; give the layer too"))
            }
        }
    }
}

impl ShownLayer {
    pub(super) fn rules(&self) -> Arc<HttpRules> {
        self.handle.rules.load_full()
    }

    fn sample(&self, rules: &HttpRules) {
        self.histories.lock().sample(&rules.set);
    }

    /// The last minutes of each of `rules`, up to this moment.
    pub(super) fn series(&self, rules: &HttpRules) -> Vec<Timeline> {
        let mut histories = self.histories.lock();
        histories.sample(&rules.set);
        rules.set.rules.iter().map(|rule| histories.series(&rule.name)).collect()
    }
}
