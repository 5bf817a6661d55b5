//! The counting itself: pure functions of state, terms, cost and the time.
//!
//! Buckets, fixed windows and in-flight caps keep their whole state in one [`Word`]. Sliding
//! windows and logs keep a list. An [`Account`] holds either, with the terms it was counted in.

mod account;
mod bucket;
mod fixed_window;
mod governor;
mod in_flight;
mod sliding;
mod terms;
mod word;

pub(crate) use account::Account;
pub(crate) use terms::{Kind, Scale, Terms};
pub(crate) use word::{ShortCut, Word};

use crate::clock::Nanos;

/// One rule's answer to one request.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Ruling {
    /// The request may go on after `delay`, which is usually zero.
    Pass { delay: Nanos },
    /// The same request would pass after `wait`.
    Refuse { wait: Nanos },
    /// The cost is more than the rule can ever hold.
    Never,
}

impl Ruling {
    pub(crate) const NOW: Self = Self::Pass { delay: 0 };

    #[inline]
    pub(crate) fn passes(self) -> bool {
        matches!(self, Self::Pass { .. })
    }
}

/// Where a key stands.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Standing {
    /// Whole units in use. Waiting requests or a lowered quota can put this above the limit.
    pub(crate) used: u32,
    /// The time until one more unit is free, or zero if none is in use.
    pub(crate) next: Nanos,
}

/// Units to give back to a key.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Credit {
    pub(crate) cost: u32,
    /// The scale that they were charged at.
    pub(crate) scale: Scale,
    /// When the key's state was due to run out, just after the charge.
    pub(crate) mark: Nanos,
    /// Give a place in a queue back only if nobody has joined behind it.
    pub(crate) only_if_last: bool,
}
