//! Gathers an adaptive rule's samples from passing requests, and feeds them to its controllers.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::Mutex;

use super::adaptive::{Adaptive, Gauge, Source};
use super::controller::{Ceiling, GaugeControl, LatencyControl, Sample};
use crate::algorithm::Params;
use crate::clock::{MILLISECOND, Nanos, SECOND, nanos, seconds};

const SHORTEST_SAMPLE: Nanos = 50 * MILLISECOND;
const GAUGE_SAMPLE: Nanos = 500 * MILLISECOND;
/// A sample runs on until it has this many replies, or for [`LONGEST_SAMPLE`].
const ENOUGH_REPLIES: u64 = 10;
const LONGEST_SAMPLE: Nanos = SECOND;
/// A window lets its units through in lumps, so a sample spans one if it is no longer than this.
const LONGEST_WINDOW: Nanos = 2 * SECOND;
const DEFAULT_FLOOR: f64 = 0.01;
const MAX_COHORTS: usize = 256;

/// A quota's rate, in units a second.
fn rate(params: &Params) -> f64 {
    f64::from(params.count) / seconds(params.period)
}

/// How a request that reached the service ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Ending {
    Success,
    /// An error status, an error, a panic or a client that left.
    Failure,
}

pub(crate) struct Regulator {
    rule: String,
    subject: (Params, bool),
    settings: Adaptive,
    target: Option<Nanos>,
    shortest_sample: Nanos,
    floor: f64,
    /// An `f64`, so that requests read it without the lock.
    factor: AtomicU64,
    warned: AtomicBool,
    state: Mutex<State>,
    #[cfg(feature = "system-load")]
    load: Option<Arc<super::load::Load>>,
}

struct State {
    since: Nanos,
    sample: Sample,
    replies: u64,
    last_ended: Nanos,
    occupancy: Occupancy,
    /// Requests still with the service, grouped by the sample they began in, oldest first.
    cohorts: VecDeque<Cohort>,
    ceiling: Ceiling,
    latency: Option<(LatencyControl, f64)>,
    gauge_sample: Sample,
    gauges: Vec<GaugeControl>,
    gauge_factor: f64,
}

/// The units with the service, and their sum over the sample's time.
struct Occupancy {
    units: f64,
    since: Nanos,
    unit_seconds: f64,
}

impl Occupancy {
    fn change(&mut self, by: f64, now: Nanos) {
        self.unit_seconds += self.units * seconds(now.saturating_sub(self.since));
        (self.units, self.since) = (self.units + by, self.since.max(now));
    }

    /// Ends a sample. Returns by how much its mean was above the units there are now.
    fn mean_less_present(&mut self, sample: &Sample, now: Nanos) -> f64 {
        self.change(0.0, now);
        std::mem::take(&mut self.unit_seconds) / sample.seconds - self.units
    }
}

#[derive(Clone, Copy)]
struct Cohort {
    /// When the first and the last of them began.
    first: Nanos,
    last: Nanos,
    requests: u64,
    units: u64,
    sample: Nanos,
}

