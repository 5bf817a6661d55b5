//! Sliding windows and logs: a list of charges, each of which stops counting at a known time.
//!
//! The two differ only in that time. A log's is one period after the charge. A window's is one
//! period after the start of the charge's segment, so a segment's charges merge into one entry.

use std::collections::VecDeque;

use super::contract::{Usage, Verdict};
use super::params::Params;
use super::refund::Refund;
use crate::clock::Nanos;

/// How many entries beyond its count an overdrawn log keeps apart.
const SPARE_ENTRIES: usize = 1_000;

/// One entry of a list: the charges that stop counting at one moment.
#[derive(Debug, Clone, Copy)]
#[repr(Rust, packed(4))]
struct TimedUnits {
    expiry: Nanos,
    /// Units charged up to and including this entry, wrapping. With running totals a large cost
    /// finds its wait by binary search, and not by walking the list.
    total: u32,
}

/// No more than `u32::MAX` units are ever in use, so differences of wrapped totals are exact.
#[derive(Debug, Default)]
pub(crate) struct Entries {
    list: VecDeque<TimedUnits>,
    /// The running total of the entries that have been dropped.
    dropped: u32,
}

impl Entries {
    pub(super) const fn new() -> Self {
        Self { list: VecDeque::new(), dropped: 0 }
    }

    /// Each entry's expiry and units, oldest first.
    pub(crate) fn iter(&self) -> impl ExactSizeIterator<Item = (Nanos, u32)> {
        let entries = self.list.iter().enumerate();
        entries.map(|(index, it)| (it.expiry, it.total.wrapping_sub(self.total_before(index))))
    }

    /// Drops what has stopped counting. The other methods expect this to have been done.
    #[inline]
    pub(crate) fn advance(&mut self, now: Nanos) {
        if self.list.front().is_none_or(|oldest| oldest.expiry > now) {
            return;
        }
        if self.expiry() <= now {
            self.list.clear();
        } else {
            self.drop_expired(now);
        }
        if self.list.capacity() > 4 * self.list.len().max(4) {
            self.list.shrink_to(2 * self.list.len());
        }
    }

    fn drop_expired(&mut self, now: Nanos) {
        let expired = match self.list.get(1) {
            Some(second) if second.expiry > now => 1,
            _ => self.list.partition_point(|entry| entry.expiry <= now),
        };
        self.dropped = self.total_before(expired);
        self.list.drain(..expired);
    }

    pub(super) fn check(&self, params: &Params, now: Nanos, cost: u32) -> Verdict {
        let Some(room) = params.limit.checked_sub(cost) else {
            return Verdict::Never;
        };
        match self.used().saturating_sub(room) {
            0 => Verdict::NOW,
            excess => Verdict::Refuse { wait: self.freed_at(excess).saturating_sub(now) },
        }
    }

    pub(crate) fn commit(&mut self, params: &Params, now: Nanos, cost: u32) {
        self.push(params.window_end(now), cost);
    }

    pub(super) fn overdraw(&mut self, params: &Params, now: Nanos, cost: u32) {
        let expiry = params.window_end(now);
        if self.list.len() >= params.limit as usize + SPARE_ENTRIES
            && let Some(newest) = self.list.back_mut()
        {
            newest.expiry = newest.expiry.max(expiry);
        }
        self.push(expiry, cost.min(u32::MAX - self.used()));
    }

    /// Takes units from the newest entries.
    pub(super) fn give_back(&mut self, units: u32) {
        let Some(kept) = self.used().checked_sub(units).filter(|&kept| kept > 0) else {
            return self.list.clear();
        };
        self.list.truncate(self.index_holding(kept) + 1);
        if let Some(newest) = self.list.back_mut() {
            newest.total = self.dropped.wrapping_add(kept);
        }
    }

    /// Adds units that count until `expiry`, or as long as the newest if that is longer.
    #[inline]
    pub(crate) fn push(&mut self, expiry: Nanos, cost: u32) {
        let total = self.total_before(self.list.len()).wrapping_add(cost);
        match self.list.back_mut() {
            Some(newest) if newest.expiry >= expiry => newest.total = total,
            _ => {
                // Most keys come once or twice, and the list would start with room for four.
                if self.list.capacity() == 0 {
                    self.list.reserve_exact(2);
                }
                self.list.push_back(TimedUnits { expiry, total });
            }
        }
    }

    pub(super) fn usage(&self, params: &Params, now: Nanos) -> Usage {
        let used = self.used();
        let for_one_more = used.saturating_sub(params.limit) + 1;
        Usage { used, next: self.freed_at(for_one_more).saturating_sub(now) }
    }

    /// The time until no more than `units` are in use.
    pub(super) fn until_down_to(&self, units: u32, now: Nanos) -> Nanos {
        match self.used().saturating_sub(units) {
            0 => 0,
            excess => self.freed_at(excess).saturating_sub(now),
        }
    }

    /// Takes the units from the entry at their mark. If that has been joined to a later one, or has
    /// too few, the later ones make up the rest, and then the earlier.
    pub(super) fn refund(&mut self, now: Nanos, refund: Refund) {
        if refund.mark <= now {
            return;
        }
        let first = self.list.partition_point(|entry| entry.expiry < refund.mark);
        let before = self.total_before(first);
        if self.total_before(self.list.len()).wrapping_sub(before) < refund.cost {
            return self.give_back(refund.cost);
        }

        let mut emptied = 0;
        for entry in self.list.range_mut(first..) {
            let kept = entry.total.wrapping_sub(before).saturating_sub(refund.cost);
            entry.total = before.wrapping_add(kept);
            emptied += usize::from(kept == 0);
        }
        self.list.drain(first..first + emptied);
    }

    pub(super) fn expiry(&self) -> Nanos {
        self.list.back().map_or(0, |newest| newest.expiry)
    }

    fn used(&self) -> u32 {
        self.total_before(self.list.len()).wrapping_sub(self.dropped)
    }

    fn total_before(&self, index: usize) -> u32 {
        index.checked_sub(1).map_or(self.dropped, |previous| self.list[previous].total)
    }

    /// When `units` of those in use will have stopped counting.
    fn freed_at(&self, units: u32) -> Nanos {
        self.list.get(self.index_holding(units)).map_or(0, |entry| entry.expiry)
    }

    /// The entry at which the units in use, from the oldest, add up to `units`.
    fn index_holding(&self, units: u32) -> usize {
        let too_few = |entry: &TimedUnits| entry.total.wrapping_sub(self.dropped) < units;
        match self.list.front() {
            Some(oldest) if too_few(oldest) => self.list.partition_point(too_few),
            _ => 0,
        }
    }
}
