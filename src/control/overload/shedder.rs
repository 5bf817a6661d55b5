//! One adaptive rule's overload control: its latency target and its gauges together.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::adaptive::{Adaptive, Gauge, Signal};
use super::flood::Floods;
use super::rate::{AdaptiveRate, Range};
use super::routes::{RouteLanes, Ticket};
use super::work::{Ending, Work};
use crate::algorithm::Params;
use crate::clock::{Nanos, nanos, seconds};
use crate::control::priority::Priority;

const DEFAULT_FLOOR: f64 = 0.01;

/// Decides which of a rule's requests to shed.
pub(crate) struct Shedder {
    /// It outlasts a change of rules, since requests that began under the old ones are still in it.
    latency: Option<Arc<Latency>>,
    gauges: Option<Gauges>,
    /// Set once a request with a `fair_by` key has had a priority other than normal.
    floods: OnceLock<Arc<Mutex<Floods>>>,
}

/// How many of a layer's rules have a bound in flight. Only then is load that they leave out watched.
#[derive(Debug, Clone, Default)]
pub(crate) struct BoundedRules(Arc<AtomicUsize>);

/// The part of a shedder that follows a latency target.
struct Latency {
    routes: Mutex<RouteLanes>,
    /// Whether any lane has a bound, so that a request can usually pass without the lock.
    is_bounded: AtomicBool,
    bounded_rules: BoundedRules,
}

/// The part of a shedder that follows CPU, memory or a user's figure.
struct Gauges {
    rule: String,
    gauges: Vec<Gauge>,
    range: Range,
    limit: Mutex<AdaptiveRate>,
    has_warned: AtomicBool,
    #[cfg(feature = "system-load")]
    load: Option<Arc<super::load::Load>>,
}

/// Room that is kept for a request while a shared store decides on it.
pub(crate) struct Reservation {
    shedder: Arc<Shedder>,
    work: Work,
}

impl Shedder {
    /// For a rule with these params, which is `keyed` or not. It carries on from `previous`.
    pub(crate) fn new(
        previous: Option<&Self>,
        rule: &str,
        settings: &Adaptive,
        (params, keyed): (&Params, bool),
        bounded_rules: &BoundedRules,
        now: Nanos,
    ) -> Self {
        let latency = settings.latency.map(nanos).map(|target| {
            let kept = previous.and_then(|old| old.latency.clone());
            kept.filter(|old| old.routes.lock().target() == target).unwrap_or_else(|| {
                let routes = Mutex::new(RouteLanes::new(target, now));
                let bounded_rules = bounded_rules.clone();
                Arc::new(Latency { routes, is_bounded: false.into(), bounded_rules })
            })
        });
        let gauges = (!settings.gauges.is_empty()).then(|| {
            let old = previous.and_then(|old| Some(old.gauges.as_ref()?.limit.lock()));
            Gauges {
                rule: rule.to_owned(),
                gauges: settings.gauges.clone(),
                range: range(params, keyed, settings.floor),
                limit: AdaptiveRate::new(settings.gauges.len(), old.as_deref(), now).into(),
                has_warned: false.into(),
                #[cfg(feature = "system-load")]
                load: (settings.gauges.iter())
                    .any(|gauge| !matches!(gauge.source, Signal::Custom(_)))
                    .then(super::load::Load::shared),
            }
        });
        let floods = previous.map(|old| old.floods.clone()).unwrap_or_default();
        Self { latency, gauges, floods }
    }

    /// Whether a request may go on. This takes nothing, since another rule may yet refuse it.
    pub(crate) fn admits(&self, work: Work, now: Nanos) -> bool {
        let work = self.judge(work, |floods| floods.count_asked(work, now));
        self.gauges.as_ref().is_none_or(|gauges| gauges.at(now).admits(work, now))
            && self
                .bounded()
                .is_none_or(|latency| latency.change(|routes| routes.admits(work, now)))
    }

    pub(crate) fn reserve(self: &Arc<Self>, work: Work) -> Reservation {
        self.expect(work, 1);
        Reservation { shedder: self.clone(), work }
    }

    /// A request is handed to the service. If there is a ticket, it is for [`end`](Self::end).
    pub(crate) fn begin(&self, work: Work, now: Nanos) -> Option<Ticket> {
        let work = self.judge(work, |floods| floods.count_served(work));
        if let Some(gauges) = &self.gauges {
            gauges.limit.lock().begin(work, now);
        }
        Some(self.latency.as_ref()?.change(|routes| routes.begin(work, now)))
    }

    pub(crate) fn end(&self, ticket: Ticket, ending: Ending, now: Nanos) {
        if let Some(latency) = &self.latency {
            latency.change(|routes| routes.end(ticket, ending, now));
        }
    }

