//! Circuit breakers, which stop one limiter's requests from waiting for a server that is failing.

use std::ops::RangeInclusive;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::node::Node;
use crate::store::redis::keys;

/// Failed calls in a row that open a breaker.
const TOLERANCE: u32 = 5;

/// Whether a server is asked as usual, only read, or not asked.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum BreakerState {
    Closed,
    /// The server checks decisions and its refusals stand, but the outage policy admits.
    ReadOnly,
    /// The server is not asked.
    Open,
}

/// A breaker for each server that has failed since it last answered.
#[derive(Default)]
pub(super) struct Breakers {
    list: Mutex<Vec<Breaker>>,
    has_any: AtomicBool,
}

/// One server's recent failures.
pub(super) struct Breaker {
    node: Weak<Node>,
    /// The Cluster slots that the node held when this opened. They stay behind it after a failover,
    /// so that they come back the same way as a server that recovers.
    pub(super) slots: Vec<RangeInclusive<u16>>,
    pub(super) state: BreakerState,
    failures: u32,
    last_failure: Option<Instant>,
    /// Whether the log last said that this server is failing.
    pub(super) is_reported: bool,
}

impl Breakers {
    /// The state for the keys at `hash_tag`, which `node` holds.
    pub(super) fn state(&self, node: &Arc<Node>, hash_tag: u16) -> BreakerState {
        if !self.has_any.load(Relaxed) {
            return BreakerState::Closed;
        }
        let list = self.list.lock();
        let states = list.iter().filter(|it| it.covers(node, hash_tag)).map(|it| it.state);
        states.max().unwrap_or(BreakerState::Closed)
    }

    pub(super) fn has_just_failed(&self, node: &Arc<Node>, within: Duration) -> bool {
        let is_recent = |at: Instant| at.elapsed() < within;
        self.list.lock().iter().any(|it| it.is_for(node) && it.last_failure.is_some_and(is_recent))
    }

    pub(super) fn update<T>(&self, node: &Arc<Node>, change: impl FnOnce(&mut Breaker) -> T) -> T {
        let mut list = self.list.lock();
        let index = list.iter().position(|breaker| breaker.is_for(node)).unwrap_or(list.len());
        if index == list.len() {
            list.push(Breaker::new(node));
            self.has_any.store(true, Relaxed);
        }
        change(&mut list[index])
    }

    /// `node` has answered a decision. True if that ends a failure which was logged.
    pub(super) fn answered(&self, node: &Arc<Node>, hash_tag: u16) -> bool {
        if !self.has_any.load(Relaxed) {
            return false;
        }
        let mut was_reported = false;
        let mut list = self.list.lock();
        list.retain_mut(|breaker| {
            let is_over = breaker.covers(node, hash_tag) || breaker.node.strong_count() == 0;
            if is_over {
                breaker.failures = 0;
                was_reported |= breaker.is_reported && breaker.state == BreakerState::Closed;
            }
            !is_over || breaker.state != BreakerState::Closed
        });
        self.has_any.store(!list.is_empty(), Relaxed);
        was_reported
    }
}

impl Breaker {
    fn new(node: &Arc<Node>) -> Self {
        Self {
            node: Arc::downgrade(node),
            slots: Vec::new(),
            state: BreakerState::Closed,
            failures: 0,
            last_failure: None,
            is_reported: false,
        }
    }

    fn is_for(&self, node: &Arc<Node>) -> bool {
        std::ptr::eq(self.node.as_ptr(), Arc::as_ptr(node))
    }

    fn covers(&self, node: &Arc<Node>, hash_tag: u16) -> bool {
        self.is_for(node) || self.slots.iter().any(|slots| slots.contains(&keys::slot(hash_tag)))
    }

    pub(super) fn has_failed_since(&self, moment: Instant) -> bool {
        self.last_failure.is_some_and(|last| last > moment)
    }

    pub(super) fn count_failure(&mut self) {
        self.last_failure = Some(Instant::now());
        self.failures += 1;
        if self.failures >= TOLERANCE {
            self.set(BreakerState::Open);
        }
    }

    pub(super) fn set(&mut self, state: BreakerState) {
        self.state = state;
        self.failures = 0;
    }
}
