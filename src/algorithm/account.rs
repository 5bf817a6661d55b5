//! A key's state together with the terms it was counted in, so that it can move to other terms.

use super::sliding::Entries;
use super::{Credit, Ruling, Scale, Standing, Terms, Word, bucket};
use crate::clock::Nanos;

#[derive(Debug)]
pub(crate) struct Account {
    terms: Terms,
    state: State,
    carried: Option<Carried>,
}

#[derive(Debug)]
enum State {
    Word(Word),
    Entries(Entries),
}

/// Marks usage that came from other terms, with no charge since.
///
/// Usage moves in full, or changing back would be a fresh allowance. But 1,000 units would take a
/// quota of one a minute most of a day to pay off. So they are forgotten once the old terms would
/// have let them go and a whole allowance of the new terms has had time to return.
#[derive(Debug, Clone, Copy)]
struct Carried {
    since: Nanos,
    until: Nanos,
}

impl Account {
    /// An account in the given state. Sliding terms start empty.
    pub(crate) fn new(terms: Terms, word: Word) -> Self {
        let state = match terms.is_sliding() {
            true => State::Entries(Entries::default()),
            false => State::Word(word),
        };
        Self { terms, state, carried: None }
    }

    pub(crate) fn terms(&self) -> &Terms {
        &self.terms
    }

    /// The word that says all there is to say about this account, given its terms.
    pub(crate) fn as_word(&self) -> Option<Word> {
        match (&self.state, self.carried) {
            (State::Word(word), None) => Some(*word),
            _ => None,
        }
    }

    /// Lets go of what has run out by `now`. The other methods expect this to have been done.
    pub(crate) fn advance(&mut self, now: Nanos) {
        if self.carried.is_some_and(|carried| carried.until <= now) {
            *self = Self::new(self.terms, 0);
        } else if let State::Entries(entries) = &mut self.state {
            entries.advance(now);
        }
    }

    /// Moves to new terms, keeping the units that are in use.
    pub(crate) fn convert(&mut self, to: &Terms, now: Nanos) {
        let from = self.terms;
        if from == *to {
            return;
        }
        let used = self.standing(Scale::WHOLE, now).used;
        if used == 0 {
            *self = Self::new(*to, 0);
            return;
        }
        let carried = self.carried.unwrap_or(Carried { since: now, until: self.expiry() });
        self.carried =
            Some(Carried { until: carried.until.max(carried.since + to.span()), ..carried });
        self.terms = *to;
        let boundaries = |terms: &Terms| (terms.kind, terms.period, terms.segments);
        self.state = match self.state {
            State::Word(word) if from.is_bucket() && to.is_bucket() => {
                State::Word(bucket::convert(&from, to, word, now))
            }
            _ if boundaries(&from) == boundaries(to) => return,
            _ if to.is_sliding() => {
                let mut entries = Entries::default();
                entries.charge(to, now, used);
                State::Entries(entries)
            }
            _ => State::Word(to.holding(used, now)),
        };
    }

    /// Drops the mark of a conversion if the usage will have run out by then anyway.
    pub(crate) fn settle(&mut self) {
        let expiry = self.natural_expiry();
        self.carried.take_if(|carried| expiry <= carried.until);
    }

    pub(crate) fn judge(
        &self,
        scale: Scale,
        now: Nanos,
        cost: u32,
        timeout: Option<Nanos>,
    ) -> Ruling {
        let terms = self.terms.scaled(scale);
        let ruling = match &self.state {
            _ if cost == 0 => Ruling::NOW,
            State::Word(word) => terms.judge(*word, now, cost, timeout).0,
            State::Entries(entries) => entries.judge(&terms, now, cost),
        };
        match ruling {
            Ruling::Refuse { wait } => {
                Ruling::Refuse { wait: self.at_most_until_forgotten(wait, now) }
            }
            other => other,
        }
    }

    /// Takes a cost that [`judge`](Self::judge) passed.
    pub(crate) fn charge(&mut self, scale: Scale, now: Nanos, cost: u32) {
        let terms = self.terms.scaled(scale);
        match &mut self.state {
            State::Word(word) => *word = terms.judge(*word, now, cost, None).1,
            State::Entries(entries) => entries.charge(&terms, now, cost),
        }
        self.carried = None;
    }

    pub(crate) fn credit(&mut self, now: Nanos, credit: Credit) {
        match &mut self.state {
            State::Word(word) => *word = self.terms.credit(*word, now, credit),
            State::Entries(entries) => entries.credit(credit),
        }
    }

    pub(crate) fn standing(&self, scale: Scale, now: Nanos) -> Standing {
        let terms = self.terms.scaled(scale);
        let standing = match &self.state {
            State::Word(word) => terms.standing(*word, now),
            State::Entries(entries) => entries.standing(&terms, now),
        };
        Standing { next: self.at_most_until_forgotten(standing.next, now), ..standing }
    }

    /// The share of the limit that is in use.
    pub(crate) fn fullness(&self, now: Nanos) -> f64 {
        match &self.state {
            State::Word(word) => self.terms.fullness(*word, now),
            State::Entries(entries) => f64::from(entries.used()) / f64::from(self.terms.limit),
        }
    }

    /// When the account stops mattering.
    pub(crate) fn expiry(&self) -> Nanos {
        let forgotten = self.carried.map_or(Nanos::MAX, |carried| carried.until);
        self.natural_expiry().min(forgotten)
    }

    fn natural_expiry(&self) -> Nanos {
        match &self.state {
            State::Word(word) => self.terms.expiry(*word),
            State::Entries(entries) => entries.expiry(),
        }
    }

    fn at_most_until_forgotten(&self, wait: Nanos, now: Nanos) -> Nanos {
        self.carried.map_or(wait, |carried| wait.min(carried.until.saturating_sub(now)))
    }
}