    /// Whether it wants to [hear](Self::end_uncounted) of the requests that its rule leaves out.
    pub(crate) fn is_bounded(&self) -> bool {
        self.bounded().is_some()
    }

    pub(crate) fn end_uncounted(&self, began: Nanos, now: Nanos) {
        if let Some(latency) = self.bounded() {
            latency.change(|routes| routes.end_uncounted(now.saturating_sub(began), now));
        }
    }

    /// The units a second that are allowed, unless nothing is being shed.
    pub(crate) fn rate(&self, now: Nanos) -> Option<f64> {
        let by_latency = self.latency.as_ref().and_then(|it| it.change(|routes| routes.rate(now)));
        let by_gauges = self.gauges.as_ref().and_then(|gauges| gauges.at(now).rate());
        by_latency.into_iter().chain(by_gauges).min_by(f64::total_cmp)
    }

    fn bounded(&self) -> Option<&Latency> {
        self.latency.as_deref().filter(|latency| latency.is_bounded.load(Relaxed))
    }

    /// The request with the priority that its client has earned, once `count` has recorded it.
    #[inline]
    fn judge(&self, work: Work, count: impl FnOnce(&mut Floods)) -> Work {
        let floods = match (work.client, work.priority) {
            (None, _) => None,
            (Some(_), Priority::Normal) => self.floods.get(),
            (Some(_), _) => Some(self.floods.get_or_init(Arc::default)),
        };
        let Some(mut floods) = floods.map(|floods| floods.lock()) else { return work };
        count(&mut floods);
        floods.judge(work)
    }

    fn expect(&self, work: Work, change: i32) {
        if let Some(latency) = &self.latency {
            latency.routes.lock().expect(work.route, change);
        }
        if let Some(gauges) = &self.gauges {
            gauges.limit.lock().take(f64::from(change) * f64::from(work.cost));
        }
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.shedder.expect(self.work, -1);
    }
}

impl Latency {
    fn change<T>(&self, change: impl FnOnce(&mut RouteLanes) -> T) -> T {
        let mut routes = self.routes.lock();
        let result = change(&mut routes);
        self.set_bounded(routes.is_bounded());
        result
    }

    fn set_bounded(&self, is_bounded: bool) {
        if self.is_bounded.load(Relaxed) == is_bounded {
            return;
        }
        self.is_bounded.store(is_bounded, Relaxed);
        let count = &self.bounded_rules.0;
        _ = if is_bounded { count.fetch_add(1, Relaxed) } else { count.fetch_sub(1, Relaxed) };
    }
}

impl Drop for Latency {
    fn drop(&mut self) {
        self.set_bounded(false);
    }
}

impl BoundedRules {
    #[inline]
    pub(crate) fn any(&self) -> bool {
        self.0.load(Relaxed) > 0
    }
}

impl Gauges {
    /// The limit, after reading the gauges if that is due.
    fn at(&self, now: Nanos) -> parking_lot::MutexGuard<'_, AdaptiveRate> {
        let mut limit = self.limit.lock();
        let Some(traffic) = limit.end_sample(now) else { return limit };
        // A gauge may be the user's closure, which never runs under a lock.
        drop(limit);
        let pressures: Vec<_> = self.gauges.iter().map(|gauge| self.pressure(gauge)).collect();
        let mut limit = self.limit.lock();
        limit.steer(&pressures, &traffic, self.range, now);
        limit
    }

    fn pressure(&self, gauge: &Gauge) -> Option<f64> {
        let reading = match &gauge.source {
            Signal::Custom(read) => read(),
            #[cfg(feature = "system-load")]
            Signal::Cpu => self.load.as_ref()?.cpu(),
            #[cfg(feature = "system-load")]
            Signal::Memory => self.load.as_ref()?.memory(),
        };
        if !reading.is_finite() && !self.has_warned.swap(true, Relaxed) {
            tracing::warn!(
                rule = ?self.rule,
                "the {} figure cannot be read, so this rule sheds nothing by it",
                gauge.name()
            );
        }
        Some((reading / gauge.target).clamp(0.0, 1e6)).filter(|_| reading.is_finite())
    }
}

fn range(params: &Params, keyed: bool, floor: Option<f64>) -> Range {
    let one_a_period = 1.0 / seconds(params.period);
    let quota = f64::from(params.count) * one_a_period;
    // One key's quota can be far below what all of them together need.
    let least = if keyed { one_a_period.max(1.0) } else { one_a_period };
    Range { floor: floor.map_or((DEFAULT_FLOOR * quota).max(least), |share| share * quota), quota }
}
