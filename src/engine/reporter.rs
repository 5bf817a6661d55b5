//! Reports through the `metrics` crate: counters as requests pass, gauges from a timer.
//!
//! Series are registered at the first request, so the recorder may be installed after `build()`.

use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};

use metrics::{Counter, Gauge, counter, describe_counter, describe_gauge, gauge};
use parking_lot::Mutex;
use tokio::runtime::Handle;

use super::counters::Event;
use super::rule_set::{Context, RuleSet};
use crate::registry::{Registration, Registry};
use crate::runtime;
use crate::warnings::Once;

const INTERVAL: Duration = Duration::from_secs(1);
/// With very many keys, rounds are spaced out so that they take one part in this many of a core.
const IDLE_RATIO: u32 = 50;

#[derive(Default)]
pub(super) struct Reporter {
    limits: Mutex<Weak<RuleSet>>,
    series: OnceLock<StoreSeries>,
    warned_of_clash: Once,
}

struct StoreSeries {
    keys_held: Gauge,
    keys_evicted: Counter,
}

pub(super) struct RuleSeries {
    requests: [Counter; 4],
    used: Gauge,
    utilisation: Gauge,
    effective_limit: Gauge,
    _labels: Option<Registration<Weak<Context>>>,
}

impl Reporter {
    /// From now on, report these rules.
    pub(super) fn follow(&self, limits: &Arc<RuleSet>) {
        *self.limits.lock() = Arc::downgrade(limits);
    }
}

impl RuleSeries {
    #[inline]
    pub(super) fn count(&self, event: Event) {
        self.requests[event as usize].increment(1);
    }
}

impl RuleSet {
    #[inline]
    pub(super) fn series(&self, rule: usize) -> &RuleSeries {
        self.meters[rule].counters.series.get_or_init(|| self.register(rule))
    }

    #[cold]
    fn register(&self, rule: usize) -> RuleSeries {
        self.engine.reporter.series.get_or_init(|| start(&self.engine));
        let (limiter, rule) = (&self.engine.name, &self.books[rule].name);
        let labels = [("limiter", limiter.clone()), ("rule", rule.to_string())];
        RuleSeries {
            requests: ["allowed", "delayed", "rejected", "shadow_rejected"].map(|result| {
                let labels = [&labels[..], &[("result", result.to_owned())]].concat();
                counter!("weir_requests_total", &labels)
            }),
            used: gauge!("weir_rule_used", &labels),
            utilisation: gauge!("weir_rule_utilisation", &labels),
            effective_limit: gauge!("weir_rule_effective_limit", &labels),
            _labels: self.claim_labels(rule),
        }
    }

    /// Warns if another limiter reports to the same recorder under the same labels.
    fn claim_labels(&self, rule: &str) -> Option<Registration<Weak<Context>>> {
        static LABELS: Registry<Weak<Context>> = Registry::new();
        // With no recorder installed, the metrics crate lends an empty one that records nothing.
        let recorder = metrics::with_recorder(|recorder| {
            (size_of_val(recorder) > 0).then(|| std::ptr::from_ref(recorder).addr())
        })?;
        let limiter = &self.engine.name;
        let labels = format!("{recorder} {limiter:?} {rule:?}");
        let claim = LABELS.register(labels, Arc::downgrade(&self.engine));
        if claim.find_clash(|ours, theirs| !ours.ptr_eq(theirs)).is_some()
            && self.engine.reporter.warned_of_clash.is_first()
        {
            tracing::warn!(
                ?limiter,
                ?rule,
                "two limiters report metrics under the same labels, so their gauges overwrite each \
                 other; give each its own name, with RateLimitBuilder::name"
            );
        }
        Some(claim)
    }

    /// Sets the gauges. Takes and returns the evictions reported so far.
    fn report(&self, evictions_reported: u64) -> u64 {
        let stats = self.stats();
        for (rule, meter) in self.meters.iter().enumerate() {
            let (series, stats) = (self.series(rule), &stats.rules[meter.position]);
            series.used.set(stats.used);
            series.utilisation.set(stats.utilisation);
            series.effective_limit.set(stats.effective_limit);
            // A recorder that forgets idle series would leave these handles counting into nothing.
            series.requests.iter().for_each(|counter| counter.increment(0));
        }
        if let Some(series) = self.engine.reporter.series.get() {
            series.keys_held.set(stats.keys_held as f64);
            series.keys_evicted.increment(stats.keys_evicted - evictions_reported);
        }
        stats.keys_evicted
    }
}

fn start(engine: &Arc<Context>) -> StoreSeries {
    describe_counter!("weir_requests_total", "Requests by rule and result.");
    describe_gauge!("weir_rule_used", "Units in use by the rule's fullest key.");
    describe_gauge!("weir_rule_utilisation", "The fullest key's share of its limit.");
    describe_gauge!("weir_rule_effective_limit", "The count after warm-up and adaptation.");
    describe_gauge!("weir_keys_held", "Keys in memory.");
    describe_counter!("weir_keys_evicted_total", "Keys dropped while they still counted.");

    let labels = [("limiter", engine.name.clone())];
    let task = keep_reporting(Arc::downgrade(engine), Handle::try_current().ok());
    runtime::background().spawn(task);
    StoreSeries {
        keys_held: gauge!("weir_keys_held", &labels),
        keys_evicted: counter!("weir_keys_evicted_total", &labels),
    }
}

async fn keep_reporting(engine: Weak<Context>, callers_runtime: Option<Handle>) {
    let (mut pause, mut evictions) = (INTERVAL, 0);
    loop {
        tokio::time::sleep(pause).await;
        let Some(engine) = engine.upgrade() else {
            return;
        };
        let Some(limits) = engine.reporter.limits.lock().upgrade() else {
            continue;
        };
        let (callers_runtime, started) = (callers_runtime.clone(), Instant::now());
        let round = tokio::task::spawn_blocking(move || {
            // If the caller's time is paused, so must ours be, or we would reclaim live state.
            let _context = callers_runtime.as_ref().map(Handle::enter);
            limits.report(evictions)
        });
        evictions = round.await.unwrap_or(evictions);
        pause = INTERVAL.max(started.elapsed() * IDLE_RATIO);
    }
}

// A rule or a store that is gone must not keep an alert firing.
impl Drop for RuleSeries {
    fn drop(&mut self) {
        for gauge in [&self.used, &self.utilisation, &self.effective_limit] {
            gauge.set(0.0);
        }
    }
}

impl Drop for StoreSeries {
    fn drop(&mut self) {
        self.keys_held.set(0.0);
    }
}
