//! Changes to a key that come after its decision. None of them moves the key to another quota than
//! that of its latest admission.

use super::Shard;
use super::open::Part;
use crate::algorithm::{Demand, Params, Refund, Scale};
use crate::batch::{HoldId, OpenUnits};
use crate::clock::Nanos;
use crate::store::amendment::{Amendment, Change, Excess};
use crate::store::memory::capacity::Growth;
use crate::store::memory::entry::{Entry, Fingerprint};

/// How a key stands after a late change.
#[derive(Debug, Clone, Copy)]
#[cfg_attr(not(feature = "redis"), expect(dead_code))]
pub(crate) struct Amended {
    /// The params that it is counted in.
    pub(crate) params: Params,
    /// When its newest units stop counting.
    pub(crate) expiry: Nanos,
    /// How many of the units that were to be given back no longer counted.
    pub(crate) lapsed: u32,
}

impl Shard {
    /// See [`OpenKey::units`](super::open::OpenKey::units). `params` are for a key that has no count here.
    pub(in crate::store::memory) fn open_units(
        &mut self,
        key: Fingerprint,
        params: &Params,
        enough: u32,
        now: Nanos,
    ) -> OpenUnits {
        let Some(open) = self.annex.open_key(key) else { return OpenUnits::default() };
        let entry = self.entries.find(key.hash, |entry| entry.key() == key);
        open.units(entry.map_or(params, |entry| entry.params(&self.config.params)), enough, now)
    }

    /// Each unit of an excess takes `weight` of the key's.
    pub(in crate::store::memory) fn amend(
        &mut self,
        key: Fingerprint,
        hold: Option<HoldId>,
        amendment: &Amendment,
        weight: u32,
        now: Nanos,
    ) -> (Amended, Growth) {
        let now = self.observe(now);
        let mut amended = Amended { params: self.config.params, expiry: now, lapsed: 0 };
        let mut growth = 0;
        match amendment.change {
            Change::None => {}
            Change::Raise(excess) => (amended, growth) = self.raise(key, hold, excess, weight),
            Change::Lower(units) => amended.lapsed = self.lower(key, hold, units),
        }

        #[cfg(feature = "redis")]
        if let Some(count) = self.annex.open_key(key).and_then(|open| open.news.elsewhere.as_mut())
        {
            count.used = match amendment.change {
                Change::None => count.used,
                Change::Raise(excess) => count.used.saturating_add(excess.units),
                Change::Lower(units) => count.used.saturating_sub(units),
            };
        }

        match hold {
            Some(id) if amendment.is_final => self.annex.open().close(key, id),
            Some(id) => {
                let hold = self.annex.open_key(key).and_then(|open| open.hold(id));
                hold.into_iter().for_each(|hold| hold.firm = amendment.firm);
            }
            None => {}
        }
        (amended, growth)
    }

    fn raise(
        &mut self,
        key: Fingerprint,
        hold: Option<HoldId>,
        excess: Excess,
        weight: u32,
    ) -> (Amended, Growth) {
        let Self { entries, annex, config, latest: now } = self;
        let open = annex.open();
        let now = *now;
        let shard = &config.params;
        let own = &excess.params;
        let mut absent = None;
        let entry = match entries.find_mut(key.hash, |entry| entry.key() == key) {
            Some(entry) => entry,
            None => absent.insert(Entry::new(key, own, own.blank(config.born), shard)),
        };

        entry.advance(now);
        let is_latest = open.get(key).is_some_and(|open| open.latest == *own);
        if entry.params(shard) != own && (is_latest || entry.expiry(shard) <= now) {
            let latest = open.get(key).map(|open| open.latest);
            entry.convert(own, shard, config.conversion(now), |moved| open.carry(key, moved));
            // This is no admission.
            open.get(key).zip(latest).into_iter().for_each(|(open, latest)| open.latest = latest);
        }

        let params = *entry.params(shard);
        let cost = excess.units.saturating_mul(weight);
        let demand = Demand { now, cost, timeout: None, late: 0, skew: config.skew, gcra: None };
        let expiry = entry.edit(shard, shard, |state| {
            state.charge_late(&params.scaled(excess.scale), demand);
            state.natural_expiry()
        });
        if let Some(hold) = hold.and_then(|id| open.get(key)?.hold(id)) {
            let refund = Refund::new(excess.units, excess.scale, expiry);
            hold.raise(Part { refund, weight }, &params);
        }

        let growth = absent.map_or(0, |entry| self.insert(entry));
        (Amended { params, expiry, lapsed: 0 }, growth)
    }

    /// Gives back the newest of a request's units, and returns how many no longer counted.
    fn lower(&mut self, key: Fingerprint, hold: Option<HoldId>, mut units: u32) -> u32 {
        let Self { entries, annex, config, latest: now } = self;
        let open = annex.open();
        let Some(hold) = hold.and_then(|id| open.get(key)?.hold(id)) else { return 0 };
        let mut entry = entries.find_mut(key.hash, |entry| entry.key() == key);

        let mut lapsed = 0;
        while units > 0
            && let Some(Part { refund, weight }) = hold.take_newest(units)
        {
            units -= refund.cost;
            let Some(entry) = &mut entry else { continue };
            let weighted = Refund { cost: refund.cost.saturating_mul(weight), ..refund };
            let counted = weighted.outstanding(entry.params(&config.params), *now);
            lapsed += refund.cost - counted.div_ceil(weight).min(refund.cost);
            entry.refund(&config.params, *now, weighted);
        }
        lapsed
    }

    /// Undoes a charge that was made a moment ago under `params`, or frees a slot in flight.
    pub(in crate::store::memory) fn undo(
        &mut self,
        key: Fingerprint,
        params: &Params,
        refund: Refund,
        now: Nanos,
    ) {
        let now = self.observe(now);
        let shard = &self.config.params;
        let Some(entry) = self.entries.find_mut(key.hash, |entry| entry.key() == key) else {
            return;
        };
        let found = entry.params(shard);
        if found == params || found.has_same_windows(params) {
            entry.refund(shard, now, refund);
        } else {
            self.give_back(key, refund.cost, refund.scale, now);
        }
    }

    /// Frees the newest `units` that a key is using, whoever took them.
    pub(in crate::store::memory) fn give_back(
        &mut self,
        key: Fingerprint,
        units: u32,
        scale: Scale,
        now: Nanos,
    ) {
        let now = self.observe(now);
        let shard = &self.config.params;
        if let Some(entry) = self.entries.find_mut(key.hash, |entry| entry.key() == key) {
            entry.advance(now);
            let in_force = entry.params(shard).scaled(scale);
            entry.edit(shard, shard, |state| state.give_back(&in_force, units, now));
        }
    }
}
