//! What this node has counted and Redis has yet to confirm: late costs, refunds, and the admissions
//! of an outage.
//!
//! Writes are numbered, and Redis keeps the last number that it made for each node and key. So one
//! can be sent any number of times, by any request, and still counts once. That is why a write never
//! changes once it has been sent.
//!
//! | file | holds |
//! |---|---|
//! | `write.rs` | one write |
//! | `page.rs` | one key's writes, and how new ones join them |
//! | `mod.rs` | all keys, their turns, and what each open request has on its way |

mod page;
mod write;

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use parking_lot::Mutex;

use self::page::Page;
pub(super) use self::page::{Backlog, Urgency};
pub(super) use self::write::{Admitted, Deed, Landing, LateCharge, Origin, SentWrites, Write};
use super::over_limit::RuleKey;
use super::rule::RedisRule;
use super::wire::WriteBack;
use crate::batch::HoldId;
use crate::clock::Nanos;
use crate::key::{KeyHash, random_hasher};

/// Beyond this many keys, or the memory store's cap, further ones get one try each.
const MAX_KEYS: usize = 100_000;
/// A stream may raise its cost any number of times. Beyond this many, the oldest are refunded as one.
const MAX_PARTS: usize = 64;

/// A node's unconfirmed writes.
pub(super) struct Journal {
    book: Mutex<Book>,
    /// Spares decisions the lock while there is nothing to write.
    has_any: AtomicBool,
    max_keys: usize,
    /// Names this node's markers in Redis.
    node: u64,
}

/// The journal's pages, behind its lock.
struct Book {
    pages: HashMap<RuleKey, Page, ahash::RandomState>,
    /// Each key of `pages`, in the order of their next turns. Only `next_turns` removes one.
    turns: VecDeque<RuleKey>,
    last_number: u64,
    /// What each open request has been charged through the journal, oldest first.
    parts: HashMap<HoldId, Vec<(u32, Origin)>, ahash::RandomState>,
}

/// One key's page, open for new writes.
pub(super) struct Recorder<'a> {
    /// `None` if there is no room for the key.
    page: Option<&'a mut Page>,
    last_number: &'a mut u64,
    parts: &'a mut HashMap<HoldId, Vec<(u32, Origin)>, ahash::RandomState>,
    turned_away: Vec<Deed>,
    now: Nanos,
}

/// What recording led to.
pub(super) struct Recorded {
    /// The journal was empty, so nothing is writing it back yet.
    pub(super) is_first: bool,
    /// No write of the key's has a higher number.
    pub(super) number: u64,
    /// The writes that there was no room for.
    pub(super) turned_away: Vec<Deed>,
}

impl Journal {
    pub(super) fn new(max_keys: usize) -> Self {
        let book = Book {
            pages: HashMap::with_hasher(random_hasher()),
            turns: VecDeque::new(),
            last_number: 0,
            parts: HashMap::with_hasher(random_hasher()),
        };
        Self {
            book: Mutex::new(book),
            has_any: AtomicBool::new(false),
            max_keys: max_keys.min(MAX_KEYS),
            node: random_hasher().hash_one(0),
        }
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        !self.has_any.load(Relaxed)
    }

    /// How many keys have a turn.
    pub(super) fn len(&self) -> usize {
        self.book.lock().turns.len()
    }

    pub(super) fn last_number(&self) -> u64 {
        self.book.lock().last_number
    }

    /// How many writes up to `number` Redis has yet to confirm.
    pub(super) fn unconfirmed(&self, number: u64) -> usize {
        self.book.lock().pages.values().map(|page| page.unconfirmed(number)).sum()
    }

    pub(super) fn has_room(&self, keys: impl Iterator<Item = RuleKey>) -> bool {
        let book = self.book.lock();
        let mut pages = book.pages.len();
        keys.into_iter().all(|key| match book.pages.get(&key) {
            Some(page) => page.has_room(),
            None => {
                pages += 1;
                pages <= self.max_keys
            }
        })
    }

    pub(super) fn backlog(&self, key: RuleKey) -> Backlog {
        self.with_page(key, |page| page.backlog()).unwrap_or_default()
    }

    /// See [`Page::added_weight`].
    pub(super) fn added_weight(&self, key: RuleKey, now: Nanos) -> u32 {
        self.with_page(key, |page| page.added_weight(now)).unwrap_or(0)
    }

