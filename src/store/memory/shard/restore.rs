//! Gives a key a state, and open requests, that were counted elsewhere.

use super::Shard;
use super::open::{ForeignCount, News, OpenKey, Part};
use crate::algorithm::{BoxedState, Move, Params};
use crate::batch::HoldId;
use crate::clock::Nanos;
use crate::store::memory::capacity::Growth;
use crate::store::memory::entry::{Entry, Fingerprint};

/// When such a state replaces the one that is here.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Overwrite {
    /// It has all of this node's charges, each counted once.
    Exactly,
    /// It has them with their weights.
    Weighted,
    /// The one here may have charges that the other knows nothing of.
    IfFuller,
}

impl Shard {
    pub(in crate::store::memory) fn restore(
        &mut self,
        key: Fingerprint,
        state: BoxedState,
        overwrite: Overwrite,
        now: Nanos,
    ) -> Growth {
        let now = self.observe(now);
        let shard = &self.config.params;
        let mut new = Entry::holding(key, state, shard);
        if let Some(open) = self.annex.open_key(key)
            && overwrite == Overwrite::Exactly
        {
            open.parts().for_each(|part| part.weight = 1);
        }

        let Some(old) = self.entries.find_mut(key.hash, |entry| entry.key() == key) else {
            let matters = new.expiry(shard) > now || self.config.is_filling(now);
            return if matters { self.insert(new) } else { 0 };
        };
        if overwrite == Overwrite::IfFuller && new.fullness(shard, now) <= old.fullness(shard, now)
        {
            return 0;
        }
        let from = old.params(shard);
        let to = new.params(shard);
        if from != to {
            self.annex.open().carry(key, Move { from, to, now, ends: new.expiry(shard) });
        }
        *old = new;
        0
    }

    /// Opens a request that was admitted under `params`.
    pub(in crate::store::memory) fn hold(
        &mut self,
        key: Fingerprint,
        id: HoldId,
        params: &Params,
        part: Part,
    ) {
        self.annex.open().add(key, Some(id), params, part);
        if let Some(open) = self.annex.open_key(key) {
            open.news.at = self.latest;
        }
    }

    /// Notes that Redis has answered about a key, which it may count `elsewhere` than the copy does.
    pub(in crate::store::memory) fn note_news(
        &mut self,
        key: Fingerprint,
        elsewhere: Option<ForeignCount>,
        now: Nanos,
    ) {
        if let Some(open) = self.annex.open_key(key) {
            open.news = News { at: now, elsewhere };
        }
    }

    /// What Redis counts elsewhere than the copy, and whether the caller is to ask again, since the last
    /// news is `max_age` old.
    pub(in crate::store::memory) fn news(
        &mut self,
        key: Fingerprint,
        max_age: Nanos,
        now: Nanos,
    ) -> (Option<ForeignCount>, bool) {
        let Some(OpenKey { news, .. }) = self.annex.open_key(key) else { return (None, false) };
        let is_old = now >= news.at.saturating_add(max_age);
        if is_old {
            news.at = now;
        }
        (news.elsewhere, is_old)
    }
}
