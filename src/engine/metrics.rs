//! Reports through the `metrics` crate: counters as requests pass, gauges from a timer.
//!
//! Series are registered at the first request, so the recorder may be installed after `build()`.

use std::sync::{Arc, LazyLock, OnceLock, Weak, mpsc};
use std::time::{Duration, Instant};

use metrics::{Counter, Gauge, counter, describe_counter, describe_gauge, gauge};
use parking_lot::Mutex;
use tokio::runtime::Handle;

use super::counters::Event;
use crate::ban::BanEvent;
use crate::control::{ByPriority, Priority};
use crate::store::SaveStats;
use crate::support::registry::{Registration, Registry};
use crate::support::warnings::Once;

const INTERVAL: Duration = Duration::from_secs(1);
/// With very many keys, rounds are spaced out so that they take one part in this many of a core.
const IDLE_RATIO: u32 = 50;

/// Something that can set its gauges.
pub(super) trait Report: Send + Sync {
    fn report(&self);
}

/// One layer's or limiter's metrics.
pub(super) struct Reporter {
    limiter: String,
    is_saved: bool,
    rules: Mutex<Option<Weak<dyn Report>>>,
    series: OnceLock<StoreSeries>,
    warned_of_clash: Once,
}

/// The metrics of a memory store.
struct StoreSeries {
    keys_held: Gauge,
    keys_evicted: Counter,
    evictions_reported: Mutex<u64>,
    saves: Option<SaveSeries>,
}

/// The metrics of a saved store.
struct SaveSeries {
    saves: Counter,
    errors: Counter,
    unsaved: Gauge,
    reported: Mutex<SaveStats>,
}

/// One rule's metrics.
pub(super) struct RuleSeries {
    reporter: Arc<Reporter>,
    rule: String,
    handles: OnceLock<Handles>,
    /// Only a rule that can shed has these.
    shed: OnceLock<ByPriority<Counter>>,
}

/// One rule's registered series.
struct Handles {
    requests: [Counter; 4],
    used: Gauge,
    utilisation: Gauge,
    effective_limit: Gauge,
    _labels: Option<Registration<Arc<Reporter>>>,
}

impl Reporter {
    pub(super) fn new(limiter: &str, is_saved: bool) -> Arc<Self> {
        Arc::new(Self {
            limiter: limiter.to_owned(),
            is_saved,
            rules: Mutex::new(None),
            series: OnceLock::new(),
            warned_of_clash: Once::default(),
        })
    }

    /// From now on, report these rules.
    pub(super) fn follow(&self, rules: Weak<impl Report + 'static>) {
        *self.rules.lock() = Some(rules);
    }

    pub(super) fn set_keys(&self, held: usize, evicted: u64) {
        if let Some(series) = self.series.get() {
            let reported = std::mem::replace(&mut *series.evictions_reported.lock(), evicted);
            series.keys_held.set(held as f64);
            series.keys_evicted.increment(evicted - reported);
        }
    }

    pub(super) fn set_saves(&self, stats: SaveStats) {
        if let Some(series) = self.series.get().and_then(|series| series.saves.as_ref()) {
            let reported = std::mem::replace(&mut *series.reported.lock(), stats);
            series.saves.increment(stats.saves - reported.saves);
            series.errors.increment(stats.errors - reported.errors);
            series.unsaved.set(u8::from(stats.is_failing || stats.is_waiting));
        }
    }

    fn start(self: &Arc<Self>) -> StoreSeries {
        describe_counter!("weir_requests_total", "Requests by rule and result.");
        describe_counter!("weir_shed_total", "Requests that gave way to others, by priority.");
        describe_counter!("weir_bans_total", "Bans by rule and result.");
        describe_gauge!("weir_rule_used", "Units in use by the rule's fullest key.");
        describe_gauge!("weir_rule_utilisation", "The fullest key's share of its limit.");
        describe_gauge!("weir_rule_effective_limit", "The count after warm-up and adaptation.");
        describe_gauge!("weir_keys_held", "Keys in memory.");
        describe_counter!("weir_keys_evicted_total", "Keys dropped while they still counted.");
        describe_counter!("weir_saves_total", "Files that a saved store has written.");
        describe_counter!("weir_save_errors_total", "Saves that failed.");
        describe_gauge!("weir_unsaved", "1 while saves fail, or another process has the file.");

        let labels = [("limiter", self.limiter.clone())];
        keep_reporting(Subscriber {
            reporter: Arc::downgrade(self),
            runtime: Handle::try_current().ok(),
            due: Instant::now(),
        });
        StoreSeries {
            keys_held: gauge!("weir_keys_held", &labels),
            keys_evicted: counter!("weir_keys_evicted_total", &labels),
            evictions_reported: Mutex::new(0),
            saves: self.is_saved.then(|| SaveSeries {
                saves: counter!("weir_saves_total", &labels),
                errors: counter!("weir_save_errors_total", &labels),
                unsaved: gauge!("weir_unsaved", &labels),
                reported: Mutex::default(),
            }),
        }
    }

