//! How Redis has been doing: figures, metrics and the log.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicIsize, AtomicU64};
use std::time::Duration;

use super::throttle::Throttle;
use crate::clock::nanos;

/// Failures that do not amount to an outage are logged at most this often.
const LOG_INTERVAL: Duration = Duration::from_secs(10);

/// How Redis has served this node. Needs the `redis` feature.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
pub struct RedisStats {
    /// Calls that Redis answered: decisions, lease refills, refunds and look-ups.
    pub calls: u64,
    /// The time that those calls took, in all. It serialises as seconds.
    #[cfg_attr(feature = "serde", serde(serialize_with = "as_seconds"))]
    pub total_latency: Duration,
    /// Calls that failed or timed out. Requests that shared a call count as one.
    pub errors: u64,
    /// Requests that the outage policy decided.
    pub fallbacks: u64,
    /// Requests that got 503 because this node could not ask in time, while Redis was answering.
    pub overflows: u64,
    /// Whether the outage policy has taken over from Redis, or from any one server of a Cluster.
    pub in_outage: bool,
    /// Late costs, refunds and admissions that this node holds, and that Redis has yet to confirm.
    pub pending_writes: u64,
    /// Those that were lost, because Redis was out and the node had no room for more.
    pub lost_writes: u64,
}

#[cfg(feature = "serde")]
fn as_seconds<S: serde::Serializer>(time: &Duration, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_f64(time.as_secs_f64())
}

/// One limiter's running totals for Redis.
#[derive(Default)]
pub(in crate::store::redis) struct Health {
    limiter: String,
    calls: AtomicU64,
    total_latency: AtomicU64,
    errors: AtomicU64,
    fallbacks: AtomicU64,
    overflows: AtomicU64,
    lost_writes: AtomicU64,
    resting_nodes: AtomicIsize,
    log: Throttle,
    overflow_log: Throttle,
    journal_log: Throttle,
    #[cfg(feature = "metrics")]
    series: std::sync::OnceLock<Series>,
}

impl Health {
    pub(super) fn new(limiter: &str) -> Self {
        Self { limiter: limiter.to_owned(), ..Self::default() }
    }

    pub(in crate::store::redis) fn stats(&self, pending_writes: usize) -> RedisStats {
        RedisStats {
            calls: self.calls.load(Relaxed),
            total_latency: Duration::from_nanos(self.total_latency.load(Relaxed)),
            errors: self.errors.load(Relaxed),
            fallbacks: self.fallbacks.load(Relaxed),
            overflows: self.overflows.load(Relaxed),
            in_outage: self.resting_nodes.load(Relaxed) > 0,
            pending_writes: pending_writes as u64,
            lost_writes: self.lost_writes.load(Relaxed),
        }
    }

    pub(in crate::store::redis) fn fell_back(&self) {
        self.fallbacks.fetch_add(1, Relaxed);
        #[cfg(feature = "metrics")]
        self.series().fallbacks.increment(1);
    }

    pub(in crate::store::redis) fn overflowed(&self) {
        let total = self.overflows.fetch_add(1, Relaxed) + 1;
        #[cfg(feature = "metrics")]
        self.series().overflows.increment(1);
        if self.overflow_log.is_due(LOG_INTERVAL) {
            tracing::warn!(limiter = ?self.limiter, total, "Redis is answering, but this node cannot ask it in time; those requests get 503");
        }
    }

    pub(in crate::store::redis) fn lost_a_write(&self) {
        let total = self.lost_writes.fetch_add(1, Relaxed) + 1;
        #[cfg(feature = "metrics")]
        self.series().lost_writes.increment(1);
        if self.journal_log.is_due(LOG_INTERVAL) {
            tracing::warn!(limiter = ?self.limiter, total, "the journal is full, since this outage has met too many keys; further ones are limited, but their charges and refunds will not be written back to Redis");
        }
    }

    pub(super) fn answered(&self, latency: Duration) {
        self.calls.fetch_add(1, Relaxed);
        self.total_latency.fetch_add(nanos(latency), Relaxed);
        #[cfg(feature = "metrics")]
        self.series().latency.record(latency);
    }

    /// True at most once in an interval.
    pub(super) fn may_log(&self) -> bool {
        self.log.is_due(LOG_INTERVAL)
    }

    pub(super) fn failing(&self, cause: &str) {
        tracing::warn!(limiter = ?self.limiter, ?cause, "Redis is failing; the outage policy applies until it recovers");
    }

    pub(super) fn recovered(&self) {
        tracing::info!(limiter = ?self.limiter, "Redis is answering again");
    }

    pub(super) fn bad_key(&self, cause: &str) {
        self.count_error();
        if self.may_log() {
            tracing::warn!(limiter = ?self.limiter, ?cause, "a Redis key is unusable; the outage policy applies to its requests");
        }
    }

    pub(super) fn count_resting(&self, change: isize) {
        self.resting_nodes.fetch_add(change, Relaxed);
        #[cfg(feature = "metrics")]
        self.series().outage.increment(change as f64);
    }

    pub(super) fn count_error(&self) {
        self.errors.fetch_add(1, Relaxed);
        #[cfg(feature = "metrics")]
        self.series().errors.increment(1);
    }

    #[cfg(feature = "metrics")]
    fn series(&self) -> &Series {
        use metrics::{
            Unit, counter, describe_counter, describe_gauge, describe_histogram, gauge, histogram,
        };

        self.series.get_or_init(|| {
            describe_histogram!(
                "weir_redis_latency_seconds",
                Unit::Seconds,
                "Time for Redis to answer."
            );
            describe_counter!("weir_redis_errors_total", "Redis calls that failed or timed out.");
            describe_counter!(
                "weir_redis_fallbacks_total",
                "Requests decided by the outage policy."
            );
            describe_counter!(
                "weir_redis_overflows_total",
                "Requests refused because this node could not ask Redis in time."
            );
            describe_counter!(
                "weir_redis_lost_writes_total",
                "Charges and refunds that were lost because the journal was full."
            );
            describe_gauge!(
                "weir_redis_outage",
                "Redis servers that the outage policy has taken over from."
            );
            let labels = [("limiter", self.limiter.clone())];
            Series {
                latency: histogram!("weir_redis_latency_seconds", &labels),
                errors: counter!("weir_redis_errors_total", &labels),
                fallbacks: counter!("weir_redis_fallbacks_total", &labels),
                overflows: counter!("weir_redis_overflows_total", &labels),
                lost_writes: counter!("weir_redis_lost_writes_total", &labels),
                outage: gauge!("weir_redis_outage", &labels),
            }
        })
    }
}

/// The metrics of a Redis store.
#[cfg(feature = "metrics")]
struct Series {
    latency: metrics::Histogram,
    errors: metrics::Counter,
    fallbacks: metrics::Counter,
    overflows: metrics::Counter,
    lost_writes: metrics::Counter,
    outage: metrics::Gauge,
}
