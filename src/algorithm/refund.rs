//! Units to give back to a key, which may have moved to other params since it was charged.

use super::params::Params;
use super::scale::Scale;
use crate::clock::Nanos;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Refund {
    pub(crate) cost: u32,
    /// What the units were charged under.
    pub(crate) params: Params,
    pub(crate) scale: Scale,
    pub(crate) charged_at: Nanos,
    /// The key's expiry just after the commit. It tells the algorithm which window or entry holds
    /// the units, and whether they have come back by themselves.
    pub(crate) mark: Nanos,
}

/// A refund under the params that its key has now.
#[derive(Debug, Clone, Copy)]
pub(crate) struct ConvertedRefund {
    pub(super) cost: u32,
    pub(super) scale: Scale,
    pub(super) mark: Nanos,
    /// A conversion put all the key's units together, in what is now a list's oldest entry.
    pub(super) is_carried: bool,
}

impl Refund {
    /// The refund for a key that is now counted in `to`, unless the units no longer count.
    /// `converted_at` is when the key is last known to have moved.
    #[inline]
    pub(crate) fn converted_to(
        &self,
        to: &Params,
        converted_at: Nanos,
        now: Nanos,
    ) -> Option<ConvertedRefund> {
        let Self { cost, scale, mark, .. } = *self;
        if self.params == *to || self.params.has_same_windows(to) {
            return Some(ConvertedRefund { cost, scale, mark, is_carried: false });
        }
        self.carried_to(to, converted_at, now)
    }

    #[cold]
    fn carried_to(&self, to: &Params, converted_at: Nanos, now: Nanos) -> Option<ConvertedRefund> {
        let Self { cost, params: from, scale, mark, .. } = *self;
        let since = if converted_at >= self.charged_at { converted_at } else { now };
        let lasted = mark.checked_sub(since).filter(|&time| time > 0)?;
        // The units up to and including these that the key was using then. A window does not say.
        let units = if from.kind.is_bucket() {
            from.ticks(lasted) as f64 / from.interval as f64
        } else {
            from.limit.into()
        };
        let lasts = if to.kind.is_bucket() {
            to.time((units * to.interval as f64) as u128)
        } else {
            to.period
        };
        let converted = ConvertedRefund {
            cost: cost.min(units.ceil() as u32),
            scale,
            mark: since.saturating_add(lasts),
            is_carried: true,
        };
        let still_counts =
            if to.kind.is_bucket() { converted.mark > now } else { to.window_end(since) > now };
        still_counts.then_some(converted)
    }
}
