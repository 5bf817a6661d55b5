//! The rules that there are to save.
//!
//! A rule that comes from the file is *dormant* until the layer has one with its name. Its keys do not
//! count toward the cap, no request meets them, and they are saved until they run out.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::overlap::Overlap;
use super::read::{Contents, RuleContents};
use super::takeover;
use crate::alert::AlertList;
use crate::ban::{BanContents, BanList};
use crate::clock::Nanos;
use crate::key::KeyHash;
use crate::store::memory::decide::Memory;
use crate::store::memory::rule_state::RuleState;
use crate::store::memory::table::KeyTable;

/// A store's rules, by name.
pub(super) struct Catalog {
    memory: Arc<Memory>,
    /// Requests never take this lock.
    rules: Mutex<BTreeMap<String, Listing>>,
    /// Set while another process has the file.
    overlap: Mutex<Option<Overlap>>,
    has_taken_over: AtomicBool,
}

/// One rule of a catalog.
struct Listing {
    state: RuleState,
    is_dormant: bool,
}

impl Catalog {
    pub(super) fn new(memory: Arc<Memory>, is_waiting: bool) -> Self {
        let overlap = Mutex::new(is_waiting.then(Overlap::default));
        Self { memory, rules: Mutex::default(), overlap, has_taken_over: false.into() }
    }

    pub(super) fn note_reset(&self, table: &KeyTable, key: KeyHash) {
        if let Some(overlap) = &mut *self.overlap.lock() {
            overlap.note_reset(table, key);
        }
    }

    pub(super) fn has_taken_over(&self) -> bool {
        self.has_taken_over.load(Relaxed)
    }

    /// How far the tables take their clock to be ahead of the date.
    pub(super) fn skew(&self) -> Nanos {
        self.memory.upkeep.skew()
    }

    pub(super) fn states(&self) -> Vec<(String, RuleState)> {
        self.rules.lock().iter().map(|(name, rule)| (name.clone(), rule.state.clone())).collect()
    }

    /// Takes in the file that this process starts from.
    pub(super) fn load(&self, file: Contents, now: Nanos) {
        let mut rules = self.rules.lock();
        for (name, mut saved) in file.rules {
            let holds = std::mem::take(&mut saved.holds);
            let state = self.dormant(saved, file.skew, now);
            if let Some(overlap) = &mut *self.overlap.lock() {
                overlap.inherit(&state.table, holds);
            }
            rules.insert(name, Listing { state, is_dormant: true });
        }
    }

    /// Takes in the `last` file of the other process, of which an `earlier` form has been loaded.
    pub(super) fn take_over(&self, earlier: Option<Contents>, last: Option<Contents>, now: Nanos) {
        let overlap = self.overlap.lock().take().unwrap_or_default();
        if let Some(file) = last {
            self.merge(earlier, file, &overlap, now);
        }
        overlap.end();
        self.has_taken_over.store(true, Relaxed);
    }

    fn merge(&self, earlier: Option<Contents>, file: Contents, overlap: &Overlap, now: Nanos) {
        let mut earlier = earlier.map(|file| file.rules).unwrap_or_default();
        let mut rules = self.rules.lock();
        for (name, saved) in file.rules {
            let before = earlier.remove(&name);
            match rules.get(&name) {
                Some(Listing { state, is_dormant: false }) => {
                    takeover::merge(&self.memory, state, before, saved, overlap, now);
                }
                _ => {
                    let state = self.dormant(saved, file.skew, now);
                    rules.insert(name, Listing { state, is_dormant: true });
                }
            }
        }

        // The other process has removed these, or they have run out.
        rules.retain(|name, rule| !(rule.is_dormant && earlier.contains_key(name)));
    }

    fn dormant(&self, saved: RuleContents, skew: Nanos, now: Nanos) -> RuleState {
        let RuleContents { params, is_keyed, born, entries, .. } = saved;
        let table = self.memory.open_with(params, is_keyed, born, |table| {
            table.set_skew(skew);
            table.load(entries, now);
        });

        let max_keys = self.memory.capacity().cap();
        let bans = BanList::new(max_keys);
        bans.merge(BanContents::default(), saved.bans);
        let alerts = AlertList::new(max_keys);
        alerts.merge(Vec::new(), saved.alerts);

        RuleState {
            params,
            table,
            bans: Some(bans.into()),
            has_shadow_bans: saved.has_shadow_bans,
            alerts: Some(alerts.into()),
            has_saved_plans: saved.has_plans,
        }
    }

    /// Hands over the dormant rule with this name, if it counted the same things.
    pub(super) fn wake(&self, name: &str, is_keyed: bool) -> Option<RuleState> {
        let mut rules = self.rules.lock();
        let rule = rules.get_mut(name).filter(|rule| rule.is_dormant)?;
        if rule.state.table.is_keyed() != is_keyed {
            tracing::warn!(
                rule = ?name,
                "it has gained or lost its key since it was saved, so it starts with no count and no ban"
            );
            return None;
        }
        rule.is_dormant = false;
        rule.state.table.wake();
        Some(rule.state.clone())
    }

    /// From now on, saves these rules and those that are dormant.
    pub(super) fn follow(&self, live: Vec<(String, RuleState)>, now: Nanos) {
        let largest = live.iter().map(|(_, state)| &state.table).max_by_key(|table| table.held());
        if let Some(table) = largest {
            self.memory.upkeep.trim(table, now);
        }

        let mut rules = self.rules.lock();
        rules.retain(|_, rule| rule.is_dormant);
        let listed = |(name, state)| (name, Listing { state, is_dormant: false });
        rules.extend(live.into_iter().map(listed));
    }

    /// Frees what has run out of the dormant rules, which no request does.
    pub(super) fn prune(&self, now: Nanos) {
        self.rules.lock().retain(|_, Listing { state, is_dormant }| {
            !*is_dormant
                || state.table.prune_dormant(now) > 0
                || state.bans.as_ref().is_some_and(|bans| bans.is_live(now))
                || state.alerts.as_ref().is_some_and(|alerts| alerts.is_live(now))
        });
    }
}
