//! The choice of which key to drop when the store is at its cap.
//!
//! Keys go in this order:
//!
//! 1. Those that have run out.
//! 2. Those of shadow rules.
//! 3. The least full.
//! 4. Among keys at or near their limit, those of the rule that holds most.
//!
//! The newest keys are on probation, and are spared until newer ones push them out. Without that a
//! newcomer, being the least full, would be dropped before it could ever be limited.
//!
//! Looking at many keys for each eviction would be slow, and looking at few would pick badly. So one
//! scan of many keys shortlists the best victims, and serves many evictions.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap, HashSet, VecDeque};

use super::capacity::Capacity;
use super::directory::Directory;
use super::entry::Standing;
use super::table::{KeyTable, Place};
use crate::clock::{Nanos, SECOND};

/// About the most keys that one scan looks at. In a smaller store it sees them all.
const SCAN: usize = 16_384;
/// One scanned key in this many is shortlisted, which bounds the mean cost of an eviction.
const SCANNED_PER_VICTIM: usize = 32;
/// Keys drain as time passes, so an older shortlist is made again.
const SHORTLIST_LIFE: Nanos = SECOND;
const NEAR_THE_LIMIT: f64 = 0.75;

/// A key, with its table's serial number.
type KeyRef = (u64, Place);

/// How much is lost by dropping a key that still counts. The least goes first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Loss {
    class: Class,
    /// Near the limit, the keys that its rule holds. Otherwise zero.
    rule_size: Reverse<u32>,
    /// The bits of an `f32`, which sort as it does.
    fullness: u32,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Class {
    Shadow,
    /// On probation, which does not let it displace a key that is enforced.
    NewShadow,
    Light,
    NearItsLimit,
}

#[derive(Default)]
pub(super) struct Eviction {
    /// Oldest first, and the same again as a set.
    probation: VecDeque<KeyRef>,
    on_probation: HashSet<KeyRef, KeyRefHasher>,
    by_loss: BinaryHeap<Reverse<(Loss, KeyRef)>>,
    by_expiry: BinaryHeap<Reverse<(Nanos, KeyRef)>>,
    /// Each scanned table's size at the scan, so that all its keys are ranked alike.
    rule_sizes: HashMap<u64, u32>,
    /// How many more keys can join or leave the shortlists before they are stale.
    uses_left: usize,
    scanned_at: Nanos,
}

/// Fingerprints are random already, so the seed need not be secret.
type KeyRefHasher = std::hash::BuildHasherDefault<ahash::AHasher>;

impl Eviction {
    /// Puts a key that has just been added on probation.
    pub(super) fn admit(
        &mut self,
        table: &KeyTable,
        place: Place,
        directory: &Directory,
        capacity: &Capacity,
        now: Nanos,
    ) {
        let key = (table.serial(), place);
        if self.on_probation.insert(key) {
            self.probation.push_back(key);
        }
        self.shortlist(key, directory, now);
        if self.probation.len() > capacity.probation() {
            self.end_oldest_probation(directory, now);
        }
    }

    fn end_oldest_probation(&mut self, directory: &Directory, now: Nanos) -> Option<()> {
        let key = self.probation.pop_front()?;
        self.on_probation.remove(&key);
        self.shortlist(key, directory, now);
        Some(())
    }

    fn shortlist(&mut self, key: KeyRef, directory: &Directory, now: Nanos) {
        if self.by_loss.len().max(self.by_expiry.len()) > 4 * SCAN / SCANNED_PER_VICTIM {
            // Keys keep coming just under the cap, and none is being evicted.
            self.drop_shortlists();
        }
        let Some(table) = directory.get(key.0) else { return };
        let Some(standing) = table.standing(key.1, now) else { return };
        if self.on_probation.contains(&key) {
            self.by_expiry.push(Reverse((standing.expiry, key)));
        }
        self.by_loss.extend(self.loss(&table, key, standing).map(|loss| Reverse((loss, key))));
    }

    fn drop_shortlists(&mut self) {
        self.by_loss.clear();
        self.by_expiry.clear();
        self.uses_left = 0;
    }

    /// `None` for a key that is spared.
    fn loss(&self, table: &KeyTable, key: KeyRef, standing: Standing) -> Option<Loss> {
        let size = self.rule_sizes.get(&key.0).copied();
        let loss = loss(table.is_shadow(), size.unwrap_or(table.held() as u32), standing);
        self.unless_spared(key, loss)
    }

    fn unless_spared(&self, key: KeyRef, loss: Loss) -> Option<Loss> {
        if !self.on_probation.contains(&key) {
            return Some(loss);
        }
        (loss.class == Class::Shadow).then_some(Loss { class: Class::NewShadow, ..loss })
    }

