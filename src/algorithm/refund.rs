//! Units that a key may be given back, and where in its state they are.

use super::params::Params;
use super::scale::Scale;
use crate::clock::Nanos;

/// Units that a key may be given back.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Refund {
    pub(crate) cost: u32,
    /// The share of the quota that was in force when the units were charged.
    pub(crate) scale: Scale,
    /// The key's expiry just after the commit. It tells the algorithm which window or entry holds
    /// the units, and whether they have come back by themselves.
    pub(crate) mark: Nanos,
    /// Whether the key has moved to other params since.
    pub(crate) is_carried: bool,
}

/// A key's move to other params.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Move<'a> {
    pub(crate) from: &'a Params,
    pub(crate) to: &'a Params,
    pub(crate) now: Nanos,
    /// When all that the key was using stops counting under the new params.
    pub(crate) ends: Nanos,
}

impl Refund {
    pub(crate) fn new(cost: u32, scale: Scale, mark: Nanos) -> Self {
        Self { cost, scale, mark, is_carried: false }
    }

    /// How many of the units still count, for a key that is in `params`.
    pub(crate) fn outstanding(&self, params: &Params, now: Nanos) -> u32 {
        let time_left = self.mark.saturating_sub(now);
        if time_left == 0 {
            return 0;
        }
        if !params.kind.is_bucket() {
            return self.cost;
        }
        // The mark was rounded up, which must not make it a unit more.
        let ticks = params.ticks(time_left - 1) + 1;
        let units = ticks.div_ceil(params.scaled(self.scale).interval.into());
        self.cost.min(u32::try_from(units).unwrap_or(u32::MAX))
    }

    /// Follows the units into their key's new params. `history.lua` mirrors this.
    pub(crate) fn carry(&mut self, Move { from, to, now, ends }: Move) {
        if from.has_same_windows(to) {
            return;
        }
        self.cost = self.outstanding(from, now);
        self.is_carried = true;
        if from.kind.is_bucket() && to.kind.is_bucket() {
            // The units up to and including these.
            let place = from.ticks(self.mark.saturating_sub(now)) as f64 / from.interval as f64;
            self.mark = now.saturating_add(to.time((place * to.interval as f64) as u128));
        } else {
            self.mark = ends;
        }
    }
}
