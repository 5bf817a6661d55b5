//! Who is waiting for which key, and in what order.

use std::collections::{BTreeSet, HashMap};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicUsize};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use smallvec::SmallVec;
use tokio::sync::Notify;

use crate::clock::Nanos;
use crate::key::KeyHash;

const FILTER_SLOTS: usize = 2048;
/// A map with less room than this is not worth shrinking.
const KEPT_CAPACITY: usize = 64;

/// A rule's [serial](crate::store::StoreRule::serial), and one of its keys.
pub(in crate::engine) type LineId = (u64, KeyHash);
/// A waiter's number, in order of arrival.
pub(super) type WaiterId = u64;

/// One layer's or limiter's waiters.
#[derive(Default)]
pub(in crate::engine) struct Queue {
    waiters: AtomicUsize,
    /// How many lines hash to each slot, so that most requests learn without the lock that nobody
    /// waits for their keys.
    filter: OnceLock<Box<[AtomicU32]>>,
    state: Mutex<QueueState>,
}

/// Every line and every waiter, behind the queue's lock.
#[derive(Default)]
struct QueueState {
    lines: HashMap<LineId, Line>,
    seats: HashMap<WaiterId, Seat>,
    next_id: WaiterId,
}

/// The waiters for one key of one rule.
#[derive(Default)]
struct Line {
    reserved: u64,
    holders: BTreeSet<WaiterId>,
    places: BTreeSet<WaiterId>,
    /// When the first place last became free.
    moved_at: Nanos,
}

/// One waiter, as the queue knows it.
struct Seat {
    signal: Arc<Notify>,
    /// When the waiter is next expected to act.
    due: Nanos,
    holds: SmallVec<[LineHold; 2]>,
}

/// The units that a waiter has reserved in one line.
#[derive(Clone, Copy)]
pub(super) struct LineHold {
    pub(super) line: LineId,
    pub(super) units: u32,
    pub(super) is_shared: bool,
}

/// A line as a request finds it.
#[derive(Default)]
pub(super) struct Ahead {
    pub(super) units: u32,
    pub(super) has_places: bool,
    /// When the oldest holder is expected to leave.
    pub(super) first_due: Nanos,
}

/// The queue, locked.
pub(super) struct Lines<'a> {
    queue: &'a Queue,
    state: &'a mut QueueState,
    now: Nanos,
    to_wake: SmallVec<[Arc<Notify>; 2]>,
}

impl Queue {
    #[inline]
    pub(in crate::engine) fn is_empty(&self) -> bool {
        self.waiters.load(Relaxed) == 0
    }

    /// The units that are reserved in a line.
    pub(in crate::engine) fn reserved(&self, line: LineId) -> u32 {
        if !self.may_have(line) {
            return 0;
        }
        self.state.lock().lines.get(&line).map_or(0, Line::units)
    }

    /// The reserved units of every line, by rule.
    pub(in crate::engine) fn reservations(&self) -> HashMap<u64, Vec<(KeyHash, u32)>> {
        let mut by_rule = HashMap::<_, Vec<_>>::new();
        for (&(serial, key), line) in &self.state.lock().lines {
            by_rule.entry(serial).or_default().push((key, line.units()));
        }
        by_rule
    }

    /// Has the first in a line look again, since it may now have less to wait.
    pub(in crate::engine) fn wake_first(&self, line: LineId, now: Nanos) {
        if self.may_have(line) {
            self.update(now, |lines| lines.wake_first(line));
        }
    }

    pub(in crate::engine) fn wake_every_first(&self, now: Nanos) {
        self.update(now, |lines| {
            let all: Vec<_> = lines.state.lines.keys().copied().collect();
            all.into_iter().for_each(|line| lines.wake_first(line));
        });
    }

    /// Wakes waiters only once the lock is free, since a waker can run any code.
    pub(super) fn update<T>(&self, now: Nanos, change: impl FnOnce(&mut Lines) -> T) -> T {
        let (result, to_wake) = {
            let state = &mut *self.state.lock();
            let mut lines = Lines { queue: self, state, now, to_wake: SmallVec::new() };
            (change(&mut lines), lines.to_wake)
        };
        to_wake.iter().for_each(|signal| signal.notify_one());
        result
    }

    fn may_have(&self, line: LineId) -> bool {
        !self.is_empty() && self.filter_slot(line).load(Relaxed) > 0
    }

    fn filter_slot(&self, (serial, key): LineId) -> &AtomicU32 {
        let filter =
            self.filter.get_or_init(|| (0..FILTER_SLOTS).map(|_| AtomicU32::new(0)).collect());
        &filter[key.low().wrapping_add(serial) as usize % FILTER_SLOTS]
    }
}

impl Line {
    fn units(&self) -> u32 {
        u32::try_from(self.reserved).unwrap_or(u32::MAX)
    }
}

