//! What stays when the rules are replaced.

use std::sync::Arc;

#[cfg(feature = "metrics")]
use super::metrics::Reporter;
use super::queue::Queue;
use crate::clock::{Clock, ManualClock};
use crate::control::BoundedRules;
use crate::error::ConfigError;
use crate::store::{Backend, Settings};

/// A layer's or limiter's name, clock, store and queue.
pub(crate) struct Context {
    pub(crate) name: String,
    pub(super) clock: Clock,
    #[cfg(feature = "admin")]
    pub(crate) started: crate::clock::Nanos,
    pub(super) backend: Backend,
    pub(super) queue: Queue,
    pub(super) bounded_rules: BoundedRules,
    #[cfg(feature = "redis")]
    pub(super) pending_alerts: Arc<super::alerts::PendingAlerts>,
    #[cfg(feature = "metrics")]
    pub(super) reporter: Arc<Reporter>,
}

impl Context {
    pub(crate) fn new(
        name: String,
        store: &Settings,
        clock: Option<ManualClock>,
    ) -> Result<Arc<Self>, ConfigError> {
        let mut clock = Clock::new(clock);
        let backend = Backend::new(store, &name, &mut clock)?;
        Ok(Arc::new(Self {
            #[cfg(feature = "metrics")]
            reporter: Reporter::new(&name, backend.save_stats().is_some()),
            backend,
            queue: Queue::default(),
            bounded_rules: BoundedRules::default(),
            #[cfg(feature = "redis")]
            pending_alerts: Arc::default(),
            #[cfg(feature = "admin")]
            started: clock.now(),
            name,
            clock,
        }))
    }
}
