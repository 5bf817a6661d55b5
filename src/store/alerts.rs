//! Which of a key's alerts are due.

use super::memory::Count;
use super::rule::StoreRule;
use crate::alert::{Levels, Window};
use crate::algorithm::{Kind, Scale};
use crate::clock::Nanos;
use crate::key::KeyHash;

/// Alerts that are due on a key, and how it stands.
#[derive(Clone, Copy)]
pub(crate) struct DueAlerts {
    pub(crate) levels: Levels,
    pub(crate) count: Count,
    pub(crate) window: Window,
}

impl Count {
    /// `None` unless it is counted in fixed windows.
    fn window(&self, now: Nanos) -> Option<Window> {
        let ends = now.saturating_add(self.usage.next);
        let window = Window { period: self.params.period, limit: self.params.limit, ends };
        (self.params.kind == Kind::FixedWindow).then_some(window)
    }
}

impl StoreRule {
    /// For a rule in memory: the thresholds that a key's settled usage has reached, and that have not
    /// fired.
    pub(crate) fn unfired_alerts(&self, key: KeyHash, now: Nanos) -> Option<DueAlerts> {
        let alerts = self.alerts.as_ref()?;
        let due = |count: Count, units| {
            let reached =
                (&alerts.thresholds, alerts.thresholds.reached(units, count.params.limit));
            let window = count.window(now)?;
            let levels = alerts.list.unfired(key, reached, &window, now);
            (levels != 0).then_some(DueAlerts { levels, count, window })
        };

        // Most keys are ruled out without a visit to their open requests.
        let count = self.table().count(key, Scale::WHOLE, now)?;
        due(count, count.usage.used)?;
        let (count, settled) = self.table().settled_count(key, now)?;
        due(count, settled)
    }
}
