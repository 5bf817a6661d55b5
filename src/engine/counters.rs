//! A rule's running totals of requests, by result.
//!
//! Threads count on different cache lines, so a rule that all requests meet is no bottleneck. A thread
//! that has a stripe to itself needs no atomic addition, which costs as much as taking a lock.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicU64, AtomicUsize};

const STRIPES: usize = u16::BITS as usize;

/// A bit for each stripe that a living thread owns, in every rule's counters.
static OWNED: AtomicU16 = AtomicU16::new(0);

thread_local! {
    static THIS_THREAD: StripeChoice = StripeChoice::new();
}

/// What became of a request under one rule.
#[derive(Debug, Clone, Copy)]
pub(super) enum Event {
    Allowed,
    Delayed,
    Rejected,
    ShadowRejected,
}

/// A rule's totals of requests, spread over stripes.
#[derive(Default)]
pub(super) struct Counters {
    stripes: [Stripe; STRIPES],
    /// Whether it has met a request that only another rule refused, which is in no total.
    was_overruled: AtomicBool,
}

/// One cache line of totals, for the thread that owns it and for any that share it.
#[derive(Default)]
#[repr(align(64))]
struct Stripe {
    by_owner: [AtomicU64; 4],
    by_others: [AtomicU64; 4],
}

/// The stripe that a thread counts on.
struct StripeChoice {
    index: usize,
    is_owner: bool,
}

impl StripeChoice {
    fn new() -> Self {
        static SHARERS: AtomicUsize = AtomicUsize::new(0);
        let take_lowest_free = |owned: u16| Some(owned | owned.checked_add(1)?);
        match OWNED.fetch_update(AcqRel, Acquire, take_lowest_free) {
            Ok(before) => Self { index: before.trailing_ones() as usize, is_owner: true },
            Err(_) => Self { index: SHARERS.fetch_add(1, Relaxed), is_owner: false },
        }
    }
}

impl Drop for StripeChoice {
    fn drop(&mut self) {
        if self.is_owner {
            OWNED.fetch_and(!(1 << self.index), Release);
        }
    }
}

impl Counters {
    #[inline(always)]
    pub(super) fn count(&self, event: Event) {
        let choice = THIS_THREAD.try_with(|choice| (choice.index, choice.is_owner));
        let (index, is_owner) = choice.unwrap_or((0, false));
        let stripe = &self.stripes[index % STRIPES];
        if is_owner {
            let total = &stripe.by_owner[event as usize];
            total.store(total.load(Relaxed) + 1, Relaxed);
        } else {
            stripe.by_others[event as usize].fetch_add(1, Relaxed);
        }
    }

    pub(super) fn note_overruled(&self) {
        if !self.was_overruled() {
            self.was_overruled.store(true, Relaxed);
        }
    }

    pub(super) fn was_overruled(&self) -> bool {
        self.was_overruled.load(Relaxed)
    }

    pub(super) fn total(&self, event: Event) -> u64 {
        let parts = self.stripes.iter().flat_map(|stripe| [&stripe.by_owner, &stripe.by_others]);
        parts.map(|totals| totals[event as usize].load(Relaxed)).sum()
    }
}
