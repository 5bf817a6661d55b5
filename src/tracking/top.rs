//! The heavy keys of the last minutes, in a table of fixed size.
//!
//! It is Space-Saving with randomised admission (Ben Basat and others, 2017), split into small sets. A key
//! with no place takes its set's weakest by a chance that falls as that place's weight grows. A flood of
//! a million new keys therefore leaves the weakest place weighing about 20, and any heavier key stays.
//!
//! A request takes a lock only if it may win a place, or a minute has turned. Otherwise it reads its set's
//! summary and, if it has a place, adds to a counter that other threads seldom share.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};

use parking_lot::{Mutex, MutexGuard};

use super::client::Client;
use super::places::{ByMeasure, KeyPlace, LastRefusal, MINUTES, Measure, SetPlaces, WAYS};
use crate::clock::{Nanos, SECOND};
use crate::key::{Identity, KeyHash, random_hasher};

const MINUTE: Nanos = 60 * SECOND;
/// Threads count on this many cache lines.
const STRIPES: usize = 8;
/// Taking a place costs as much as twenty requests do. So the odds against it rise quickly to this, and
/// from there are the weight that is to be replaced.
const CHEAP_ODDS: u64 = 512;
/// The tag of a free place. A key's is always odd.
const FREE: u64 = 0;

thread_local! {
    /// The state of this thread's generator of chances.
    static DICE: Cell<u64> = const { Cell::new(0) };
    /// The stripe that this thread counts on, once it has one.
    static STRIPE: Cell<Option<u8>> = const { Cell::new(None) };
}

/// One rule's heavy keys.
pub(super) struct TopKeys {
    /// One for each set, and a power of two of them. They are apart, so that all fit in the nearest cache.
    summaries: Box<[SetSummary]>,
    contents: Box<[SetContents]>,
    /// Random and odd, so that no client can aim its keys at another's set.
    multiplier: u64,
}

/// The places that some of the keys compete for.
#[derive(Clone, Copy)]
struct KeySet<'a> {
    summary: &'a SetSummary,
    contents: &'a SetContents,
}

/// All that a key with no place reads of its set. It is written only under the set's lock.
#[derive(Default)]
#[repr(align(32))]
struct SetSummary {
    /// One byte of each way's tag.
    hints: AtomicU64,
    /// When the present minute ends.
    turns_at: AtomicU64,
    /// The odds against a newcomer, as they last stood. They have only grown since.
    odds: ByMeasure<AtomicU32>,
}

/// The rest of a set.
#[derive(Default)]
#[repr(C, align(64))]
struct SetContents {
    tags: [AtomicU64; WAYS],
    /// What has been counted and not yet added to the places.
    fresh: [FreshCounts; STRIPES],
    /// By way: the bits of the key's [`LastRefusal`].
    refusals: [AtomicU64; WAYS],
    places: Mutex<SetPlaces>,
}

/// One stripe's counts, by way.
#[derive(Default)]
#[repr(align(64))]
struct FreshCounts([ByMeasure<AtomicU32>; WAYS]);

impl TopKeys {
    /// `places` is a power of two, and at least one set's.
    pub(super) fn new(places: usize) -> Self {
        let sets = 0..places / WAYS;
        Self {
            summaries: sets.clone().map(|_| SetSummary::default()).collect(),
            contents: sets.map(|_| SetContents::default()).collect(),
            multiplier: random_hasher().hash_one(0) | 1,
        }
    }

    /// Counts a request, with what it was `refused` for. `identify` is called only if the key
    /// wins a place, and under no lock.
    #[inline(always)]
    pub(super) fn count(
        &self,
        key: KeyHash,
        refused: Option<LastRefusal>,
        now: Nanos,
        identify: impl FnOnce() -> Arc<Identity>,
    ) {
        let (set, tag) = self.locate(key);
        if now >= set.summary.turns_at.load(Relaxed) {
            drop(set.lock(now));
        }
        if let Some(way) = set.find(tag) {
            return set.add(way, refused);
        }

        let chance = roll();
        let measure = if refused.is_some() { Measure::Refusals } else { Measure::Requests };
        if wins(chance, &set.summary.odds[measure]) && set.has_won(chance, measure, now) {
            set.enter((key, tag), identify(), measure, refused, now);
        }
    }

    /// Every key that has a place, in no order.
    pub(super) fn clients(&self, now: Nanos) -> Vec<Client> {
        (0..self.summaries.len()).flat_map(|index| self.set(index).clients(now)).collect()
    }

    pub(super) fn client(&self, key: KeyHash, now: Nanos) -> Option<Client> {
        let (set, tag) = self.locate(key);
        set.find(tag)?;
        set.clients(now).into_iter().find(|client| client.hash == key)
    }

    /// A key's set, and its tag there.
    #[inline(always)]
    fn locate(&self, key: KeyHash) -> (KeySet<'_>, u64) {
        let mixed = (key.high() ^ key.low()).wrapping_mul(self.multiplier);
        (self.set((mixed >> 56) as usize & (self.summaries.len() - 1)), mixed | 1)
    }

    #[inline(always)]
    fn set(&self, index: usize) -> KeySet<'_> {
        KeySet { summary: &self.summaries[index], contents: &self.contents[index] }
    }
}

impl<'a> KeySet<'a> {
    /// Compares all the hints at once, and reads a tag only where its hint may match.
    #[inline(always)]
    fn find(self, tag: u64) -> Option<usize> {
        const ONES: u64 = u64::from_le_bytes([1; WAYS]);
        let differences = self.summary.hints.load(Relaxed) ^ (ONES * u64::from(hint(tag)));
        let mut zeros = differences.wrapping_sub(ONES) & !differences & (ONES << 7);
        while zeros != 0 {
            let way = zeros.trailing_zeros() as usize / 8;
            if self.contents.tags[way].load(Relaxed) == tag {
                return Some(way);
            }
            zeros &= zeros - 1;
        }
        None
    }