    /// Drops keys until the store is within its cap. `flooded` is the table that has just grown.
    /// True if any of them still counted.
    pub(super) fn make_room(
        &mut self,
        flooded: &KeyTable,
        directory: &mut Directory,
        capacity: &Capacity,
        now: Nanos,
    ) -> bool {
        let mut lost_state = false;
        let mut has_scanned = false;
        while capacity.held() > capacity.cap() {
            if self.uses_left == 0 || now > self.scanned_at + SHORTLIST_LIFE {
                self.scan(flooded, directory, capacity, now);
                has_scanned = true;
                continue;
            }
            self.uses_left -= 1;
            if self.drop_one_that_ran_out(directory, now) {
                continue;
            }
            match self.by_loss.pop() {
                Some(Reverse((listed, key))) => {
                    if self.evict(key, listed, directory, now) {
                        capacity.count_eviction();
                        lost_state = true;
                    }
                }
                None if !has_scanned => self.uses_left = 0,
                None if self.end_oldest_probation(directory, now).is_some() => {}
                // Other threads' new keys are counted, but have not been listed yet.
                None => break,
            }
        }
        lost_state
    }

    /// True if the first key on the list was due to run out, whether or not it had.
    fn drop_one_that_ran_out(&mut self, directory: &Directory, now: Nanos) -> bool {
        let Some(&Reverse((_, key))) = self.by_expiry.peek().filter(|first| first.0.0 <= now)
        else {
            return false;
        };
        self.by_expiry.pop();
        if let Some(table) = directory.get(key.0) {
            table.remove_if(key.1, now, |standing| standing.expiry <= now);
        }
        true
    }

    /// Drops a shortlisted key, unless it has filled up since. True if it still counted.
    fn evict(&mut self, key: KeyRef, listed: Loss, directory: &Directory, now: Nanos) -> bool {
        let Some(table) = directory.get(key.0) else { return false };
        let mut still_counted = false;
        table.remove_if(key.1, now, |standing| match self.loss(&table, key, standing) {
            Some(loss) if loss.class <= listed.class && loss.fullness <= listed.fullness => {
                still_counted = standing.expiry > now;
                true
            }
            loss => {
                self.by_loss.extend(loss.map(|loss| Reverse((loss, key))));
                false
            }
        });
        still_counted
    }

    /// Makes new shortlists, and reclaims whatever it finds that has run out.
    fn scan(
        &mut self,
        flooded: &KeyTable,
        directory: &mut Directory,
        capacity: &Capacity,
        now: Nanos,
    ) {
        let victims = capacity.held().min(SCAN).div_ceil(SCANNED_PER_VICTIM);
        let mut by_loss = Least::new(victims);
        let mut by_expiry = Least::new(victims);
        let mut rule_sizes = HashMap::new();

        let round = directory.round(capacity);
        let share = if capacity.held() <= SCAN { usize::MAX } else { SCAN / round.left().max(1) };
        let mut scan_table = |table: &KeyTable| {
            let size = table.held() as u32;
            let is_shadow = table.is_shadow();
            rule_sizes.insert(table.serial(), size);
            table.scan(share, now, now, |place, standing| {
                let key = (table.serial(), place);
                by_expiry.offer((standing.expiry, key));
                let loss = loss(is_shadow, size, standing);
                if by_loss.would_take(&(loss, key))
                    && let Some(loss) = self.unless_spared(key, loss)
                {
                    by_loss.offer((loss, key));
                }
            })
        };
        scan_table(flooded);
        let mut work = 0;
        for table in round.filter(|table| table.serial() != flooded.serial()) {
            work += scan_table(&table);
            if work > 2 * SCAN {
                break;
            }
        }
        self.by_loss = by_loss.into_queue();
        self.by_expiry = by_expiry.into_queue();
        self.rule_sizes = rule_sizes;
        self.uses_left = victims.max(1);
        self.scanned_at = now;
    }
}

fn loss(is_shadow: bool, rule_size: u32, standing: Standing) -> Loss {
    let (class, rule_size) = if is_shadow {
        (Class::Shadow, 0)
    } else if standing.fullness < NEAR_THE_LIMIT {
        (Class::Light, 0)
    } else {
        (Class::NearItsLimit, rule_size)
    };
    Loss { class, rule_size: Reverse(rule_size), fullness: (standing.fullness as f32).to_bits() }
}

/// The least few of the items that it is offered.
struct Least<T> {
    items: BinaryHeap<T>,
    most: usize,
}

impl<T: Ord> Least<T> {
    fn new(most: usize) -> Self {
        Self { items: BinaryHeap::with_capacity(most + 1), most }
    }

    fn would_take(&self, item: &T) -> bool {
        self.items.len() < self.most || self.items.peek().is_some_and(|greatest| item < greatest)
    }

    fn offer(&mut self, item: T) {
        if self.would_take(&item) {
            self.items.push(item);
            if self.items.len() > self.most {
                self.items.pop();
            }
        }
    }

    /// A heap that gives the least first.
    fn into_queue(self) -> BinaryHeap<Reverse<T>> {
        self.items.into_iter().map(Reverse).collect()
    }
}
