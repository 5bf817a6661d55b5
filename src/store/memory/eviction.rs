//! The choice of which key to drop when the store is at its cap.
//!
//! Keys go in this order:
//!
//! 1. Those that have run out.
//! 2. Those of shadow rules.
//! 3. If the new key's rule holds more than an equal share of the cap, its own, least full first.
//! 4. The least full, first among the rules that hold more than an equal share.
//! 5. Among keys at or near their limit, those of the rule that holds most.
//!
//! The newest keys are on probation, and are spared until newer ones push them out. Without that a
//! newcomer, being the least full, would be dropped before it could ever be limited.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet, VecDeque};

use super::capacity::Capacity;
use super::directory::Directory;
use super::entry::Standing;
use super::shortlist::{SCAN, Selection, Shortlist};
use super::table::{KeyTable, Place};
use crate::clock::Nanos;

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

/// The kinds of key, in the order that they are evicted.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Class {
    Shadow,
    /// On probation, which does not let it displace a key that is enforced.
    NewShadow,
    /// Far from its limit, under a rule that holds more than an equal share.
    Surplus,
    Light,
    NearItsLimit,
}

/// The keys that are next in line to be dropped.
#[derive(Default)]
pub(super) struct Eviction {
    /// Oldest first, and the same again as a set.
    probation: VecDeque<KeyRef>,
    on_probation: HashSet<KeyRef, KeyRefHasher>,
    by_loss: Shortlist<(Loss, KeyRef)>,
    by_expiry: Shortlist<(Nanos, KeyRef)>,
    /// By table, for the rules that have had to pay for their own keys.
    own_keys: HashMap<u64, Shortlist<(Loss, KeyRef)>>,
    /// Each scanned table's size at the scan, so that all its keys are ranked alike.
    rule_sizes: HashMap<u64, u32>,
    /// The cap, divided among the enforced rules that held keys at the scan.
    equal_share: usize,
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
        let Some(table) = directory.get(key.0) else { return };
        let Some(standing) = table.standing(key.1, now) else { return };
        if self.on_probation.contains(&key) {
            self.by_expiry.push((standing.expiry, key));
        }
        if let Some(loss) = self.loss(&table, key, standing) {
            self.list(loss, key);
        }
    }

    fn list(&mut self, loss: Loss, key: KeyRef) {
        self.by_loss.push((loss, key));
        if let Some(own) = self.own_keys.get_mut(&key.0) {
            own.push((loss, key));
        }
    }

    /// `None` for a key that is spared.
    fn loss(&self, table: &KeyTable, key: KeyRef, standing: Standing) -> Option<Loss> {
        let size = self.rule_sizes.get(&key.0).copied().unwrap_or(table.held() as u32);
        self.unless_spared(key, self.rank(table.is_shadow(), size, standing))
    }

    fn rank(&self, is_shadow: bool, rule_size: u32, standing: Standing) -> Loss {
        let (class, rule_size) = if is_shadow {
            (Class::Shadow, 0)
        } else if standing.fullness >= NEAR_THE_LIMIT {
            (Class::NearItsLimit, rule_size)
        } else if rule_size as usize > self.equal_share {
            (Class::Surplus, 0)
        } else {
            (Class::Light, 0)
        };
        let fullness = (standing.fullness as f32).to_bits();
        Loss { class, rule_size: Reverse(rule_size), fullness }
    }

    fn unless_spared(&self, key: KeyRef, loss: Loss) -> Option<Loss> {
        if !self.on_probation.contains(&key) {
            return Some(loss);
        }
        (loss.class == Class::Shadow).then_some(Loss { class: Class::NewShadow, ..loss })
    }

    /// Drops keys until the store is within its cap, but for `unpaid` keys that other rules have yet to
    /// make room for. `grown` is the table that has just gained one. True if any key still counted.
    pub(super) fn make_room(
        &mut self,
        grown: &KeyTable,
        unpaid: usize,
        directory: &mut Directory,
        capacity: &Capacity,
        now: Nanos,
    ) -> bool {
        let mut lost_state = false;
        let mut has_scanned = false;
        while capacity.held() > capacity.cap().saturating_add(unpaid) {
            if !self.by_loss.use_once(now) {
                self.scan(grown, directory, capacity, now);
                has_scanned = true;
                continue;
            }
            if self.drop_one_that_ran_out(directory, now) {
                continue;
            }

            match self.own_victim(grown, capacity, now).or_else(|| self.by_loss.pop()) {
                Some((listed, key)) => {
                    if self.evict(key, listed, directory, now) {
                        capacity.count_eviction();
                        lost_state = true;
                    }
                }
                None if !has_scanned => self.by_loss = Shortlist::default(),
                None if self.end_oldest_probation(directory, now).is_some() => {}
                // Other threads' new keys are counted, but have not been listed yet.
                None => break,
            }
        }
        lost_state
    }

    /// The least full of a rule's own keys, if it is to pay for its new one.
    fn own_victim(
        &mut self,
        table: &KeyTable,
        capacity: &Capacity,
        now: Nanos,
    ) -> Option<(Loss, KeyRef)> {
        let has_shadows =
            self.by_loss.first().is_some_and(|(loss, _)| loss.class <= Class::NewShadow);
        let is_alone = self.equal_share == capacity.cap();
        if has_shadows || is_alone || table.held() <= self.equal_share {
            return None;
        }

        if !self.own_keys.entry(table.serial()).or_default().use_once(now) {
            let mut victims = Selection::among(table.held());
            self.scan_table(table, SCAN, now, &mut victims, |_| {});
            self.own_keys.insert(table.serial(), victims.finish(now));
        }
        self.own_keys.get_mut(&table.serial())?.pop()
    }

    /// True if the first key on the list was due to run out, whether or not it had.
    fn drop_one_that_ran_out(&mut self, directory: &Directory, now: Nanos) -> bool {
        let Some(&(_, key)) = self.by_expiry.first().filter(|(expiry, _)| *expiry <= now) else {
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
                loss.into_iter().for_each(|loss| self.list(loss, key));
                false
            }
        });
        still_counted
    }

    /// Makes new shortlists, and reclaims whatever it finds that has run out.
    fn scan(
        &mut self,
        grown: &KeyTable,
        directory: &mut Directory,
        capacity: &Capacity,
        now: Nanos,
    ) {
        self.equal_share = capacity.cap() / directory.enforced_rules(capacity).max(1);
        self.own_keys.retain(|&serial, _| directory.get(serial).is_some());
        self.rule_sizes.clear();

        let mut by_loss = Selection::among(capacity.held());
        let mut by_expiry = Selection::among(capacity.held());
        let round = directory.round(capacity);
        let sample = if capacity.held() <= SCAN { usize::MAX } else { SCAN / round.left().max(1) };
        let mut scan_table = |table: &KeyTable| {
            self.scan_table(table, sample, now, &mut by_loss, |expiry| by_expiry.offer(expiry))
        };

        scan_table(grown);
        let mut work = 0;
        for table in round.filter(|table| table.serial() != grown.serial()) {
            work += scan_table(&table);
            if work > 2 * SCAN {
                break;
            }
        }
        self.by_loss = by_loss.finish(now);
        self.by_expiry = by_expiry.finish(now);
    }

    /// Offers about `sample` of a table's keys as `victims`, and shows `see` when each runs out.
    /// Returns the work done.
    fn scan_table(
        &mut self,
        table: &KeyTable,
        sample: usize,
        now: Nanos,
        victims: &mut Selection<(Loss, KeyRef)>,
        mut see: impl FnMut((Nanos, KeyRef)),
    ) -> usize {
        let size = *self.rule_sizes.entry(table.serial()).or_insert(table.held() as u32);
        let is_shadow = table.is_shadow();
        table.scan(sample, now, now, |place, standing| {
            let key = (table.serial(), place);
            see((standing.expiry, key));
            let loss = self.rank(is_shadow, size, standing);
            if victims.would_take(&(loss, key))
                && let Some(loss) = self.unless_spared(key, loss)
            {
                victims.offer((loss, key));
            }
        })
    }
}
