//! The one place where an operation is sent to its algorithm. Each `match` names every kind, so the
//! compiler lists what a new one has to supply.

use super::contract::{Checked, Demand, PackedState, SkewChange, Usage, Verdict};
use super::params::{Kind, Params};
use super::refund::Refund;
use super::sliding::Entries;
use super::{bucket, fixed_window, in_flight};
use crate::clock::{END_OF_TIME, Nanos};

/// A key's state, however it is stored. Each algorithm reads one of the two parts.
#[derive(Clone, Copy)]
pub(crate) struct State<'a> {
    pub(crate) packed: PackedState,
    pub(crate) list: &'a Entries,
}

impl State<'static> {
    #[inline]
    pub(crate) fn packed(packed: PackedState) -> Self {
        static EMPTY: Entries = Entries::new();
        Self { packed, list: &EMPTY }
    }
}

impl<'a> State<'a> {
    #[inline]
    pub(crate) fn list(list: &'a Entries) -> Self {
        Self { packed: 0, list }
    }
}

impl Params {
    /// The state of a key that has not been seen, for a rule created at `born`.
    #[inline]
    pub(crate) fn blank(&self, born: Nanos) -> PackedState {
        match self.withheld {
            0 => 0,
            withheld => bucket::holding(self, withheld, born),
        }
    }

    #[inline(always)]
    pub(crate) fn check(&self, state: State, demand: Demand) -> Checked {
        if demand.cost == 0 {
            return Checked { verdict: Verdict::NOW, next: state.packed };
        }
        match self.kind {
            Kind::TokenBucket | Kind::LeakyBucket => bucket::check(self, state.packed, demand),
            Kind::FixedWindow => fixed_window::check(self, state.packed, demand),
            Kind::InFlight => in_flight::check(self, state.packed, demand.cost),
            Kind::SlidingWindow | Kind::SlidingLog => {
                Checked { verdict: state.list.check(self, demand.now, demand.cost), next: 0 }
            }
            Kind::Blocked => Checked { verdict: Verdict::Never, next: 0 },
            Kind::Unlimited => Checked { verdict: Verdict::NOW, next: 0 },
        }
    }

    /// Commits to the list. The packed part is committed by storing [`Checked::next`].
    #[inline]
    pub(super) fn commit(&self, list: &mut Entries, now: Nanos, cost: u32) {
        if self.kind.keeps_a_list() {
            list.commit(self, now, cost);
        }
    }

    /// Takes a cost whether or not it fits.
    pub(super) fn overdraw(&self, packed: &mut PackedState, list: &mut Entries, demand: Demand) {
        match self.kind {
            Kind::TokenBucket | Kind::LeakyBucket => {
                *packed = bucket::overdraw(self, *packed, demand);
            }
            Kind::FixedWindow => *packed = fixed_window::overdraw(self, *packed, demand),
            Kind::SlidingWindow | Kind::SlidingLog => list.overdraw(self, demand.now, demand.cost),
            Kind::InFlight | Kind::Blocked | Kind::Unlimited => {}
        }
    }

    /// Frees `units` of those in use, the newest first, whoever took them.
    pub(super) fn give_back(&self, packed: &mut PackedState, list: &mut Entries, units: u32) {
        match self.kind {
            Kind::TokenBucket | Kind::LeakyBucket => {
                *packed = packed.saturating_sub(self.refill_ticks(units));
            }
            Kind::FixedWindow => *packed = fixed_window::give_back(*packed, units),
            Kind::SlidingWindow | Kind::SlidingLog => list.give_back(units),
            Kind::InFlight | Kind::Blocked | Kind::Unlimited => {}
        }
    }

    #[inline]
    pub(crate) fn refund(
        &self,
        packed: &mut PackedState,
        list: &mut Entries,
        now: Nanos,
        refund: Refund,
    ) {
        match self.kind {
            Kind::TokenBucket | Kind::LeakyBucket => {
                *packed = bucket::refund(self, *packed, now, refund);
            }
            Kind::FixedWindow => *packed = fixed_window::refund(*packed, now, refund),
            Kind::InFlight => *packed = packed.saturating_sub(refund.cost.into()),
            Kind::SlidingWindow | Kind::SlidingLog => list.refund(now, refund),
            Kind::Blocked | Kind::Unlimited => {}
        }
    }