    /// Lets `write` add to a key's page.
    pub(super) fn record(
        &self,
        remote: &Arc<RedisRule>,
        key: KeyHash,
        urgency: Urgency,
        now: Nanos,
        write: impl FnOnce(&mut Recorder),
    ) -> Recorded {
        let mut book = self.book.lock();
        let Book { pages, turns, last_number, parts } = &mut *book;
        let mut page = match pages.entry(remote.key(key)) {
            Entry::Occupied(page) => Some(page.into_mut()),
            Entry::Vacant(_) if turns.len() >= self.max_keys => None,
            Entry::Vacant(page) => {
                turns.push_back(*page.key());
                Some(page.insert(Page::new(remote.clone())))
            }
        };
        if let Some(page) = &mut page {
            page.schedule(remote, urgency);
        }

        let mut recorder = Recorder { page, last_number, parts, turned_away: Vec::new(), now };
        write(&mut recorder);
        Recorded {
            is_first: !self.has_any.swap(true, Relaxed),
            number: *recorder.last_number,
            turned_away: recorder.turned_away,
        }
    }

    /// Forgets what an open request has been charged, since it is settled.
    pub(super) fn close(&self, hold: HoldId) {
        let parts = &mut self.book.lock().parts;
        parts.remove(&hold);
        if parts.capacity() > 64.max(8 * parts.len()) {
            parts.shrink_to(2 * parts.len());
        }
    }

    /// A key's writes, to go with a job that is being sent anyway.
    pub(super) fn pending(&self, key: RuleKey, now: Nanos) -> Option<WriteBack> {
        self.with_page(key, |page| page.has_writes().then(|| page.write_back(key, self.node, now)))?
    }

    /// A key's writes, if one up to `number` is unconfirmed or any is urgent, and nobody is sending them.
    pub(super) fn take_turn(&self, key: RuleKey, number: u64, now: Nanos) -> Option<WriteBack> {
        self.with_page(key, |page| {
            let is_its_turn = page.is_wanted(number) && page.start_sending();
            is_its_turn.then(|| page.write_back(key, self.node, now))
        })?
    }

    /// Whether one of a key's writes up to `number` is on its way to a Redis that is answering.
    pub(super) fn is_awaited(&self, key: RuleKey, number: u64) -> bool {
        self.with_page(key, |page| page.is_awaited(number)) == Some(true)
    }

    /// Gives the next `count` keys their turn, and returns the writes of those that `are_due`.
    pub(super) fn next_turns(
        &self,
        count: usize,
        now: Nanos,
        are_due: impl Fn(KeyHash, Due) -> bool,
    ) -> Vec<WriteBack> {
        let mut book = self.book.lock();
        let Book { pages, turns, .. } = &mut *book;
        let is_full = turns.len() >= self.max_keys;
        let moment = Instant::now();

        let mut due = Vec::new();
        for _ in 0..count.min(turns.len()) {
            let Some(key) = turns.pop_front() else { break };
            let Some(page) = pages.get_mut(&key) else { continue };
            page.drop_expired(now, is_full);
            if page.is_finished() {
                pages.remove(&key);
                continue;
            }
            turns.push_back(key);
            if are_due(key.1, Due { is_time: page.is_due(moment), has_writes: page.has_writes() }) {
                page.start_sending();
                due.push(page.write_back(key, self.node, now));
            }
        }
        due
    }

    /// True if no key has a turn left. The next write is then the first again.
    pub(super) fn finish(&self) -> bool {
        let Book { pages, turns, .. } = &mut *self.book.lock();
        if turns.is_empty() {
            pages.shrink_to_fit();
            turns.shrink_to_fit();
            self.has_any.store(false, Relaxed);
        }
        turns.is_empty()
    }

    /// Redis has made these writes. `marks` are those of their charges.
    pub(super) fn confirm(&self, sent: &SentWrites, marks: impl Iterator<Item = u64>, stamp: u64) {
        for (landing, mark) in sent.landings.iter().zip(marks) {
            landing.get_or_init(|| Landing { mark, stamp });
        }
        self.with_page(sent.key, |page| page.confirm(sent.last_number));
    }

    /// Drops a key's writes up to `number`, since the key has been reset.
    pub(super) fn discard(&self, key: RuleKey, number: u64) {
        self.with_page(key, |page| {
            page.confirm(number);
            page.mark_fresh();
        });
    }

