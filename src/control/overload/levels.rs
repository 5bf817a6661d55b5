//! Which priority a lane is cutting, and so how far each may go beyond its bound.
//!
//! The bound holds for the level that is being cut. A higher level may go beyond it, which keeps the
//! lower ones out until it has been served. A lower level stops well short of it. So the requests in
//! flight stay near the bound whatever the mix, and the controller need not know of priorities.

use super::neighbours::Neighbours;
use crate::clock::Nanos;
use crate::control::priority::{ByPriority, Priority};

/// A level is remembered for this many times the bound in admissions, and these few more. Counting
/// requests, and not time, suits a service of any speed.
const MEMORY: (f64, f64) = (16.0, 128.0);
/// A level that has this share of its recent requests shed is too much by itself, and has no headroom.
const FLOODED: f64 = 0.25;
/// The weight of each request in that share.
const SMOOTHING: f64 = 1.0 / 64.0;
/// How far a level may go while a lower one is being served: this many times the bound, and these more.
const NORMAL_HEADROOM: (f64, f64) = (2.0, 2.0);
const CRITICAL_HEADROOM: (f64, f64) = (3.0, 16.0);

/// Where a priority stands in a lane.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Precedence {
    /// A higher level is being shed, so it gets only workers that would be idle.
    Behind,
    /// It is the level that the bound holds for.
    Cut,
    /// A lower level is being served, so it may have this many in flight.
    Ahead(f64),
    /// It is critical, and waits behind another lane's requests. The bound says nothing of what it needs.
    Delayed,
}

/// What has lately become of each priority in one lane.
#[derive(Debug, Default)]
pub(super) struct PriorityHistory {
    admissions: u64,
    /// When each level was last admitted, and last shed.
    admitted: ByPriority<Option<Occasion>>,
    shed: ByPriority<Option<Occasion>>,
    shed_share: ByPriority<f64>,
}

/// A moment, and the count of admissions by then.
#[derive(Debug, Clone, Copy)]
struct Occasion {
    at: Nanos,
    admissions: u64,
}

impl PriorityHistory {
    pub(super) fn count_admitted(&mut self, priority: Priority, now: Nanos) {
        self.admissions += 1;
        self.shed_share[priority] *= 1.0 - SMOOTHING;
        self.admitted[priority] = Some(Occasion { at: now, admissions: self.admissions });
    }

    pub(super) fn count_shed(&mut self, priority: Priority, now: Nanos) {
        self.shed_share[priority] += SMOOTHING * (1.0 - self.shed_share[priority]);
        self.shed[priority] = Some(Occasion { at: now, admissions: self.admissions });
    }

    /// The priorities that have been admitted since `moment`, lowest first.
    pub(super) fn admitted_since(&self, moment: Nanos) -> impl Iterator<Item = Priority> {
        since(&self.admitted, moment)
    }

    pub(super) fn shed_since(&self, moment: Nanos) -> impl Iterator<Item = Priority> {
        since(&self.shed, moment)
    }

    /// Whether all the requests since `moment` have had one priority.
    pub(super) fn are_alike_since(&self, moment: Nanos) -> bool {
        let seen = || self.admitted_since(moment).chain(self.shed_since(moment));
        seen().min() == seen().max()
    }

    pub(super) fn precedence(
        &self,
        priority: Priority,
        bound: f64,
        others: &Neighbours,
    ) -> Precedence {
        let memory = MEMORY.0 * bound + MEMORY.1;
        let is_shed = |level| self.is_recent(self.shed[level], memory);
        if priority.above().any(is_shed) || others.shed > Some(priority) {
            return Precedence::Behind;
        }

        let is_served = |lower| self.is_recent(self.admitted[lower], memory);
        if priority == Priority::Critical && others.serve_below(priority) {
            return Precedence::Delayed;
        }
        if self.shed_share[priority] > FLOODED
            || !(priority.below().any(is_served) || others.serve_below(priority))
        {
            return Precedence::Cut;
        }
        Precedence::Ahead(headroom(priority, bound))
    }

    fn is_recent(&self, event: Option<Occasion>, memory: f64) -> bool {
        event.is_some_and(|then| ((self.admissions - then.admissions) as f64) < memory)
    }
}

fn since(events: &ByPriority<Option<Occasion>>, moment: Nanos) -> impl Iterator<Item = Priority> {
    Priority::ALL.into_iter().filter(move |&level| events[level].is_some_and(|it| it.at >= moment))
}

pub(super) fn headroom(priority: Priority, bound: f64) -> f64 {
    let (times, more) =
        if priority == Priority::Critical { CRITICAL_HEADROOM } else { NORMAL_HEADROOM };
    times * bound + more
}
