//! What every algorithm is asked, and what it answers.

use super::gcra::Gcra;
use crate::clock::Nanos;

/// A key's whole state as one number. Zero is an untouched allowance under every algorithm.
pub(crate) type PackedState = u128;

/// What one request asks of one key.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Demand<'a> {
    pub(crate) now: Nanos,
    pub(crate) cost: u32,
    /// How long the caller will wait, unless that is left to the quota.
    pub(crate) timeout: Option<Nanos>,
    /// How long ago its turn in a queue came. A bucket counts it as of then, or every late timer
    /// would lower the rate.
    pub(crate) late: Nanos,
    /// How far `now` is ahead of the wall clock, which fixed windows are aligned to.
    pub(crate) skew: Nanos,
    /// A bucket's limiter for the params in force, if the caller has one ready.
    pub(crate) gcra: Option<&'a Gcra>,
}

/// The circumstances of a move to other params.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Conversion {
    pub(crate) now: Nanos,
    /// When the rule was created.
    pub(crate) born: Nanos,
    /// See [`Demand::skew`].
    pub(crate) skew: Nanos,
}

/// A step of the wall clock, as a change of [`Demand::skew`].
#[derive(Debug, Clone, Copy)]
pub(crate) struct SkewChange {
    pub(crate) from: Nanos,
    pub(crate) to: Nanos,
}

/// One rule's answer to one request.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Verdict {
    /// The request may go on after `delay`, which is usually zero.
    Pass { delay: Nanos },
    /// The same request would pass after `wait`.
    Refuse { wait: Nanos },
    /// The cost is more than the rule can ever hold.
    Never,
}

impl Verdict {
    pub(crate) const NOW: Self = Self::Pass { delay: 0 };

    #[inline]
    pub(crate) fn passes(self) -> bool {
        matches!(self, Self::Pass { .. })
    }
}

/// The result of a check.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Checked {
    pub(crate) verdict: Verdict,
    /// The packed state to store if the cost is committed.
    pub(crate) next: PackedState,
}

/// How much of its limit a key is using, and when that next falls.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
// Packed so that a `KeyCharge` stays small.
#[repr(Rust, packed(4))]
pub(crate) struct Usage {
    /// Whole units in use. Waiting requests or a lowered quota can put this above the limit.
    pub(crate) used: u32,
    /// The time until one more unit is free, or zero if none is in use.
    pub(crate) next: Nanos,
}

impl Usage {
    /// The usage once `cost` has been given back.
    pub(crate) fn refunded(self, cost: u32) -> Self {
        let used = self.used.saturating_sub(cost);
        Self { used, next: if used == 0 { 0 } else { self.next } }
    }
}