    /// The node's copy of a key is Redis's again, with nothing on top but what is unconfirmed.
    pub(super) fn mark_fresh(&self, key: RuleKey) -> Backlog {
        let backlog = self.with_page(key, |page| {
            page.mark_fresh();
            page.backlog()
        });
        backlog.unwrap_or_default()
    }

    /// An attempt to send a key's writes has ended.
    pub(super) fn end_sending(&self, key: RuleKey, has_failed: bool) {
        self.with_page(key, |page| page.end_sending(has_failed));
    }

    fn with_page<T>(&self, key: RuleKey, act: impl FnOnce(&mut Page) -> T) -> Option<T> {
        if self.is_empty() {
            return None;
        }
        self.book.lock().pages.get_mut(&key).map(act)
    }
}

/// How a key stands at its turn.
#[derive(Clone, Copy)]
pub(super) struct Due {
    pub(super) is_time: bool,
    /// If not, only the node's copy of it is to be refreshed.
    pub(super) has_writes: bool,
}

impl Recorder<'_> {
    /// Adds a charge, which the open request `hold` may later take back.
    pub(super) fn charge(&mut self, hold: Option<HoldId>, charge: LateCharge) {
        let units = charge.units;
        let is_bucket = charge.counted_in.kind.is_bucket();
        let origin = match self.page.as_mut().filter(|page| page.has_room()) {
            Some(page) => page.charge(charge, self.now, self.last_number),
            None => {
                let origin = Origin::Journal { number: 0, landing: charge.landing.clone() };
                self.turned_away.push(Deed::Charge(Box::new(charge)));
                origin
            }
        };

        let Some(hold) = hold else { return };
        let parts = self.parts.entry(hold).or_default();
        match parts.last_mut() {
            Some((held, last)) if last.is_same(&origin) => *held = held.saturating_add(units),
            _ => parts.push((units, origin)),
        }
        if parts.len() > MAX_PARTS {
            // A window refunds from its mark onwards, and a bucket up to its mark.
            let (merged, _) = parts.remove(usize::from(!is_bucket));
            parts[0].0 = parts[0].0.saturating_add(merged);
        }
    }

    /// Gives back the newest `units` of a request's. Those that did not come through the journal
    /// are at `first`, its admission. `lapsed` of them no longer count on this node.
    pub(super) fn refund(
        &mut self,
        hold: Option<HoldId>,
        (mut units, mut lapsed): (u32, u32),
        first: Option<Landing>,
        stretch: f64,
    ) {
        while units > 0
            && let Some(parts) = hold.and_then(|hold| self.parts.get_mut(&hold))
            && let Some((held, origin)) = parts.last_mut()
        {
            let part = units.min(*held);
            let origin = origin.clone();
            *held -= part;
            if *held == 0 {
                parts.pop();
            }

            // The units that have lapsed are the oldest.
            units -= part;
            let lapsed_here = lapsed.saturating_sub(units).min(part);
            lapsed -= lapsed_here;
            if !self.page.as_mut().is_some_and(|page| page.shrink(&origin, part, lapsed_here)) {
                self.add(Deed::Refund { units: part, stretch, origin });
            }
        }
        if let Some(first) = first
            && units > 0
        {
            self.add(Deed::Refund { units, stretch, origin: Origin::Redis(first) });
        }
    }

    /// Frees the key's newest units, whoever took them.
    pub(super) fn give_back(&mut self, units: u32, stretch: f64) {
        let units = self.page.as_mut().map_or(units, |page| page.cancel_newest(units));
        if units > 0 {
            self.add(Deed::GiveBack { units, stretch });
        }
    }

    /// Makes `units` all of a request's that count towards no ban, and `firm` those of them that count
    /// towards an alert. `is_first` if Redis has none yet.
    pub(super) fn excuse(&mut self, hold: HoldId, units: u32, firm: u32, is_first: bool) {
        let was_first = self.page.as_mut().is_some_and(|page| page.withdraw_excuse(hold));
        let is_first = is_first || was_first;
        if units > 0 || !is_first {
            self.add(Deed::Excuse { hold, units, firm, is_first });
        }
    }

    fn add(&mut self, deed: Deed) {
        match self.page.as_mut().filter(|page| page.has_room()) {
            Some(page) => page.add(deed, self.now, self.last_number),
            None => self.turned_away.push(deed),
        }
    }
}