    #[inline(always)]
    fn add(self, way: usize, refused: Option<LastRefusal>) {
        let counts = &self.contents.fresh[stripe()].0[way];
        counts[Measure::Requests].fetch_add(1, Relaxed);
        if let Some(bits) = refused.map(LastRefusal::to_bits) {
            counts[Measure::Refusals].fetch_add(1, Relaxed);
            if self.contents.refusals[way].load(Relaxed) != bits {
                self.contents.refusals[way].store(bits, Relaxed);
            }
        }
    }

    /// Whether `chance` beats the odds as they are now.
    #[cold]
    fn has_won(self, chance: u32, measure: Measure, now: Nanos) -> bool {
        self.update_odds(&self.lock(now));
        wins(chance, &self.summary.odds[measure])
    }

    /// Gives a key the weakest place by `measure`, and counts its request.
    #[cold]
    fn enter(
        self,
        (hash, tag): (KeyHash, u64),
        identity: Arc<Identity>,
        measure: Measure,
        refused: Option<LastRefusal>,
        now: Nanos,
    ) {
        let mut places = self.lock(now);
        // Another thread may have brought the same key meanwhile.
        let way = self.find(tag).unwrap_or_else(|| {
            let (way, weight) = places.weakest()[measure];
            let mut inherited = ByMeasure::default();
            inherited[measure] = weight;
            let minutes = Default::default();
            places.0[way] = Some(Box::new(KeyPlace { hash, identity, minutes, inherited }));
            self.set_tag(way, tag);
            way
        });

        self.add(way, refused);
        drain(&self.contents.fresh[stripe()], &mut places);
        self.update_odds(&places);
    }

    fn clients(self, now: Nanos) -> Vec<Client> {
        let client = |(slot, last): (&Option<Box<KeyPlace>>, &AtomicU64)| {
            let place = slot.as_ref()?;
            let refused = place.total(Measure::Refusals);
            Some(Client {
                // A refusal's two counts may have been read on either side of it.
                requests: place.total(Measure::Requests).max(refused),
                refused,
                last_refusal: (refused > 0).then(|| LastRefusal::from_bits(last.load(Relaxed))),
                ..Client::unseen(place.hash, place.identity.clone())
            })
        };
        self.lock(now).0.iter().zip(&self.contents.refusals).filter_map(client).collect()
    }

    /// The places, with all that has been counted, as of the present minute.
    #[inline(never)]
    fn lock(self, now: Nanos) -> MutexGuard<'a, SetPlaces> {
        let mut places = self.contents.places.lock();
        self.contents.fresh.iter().for_each(|stripe| drain(stripe, &mut places));

        let turns_at = self.summary.turns_at.load(Relaxed);
        if now >= turns_at {
            let minutes = (1 + (now - turns_at) / MINUTE).min(MINUTES as u64);
            for (way, slot) in places.0.iter_mut().enumerate() {
                slot.iter_mut().for_each(|place| place.age(minutes as usize));
                if slot.take_if(|place| place.total(Measure::Requests) == 0).is_some() {
                    self.set_tag(way, FREE);
                }
            }
            self.summary.turns_at.store(now - now % MINUTE + MINUTE, Relaxed);
            self.update_odds(&places);
        }
        places
    }

    fn set_tag(self, way: usize, tag: u64) {
        self.contents.tags[way].store(tag, Relaxed);
        let mut hints = self.summary.hints.load(Relaxed).to_le_bytes();
        hints[way] = hint(tag);
        self.summary.hints.store(u64::from_le_bytes(hints), Relaxed);
    }

    fn update_odds(self, places: &SetPlaces) {
        let weakest = places.weakest();
        for measure in Measure::ALL {
            let (_, weight) = weakest[measure];
            let odds = weight.saturating_pow(2).min(CHEAP_ODDS).max(weight);
            self.summary.odds[measure].store(odds.try_into().unwrap_or(u32::MAX), Relaxed);
        }
    }
}

/// A byte of a tag that does not choose its set.
#[inline(always)]
fn hint(tag: u64) -> u8 {
    (tag >> 48) as u8
}

fn drain(stripe: &FreshCounts, places: &mut SetPlaces) {
    for (counts, slot) in stripe.0.iter().zip(&mut places.0) {
        // Reading first leaves an idle stripe's line with the thread that owns it.
        if counts[Measure::Requests].load(Relaxed) | counts[Measure::Refusals].load(Relaxed) == 0 {
            continue;
        }
        for measure in Measure::ALL {
            let count = u64::from(counts[measure].swap(0, Relaxed));
            slot.iter_mut().for_each(|place| place.minutes[0][measure] += count);
        }
    }
}

/// True for one `chance` in `odds + 1`.
#[inline(always)]
fn wins(chance: u32, odds: &AtomicU32) -> bool {
    u64::from(chance) * (u64::from(odds.load(Relaxed)) + 1) <= u64::from(u32::MAX)
}

/// A linear congruential generator, with Knuth's constants. It need only be out of step with traffic.
#[inline(always)]
fn roll() -> u32 {
    let state =
        DICE.get().wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
    DICE.set(state);
    (state >> 32) as u32
}

#[inline(always)]
fn stripe() -> usize {
    static THREADS: AtomicUsize = AtomicUsize::new(0);
    let stripe = STRIPE.get().unwrap_or_else(|| {
        let stripe = THREADS.fetch_add(1, Relaxed) as u8;
        STRIPE.set(Some(stripe));
        stripe
    });
    usize::from(stripe) % STRIPES
}
