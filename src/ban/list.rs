//! The bans on one rule's keys that this node knows of, and the refusals that count towards more.
//!
//! They are kept apart from the counts, so that a flood of keys cannot evict them. For a rule in
//! Redis this is a copy of what Redis has said, and the place for bans that start during an outage.
//! `redis/lua/ban.lua` mirrors [`BanList::strike`].

use std::collections::VecDeque;

use parking_lot::{Mutex, RwLock};

use crate::clock::Nanos;
use crate::key::{BoundedMap, Edit, KeyHash, Pairs};
use crate::support::table_copy::TableCopy;

/// The most keys that a rule keeps bans for, and as many again that it keeps refusals for. In a store of
/// over ten times as many keys, it is a tenth of those.
pub(crate) const MAX_KEYS: usize = 100_000;
/// Up to this many refusals are timed one by one. More are timed in this many parts of their window.
const EXACT_REFUSALS: u32 = 32;
/// A copy of a ban in Redis is used for this long, so that lifting it shows on every node.
#[cfg(feature = "redis")]
const COPY_LIFETIME: Nanos = crate::clock::SECOND;

/// A [`Ban`](crate::Ban), checked.
#[derive(Debug, Clone, Copy)]
pub(crate) struct BanTerms {
    pub(crate) length: Nanos,
    pub(crate) refusals: u32,
    pub(crate) within: Nanos,
    /// The longest that doubling makes a ban, and the quiet time that forgets it. Zero for no doubling.
    pub(crate) longest: Nanos,
}

/// What one more refusal led to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Strike {
    Counted,
    /// A ban of this length.
    Started(Nanos),
    /// The key was banned already, with this much time left.
    DuringBan(Nanos),
    /// It would have started a ban, but there is no room for one.
    Dropped,
}

/// A ban that is in force, as far as this node knows.
#[derive(Debug, Clone, Copy)]
pub(crate) struct KnownBan {
    pub(crate) time_left: Nanos,
    /// False for a copy that Redis should be asked about again.
    pub(crate) is_certain: bool,
}

/// One rule's bans, and its keys' recent refusals.
pub(crate) struct BanList {
    bans: RwLock<BoundedMap<BanRecord>>,
    refusals: Mutex<BoundedMap<Refusals>>,
}

/// One key's present or last ban.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct BanRecord {
    pub(crate) ends: Nanos,
    /// The length to double, until `forgotten_at`.
    pub(crate) length: Nanos,
    pub(crate) forgotten_at: Nanos,
    /// Set if it is a copy.
    validity: Option<CacheValidity>,
}

/// How long a copy of a ban may be used, and for which cost. Redis is asked about other requests,
/// for their rule's own wait.
#[derive(Clone, Copy, Default, PartialEq)]
struct CacheValidity {
    until: Nanos,
    cost: u32,
}

/// When refusals stop counting, and how many do then, soonest first.
pub(crate) type Refusals = VecDeque<(Nanos, u32)>;

/// All that a list held when it was saved.
#[derive(Default)]
pub(crate) struct BanContents {
    pub(crate) bans: Pairs<BanRecord>,
    pub(crate) refusals: Pairs<Refusals>,
}

impl BanRecord {
    /// A ban that is this node's own.
    pub(crate) fn new(ends: Nanos, length: Nanos, forgotten_at: Nanos) -> Self {
        Self { ends, length, forgotten_at, validity: None }
    }
}

impl BoundedMap<BanRecord> {
    fn insert(&mut self, key: KeyHash, record: BanRecord, now: Nanos) -> bool {
        let has_room = self.make_room(key, now, |old| old.forgotten_at > now, |old| old.ends > now);
        if has_room {
            *self.get_or_default(key) = record;
        }
        has_room
    }
}

impl BanList {
    pub(crate) fn new(store_cap: usize) -> Self {
        let max_keys = store_cap.min(MAX_KEYS.max(store_cap / 10));
        Self { bans: BoundedMap::new(max_keys).into(), refusals: BoundedMap::new(max_keys).into() }
    }

    pub(crate) fn find(&self, key: KeyHash, cost: u32, now: Nanos) -> Option<KnownBan> {
        let record = *self.bans.read().get(key).filter(|record| record.ends > now)?;
        let is_certain =
            record.validity.is_none_or(|validity| now < validity.until && cost == validity.cost);
        Some(KnownBan { time_left: record.ends - now, is_certain })
    }

    /// Each key that is banned now, and the time that its ban has left.
    pub(crate) fn in_force(&self, now: Nanos) -> Pairs<Nanos> {
        let bans = self.bans.read();
        bans.iter()
            .filter(|(_, ban)| ban.ends > now)
            .map(|(key, ban)| (key, ban.ends - now))
            .collect()
    }

    /// Counts a refusal, and bans the key if that makes enough.
    pub(crate) fn strike(&self, key: KeyHash, terms: &BanTerms, now: Nanos) -> Strike {
        // Held throughout, so that refusals at the same moment start one ban.
        let mut refusals = self.refusals.lock();
        let last = self.bans.read().get(key).copied();
        if let Some(last) = last.filter(|last| last.ends > now) {
            return Strike::DuringBan(last.ends - now);
        }
        if terms.refusals > 1 {
            let is_repeated = |times: &Refusals| total(times) > 1;
            if !refusals.make_room(key, now, |times| is_live(times, now), is_repeated)
                || count(refusals.get_or_default(key), terms, now) < terms.refusals
            {
                return Strike::Counted;
            }
            refusals.remove(key);
        }

        let doubled = last.filter(|last| last.forgotten_at > now).map_or(0, |last| 2 * last.length);
        let length = doubled.min(terms.longest).max(terms.length);
        let ends = now + length;
        let record = BanRecord::new(ends, length, ends + terms.longest);
        if self.bans.write().insert(key, record, now) {
            Strike::Started(length)
        } else {
            Strike::Dropped
        }
    }

