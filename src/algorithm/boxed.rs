//! A key's state together with the params it was counted in, so that it can move to other params.

use std::num::NonZeroU64;

use super::bucket;
use super::contract::{Checked, Conversion, Demand, PackedState, SkewChange, Usage, Verdict};
use super::dispatch::State;
use super::params::{Kind, Params};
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

/// Marks usage that came from other params, with no request served since.
///
/// Usage moves in full, or changing back would be a fresh allowance. But 1,000 units would take a
/// quota of one a minute most of a day to pay off. So they are forgotten once the old params would
/// have let them go and a whole allowance of the new params has had time to return.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Carried {
    /// When the usage was first carried. A late charge to a bucket moves this on, to the moment when
    /// such charges alone would be paid off, so that they are not forgotten with the rest.
    pub(crate) since: Nanos,
    /// Never zero, which keeps the `Option` around this as small as this is.
    pub(crate) until: NonZeroU64,
}

impl BoxedState {
    /// A state with an empty list.
    pub(crate) fn new(params: Params, packed: PackedState) -> Self {
        Self { params, packed, list: Entries::new(), carried: None }
    }

    pub(crate) fn with_list(params: Params, list: Entries) -> Self {
        Self { list, ..Self::new(params, 0) }
    }

    /// The reverse of [`parts`](Self::parts).
    pub(crate) fn from_parts(
        params: Params,
        packed: PackedState,
        list: Entries,
        carried: Option<Carried>,
    ) -> Self {
        Self { params, packed, list, carried }
    }

