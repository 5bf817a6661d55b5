//! A key's state together with the params it was counted in, so that it can move to other params.

use std::num::NonZeroU64;

use super::bucket;
use super::contract::{Checked, Conversion, Demand, PackedState, Usage, Verdict};
use super::dispatch::State;
use super::params::Params;
use super::refund::Refund;
use super::sliding::Entries;
use crate::clock::Nanos;

/// The methods that take `in_force` expect this state's own params, perhaps scaled.
#[derive(Debug)]
pub(crate) struct BoxedState {
    params: Params,
    packed: PackedState,
    list: Entries,
    carried: Option<Carried>,
}

/// Marks usage that came from other params, with no charge since.
///
/// Usage moves in full, or changing back would be a fresh allowance. But 1,000 units would take a
/// quota of one a minute most of a day to pay off. So they are forgotten once the old params would
/// have let them go and a whole allowance of the new params has had time to return.
#[derive(Debug, Clone, Copy)]
struct Carried {
    since: Nanos,
    /// Never zero, which keeps the `Option` around this as small as this is.
    until: NonZeroU64,
}

impl BoxedState {
    /// A state with an empty list.
    pub(crate) fn new(params: Params, packed: PackedState) -> Self {
        Self { params, packed, list: Entries::new(), carried: None }
    }

    pub(crate) fn with_list(params: Params, list: Entries) -> Self {
        Self { list, ..Self::new(params, 0) }
    }

    #[inline]
    pub(crate) fn params(&self) -> &Params {
        &self.params
    }

    #[inline]
    fn state(&self) -> State<'_> {
        State { packed: self.packed, list: &self.list }
    }

    /// The number that says all there is to say about this state, given its params.
    pub(crate) fn as_packed(&self) -> Option<PackedState> {
        (!self.params.kind.keeps_a_list() && self.carried.is_none()).then_some(self.packed)
    }

    /// Takes out the list, if that says all there is to say about this state, given its params.
    pub(crate) fn take_list(&mut self) -> Option<Entries> {
        (self.params.kind.keeps_a_list() && self.carried.is_none())
            .then(|| std::mem::take(&mut self.list))
    }

    /// Lets go of what has run out by `now`. The other methods expect this to have been done.
    #[inline]
    pub(crate) fn advance(&mut self, now: Nanos) {
        if self.forgotten_at() <= now {
            *self = Self::new(self.params, 0);
        } else {
            self.list.advance(now);
        }
    }

    /// Moves to new params, keeping the units that are in use. It is never left with more than a
    /// key that was absent, or the result would depend on whether it had been reclaimed.
    pub(crate) fn convert(&mut self, to: &Params, conversion: Conversion) {
        let Conversion { now, born, skew } = conversion;
        let from = self.params;
        let used = from.usage(self.state(), now).used;
        if used == 0 {
            *self = Self::new(*to, to.blank(born));
            return;
        }
        let (since, until) = match self.carried {
            Some(carried) => (carried.since, carried.until.get()),
            None => (now, self.expiry()),
        };
        let until = NonZeroU64::new(until.max(since + to.span()));
        self.carried = until.map(|until| Carried { since, until });
        self.params = *to;
        if from.kind.is_bucket() && to.kind.is_bucket() {
            self.packed = bucket::convert(&from, to, self.packed, now);
        } else if !from.has_same_windows(to) {
            (self.packed, self.list) = to.holding(used, now, skew);
        }
        self.packed = self.packed.max(to.blank(born));
    }

    pub(crate) fn realign(&mut self, now: Nanos, skew: Nanos) {
        self.packed = self.params.realigned(self.packed, now, skew);
    }

    /// Drops the mark of a conversion if the usage will have run out by then anyway.
    pub(crate) fn simplify(&mut self) {
        if self.params.expiry(self.state()) <= self.forgotten_at() {
            self.carried = None;
        }
    }

    pub(crate) fn check(&self, in_force: &Params, demand: Demand) -> Checked {
        let mut checked = in_force.check(self.state(), demand);
        if let Verdict::Refuse { wait } = &mut checked.verdict {
            *wait = (*wait).min(self.forgotten_at().saturating_sub(demand.now));
        }
        checked
    }

    /// Takes a cost that [`check`](Self::check) passed with this `next` state.
    #[inline]
    pub(crate) fn commit(&mut self, next: PackedState, now: Nanos, cost: u32) {
        self.packed = next;
        self.params.commit(&mut self.list, now, cost);
        self.carried = None;
    }

    pub(crate) fn overdraw(&mut self, in_force: &Params, demand: Demand) {
        in_force.overdraw(&mut self.packed, &mut self.list, demand);
        self.carried = None;
    }

    pub(crate) fn give_back(&mut self, in_force: &Params, units: u32) {
        in_force.give_back(&mut self.packed, &mut self.list, units);
    }

    /// `converted_at` is when it may have been converted, unless it knows better itself.
    pub(crate) fn refund(&mut self, converted_at: Nanos, now: Nanos, refund: Refund) {
        let converted_at = self.carried.map_or(converted_at, |carried| carried.since);
        if let Some(refund) = refund.converted_to(&self.params, converted_at, now) {
            self.params.refund(&mut self.packed, &mut self.list, now, refund);
        }
    }

    #[inline]
    pub(crate) fn usage(&self, in_force: &Params, now: Nanos) -> Usage {
        let usage = in_force.usage(self.state(), now);
        Usage { next: usage.next.min(self.forgotten_at().saturating_sub(now)), ..usage }
    }

    /// The share of the limit that is in use.
    pub(crate) fn fullness(&self, now: Nanos) -> f64 {
        self.params.fullness(self.state(), now)
    }

    /// When the state stops mattering.
    #[inline]
    pub(crate) fn expiry(&self) -> Nanos {
        self.params.expiry(self.state()).min(self.forgotten_at())
    }

    #[inline]
    fn forgotten_at(&self) -> Nanos {
        self.carried.map_or(Nanos::MAX, |carried| carried.until.get())
    }
}