impl Lines<'_> {
    pub(super) fn ahead(&self, line: LineId) -> Ahead {
        let Some(line) = self.state.lines.get(&line) else { return Ahead::default() };
        let oldest = line.holders.first().and_then(|id| self.state.seats.get(id));
        Ahead {
            units: line.units(),
            has_places: !line.places.is_empty(),
            first_due: oldest.map_or(0, |seat| seat.due),
        }
    }

    /// Adds a waiter with no holds. `signal` tells it when it has come first in a line.
    pub(super) fn enter(&mut self, signal: Arc<Notify>, due: Nanos) -> WaiterId {
        let id = self.state.next_id;
        self.state.next_id += 1;
        self.state.seats.insert(id, Seat { signal, due, holds: SmallVec::new() });
        self.queue.waiters.fetch_add(1, Relaxed);
        id
    }

    pub(super) fn set_due(&mut self, id: WaiterId, due: Nanos) {
        if let Some(seat) = self.state.seats.get_mut(&id) {
            seat.due = due;
        }
    }

    pub(super) fn has_reservation(&self, id: WaiterId, line: LineId) -> bool {
        self.state.lines.get(&line).is_some_and(|line| line.holders.contains(&id))
    }

    pub(super) fn has_place(&self, id: WaiterId, line: LineId) -> bool {
        self.state.lines.get(&line).is_some_and(|line| line.places.contains(&id))
    }

    /// Gives a waiter a reservation, unless it has it, and with `is_placed` a place.
    pub(super) fn hold(&mut self, id: WaiterId, hold: LineHold, is_placed: bool) {
        let Some(seat) = self.state.seats.get_mut(&id) else { return };
        let line = self.state.lines.entry(hold.line).or_insert_with(|| {
            self.queue.filter_slot(hold.line).fetch_add(1, Relaxed);
            Line::default()
        });
        if line.holders.insert(id) {
            line.reserved += u64::from(hold.units);
            seat.holds.push(hold);
        }
        if is_placed {
            line.places.insert(id);
        }
    }

    /// Lets others pass. The waiter keeps its reservation, and can take the same place again.
    pub(super) fn give_way(&mut self, id: WaiterId, line: LineId) {
        self.vacate(id, line, self.now);
    }

    /// Since when the waiter has been first in all its lines, if it is.
    ///
    /// One that is behind its own client's requests gives way in shared lines that it leads.
    pub(super) fn first_since(&mut self, id: WaiterId) -> Option<Nanos> {
        let mut since = Some(0);
        let mut is_behind_its_own = false;
        let mut led = SmallVec::<[LineId; 2]>::new();
        for (hold, line) in self.places_of(id) {
            if line.places.first() == Some(&id) {
                since = since.map(|since| line.moved_at.max(since));
                led.extend(hold.is_shared.then_some(hold.line));
            } else {
                since = None;
                is_behind_its_own |= !hold.is_shared;
            }
        }
        if is_behind_its_own {
            led.into_iter().for_each(|line| self.give_way(id, line));
        }
        since
    }

    /// Whether the first of each of the waiter's lines has been due since `moment`, and not acted.
    pub(super) fn is_stalled(&self, id: WaiterId, moment: Nanos) -> bool {
        let firsts = self.places_of(id).filter_map(|(_, line)| line.places.first());
        firsts
            .filter(|&&first| first != id)
            .all(|first| self.state.seats.get(first).is_none_or(|seat| seat.due <= moment))
    }

    /// Takes a waiter out. Those behind it could have gone from `moment`.
    pub(super) fn leave(&mut self, id: WaiterId, moment: Nanos) {
        let Some(seat) = self.state.seats.remove(&id) else { return };
        for hold in seat.holds {
            self.vacate(id, hold.line, moment);
            let Some(line) = self.state.lines.get_mut(&hold.line) else { continue };
            line.reserved -= u64::from(hold.units);
            line.holders.remove(&id);
            if line.holders.is_empty() {
                self.state.lines.remove(&hold.line);
                self.queue.filter_slot(hold.line).fetch_sub(1, Relaxed);
            }
        }
        let left = self.queue.waiters.fetch_sub(1, Relaxed) - 1;
        if self.state.seats.capacity() > KEPT_CAPACITY.max(left * 8) {
            self.state.seats.shrink_to(left * 2);
            self.state.lines.shrink_to(left * 2);
        }
    }

    fn places_of(&self, id: WaiterId) -> impl Iterator<Item = (&LineHold, &Line)> {
        let holds = self.state.seats.get(&id).into_iter().flat_map(|seat| &seat.holds);
        holds
            .filter_map(|hold| Some((hold, self.state.lines.get(&hold.line)?)))
            .filter(move |(_, line)| line.places.contains(&id))
    }

    fn vacate(&mut self, id: WaiterId, line_id: LineId, moment: Nanos) {
        let Some(line) = self.state.lines.get_mut(&line_id) else { return };
        let was_first = line.places.first() == Some(&id);
        line.places.remove(&id);
        if was_first {
            line.moved_at = moment;
            self.wake_first(line_id);
        }
    }

    fn wake_first(&mut self, line: LineId) {
        let first = self.state.lines.get(&line).and_then(|line| line.places.first());
        if let Some(seat) = first.and_then(|id| self.state.seats.get_mut(id)) {
            seat.due = self.now;
            self.to_wake.push(seat.signal.clone());
        }
    }
}
