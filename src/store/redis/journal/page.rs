//! One key's unconfirmed writes. A new one joins those that have not been sent where it can, so that
//! a stream costs a few calls and an outage a bounded amount of memory.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::write::{Deed, LateCharge, Origin, Write};
use crate::batch::HoldId;
use crate::clock::{Nanos, SECOND};
use crate::store::redis::over_limit::RuleKey;
use crate::store::redis::rule::RedisRule;
use crate::store::redis::wire::WriteBack;

/// A window keeps this many of a key's charges apart. Later ones are merged with those close to
/// them, and count until the last of these does.
const EXACT_CHARGES: usize = 16;
const MERGES_IN_A_PERIOD: u64 = 32;
/// Beyond this many, charges are merged however far apart they are.
const MAX_CHARGES: usize = 64;
/// Only the refunds of requests that were open together can be this many.
const MAX_WRITES: usize = 10_000;
const WRITES_IN_A_CALL: usize = 64;
/// A new write is compared with this many of the latest.
const LOOK_BACK: usize = 2 * MAX_CHARGES;
/// How long a running total gathers before it is sent.
const GATHERING: Duration = Duration::from_millis(500);
/// A write that is still unconfirmed this long after it was sent is sent again.
const PATIENCE: Duration = Duration::from_millis(200);

/// How soon a write is wanted in Redis.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::store::redis) enum Urgency {
    Now,
    /// Within a second, together with any that follow it.
    Soon,
    /// When Redis is back.
    AfterOutage,
}

/// What a key has on this node that Redis's answers may lack.
#[derive(Debug, Clone, Copy, Default)]
pub(in crate::store::redis) struct Backlog {
    /// Units that are charged in the node's copy, with their weights.
    pub(in crate::store::redis) weighted: u32,
    /// The same units, each counted once.
    pub(in crate::store::redis) charged: u32,
    pub(in crate::store::redis) refunded: u32,
}

/// One key's part of the journal.
pub(super) struct Page {
    remote: Arc<RedisRule>,
    writes: VecDeque<Write>,
    last_sent: u64,
    /// Confirmed charges that the node's copy still has with their weights.
    stale: Backlog,
    /// When the last of those stops counting.
    stale_until: Nanos,
    due: Instant,
    is_sending: bool,
    is_urgent: bool,
    /// Whether Redis has been out since the oldest write.
    is_delayed: bool,
}

impl Backlog {
    fn add_charge(&mut self, charge: &LateCharge) {
        self.charged = self.charged.saturating_add(charge.units);
        self.weighted = self.weighted.saturating_add(charge.units.saturating_mul(charge.weight));
    }
}

impl Page {
    pub(super) fn new(remote: Arc<RedisRule>) -> Self {
        Self {
            remote,
            writes: VecDeque::new(),
            last_sent: 0,
            stale: Backlog::default(),
            stale_until: 0,
            due: Instant::now(),
            is_sending: false,
            is_urgent: false,
            is_delayed: false,
        }
    }

    pub(super) fn has_room(&self) -> bool {
        self.writes.len() < MAX_WRITES
    }

    pub(super) fn has_writes(&self) -> bool {
        !self.writes.is_empty()
    }

    pub(super) fn is_finished(&self) -> bool {
        self.writes.is_empty() && self.stale.weighted == self.stale.charged
    }

    pub(super) fn is_due(&self, moment: Instant) -> bool {
        moment >= self.due
    }

    pub(super) fn unconfirmed(&self, number: u64) -> usize {
        self.writes.partition_point(|write| write.number <= number)
    }

    pub(super) fn is_awaited(&self, number: u64) -> bool {
        !self.is_delayed && self.unconfirmed(number) > 0
    }

    /// Whether a sender that waits for `number` has more to do. After a failure the retries are left
    /// to the background.
    pub(super) fn is_wanted(&self, number: u64) -> bool {
        self.is_awaited(number) || !self.is_delayed && self.is_urgent && self.has_writes()
    }

    pub(super) fn backlog(&self) -> Backlog {
        let mut backlog = self.stale;
        for write in &self.writes {
            match &write.deed {
                Deed::Charge(charge) => backlog.add_charge(charge),
                Deed::Refund { units, .. } | Deed::GiveBack { units, .. } => {
                    backlog.refunded = backlog.refunded.saturating_add(*units);
                }
                Deed::Excuse { .. } => {}
            }
        }
        backlog
    }