    /// Bans a key for `length`, in the place of all that is known of it. False if there is no room.
    pub(crate) fn set(&self, key: KeyHash, length: Nanos, now: Nanos) -> bool {
        self.refusals.lock().remove(key);
        let mut bans = self.bans.write();
        if length == 0 {
            bans.remove(key);
            return true;
        }
        bans.insert(key, BanRecord::new(now + length, 0, now + length), now)
    }

    /// The bytes that `put` makes of each ban that still matters at `cutoff`.
    pub(crate) fn copy_bans(
        &self,
        cutoff: Nanos,
        put: fn(KeyHash, &BanRecord, &mut Vec<u8>),
    ) -> Vec<u8> {
        TableCopy::make(|copy| {
            self.bans.read().copy_step(copy, |key, ban, out| {
                if ban.forgotten_at > cutoff {
                    put(key, ban, out);
                }
            });
        })
    }

    /// The same for each key's refusals.
    pub(crate) fn copy_refusals(
        &self,
        cutoff: Nanos,
        put: fn(KeyHash, &Refusals, &mut Vec<u8>),
    ) -> Vec<u8> {
        TableCopy::make(|copy| {
            self.refusals.lock().copy_step(copy, |key, times, out| {
                if is_live(times, cutoff) {
                    put(key, times, out);
                }
            });
        })
    }

    /// Whether anything in it still matters.
    pub(crate) fn is_live(&self, now: Nanos) -> bool {
        let has_refusals = self.refusals.lock().any(|times| is_live(times, now));
        has_refusals || self.bans.read().any(|ban| ban.forgotten_at > now)
    }

    /// Takes in what another process has changed between two copies of its list.
    pub(crate) fn merge(&self, before: BanContents, after: BanContents) {
        for edit in Edit::between(before.bans, after.bans) {
            self.bans.write().apply(edit, |ours, theirs| {
                if theirs.ends > ours.ends {
                    *ours = theirs;
                }
            });
        }
        for edit in Edit::between(before.refusals, after.refusals) {
            // Both may have the earlier refusals, so adding them up could start a ban too soon.
            self.refusals.lock().apply(edit, |ours, theirs| {
                if total(&theirs) > total(ours) {
                    *ours = theirs;
                }
            });
        }
    }

    /// Keeps a ban that Redis has just set, or lifted, in the place of all that is known of the key.
    #[cfg(feature = "redis")]
    pub(crate) fn replace_with_copy(&self, key: KeyHash, length: Nanos, now: Nanos) {
        self.refusals.lock().remove(key);
        let ends = now + length;
        let record = BanRecord {
            ends,
            length: 0,
            forgotten_at: ends,
            validity: Some(CacheValidity::default()),
        };
        let mut bans = self.bans.write();
        bans.remove(key);
        if length > 0 {
            bans.insert(key, record, now);
        }
    }

    /// Has Redis asked about the key again, since its count has changed.
    #[cfg(feature = "redis")]
    pub(crate) fn invalidate(&self, key: KeyHash) {
        if let Some(BanRecord { validity: Some(validity), .. }) = self.bans.write().get_mut(key) {
            *validity = CacheValidity::default();
        }
    }

    /// Keeps what Redis says a key's ban has left, which may be nothing. With the cost that it was `asked`
    /// about, Redis is spared the same request for a while.
    /// A ban that began on this node alone runs to its end.
    #[cfg(feature = "redis")]
    pub(crate) fn copy(&self, key: KeyHash, time_left: Nanos, asked: Option<u32>, now: Nanos) {
        let ends = now + time_left;
        let present = self.bans.read().get(key).copied();
        match present {
            Some(own) if own.validity.is_none() && own.ends >= ends => {}
            None if time_left == 0 => {}
            Some(_) if time_left == 0 => self.bans.write().remove(key),
            _ => {
                let validity = asked.map(|cost| CacheValidity { until: now + COPY_LIFETIME, cost });
                let validity = Some(validity.unwrap_or_default());
                let record = BanRecord { ends, length: 0, forgotten_at: ends, validity };
                self.bans.write().insert(key, record, now);
            }
        }
    }
}

/// Adds a refusal, and returns how many count.
fn count(times: &mut Refusals, terms: &BanTerms, now: Nanos) -> u32 {
    times.retain(|&(until, _)| until > now);
    let until = now + terms.within;
    match times.back_mut() {
        Some((last, count))
            if terms.refusals > EXACT_REFUSALS
                && until.saturating_sub(*last) < terms.within / Nanos::from(EXACT_REFUSALS) =>
        {
            *count += 1;
        }
        _ => times.push_back((until, 1)),
    }
    total(times)
}

fn is_live(times: &Refusals, now: Nanos) -> bool {
    times.back().is_some_and(|&(until, _)| until > now)
}

fn total(times: &Refusals) -> u32 {
    times.iter().map(|&(_, count)| count).sum()
}