    #[inline]
    pub(crate) fn usage(&self, state: State, now: Nanos) -> Usage {
        match self.kind {
            Kind::TokenBucket | Kind::LeakyBucket => bucket::usage(self, state.packed, now),
            Kind::FixedWindow => fixed_window::usage(state.packed, now),
            Kind::InFlight => Usage { used: state.packed as u32, next: 0 },
            Kind::SlidingWindow | Kind::SlidingLog => state.list.usage(self, now),
            Kind::Blocked | Kind::Unlimited => Usage::default(),
        }
    }

    /// The time until no more than `units` are in use.
    pub(super) fn until_down_to(&self, state: State, units: u32, now: Nanos) -> Nanos {
        match self.kind {
            Kind::TokenBucket | Kind::LeakyBucket => {
                bucket::until_down_to(self, state.packed, units, now)
            }
            Kind::SlidingWindow | Kind::SlidingLog => state.list.until_down_to(units, now),
            Kind::FixedWindow | Kind::InFlight | Kind::Blocked | Kind::Unlimited => {
                let usage = self.usage(state, now);
                if usage.used > units { usage.next } else { 0 }
            }
        }
    }

    /// When the state stops mattering.
    #[inline]
    pub(crate) fn expiry(&self, state: State) -> Nanos {
        match self.kind {
            Kind::TokenBucket | Kind::LeakyBucket => self.time(state.packed),
            Kind::FixedWindow => fixed_window::end(state.packed),
            Kind::InFlight => in_flight::expiry(state.packed),
            Kind::SlidingWindow | Kind::SlidingLog => state.list.expiry(),
            Kind::Blocked | Kind::Unlimited => 0,
        }
    }

    /// Whether a packed state from outside is within the bounds that the arithmetic relies on.
    pub(crate) fn can_reach(&self, packed: PackedState) -> bool {
        // A debt is at most 2^32 units of under 2^53 ticks, and an overdraft as much again.
        const DEEPEST_DEBT: u128 = 1 << 87;
        match self.kind {
            Kind::TokenBucket | Kind::LeakyBucket => {
                packed <= self.tick_of(END_OF_TIME) + DEEPEST_DEBT
            }
            Kind::FixedWindow => fixed_window::end(packed) <= Nanos::MAX / 2,
            Kind::InFlight
            | Kind::SlidingWindow
            | Kind::SlidingLog
            | Kind::Blocked
            | Kind::Unlimited => packed == 0,
        }
    }

    /// The share of the limit that is in use, fractions of a unit included.
    pub(crate) fn fullness(&self, state: State, now: Nanos) -> f64 {
        let used = if self.kind.is_bucket() {
            bucket::used(self, state.packed, now)
        } else {
            self.usage(state, now).used.into()
        };
        used / f64::from(self.limit)
    }

    /// The state once the wall clock has been stepped.
    pub(super) fn realigned(
        &self,
        packed: PackedState,
        now: Nanos,
        change: SkewChange,
    ) -> PackedState {
        match self.kind {
            Kind::FixedWindow => fixed_window::realigned(self, packed, now, change),
            Kind::TokenBucket
            | Kind::LeakyBucket
            | Kind::InFlight
            | Kind::SlidingWindow
            | Kind::SlidingLog
            | Kind::Blocked
            | Kind::Unlimited => packed,
        }
    }

    /// The state of a key that used `units` at `now`, even if that is more than the limit.
    pub(super) fn holding(&self, units: u32, now: Nanos, skew: Nanos) -> (PackedState, Entries) {
        let packed = match self.kind {
            Kind::TokenBucket | Kind::LeakyBucket => bucket::holding(self, units, now),
            Kind::FixedWindow => fixed_window::holding(self, units, now, skew),
            Kind::InFlight => units.into(),
            Kind::SlidingWindow | Kind::SlidingLog | Kind::Blocked | Kind::Unlimited => 0,
        };
        let mut list = Entries::new();
        self.commit(&mut list, now, units);
        (packed, list)
    }
}
