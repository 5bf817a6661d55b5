//! The verdict on a request that arrives while others are waiting for the same key.
//!
//! A store holds only what has been served. So its answer to "could this go now?" is the start, and
//! the units that wait ahead are added here, as if they had just been charged.

use super::contract::{Demand, Usage, Verdict};
use super::dispatch::State;
use super::params::{Kind, Params};
use crate::clock::Nanos;

/// A request, and what the store said about it with no wait allowed.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Arrival {
    pub(crate) now: Nanos,
    pub(crate) cost: u32,
    /// How long the caller will wait, unless that is left to the quota.
    pub(crate) timeout: Option<Nanos>,
    /// The units that are waiting.
    pub(crate) ahead: u32,
    /// The store's verdict on the [probe](Params::probe).
    pub(crate) probed: Verdict,
    pub(crate) usage: Usage,
}

impl Params {
    /// Whether a request under these params may wait. A window makes only a `Limiter`'s caller wait.
    pub(crate) fn can_wait(&self, timeout: Option<Nanos>) -> bool {
        self.kind != Kind::InFlight && self.kind.is_counted() && self.max_delay(timeout) > 0
    }

    /// The cost to ask the store about. In a list, each period serves the waiters in the same pattern
    /// as the last, so only the request's place within its own period matters.
    pub(crate) fn probe(&self, cost: u32, ahead: u32) -> u32 {
        if !self.kind.keeps_a_list() || !(1..=self.limit).contains(&cost) {
            return cost;
        }
        ((u64::from(ahead) + u64::from(cost) - 1) % u64::from(self.limit)) as u32 + 1
    }

    pub(crate) fn check_behind(&self, arrival: Arrival) -> Verdict {
        let probed_wait = match arrival.probed {
            Verdict::Never => return Verdict::Never,
            Verdict::Refuse { wait } => wait,
            Verdict::Pass { .. } => 0,
        };
        let Arrival { now, usage, .. } = arrival;
        let limit = u64::from(self.limit);
        let wanted = u64::from(arrival.ahead) + u64::from(arrival.cost);
        let total = u64::from(usage.used) + wanted;
        let wait = match self.kind {
            Kind::TokenBucket | Kind::LeakyBucket => {
                return self.check_bucket_behind(arrival, probed_wait);
            }
            _ if total <= limit || arrival.cost == 0 => return Verdict::NOW,
            Kind::Blocked | Kind::Unlimited => return arrival.probed,
            Kind::InFlight => return Verdict::Refuse { wait: super::in_flight::RETRY_AFTER },
            Kind::FixedWindow => {
                let until_turn =
                    if usage.used > 0 { usage.next } else { self.window_end(now) - now };
                let further_windows = (u64::from(usage.used).min(limit) + wanted - 1) / limit - 1;
                self.period.saturating_mul(further_windows).saturating_add(until_turn)
            }
            Kind::SlidingWindow | Kind::SlidingLog => match (wanted - 1) / limit {
                // More may have joined since the probe was chosen.
                0 => probed_wait.max(usage.next),
                periods => self.period.saturating_mul(periods).saturating_add(probed_wait),
            },
        };
        if wait <= self.max_delay(arrival.timeout) {
            Verdict::Pass { delay: wait }
        } else {
            Verdict::Refuse { wait }
        }
    }

    /// The wait of a request that cannot queue, if those ahead are not charged until `moment`.
    pub(crate) fn wait_from(&self, moment: Nanos, arrival: Arrival) -> Nanos {
        let now = moment.max(arrival.now);
        let then = Arrival { now, probed: Verdict::NOW, usage: Usage::default(), ..arrival };
        match self.check_behind(then) {
            Verdict::Refuse { wait } => wait.saturating_add(now - arrival.now),
            Verdict::Pass { .. } | Verdict::Never => 0,
        }
    }

    /// The usage with `ahead` more units counted.
    pub(crate) fn usage_behind(&self, usage: Usage, ahead: u32, now: Nanos) -> Usage {
        let used = usage.used.saturating_add(ahead);
        let next = if ahead == 0 || self.kind == Kind::InFlight {
            usage.next
        } else if self.kind.is_bucket() {
            let beyond = used.saturating_sub(self.limit.max(usage.used));
            usage
                .next
                .saturating_add(self.refill_time(beyond.saturating_add((usage.used == 0).into())))
        } else if usage.used == 0 {
            self.window_end(now) - now
        } else {
            usage.next
        };
        Usage { used, next }
    }

    /// The longest that one request of this cost keeps the next waiting.
    pub(crate) fn turn_length(&self, cost: u32) -> Nanos {
        if self.kind.is_bucket() { self.refill_time(cost) } else { self.period }
    }

    fn check_bucket_behind(&self, arrival: Arrival, probed_wait: Nanos) -> Verdict {
        let Arrival { cost, timeout, usage, .. } = arrival;
        // A wait was rounded up to a nanosecond. Taking the least that it can have been keeps that
        // from rounding a Retry-After up by a whole second.
        let least = |wait: Nanos| wait.checked_sub(1).map_or(0, |less| self.ticks(less) + 1);
        let debt = if probed_wait == 0 {
            least(usage.next) + self.refill_ticks(usage.used.min(self.limit).saturating_sub(1))
        } else if self.kind == Kind::LeakyBucket {
            least(probed_wait)
        } else {
            least(probed_wait) + self.refill_ticks(self.limit.saturating_sub(cost))
        };
        let state = State::packed(debt + self.refill_ticks(arrival.ahead));
        self.check(state, Demand { now: 0, cost, timeout, late: 0, skew: 0, gcra: None }).verdict
    }
}