    /// All that there is to save of it, beside its params.
    pub(crate) fn parts(&self) -> (State<'_>, Option<Carried>) {
        (self.state(), self.carried)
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
        match self.carried {
            Some(Carried { since, until }) if until.get() <= now => {
                let late = if since > now { self.packed.min(self.params.ticks(since)) } else { 0 };
                *self = Self::new(self.params, late);
            }
            _ => self.list.advance(now),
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

        if to.kind == Kind::InFlight {
            // Slots are never forgotten.
            self.params = *to;
            return;
        }

        let late = self.late_until();
        let since = self.carried.map_or(now, |carried| carried.since.min(now));
        let until = self.carried.map_or_else(|| self.expiry(), |carried| carried.until.get());
        let until = NonZeroU64::new(until.max(since + to.span()));
        self.carried = until.map(|until| Carried { since, until });
        self.params = *to;
        if late > now && to.kind.is_bucket() {
            let late = to.time(bucket::convert(&from, to, from.ticks(late), now));
            self.carried = until.map(|until| Carried { since: late, until });
        } else if late > now {
            self.carried = None;
        }
        if from.kind.is_bucket() && to.kind.is_bucket() {
            self.packed = bucket::convert(&from, to, self.packed, now);
        } else if !from.has_same_windows(to) {
            (self.packed, self.list) = to.holding(used, now, skew);
        }
        self.packed = self.packed.max(to.blank(born));
    }

    pub(crate) fn realign(&mut self, now: Nanos, change: SkewChange) {
        self.packed = self.params.realigned(self.packed, now, change);
    }

    /// Drops the mark of a conversion if the usage will have run out by then anyway.
    pub(crate) fn simplify(&mut self) {
        if self.natural_expiry() <= self.forgotten_at() {
            self.carried = None;
        }
    }

    pub(crate) fn check(&self, in_force: &Params, demand: Demand) -> Checked {
        let mut checked = in_force.check(self.state(), demand);
        if let Verdict::Refuse { wait } = &mut checked.verdict
            && self.carried.is_some()
        {
            let late = State::packed(self.params.ticks(self.late_until()));
            let late_wait = match self.params.kind.is_bucket().then(|| in_force.check(late, demand))
            {
                Some(Checked { verdict: Verdict::Refuse { wait }, .. }) => wait,
                _ => 0,
            };
            *wait = late_wait.max(self.forgotten_at().saturating_sub(demand.now)).min(*wait);
        }
        checked
    }

    /// Answers a read that is made under another quota, whose limit is all that it takes from that.
    /// Units come back at this state's pace, since nothing moves it to the other.
    pub(crate) fn read_under(&self, limit: u32, cost: u32, now: Nanos) -> (Verdict, Usage) {
        let used = self.params.usage(self.state(), now).used;
        if self.params.kind == Kind::InFlight {
            return (
                Params::in_flight(limit).check_slots(used.into(), cost),
                Usage { used, next: 0 },
            );
        }
        let next = self.until_down_to(&self.params, used.min(limit).saturating_sub(1), now);
        let verdict = match limit.checked_sub(cost) {
            None => Verdict::Never,
            Some(room) if used <= room || cost == 0 => Verdict::NOW,
            Some(room) => Verdict::Refuse { wait: self.until_down_to(&self.params, room, now) },
        };
        (verdict, Usage { used, next })
    }

    fn until_down_to(&self, in_force: &Params, units: u32, now: Nanos) -> Nanos {
        let late = self.late_until().saturating_sub(in_force.refill_time(units));
        let forgotten = self.forgotten_at().max(late).saturating_sub(now);
        in_force.until_down_to(self.state(), units, now).min(forgotten)
    }

    /// Takes a cost that [`check`](Self::check) passed with this `next` state.
    #[inline]
    pub(crate) fn commit(&mut self, next: PackedState, now: Nanos, cost: u32) {
        self.packed = next;
        self.params.commit(&mut self.list, now, cost);
        self.carried = None;
    }

    /// Takes the cost of a request that is being served, whether or not it fits.
    pub(crate) fn overdraw(&mut self, in_force: &Params, demand: Demand) {
        in_force.overdraw(&mut self.packed, &mut self.list, demand);
        self.carried = None;
    }

    /// Takes a cost after the fact. Usage from other params is still forgotten when it would have been.
    pub(crate) fn charge_late(&mut self, in_force: &Params, demand: Demand) {
        self.simplify();
        in_force.overdraw(&mut self.packed, &mut self.list, demand);

        let ends = self.natural_expiry();
        match &mut self.carried {
            Some(Carried { since, .. }) if in_force.kind.is_bucket() => {
                let start = demand.now.max(*since);
                *since = start.saturating_add(in_force.refill_time(demand.cost)).min(ends);
            }
            // A window lets go of carried usage within one period anyway.
            _ => self.carried = None,
        }
    }

    /// Frees `units` of those in use, the newest first.
    pub(crate) fn give_back(&mut self, in_force: &Params, units: u32, now: Nanos) {
        in_force.give_back(&mut self.packed, &mut self.list, units);
        self.shorten_late(in_force.refill_time(units), now);
    }

    pub(crate) fn refund(&mut self, now: Nanos, refund: Refund) {
        self.params.refund(&mut self.packed, &mut self.list, now, refund);
        if !refund.is_carried {
            self.shorten_late(self.params.scaled(refund.scale).refill_time(refund.cost), now);
        }
    }

    fn shorten_late(&mut self, by: Nanos, now: Nanos) {
        if let Some(Carried { since, .. }) = &mut self.carried
            && *since > now
        {
            *since = since.saturating_sub(by).max(now);
        }
    }

    #[inline]
    pub(crate) fn usage(&self, in_force: &Params, now: Nanos) -> Usage {
        let usage = in_force.usage(self.state(), now);
        if self.carried.is_none() {
            return usage;
        }
        let one_more_free = usage.used.min(in_force.limit).saturating_sub(1);
        Usage { next: self.until_down_to(in_force, one_more_free, now), ..usage }
    }

    /// The share of the limit that is in use.
    pub(crate) fn fullness(&self, now: Nanos) -> f64 {
        self.params.fullness(self.state(), now)
    }

    /// When the state stops mattering.
    #[inline]
    pub(crate) fn expiry(&self) -> Nanos {
        self.natural_expiry().min(self.forgotten_at().max(self.late_until()))
    }

    /// The expiry if no usage is forgotten, as none is once the key has been served again.
    #[inline]
    pub(crate) fn natural_expiry(&self) -> Nanos {
        self.params.expiry(self.state())
    }

    /// When the late charges on top of carried usage are paid off. It is past if there are none.
    #[inline]
    fn late_until(&self) -> Nanos {
        self.carried.map_or(0, |carried| carried.since)
    }

    #[inline]
    fn forgotten_at(&self) -> Nanos {
        self.carried.map_or(Nanos::MAX, |carried| carried.until.get())
    }
}