    /// Warns if another limiter reports to the same recorder under the same labels.
    fn claim_labels(self: &Arc<Self>, rule: &str) -> Option<Registration<Arc<Self>>> {
        static LABELS: Registry<Arc<Reporter>> = Registry::new();
        // With no recorder installed, the metrics crate lends an empty one that records nothing.
        let recorder = metrics::with_recorder(|recorder| {
            (size_of_val(recorder) > 0).then(|| std::ptr::from_ref(recorder).addr())
        })?;
        let limiter = &self.limiter;
        let claim = LABELS.register(format!("{recorder} {limiter:?} {rule:?}"), self.clone());
        if claim.find_clash(|ours, theirs| !Arc::ptr_eq(ours, theirs)).is_some()
            && self.warned_of_clash.is_first()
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
}

impl RuleSeries {
    pub(super) fn new(reporter: &Arc<Reporter>, rule: &str) -> Arc<Self> {
        Arc::new(Self {
            reporter: reporter.clone(),
            rule: rule.to_owned(),
            handles: OnceLock::new(),
            shed: OnceLock::new(),
        })
    }

    #[inline]
    pub(super) fn count(&self, event: Event) {
        self.handles().requests[event as usize].increment(1);
    }

    pub(super) fn count_shed(&self, priority: Priority, count: u64) {
        let register = |priority: Priority| {
            let limiter = self.reporter.limiter.clone();
            let labels = [
                ("limiter", limiter),
                ("rule", self.rule.clone()),
                ("priority", priority.to_string()),
            ];
            counter!("weir_shed_total", &labels)
        };
        self.shed.get_or_init(|| ByPriority::from_fn(register))[priority].increment(count);
    }

    pub(super) fn count_bans(&self, event: BanEvent, count: u64) {
        let result = ["started", "shadow", "dropped"][event as usize];
        let limiter = self.reporter.limiter.clone();
        let rule = self.rule.clone();
        counter!("weir_bans_total", "limiter" => limiter, "rule" => rule, "result" => result)
            .increment(count);
    }

    pub(super) fn set(&self, used: u32, utilisation: f64, effective_limit: u32) {
        let handles = self.handles();
        handles.used.set(used);
        handles.utilisation.set(utilisation);
        handles.effective_limit.set(effective_limit);
        // A recorder that forgets idle series would leave these handles counting into nothing.
        handles.requests.iter().for_each(|counter| counter.increment(0));
    }

    #[inline]
    fn handles(&self) -> &Handles {
        self.handles.get_or_init(|| self.register())
    }

    #[cold]
    fn register(&self) -> Handles {
        let reporter = &self.reporter;
        reporter.series.get_or_init(|| reporter.start());
        let labels = [("limiter", reporter.limiter.clone()), ("rule", self.rule.clone())];
        Handles {
            requests: ["allowed", "delayed", "rejected", "shadow_rejected"].map(|result| {
                let labels = [&labels[..], &[("result", result.to_owned())]].concat();
                counter!("weir_requests_total", &labels)
            }),
            used: gauge!("weir_rule_used", &labels),
            utilisation: gauge!("weir_rule_utilisation", &labels),
            effective_limit: gauge!("weir_rule_effective_limit", &labels),
            _labels: reporter.claim_labels(&self.rule),
        }
    }
}

/// A reporter, as the thread that sets the gauges keeps it.
struct Subscriber {
    reporter: Weak<Reporter>,
    runtime: Option<Handle>,
    due: Instant,
}

/// One thread serves every limiter in the process. It is not the background runtime's, since visiting
/// many keys would hold up the timers and Redis calls there.
fn keep_reporting(subscriber: Subscriber) {
    static NEW: LazyLock<mpsc::Sender<Subscriber>> = LazyLock::new(|| {
        let (sender, new) = mpsc::channel();
        let thread = std::thread::Builder::new().name("tower-weir-gauges".into());
        if let Err(error) = thread.spawn(move || set_gauges(&new)) {
            tracing::warn!(%error, "no thread can be started, so the gauges will not be set");
        }
        sender
    });
    _ = NEW.send(subscriber);
}

fn set_gauges(new: &mpsc::Receiver<Subscriber>) {
    let mut subscribers = Vec::new();
    loop {
        if subscribers.is_empty() {
            subscribers.extend(new.recv());
        }
        std::thread::sleep(INTERVAL);
        subscribers.extend(new.try_iter());
        subscribers.retain_mut(Subscriber::report_if_due);
    }
}

impl Subscriber {
    /// False once its limiter is gone.
    fn report_if_due(&mut self) -> bool {
        let Some(reporter) = self.reporter.upgrade() else { return false };
        let rules = reporter.rules.lock().as_ref().and_then(Weak::upgrade);
        let started = Instant::now();
        if let Some(rules) = rules
            && started >= self.due
        {
            // If the caller's time is paused, so must ours be, or we would reclaim live state.
            let _context = self.runtime.as_ref().map(Handle::enter);
            // A user's signal may panic, and that must not end every other limiter's gauges.
            _ = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| rules.report()));
            self.due = started + started.elapsed() * IDLE_RATIO;
        }
        true
    }
}

// A rule or a store that is gone must not keep an alert firing.
impl Drop for Handles {
    fn drop(&mut self) {
        for gauge in [&self.used, &self.utilisation, &self.effective_limit] {
            gauge.set(0.0);
        }
    }
}

impl Drop for StoreSeries {
    fn drop(&mut self) {
        self.keys_held.set(0.0);
        self.saves.iter().for_each(|series| series.unsaved.set(0.0));
    }
}