impl Regulator {
    /// A regulator for a rule with these params, which is `keyed` or not. It is `previous` if nothing
    /// has changed, and otherwise starts from the rate that `previous` had come down to.
    pub(crate) fn succeed(
        previous: Option<&Arc<Self>>,
        rule: &str,
        settings: &Adaptive,
        (params, keyed): (&Params, bool),
        now: Nanos,
    ) -> Arc<Self> {
        let factor = match previous {
            Some(old) if old.subject == (*params, keyed) && old.settings.is_same(settings) => {
                return old.clone();
            }
            Some(old) if old.last_factor() < 1.0 => {
                (old.last_factor() * rate(&old.subject.0) / rate(params)).min(1.0)
            }
            _ => 1.0,
        };
        let target = settings.latency.map(nanos);
        let lump = if params.kind.is_bucket() { 0 } else { params.period };
        let one_unit = 1.0 / f64::from(params.count);
        Arc::new(Self {
            rule: rule.to_owned(),
            subject: (*params, keyed),
            settings: settings.clone(),
            target,
            shortest_sample: target
                .map_or(GAUGE_SAMPLE, |target| (target / 2).clamp(SHORTEST_SAMPLE, LONGEST_SAMPLE))
                .max(lump.min(LONGEST_WINDOW)),
            floor: settings.floor.unwrap_or(DEFAULT_FLOOR.max(one_unit)),
            factor: AtomicU64::new(factor.to_bits()),
            warned: AtomicBool::new(false),
            state: Mutex::new(State {
                since: now,
                sample: Sample::default(),
                replies: 0,
                last_ended: now,
                occupancy: Occupancy { units: 0.0, since: now, unit_seconds: 0.0 },
                cohorts: VecDeque::with_capacity(8),
                ceiling: Ceiling::new(rate(params), keyed),
                latency: target
                    .map(|target| (LatencyControl::new(seconds(target), factor), factor)),
                gauge_sample: Sample::default(),
                gauges: vec![GaugeControl::new(factor); settings.gauges.len()],
                gauge_factor: if settings.gauges.is_empty() { 1.0 } else { factor },
            }),
            #[cfg(feature = "system-load")]
            load: (settings.gauges.iter())
                .any(|gauge| !matches!(gauge.source, Source::Custom(_)))
                .then(super::load::Load::shared),
        })
    }

    /// The factor as of the last sample.
    pub(crate) fn last_factor(&self) -> f64 {
        f64::from_bits(self.factor.load(Relaxed))
    }

    /// Closes the current sample if it is due, and returns the factor.
    pub(crate) fn factor(&self, now: Nanos) -> f64 {
        let mut state = self.state.lock();
        if self.is_due(&state, now) {
            let gauge_sample = self.close_sample(&mut state, now);
            if let Some(sample) = gauge_sample {
                // A gauge may be the user's closure, which never runs under a lock.
                drop(state);
                let gauges = self.settings.gauges.iter();
                let pressures: Vec<_> = gauges.map(|gauge| self.pressure(gauge)).collect();
                state = self.state.lock();
                let ceiling = state.ceiling.get();
                state.gauge_factor = (state.gauges.iter_mut().zip(pressures))
                    .map(|(control, pressure)| control.step(pressure, &sample, ceiling, self.floor))
                    .fold(1.0, f64::min);
            }
            let by_latency = state.latency.as_ref().map_or(1.0, |(_, factor)| *factor);
            let factor = by_latency.min(state.gauge_factor);
            self.factor.store(factor.to_bits(), Relaxed);
        }
        self.last_factor()
    }

    pub(crate) fn refused(&self, cost: u32) {
        self.state.lock().sample.refused += f64::from(cost);
    }

    /// A request is handed to the service. Returns its start, for [`ended`](Self::ended).
    pub(crate) fn began(&self, cost: u32, now: Nanos) -> Nanos {
        let mut state = self.state.lock();
        let state = &mut *state;
        state.sample.admitted += f64::from(cost);
        state.occupancy.change(cost.into(), now);
        // Threads can arrive out of order, and cohorts must not overlap.
        let now = now.max(state.cohorts.back().map_or(0, |newest| newest.last + 1));
        match state.cohorts.back_mut() {
            Some(newest) if newest.sample == state.since => {
                newest.last = now;
                newest.requests += 1;
                newest.units += u64::from(cost);
            }
            _ => state.cohorts.push_back(Cohort {
                first: now,
                last: now,
                requests: 1,
                units: cost.into(),
                sample: state.since,
            }),
        }
        // The oldest two merge. In the newest, requests that hang would never come to look old.
        if state.cohorts.len() > MAX_COHORTS
            && let Some(oldest) = state.cohorts.pop_front()
            && let Some(next) = state.cohorts.front_mut()
        {
            next.first = oldest.first;
            next.requests += oldest.requests;
            next.units += oldest.units;
        }
        now
    }

