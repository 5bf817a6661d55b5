//! An alert, as users hear of it.

use std::fmt;
use std::sync::Arc;

use crate::engine::allowance::Allowance;

/// A user's callback for an alert.
pub(crate) type AlertHook = Arc<dyn Fn(&UsageAlert) + Send + Sync>;

/// That a key has used a share of its limit, for [`on_alert`](crate::RateLimitBuilder::on_alert).
#[derive(Clone, PartialEq)]
pub struct UsageAlert {
    pub(super) key: Arc<str>,
    pub(super) share: f64,
    pub(super) allowance: Allowance,
}

impl UsageAlert {
    /// The rule's name.
    pub fn rule(&self) -> &str {
        self.allowance.rule()
    }

    /// The key's real text, which may be a secret, and which `Debug` leaves out.
    ///
    /// The parts of `a.and(b)` have a space between them. It is empty for a count that is shared.
    pub fn key(&self) -> &str {
        &self.key
    }

    /// The threshold that was reached, as it was given to [`alert_at`](crate::Rule::alert_at).
    pub fn share(&self) -> f64 {
        self.share
    }

    /// What the key has used and has left, and when its window turns.
    pub fn allowance(&self) -> &Allowance {
        &self.allowance
    }
}

impl fmt::Debug for UsageAlert {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("UsageAlert")
            .field("share", &self.share)
            .field("allowance", &self.allowance)
            .finish_non_exhaustive()
    }
}
