//! The counting itself: pure functions of state, params, cost and the time.
//!
//! Buckets, fixed windows and in-flight caps keep their whole state in one [`PackedState`]. Sliding
//! windows and logs keep a list. An [`BoxedState`] holds either, with the params it was counted in.

mod boxed;
mod bucket;
mod dispatch;
mod fixed_window;
mod gcra;
mod in_flight;
mod params;
mod sliding;

pub(crate) use boxed::BoxedState;
pub(crate) use dispatch::{PackedState, ShortCut};
pub(crate) use params::{Kind, Params, Scale};

use crate::clock::Nanos;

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

/// Where a key stands.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Usage {
    /// Whole units in use. Waiting requests or a lowered quota can put this above the limit.
    pub(crate) used: u32,
    /// The time until one more unit is free, or zero if none is in use.
    pub(crate) next: Nanos,
}

/// Units to give back to a key.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Refund {
    pub(crate) cost: u32,
    /// The scale that they were charged at.
    pub(crate) scale: Scale,
    /// When the key's state was due to run out, just after the charge.
    pub(crate) mark: Nanos,
    /// Give a place in a queue back only if nobody has joined behind it.
    pub(crate) only_if_last: bool,
}
