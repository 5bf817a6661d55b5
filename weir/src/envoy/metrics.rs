//! The metrics of envoyproxy/ratelimit, under the names that its Prometheus export has.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use metrics::{Counter, Histogram, Label, counter, histogram};
use parking_lot::{Mutex, RwLock};

use crate::notices;
use crate::text::printable;

/// The most sets of labels that hold a client's values. Further values count under their node.
const MAX_DETAILED: usize = 2_000;
const MAX_UNKNOWN_DOMAINS: usize = 100;

/// The series of the Envoy service as a whole.
pub(super) struct Metrics {
    near_limit_ratio: f64,
    detailed: RwLock<HashMap<Labels, Counters>>,
    unknown_domains: Mutex<HashSet<String>>,
    unknown_domain_calls: Counter,
    calls: Counter,
    bad_calls: Counter,
    response_time: Histogram,
}

/// The domain, and the first one or two levels.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Labels(pub(super) Vec<String>);

/// The series of one limit.
#[derive(Clone)]
pub(super) struct Counters {
    total_hits: Counter,
    within_limit: Counter,
    near_limit: Counter,
    over_limit: Counter,
    shadow_mode: Counter,
}

/// What one descriptor adds to its counters.
pub(super) struct Sample {
    pub(super) units: u32,
    pub(super) is_over: bool,
    pub(super) is_shadow: bool,
    /// The limit and what is left of it, if it was counted.
    pub(super) figures: Option<(u32, u32)>,
}

impl Counters {
    pub(super) fn register(labels: &Labels) -> Self {
        let names = ["domain", "key1", "key2"];
        let labels: Vec<Label> = names
            .into_iter()
            .zip(&labels.0)
            .map(|(name, it)| Label::new(name, it.clone()))
            .collect();
        let counter =
            |name| counter!(format!("ratelimit_service_rate_limit_{name}"), labels.clone());
        Self {
            total_hits: counter("total_hits"),
            within_limit: counter("within_limit"),
            near_limit: counter("near_limit"),
            over_limit: counter("over_limit"),
            shadow_mode: counter("shadow_mode"),
        }
    }
}

impl Metrics {
    pub(super) fn new(near_limit_ratio: f64) -> Self {
        let method = [("grpc_method", "ShouldRateLimit")];
        Self {
            near_limit_ratio,
            detailed: RwLock::default(),
            unknown_domains: Mutex::default(),
            unknown_domain_calls: counter!("weir_unknown_domain_total"),
            calls: counter!("ratelimit_service_total_requests", &method),
            bad_calls: counter!("ratelimit_service_should_rate_limit_error", "err_type" => "service_error"),
            response_time: histogram!("ratelimit_service_response_time_seconds", &method),
        }
    }

    pub(super) fn count_call(&self, time: Duration, is_ok: bool) {
        self.calls.increment(1);
        self.response_time.record(time);
        if !is_ok {
            self.bad_calls.increment(1);
        }
    }

    /// A mistyped domain passes all traffic, so each is warned of once.
    pub(super) fn note_unknown_domain(&self, domain: &[u8]) {
        self.unknown_domain_calls.increment(1);
        let domain = printable(domain);
        let mut known = self.unknown_domains.lock();
        if known.len() < MAX_UNKNOWN_DOMAINS && known.insert(domain.clone()) {
            drop(known);
            let message =
                format!("unknown domain \"{domain}\": no file has it, so its requests all pass");
            notices::warn(&format!("domain {domain}"), message);
        }
    }

    /// Takes back the warning about a domain that has since been configured.
    pub(super) fn note_known_domain(&self, domain: &str) {
        let domain = printable(domain.as_bytes());
        if self.unknown_domains.lock().remove(&domain) {
            notices::clear(&format!("domain {domain}"));
        }
    }

    /// The counters for labels that hold a client's values, unless there are too many such.
    pub(super) fn detailed(&self, labels: Labels) -> Option<Counters> {
        let known = self.detailed.read();
        let found = known.get(&labels).cloned();
        if found.is_some() || known.len() >= MAX_DETAILED {
            return found;
        }
        drop(known);
        let mut known = self.detailed.write();
        (known.len() < MAX_DETAILED)
            .then(|| known.entry(labels).or_insert_with_key(Counters::register).clone())
    }

    pub(super) fn record(&self, counters: &Counters, sample: &Sample) {
        let units = u64::from(sample.units);
        counters.total_hits.increment(units);
        if sample.is_over {
            counters.over_limit.increment(units);
            counters.shadow_mode.increment(if sample.is_shadow { units } else { 0 });
            return;
        }
        counters.within_limit.increment(units);
        if let Some((limit, left)) = sample.figures {
            let threshold = (f64::from(limit) * self.near_limit_ratio) as u64;
            let above = u64::from(limit - left).saturating_sub(threshold);
            if above > 0 {
                counters.near_limit.increment(above.min(units));
            }
        }
    }
}