    /// What the weights add to the units that the node's copy still counts.
    pub(super) fn added_weight(&self, now: Nanos) -> u32 {
        let mut counting = if self.stale_until > now { self.stale } else { Backlog::default() };
        for write in &self.writes {
            if let Deed::Charge(charge) = &write.deed
                && charge.until > now
            {
                counting.add_charge(charge);
            }
        }
        counting.weighted - counting.charged
    }

    /// Gets ready for new writes, which are made under the rule as `remote` has it.
    pub(super) fn schedule(&mut self, remote: &Arc<RedisRule>, urgency: Urgency) {
        self.remote = remote.clone();
        let wait = match urgency {
            Urgency::Now => PATIENCE,
            Urgency::Soon => GATHERING,
            Urgency::AfterOutage => Duration::ZERO,
        };
        let due = Instant::now() + wait;
        self.due = if self.writes.is_empty() { due } else { self.due.min(due) };
        self.is_urgent |= urgency == Urgency::Now;
        self.is_delayed = urgency == Urgency::AfterOutage || self.is_delayed && self.has_writes();
    }

    /// False if the writes are on their way already.
    pub(super) fn start_sending(&mut self) -> bool {
        let moment = Instant::now();
        if self.is_sending && moment < self.due {
            return false;
        }
        self.is_sending = true;
        self.due = moment + PATIENCE;
        true
    }

    pub(super) fn end_sending(&mut self, has_failed: bool) {
        self.is_sending = false;
        self.is_delayed |= has_failed;
        if self.is_delayed {
            self.due = Instant::now();
        }
    }

    /// The oldest writes, which from now on cannot change.
    pub(super) fn write_back(&mut self, key: RuleKey, node: u64, now: Nanos) -> WriteBack {
        let writes: Vec<_> = self.writes.iter().take(WRITES_IN_A_CALL).cloned().collect();
        self.last_sent = self.last_sent.max(writes.last().map_or(0, |write| write.number));
        self.is_urgent &= writes.len() < self.writes.len();
        // Each of a node's tables numbers its own writes.
        let node = node.wrapping_add(key.0);
        WriteBack {
            remote: self.remote.clone(),
            key: key.1,
            node,
            writes,
            is_delayed: self.is_delayed,
            now,
        }
    }

    pub(super) fn confirm(&mut self, number: u64) {
        for write in self.writes.drain(..self.unconfirmed(number)) {
            if let Deed::Charge(charge) = &write.deed {
                self.stale.add_charge(charge);
                self.stale_until = self.stale_until.max(charge.until);
            }
        }
    }

    pub(super) fn mark_fresh(&mut self) {
        self.stale = Backlog::default();
    }

    /// Drops the admissions that no longer count. An excess may be made in a slower quota than this
    /// node knows of, so it goes only if the journal `is_full`.
    pub(super) fn drop_expired(&mut self, now: Nanos, is_full: bool) {
        self.writes.retain(|write| match &write.deed {
            Deed::Charge(charge) => charge.until > now || !charge.is_admission && !is_full,
            _ => true,
        });
    }

    pub(super) fn add(&mut self, deed: Deed, now: Nanos, last_number: &mut u64) {
        *last_number += 1;
        self.writes.push_back(Write { number: *last_number, at: now, grown_at: now, deed });
    }

