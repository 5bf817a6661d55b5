//! A rule's running totals of requests, by result.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

/// Threads count on different cache lines, so a rule that all requests meet is no bottleneck.
const STRIPES: usize = 16;

#[derive(Debug, Clone, Copy)]
pub(super) enum Event {
    Allowed,
    Delayed,
    Rejected,
    ShadowRejected,
}

#[derive(Default)]
pub(super) struct Counters {
    stripes: [Stripe; STRIPES],
}

#[derive(Default)]
#[repr(align(64))]
struct Stripe([AtomicU64; 4]);

impl Counters {
    #[inline]
    pub(super) fn count(&self, event: Event) {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local! {
            static STRIPE: usize = THREADS.fetch_add(1, Relaxed);
        }
        let stripe = STRIPE.try_with(|stripe| *stripe).unwrap_or(0) % STRIPES;
        self.stripes[stripe].0[event as usize].fetch_add(1, Relaxed);
    }

    pub(super) fn total(&self, event: Event) -> u64 {
        let stripes = self.stripes.iter();
        stripes.map(|stripe| stripe.0[event as usize].load(Relaxed)).sum()
    }
}
