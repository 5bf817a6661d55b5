//! The requests that are with the service, grouped by when they began.

use std::collections::VecDeque;

use crate::clock::Nanos;

const MAX_COHORTS: usize = 64;

/// The count and the ages of a lane's unanswered requests.
#[derive(Debug)]
pub(super) struct InFlight {
    /// Oldest first. They never overlap.
    cohorts: VecDeque<Cohort>,
    /// The longest time that a new cohort spans.
    span: Nanos,
    count: u32,
    /// When the newest request began.
    newest: Nanos,
}

/// Unanswered requests that began at about the same time.
#[derive(Debug, Clone, Copy)]
struct Cohort {
    first: Nanos,
    last: Nanos,
    count: u32,
}

impl InFlight {
    /// It starts with `count` requests that began at some time up to `now`.
    pub(super) fn new(span: Nanos, count: u32, now: Nanos) -> Self {
        let cohorts = (count > 0).then_some(Cohort { first: 0, last: now, count });
        Self { cohorts: cohorts.into_iter().collect(), span, count, newest: now }
    }

    pub(super) fn count(&self) -> u32 {
        self.count
    }

    pub(super) fn newest(&self) -> Nanos {
        self.newest
    }

    pub(super) fn oldest(&self) -> Option<Nanos> {
        self.cohorts.front().map(|cohort| cohort.last)
    }

    /// `began` is later than that of any request before it.
    pub(super) fn add(&mut self, began: Nanos) {
        self.count += 1;
        self.newest = began;
        match self.cohorts.back_mut() {
            Some(newest) if began - newest.first < self.span => {
                newest.last = began;
                newest.count += 1;
            }
            _ => self.cohorts.push_back(Cohort { first: began, last: began, count: 1 }),
        }
        // The oldest two merge. In the newest, requests that hang would never come to look old.
        if self.cohorts.len() > MAX_COHORTS
            && let Some(oldest) = self.cohorts.pop_front()
            && let Some(next) = self.cohorts.front_mut()
        {
            next.first = oldest.first;
            next.count += oldest.count;
        }
    }

    /// False if the request had been written off.
    pub(super) fn remove(&mut self, began: Nanos) -> bool {
        let index = self.cohorts.partition_point(|cohort| cohort.last < began);
        let Some(cohort) = self.cohorts.get_mut(index).filter(|cohort| cohort.first <= began)
        else {
            return false;
        };
        cohort.count -= 1;
        if cohort.count == 0 {
            self.cohorts.remove(index);
        }
        self.count -= 1;
        true
    }

    /// Stops counting those that began before `moment`.
    pub(super) fn write_off(&mut self, moment: Nanos) {
        let old = self.cohorts.partition_point(|cohort| cohort.last < moment);
        self.count -= self.cohorts.drain(..old).map(|cohort| cohort.count).sum::<u32>();
    }
}
