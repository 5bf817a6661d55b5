//! One locked table of keys. A charge takes two steps, so that every rule can be asked before any
//! is changed.

mod upkeep;

use std::sync::Arc;

use hashbrown::HashTable;

use super::entry::{Entry, Fingerprint};
use crate::algorithm::{BoxedState, PackedState, Params, Refund, ShortCut};
use crate::clock::Nanos;
use crate::store::{Charge, Source, Want};

/// What a shard's slim entries are counted in.
#[derive(Debug)]
pub(super) struct Basis {
    params: Params,
    short_cut: ShortCut,
    /// When the rule was created.
    born: Nanos,
}

impl Basis {
    pub(super) fn new(params: Params, born: Nanos) -> Arc<Self> {
        Arc::new(Self { params, short_cut: ShortCut::new(&params), born })
    }

    #[inline]
    fn blank(&self) -> PackedState {
        self.params.blank(self.born)
    }

    /// Whether an absent key has less than a whole allowance, so that a full one must be stored.
    fn is_filling(&self, now: Nanos) -> bool {
        self.params.expiry(self.blank()) > now
    }
}

#[derive(Debug)]
pub(super) struct Shard {
    table: HashTable<Entry>,
    basis: Arc<Basis>,
    /// Threads read the clock before they get the lock. Time must not run backwards for that.
    latest: Nanos,
    /// The next bucket to sweep or sample.
    hand: u32,
    visits: u8,
}

/// What [`Shard::assess`] found, valid while the lock is held.
pub(super) struct Draft {
    key: Fingerprint,
    bucket: Option<usize>,
    /// The state before and after the charge, unless it needs a whole account.
    words: Option<(PackedState, PackedState)>,
}

/// The change in a shard's number of keys.
pub(super) type Growth = isize;

impl Shard {
    pub(super) fn new(basis: Arc<Basis>) -> Self {
        Self { table: HashTable::new(), basis, latest: 0, hand: 0, visits: 0 }
    }

    pub(super) fn len(&self) -> usize {
        self.table.len()
    }

    #[inline]
    fn find(&self, key: Fingerprint) -> Option<usize> {
        self.table.find_bucket_index(key.hash, |entry| entry.key() == key)
    }

    #[inline]
    fn observe(&mut self, now: Nanos) -> Nanos {
        self.latest = self.latest.max(now);
        self.latest
    }

    /// The common case in one step: a known key with a slim entry, which passes at once. If it is
    /// that and `others_agree`, takes the cost, and gives `want` its usage if `report`.
    #[inline(always)]
    pub(super) fn take_at_once(
        &mut self,
        (key, want): (Fingerprint, &mut Want),
        now: Nanos,
        report: bool,
        others_agree: impl FnOnce() -> bool,
    ) -> Option<()> {
        // The visit that is due to sweep goes the long way.
        let (visits, now) = (self.visits.checked_add(1)?, self.observe(now));
        let Basis { params, short_cut, .. } = &*self.basis;
        let entry = self.table.find_mut(key.hash, |entry| entry.key() == key)?;
        let after = short_cut.pass(params, entry.word()?, now, want.cost)?;
        if !others_agree() {
            return None;
        }
        entry.set_word(after);
        self.visits = visits;
        if report {
            want.usage = params.usage(after, now);
        }
        Some(())
    }

    /// Gives `charge` its verdict, and takes nothing.
    #[inline]
    pub(super) fn assess(
        &mut self,
        key: Fingerprint,
        charge: &mut Charge,
        now: Nanos,
        timeout: Option<Nanos>,
    ) -> Draft {
        let now = self.observe(now);
        let bucket = self.find(key);
        let word = match bucket.and_then(|bucket| self.table.get_bucket(bucket)) {
            Some(entry) => entry.word(),
            None => Some(self.basis.blank()),
        };
        charge.source = Source::Memory;
        let params = &self.basis.params;
        let words = match word {
            Some(before)
                if charge.plan.is_none() && charge.scale.is_whole() && !params.is_sliding() =>
            {
                let after;
                (charge.verdict, after) = params.check(before, now, charge.cost, timeout);
                Some((before, after))
            }
            _ => {
                self.assess_account(bucket, charge, timeout);
                None
            }
        };
        Draft { key, bucket, words }
    }