    pub(crate) fn ended(&self, cost: u32, began: Nanos, ending: Ending, now: Nanos) {
        let mut state = self.state.lock();
        let index = state.cohorts.partition_point(|cohort| cohort.last < began);
        if let Some(cohort) = state.cohorts.get_mut(index).filter(|c| c.first <= began) {
            cohort.requests -= 1;
            cohort.units -= u64::from(cost);
            if cohort.requests == 0 {
                state.cohorts.remove(index);
            }
        }
        state.last_ended = now;
        state.occupancy.change(-f64::from(cost), now);
        let latency = now.saturating_sub(began);
        let late = self.target.is_some_and(|target| latency > target);
        if ending == Ending::Success || late {
            state.replies += 1;
            state.sample.timed += f64::from(cost);
            state.sample.total_latency += f64::from(cost) * seconds(latency);
            state.sample.late_requests += u64::from(late);
        } else {
            state.sample.untimed += f64::from(cost);
        }
    }

    fn is_due(&self, state: &State, now: Nanos) -> bool {
        let elapsed = now.saturating_sub(state.since);
        let enough = self.target.is_none() || state.replies >= ENOUGH_REPLIES;
        elapsed >= self.shortest_sample && (enough || elapsed >= LONGEST_SAMPLE)
    }

    /// Steps the latency controller, and returns the gauges' sample if that is due as well.
    fn close_sample(&self, state: &mut State, now: Nanos) -> Option<Sample> {
        let mut sample = Sample {
            seconds: seconds(now - state.since),
            factor: self.last_factor(),
            ..std::mem::take(&mut state.sample)
        };
        if state.cohorts.is_empty() {
            sample.idle_seconds = seconds(now.saturating_sub(state.last_ended));
        }
        (state.since, state.replies) = (now, 0);
        state.ceiling.observe(&sample);
        if let (Some(target), Some((control, factor))) = (self.target, &mut state.latency) {
            count_in_flight(&state.cohorts, &mut sample, target, now);
            let to_mean = state.occupancy.mean_less_present(&sample, now);
            if !self.subject.0.kind.is_bucket() {
                // What is in flight at one moment depends on how long ago the window's lump came.
                sample.in_flight = (sample.in_flight + to_mean).max(0.0);
            }
            *factor = control.step(&sample, state.ceiling.get(), self.floor);
        }
        state.gauge_sample.seconds += sample.seconds;
        state.gauge_sample.admitted += sample.admitted;
        (!state.gauges.is_empty() && state.gauge_sample.seconds >= seconds(GAUGE_SAMPLE))
            .then(|| std::mem::take(&mut state.gauge_sample))
    }

    fn pressure(&self, gauge: &Gauge) -> Option<f64> {
        let reading = match &gauge.source {
            Source::Custom(read) => read(),
            #[cfg(feature = "system-load")]
            Source::Cpu => self.load.as_ref()?.cpu(),
            #[cfg(feature = "system-load")]
            Source::Memory => self.load.as_ref()?.memory(),
        };
        if !reading.is_finite() && !self.warned.swap(true, Relaxed) {
            tracing::warn!(
                rule = ?self.rule,
                "the {} figure cannot be read, so it does not lower this rule's quota",
                gauge.name()
            );
        }
        Some((reading / gauge.target).clamp(0.0, 1e6)).filter(|_| reading.is_finite())
    }
}

/// Adds the requests still with the service to `sample`.
///
/// Those that began long before the ones now finishing are stuck, not queued. Counting them would
/// hold the limit down for as long as a few handlers hang.
fn count_in_flight(cohorts: &VecDeque<Cohort>, sample: &mut Sample, target: Nanos, now: Nanos) {
    let horizon =
        sample.mean_latency().map_or(f64::MAX, |latency| 2.0 * latency.max(seconds(target)));
    for cohort in cohorts {
        let age = now.saturating_sub(cohort.last);
        if seconds(age) <= horizon {
            sample.in_flight += cohort.units as f64;
            sample.open_requests += cohort.requests;
            sample.late_requests += if age > target { cohort.requests } else { 0 };
        }
    }
}
