//! A key's state together with the params it was counted in, so that it can move to other params.

use super::sliding::Entries;
use super::{PackedState, Params, Refund, Scale, Usage, Verdict, bucket};
use crate::clock::Nanos;

#[derive(Debug)]
pub(crate) struct BoxedState {
    params: Params,
    state: State,
    carried: Option<Carried>,
}

#[derive(Debug)]
enum State {
    PackedState(PackedState),
    Entries(Entries),
}

/// Marks usage that came from other params, with no charge since.
///
/// Usage moves in full, or changing back would be a fresh allowance. But 1,000 units would take a
/// quota of one a minute most of a day to pay off. So they are forgotten once the old params would
/// have let them go and a whole allowance of the new params has had time to return.
#[derive(Debug, Clone, Copy)]
struct Carried {
    since: Nanos,
    until: Nanos,
}

impl BoxedState {
    /// An account in the given state. Sliding params start empty.
    pub(crate) fn new(params: Params, word: PackedState) -> Self {
        let state = match params.is_sliding() {
            true => State::Entries(Entries::default()),
            false => State::PackedState(word),
        };
        Self { params, state, carried: None }
    }

    pub(crate) fn params(&self) -> &Params {
        &self.params
    }

    /// The word that says all there is to say about this account, given its params.
    pub(crate) fn as_word(&self) -> Option<PackedState> {
        match (&self.state, self.carried) {
            (State::PackedState(word), None) => Some(*word),
            _ => None,
        }
    }

    /// Lets go of what has run out by `now`. The other methods expect this to have been done.
    pub(crate) fn advance(&mut self, now: Nanos) {
        if self.carried.is_some_and(|carried| carried.until <= now) {
            *self = Self::new(self.params, 0);
        } else if let State::Entries(entries) = &mut self.state {
            entries.advance(now);
        }
    }

    /// Moves to new params, keeping the units that are in use.
    pub(crate) fn convert(&mut self, to: &Params, now: Nanos) {
        let from = self.params;
        if from == *to {
            return;
        }
        let used = self.usage(Scale::WHOLE, now).used;
        if used == 0 {
            *self = Self::new(*to, 0);
            return;
        }
        let carried = self.carried.unwrap_or(Carried { since: now, until: self.expiry() });
        self.carried =
            Some(Carried { until: carried.until.max(carried.since + to.span()), ..carried });
        self.params = *to;
        let boundaries = |params: &Params| (params.kind, params.period, params.segments);
        self.state = match self.state {
            State::PackedState(word) if from.is_bucket() && to.is_bucket() => {
                State::PackedState(bucket::convert(&from, to, word, now))
            }
            _ if boundaries(&from) == boundaries(to) => return,
            _ if to.is_sliding() => {
                let mut entries = Entries::default();
                entries.charge(to, now, used);
                State::Entries(entries)
            }
            _ => State::PackedState(to.holding(used, now)),
        };
    }

    /// Drops the mark of a conversion if the usage will have run out by then anyway.
    pub(crate) fn settle(&mut self) {
        let expiry = self.natural_expiry();
        self.carried.take_if(|carried| expiry <= carried.until);
    }

    pub(crate) fn check(
        &self,
        scale: Scale,
        now: Nanos,
        cost: u32,
        timeout: Option<Nanos>,
    ) -> Verdict {
        let params = self.params.scaled(scale);
        let verdict = match &self.state {
            _ if cost == 0 => Verdict::NOW,
            State::PackedState(word) => params.check(*word, now, cost, timeout).0,
            State::Entries(entries) => entries.check(&params, now, cost),
        };
        match verdict {
            Verdict::Refuse { wait } => {
                Verdict::Refuse { wait: self.at_most_until_forgotten(wait, now) }
            }
            other => other,
        }
    }

    /// Takes a cost that [`check`](Self::check) passed.
    pub(crate) fn charge(&mut self, scale: Scale, now: Nanos, cost: u32) {
        let params = self.params.scaled(scale);
        match &mut self.state {
            State::PackedState(word) => *word = params.check(*word, now, cost, None).1,
            State::Entries(entries) => entries.charge(&params, now, cost),
        }
        self.carried = None;
    }

    pub(crate) fn refund(&mut self, now: Nanos, refund: Refund) {
        match &mut self.state {
            State::PackedState(word) => *word = self.params.refund(*word, now, refund),
            State::Entries(entries) => entries.refund(refund),
        }
    }

    pub(crate) fn usage(&self, scale: Scale, now: Nanos) -> Usage {
        let params = self.params.scaled(scale);
        let usage = match &self.state {
            State::PackedState(word) => params.usage(*word, now),
            State::Entries(entries) => entries.usage(&params, now),
        };
        Usage { next: self.at_most_until_forgotten(usage.next, now), ..usage }
    }

    /// The share of the limit that is in use.
    pub(crate) fn fullness(&self, now: Nanos) -> f64 {
        match &self.state {
            State::PackedState(word) => self.params.fullness(*word, now),
            State::Entries(entries) => f64::from(entries.used()) / f64::from(self.params.limit),
        }
    }

    /// When the account stops mattering.
    pub(crate) fn expiry(&self) -> Nanos {
        let forgotten = self.carried.map_or(Nanos::MAX, |carried| carried.until);
        self.natural_expiry().min(forgotten)
    }

    fn natural_expiry(&self) -> Nanos {
        match &self.state {
            State::PackedState(word) => self.params.expiry(*word),
            State::Entries(entries) => entries.expiry(),
        }
    }

    fn at_most_until_forgotten(&self, wait: Nanos, now: Nanos) -> Nanos {
        self.carried.map_or(wait, |carried| wait.min(carried.until.saturating_sub(now)))
    }
}