    /// Adds a charge, and returns the write that holds it.
    pub(super) fn charge(&mut self, new: LateCharge, now: Nanos, last_number: &mut u64) -> Origin {
        let mut held = 0;
        for write in self.writes.iter_mut().rev().take(LOOK_BACK) {
            let Deed::Charge(charge) = &mut write.deed else { continue };
            held += usize::from(charge.until > now);
            // The node has carried these units into the new quota.
            if charge.until > now
                && !charge.counted_in.has_same_windows(&new.counted_in)
                && charge.counted_in != new.counted_in
            {
                charge.counted_in = new.counted_in;
                charge.until = new.until;
            }
        }

        let is_delayed = self.is_delayed;
        let is_barrier =
            |write: &&mut Write| matches!(write.deed, Deed::Charge(_) | Deed::GiveBack { .. });
        if let Some(Write { number, at, grown_at, deed: Deed::Charge(last) }) =
            self.unsent().find(is_barrier)
            && (held >= MAX_CHARGES || can_merge(last, *at, &new, now, held, is_delayed))
        {
            // A bucket's units are charged as of their first, unless Redis has been out meanwhile.
            match last.still_counting(now) {
                Some(_) if !is_delayed => {}
                counting => {
                    last.units = counting.map_or(last.units, |units| units.ceil() as u32);
                    *at = now;
                }
            }
            *grown_at = now;
            **last = LateCharge {
                units: last.units.saturating_add(new.units),
                until: last.until.max(new.until),
                admitted: last.admitted.max(new.admitted),
                is_admission: last.is_admission || new.is_admission,
                replaces: last.replaces.or(new.replaces),
                landing: last.landing.clone(),
                ..new
            };
            return Origin::Journal { number: *number, landing: last.landing.clone() };
        }

        let landing = new.landing.clone();
        self.add(Deed::Charge(Box::new(new)), now, last_number);
        Origin::Journal { number: *last_number, landing }
    }

    /// Takes units out of a charge that has not been sent. False if it has been. `lapsed` of them have
    /// refilled already.
    pub(super) fn shrink(&mut self, origin: &Origin, units: u32, lapsed: u32) -> bool {
        let Origin::Journal { number, .. } = *origin else { return false };
        let is_delayed = self.is_delayed;
        let Some(Write { deed: Deed::Charge(charge), .. }) =
            self.unsent().find(|it| it.number == number)
        else {
            return false;
        };
        let has_drained = is_delayed && charge.pace().is_some();
        charge.reduce(if has_drained { units - lapsed } else { units });
        true
    }

    /// Takes units out of the newest charges, while those have not been sent. Returns the rest.
    pub(super) fn cancel_newest(&mut self, mut units: u32) -> u32 {
        for write in self.unsent() {
            match &mut write.deed {
                Deed::Charge(charge) => units -= charge.reduce(units),
                Deed::GiveBack { units: earlier, .. } => {
                    *earlier = earlier.saturating_add(std::mem::take(&mut units));
                }
                Deed::Refund { .. } | Deed::Excuse { .. } => {}
            }
            if units == 0 {
                break;
            }
        }
        units
    }

    /// Removes a request's excuse if it has not been sent. True if that was its first.
    pub(super) fn withdraw_excuse(&mut self, of: HoldId) -> bool {
        let is_its =
            |write: &mut Write| matches!(write.deed, Deed::Excuse { hold, .. } if hold == of);
        let Some(from_end) = self.unsent().position(is_its) else { return false };
        let removed = self.writes.remove(self.writes.len() - 1 - from_end);
        matches!(removed, Some(Write { deed: Deed::Excuse { is_first: true, .. }, .. }))
    }

    /// The latest writes that can still change, newest first.
    fn unsent(&mut self) -> impl Iterator<Item = &mut Write> {
        let last_sent = self.last_sent;
        self.writes.iter_mut().rev().take(LOOK_BACK).take_while(move |it| it.number > last_sent)
    }
}

/// Whether `new` can join the `last` charge, which was made `at`, among `held` that still count.
fn can_merge(
    last: &LateCharge,
    at: Nanos,
    new: &LateCharge,
    now: Nanos,
    held: usize,
    is_delayed: bool,
) -> bool {
    if (last.params, last.stretch, last.weight) != (new.params, new.stretch, new.weight) {
        return false;
    }
    if new.counted_in.kind.is_bucket() {
        return is_delayed || now < at + SECOND;
    }
    let span = |until| until / (new.counted_in.period / MERGES_IN_A_PERIOD).max(1);
    let is_close = span(last.until) == span(new.until);
    last.until > now && (last.until >= new.until || held >= EXACT_CHARGES && is_close)
}

impl LateCharge {
    /// Returns how many of `units` it had.
    fn reduce(&mut self, units: u32) -> u32 {
        let units = units.min(self.units);
        self.units -= units;
        let refill_time = self.pace().map_or(0.0, |pace| pace * f64::from(units));
        self.until = self.until.saturating_sub(refill_time as Nanos);
        units
    }
}