    /// Takes the cost if `take`, and gives `charge` its usage if `report`.
    #[inline]
    pub(super) fn conclude(
        &mut self,
        draft: &Draft,
        charge: &mut Charge,
        take: bool,
        report: bool,
    ) -> Growth {
        let mut growth = 0;
        if let Some((before, after)) = draft.words {
            let params = &self.basis.params;
            if report {
                charge.usage = params.usage(if take { after } else { before }, self.latest);
            }
            if take {
                charge.mark = Some(params.expiry(after));
                growth = self.put(draft.bucket, Entry::slim(draft.key, after));
            }
        } else {
            growth = self.conclude_account(draft, charge, take, report);
        }
        self.visits = self.visits.wrapping_add(1);
        if self.visits == 0 {
            growth += self.sweep();
        }
        growth
    }

    fn assess_account(
        &mut self,
        bucket: Option<usize>,
        charge: &mut Charge,
        timeout: Option<Nanos>,
    ) {
        let (now, params) = (self.latest, charge.plan.unwrap_or(self.basis.params));
        let check = |account: &mut BoxedState| {
            account.convert(&params, now);
            account.check(charge.scale, now, charge.cost, timeout)
        };
        charge.verdict =
            self.edit(bucket, check).unwrap_or_else(|| check(&mut self.blank_account(params)));
    }

    fn conclude_account(
        &mut self,
        draft: &Draft,
        charge: &mut Charge,
        take: bool,
        report: bool,
    ) -> Growth {
        let (now, plan) = (self.latest, charge.plan);
        let mut conclude = |account: &mut BoxedState| {
            if take {
                account.charge(charge.scale, now, charge.cost);
                charge.mark = Some(account.expiry());
            }
            if report {
                charge.usage = account.usage(charge.scale, now);
            }
        };
        if self.edit(draft.bucket, &mut conclude).is_some() {
            return 0;
        }
        let mut account = self.blank_account(plan.unwrap_or(self.basis.params));
        conclude(&mut account);
        match take {
            true => self.put(None, Entry::new(draft.key, account, &self.basis.params)),
            false => 0,
        }
    }

    fn blank_account(&self, params: Params) -> BoxedState {
        BoxedState::new(params, params.blank(self.basis.born))
    }

    fn edit<T>(
        &mut self,
        bucket: Option<usize>,
        edit: impl FnOnce(&mut BoxedState) -> T,
    ) -> Option<T> {
        let params = &self.basis.params;
        let entry = self.table.get_bucket_mut(bucket?)?;
        Some(entry.edit((params, params), self.latest, edit))
    }

    #[inline]
    fn put(&mut self, bucket: Option<usize>, entry: Entry) -> Growth {
        match bucket.and_then(|bucket| self.table.get_bucket_mut(bucket)) {
            Some(present) => {
                *present = entry;
                0
            }
            None => self.insert(entry),
        }
    }

    pub(super) fn fullness(&mut self, key: Fingerprint, now: Nanos) -> Option<f64> {
        let now = self.observe(now);
        self.edit(self.find(key), |account| account.fullness(now))
    }

    /// The params that a key was last counted in.
    pub(super) fn params_of(&mut self, key: Fingerprint) -> Option<Params> {
        self.edit(self.find(key), |account| *account.params())
    }

    pub(super) fn remove(&mut self, key: Fingerprint) -> Growth {
        let entry = self.table.find_entry(key.hash, |entry| entry.key() == key);
        -Growth::from(entry.map(|entry| entry.remove()).is_ok())
    }

    pub(super) fn reset(&mut self, key: Fingerprint, now: Nanos) -> Growth {
        match self.basis.is_filling(now) {
            true => self.put(self.find(key), Entry::slim(key, 0)),
            false => self.remove(key),
        }
    }

    pub(super) fn refund(&mut self, key: Fingerprint, refund: Refund, now: Nanos) {
        let now = self.observe(now);
        self.edit(self.find(key), |account| account.refund(now, refund));
    }

    /// Moves every key that is in the shard's params to new ones.
    pub(super) fn rebase(&mut self, basis: Arc<Basis>, now: Nanos) {
        let now = self.observe(now);
        let (old, new) = (&self.basis.params, &basis.params);
        for entry in self.table.iter_mut() {
            entry.edit((old, new), now, |account| {
                if account.params() == old {
                    account.convert(new, now);
                    account.settle();
                }
            });
        }
        self.basis = basis;
    }
}
