//! The requests in one shard whose charges may yet be given back.
//!
//! They are kept under the shard's lock, beside the counts. So a refusal sees a key's usage and its
//! open part at one moment, a change of params moves both, and a reset ends both.

use std::num::NonZero;

use hashbrown::HashTable;
use smallvec::SmallVec;

use crate::algorithm::{Move, Params, Refund};
use crate::batch::{HoldId, OpenUnits};
use crate::clock::Nanos;
use crate::store::memory::entry::Fingerprint;

/// A stream may raise its cost any number of times. Beyond this many, the oldest are refunded as one.
const MAX_PARTS: usize = 64;
/// A table with less room than this is not worth shrinking.
const KEPT_CAPACITY: usize = 8;

/// The keys in one shard that have open requests.
#[derive(Debug, Default)]
pub(super) struct OpenKeys {
    table: HashTable<OpenKey>,
    last_id: u64,
}

/// A key with at least one open request.
#[derive(Debug)]
pub(super) struct OpenKey {
    key: Fingerprint,
    /// The params of its latest admission, which may have reserved nothing and so left no state.
    pub(super) latest: Params,
    /// In the order of their ids.
    holds: SmallVec<[Hold; 1]>,
    #[cfg(feature = "redis")]
    pub(super) news: News,
}

/// What a node has heard from Redis of a key that has open requests, beyond its copy of the count.
#[cfg(feature = "redis")]
#[derive(Debug, Default)]
pub(super) struct News {
    /// When Redis last answered, or was asked to.
    pub(super) at: Nanos,
    pub(super) elsewhere: Option<ForeignCount>,
}

/// A key's count in a quota that another node has moved it to, and that this node cannot copy.
#[cfg(feature = "redis")]
#[derive(Debug, Clone, Copy)]
pub(crate) struct ForeignCount {
    pub(crate) limit: u32,
    pub(crate) used: u32,
    /// When those units have all stopped counting.
    pub(crate) until: Nanos,
}

/// One open request.
#[derive(Debug)]
pub(super) struct Hold {
    id: HoldId,
    /// The units that it is known to have used, and that will not come back.
    pub(super) firm: u32,
    /// What it has been charged, oldest first.
    pub(super) parts: SmallVec<[Part; 1]>,
}

/// Units that a request was charged at one moment.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Part {
    pub(crate) refund: Refund,
    /// How many of the key's units each of them took. It is 1 but in an outage.
    pub(crate) weight: u32,
}

impl OpenKeys {
    #[inline]
    pub(super) fn get(&mut self, key: Fingerprint) -> Option<&mut OpenKey> {
        self.table.find_mut(key.hash, |open| open.key == key)
    }

    /// Opens a request that was admitted under `params`, with an id of the table's own if none is given.
    pub(super) fn add(
        &mut self,
        key: Fingerprint,
        id: Option<HoldId>,
        params: &Params,
        part: Part,
    ) -> HoldId {
        let Self { table, last_id } = self;
        *last_id += 1;
        let id = id.unwrap_or(NonZero::new(*last_id).unwrap_or(HoldId::MIN));

        let entry = table.entry(key.hash, |open| open.key == key, |open| open.key.hash);
        let new = || OpenKey {
            key,
            latest: *params,
            holds: SmallVec::new(),
            #[cfg(feature = "redis")]
            news: News::default(),
        };
        let open = entry.or_insert_with(new).into_mut();
        open.latest = *params;

        let place = open.holds.partition_point(|hold| hold.id < id);
        open.holds.insert(place, Hold { id, firm: 0, parts: SmallVec::from_buf([part]) });
        id
    }

    pub(super) fn close(&mut self, key: Fingerprint, id: HoldId) {
        let Ok(mut entry) = self.table.find_entry(key.hash, |open| open.key == key) else { return };
        let holds = &mut entry.get_mut().holds;
        match holds.binary_search_by_key(&id, |hold| hold.id) {
            Ok(_) if holds.len() == 1 => drop(entry.remove()),
            Ok(index) => drop(holds.remove(index)),
            Err(_) => {}
        }

        if self.table.capacity() > KEPT_CAPACITY.max(8 * self.table.len()) {
            self.table.shrink_to(2 * self.table.len(), |open| open.key.hash);
        }
    }

    /// Each open request, with its key.
    pub(super) fn holds(&self) -> impl Iterator<Item = (Fingerprint, &Hold)> {
        self.table.iter().flat_map(|open| open.holds.iter().map(|hold| (open.key, hold)))
    }

    /// The key's count is gone, so its requests have nothing left to give back.
    pub(super) fn void(&mut self, key: Fingerprint) {
        self.get(key).into_iter().flat_map(|open| &mut open.holds).for_each(|it| it.parts.clear());
    }

    pub(super) fn carry(&mut self, key: Fingerprint, moved: Move) {
        if let Some(open) = self.get(key) {
            open.latest = *moved.to;
            open.parts().for_each(|part| part.refund.carry(moved));
        }
    }
}

impl OpenKey {
    pub(super) fn hold(&mut self, id: HoldId) -> Option<&mut Hold> {
        let index = self.holds.binary_search_by_key(&id, |hold| hold.id).ok()?;
        self.holds.get_mut(index)
    }

    pub(super) fn parts(&mut self) -> impl Iterator<Item = &mut Part> {
        self.holds.iter_mut().flat_map(|hold| &mut hold.parts)
    }

    /// The open units that still count, for a key that is in `params`. It stops once `enough` may
    /// come back, so that a refusal on a busy key does not visit every request.
    pub(super) fn units(&self, params: &Params, enough: u32, now: Nanos) -> OpenUnits {
        let mut open = OpenUnits::default();
        for hold in self.holds.iter().rev() {
            let sum = |units: &dyn Fn(&Refund) -> u32| {
                hold.parts.iter().fold(0, |sum: u32, part| sum.saturating_add(units(&part.refund)))
            };
            let counted = sum(&|refund| refund.outstanding(params, now));
            let unused = sum(&|refund| refund.cost).saturating_sub(hold.firm);

            open.all = open.all.saturating_add(counted);
            open.soft = open.soft.saturating_add(counted.min(unused));
            if open.soft >= enough {
                break;
            }
        }
        open
    }
}

impl Hold {
    pub(super) fn raise(&mut self, new: Part, params: &Params) {
        let is_alike = |last: &Part| {
            (last.weight, last.refund.scale) == (new.weight, new.refund.scale)
                && !last.refund.is_carried
                && last.refund.mark == new.refund.mark
        };
        match self.parts.last_mut() {
            Some(last) if is_alike(last) => {
                last.refund.cost = last.refund.cost.saturating_add(new.refund.cost);
            }
            _ => self.parts.push(new),
        }

        if self.parts.len() > MAX_PARTS {
            // A list refunds from its mark onwards, and a bucket up to its mark.
            let merged = self.parts.remove(usize::from(params.kind.keeps_a_list()));
            self.parts[0].refund.cost =
                self.parts[0].refund.cost.saturating_add(merged.refund.cost);
        }
    }

    /// Takes up to `units` from its newest part.
    pub(super) fn take_newest(&mut self, units: u32) -> Option<Part> {
        let last = self.parts.last_mut()?;
        let taken =
            Part { refund: Refund { cost: units.min(last.refund.cost), ..last.refund }, ..*last };
        last.refund.cost -= taken.refund.cost;
        if last.refund.cost == 0 {
            self.parts.pop();
        }
        Some(taken)
    }
}
