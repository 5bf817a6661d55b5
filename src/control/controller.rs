//! The control laws: pure functions from samples to a factor on the quota.
//!
//! They work in units a second and only then turn that into a factor. So the first cut goes straight
//! to what the service was seen to manage, however far above it the quota is.

/// What happened under one rule over a stretch of time. Amounts are in units of cost.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Sample {
    pub(super) seconds: f64,
    /// The factor that was in force.
    pub(super) factor: f64,
    pub(super) admitted: f64,
    pub(super) refused: f64,
    /// Successes, and failures that took longer than the target.
    pub(super) timed: f64,
    /// The sum of their latencies in seconds, each weighted by its cost.
    pub(super) total_latency: f64,
    /// Quick failures, which say nothing about capacity.
    pub(super) untimed: f64,
    /// Still with the service at the end, leaving out any that it has plainly passed over.
    pub(super) in_flight: f64,
    /// The same in requests, not units.
    pub(super) open_requests: u64,
    /// For how long, up to the end, the service had nothing to do.
    pub(super) idle_seconds: f64,
    /// How many requests, not units, were slower than the target or are already.
    pub(super) late_requests: u64,
}

impl Sample {
    pub(super) fn mean_latency(&self) -> Option<f64> {
        (self.timed > 0.0).then(|| self.total_latency / self.timed)
    }
}

/// The units a second that a factor of 1 stands for.
///
/// For one count on one node that is the quota's rate. A keyed rule admits a multiple of it, and a
/// node that shares the count gets a part, so it is measured whenever the rule is what limits.
#[derive(Debug, Clone)]
pub(super) struct Ceiling {
    rate: f64,
    keyed: bool,
    estimate: f64,
    /// Decaying sums of the units admitted, and of factor × seconds, while the rule was limiting.
    admitted: f64,
    allowed: f64,
    was_limiting: bool,
}

impl Ceiling {
    pub(super) fn new(rate: f64, keyed: bool) -> Self {
        Self { rate, keyed, estimate: rate, admitted: 0.0, allowed: 0.0, was_limiting: false }
    }

    pub(super) fn get(&self) -> f64 {
        self.estimate
    }

    pub(super) fn observe(&mut self, sample: &Sample) {
        let allowed = sample.factor * sample.seconds;
        let limiting = sample.refused > 0.0 && sample.factor < 1.0;
        if limiting && self.was_limiting {
            self.admitted = 0.9 * self.admitted + sample.admitted;
            self.allowed = 0.9 * self.allowed + allowed;
            // Too few units to measure by leave the estimate as it is.
            if self.admitted >= 20.0 {
                let most = if self.keyed { f64::MAX } else { self.rate };
                self.estimate = (self.admitted / self.allowed).clamp(self.rate / 64.0, most);
            }
        } else if sample.factor >= 1.0 {
            *self = Self::new(self.rate, self.keyed);
        }
        if self.keyed && !limiting {
            self.estimate = self.estimate.max(sample.admitted / allowed);
        }
        self.was_limiting = limiting;
    }
}

/// Holds latency at a target, by Little's law.
///
/// Work in flight divided by throughput is the time that a newcomer will take. It shows a backlog
/// as it forms, where finished requests show it only afterwards. The limit is the throughput, less
/// enough to drain any excess or plus enough to fill any room.
#[derive(Debug, Clone)]
pub(super) struct LatencyControl {
    target: f64,
    factor: f64,
    throughput: f64,
    /// Late requests in the present run of bad samples.
    evidence: u64,
    /// Samples in a row that ended with far more in flight than the target has room for.
    backed_up: u32,
    /// Samples in a row with room to spare.
    calm: u32,
}

impl LatencyControl {
    /// Fewer late requests than this are stragglers, and no reason to start limiting.
    const ENOUGH_EVIDENCE: u64 = 8;
    const DEEPEST_CUT: f64 = 0.1;
    const FASTEST_GROWTH: f64 = 0.3;
    /// In seconds, while idle.
    const DOUBLING_TIME: f64 = 2.0;

    pub(super) fn new(target: f64, factor: f64) -> Self {
        Self { target, factor, throughput: 0.0, evidence: 0, backed_up: 0, calm: 0 }
    }

    pub(super) fn step(&mut self, sample: &Sample, ceiling: f64, floor: f64) -> f64 {
        let mut factor = self.next_factor(sample, ceiling);
        if sample.idle_seconds > Self::DOUBLING_TIME || sample.idle_seconds >= sample.seconds {
            // An idle service is not overloaded.
            let doublings = sample.idle_seconds.min(sample.seconds) / Self::DOUBLING_TIME;
            factor = factor.max(self.factor * doublings.min(16.0).exp2());
        }
        self.factor = factor.clamp(floor, 1.0);
        self.factor
    }

    fn next_factor(&mut self, sample: &Sample, ceiling: f64) -> f64 {
        let seen = sample.timed / sample.seconds;
        let Some(latency) = sample.mean_latency() else {
            return self.without_replies(sample);
        };
        // The service manages at least what was seen, and exactly that when it has a backlog.
        self.throughput = match seen > self.throughput || self.calm > 0 {
            true => 0.25 * self.throughput + 0.75 * seen,
            false => 0.5 * self.throughput + 0.5 * seen,
        };
        let expected = sample.in_flight / self.throughput;
        let settling_time = 2.0 * self.target.max(sample.seconds);
        let adjustment = 1.0 + (self.target - expected) / settling_time;
        let rate = self.throughput + sample.untimed / sample.seconds;
        let wanted = rate * adjustment.max(Self::DEEPEST_CUT) / ceiling;

        // Under a long target, waiting for late replies would let a long backlog form. One such
        // sample can be a burst that has only just arrived, but not two.
        let backed_up =
            expected > 1.5 * self.target && sample.open_requests >= Self::ENOUGH_EVIDENCE;
        self.backed_up = if backed_up { self.backed_up.saturating_add(1) } else { 0 };
        if self.backed_up >= 2 {
            self.calm = 0;
            return wanted;
        }
        if latency > self.target {
            self.calm = 0;
            return match self.is_convinced(sample) {
                true => wanted,
                false => self.factor,
            };
        }
        self.evidence = 0;
        if expected > self.target && self.factor < 1.0 && sample.refused > 0.0 {
            self.calm = 0;
            return wanted;
        }
        let room = 1.0 - latency / self.target;
        self.calm = self.calm.saturating_add(1);
        let growth = (0.05 * f64::from(self.calm) * room).min(Self::FASTEST_GROWTH);
        wanted.max(self.factor * (1.0 + growth))
    }

    fn without_replies(&mut self, sample: &Sample) -> f64 {
        if sample.late_requests == 0 {
            return self.factor;
        }
        self.calm = 0;
        self.throughput *= 0.5;
        self.factor * if self.is_convinced(sample) { 0.25 } else { 1.0 }
    }

    fn is_convinced(&mut self, sample: &Sample) -> bool {
        self.evidence = self.evidence.saturating_add(sample.late_requests);
        self.factor < 1.0 || self.evidence >= Self::ENOUGH_EVIDENCE
    }
}

/// Holds a gauge, such as CPU use or a queue's depth, at its target.
#[derive(Debug, Clone)]
pub(super) struct GaugeControl {
    factor: f64,
    last_pressure: Option<f64>,
}

impl GaugeControl {
    const GAIN: f64 = 0.25;
    /// Samples to look ahead by. A queue's depth follows the limit late, and would swing without.
    const LEAD: f64 = 1.5;

    pub(super) fn new(factor: f64) -> Self {
        Self { factor, last_pressure: None }
    }

    /// `pressure` is the reading divided by its target. An unreadable gauge limits nothing.
    pub(super) fn step(
        &mut self,
        pressure: Option<f64>,
        sample: &Sample,
        ceiling: f64,
        floor: f64,
    ) -> f64 {
        let last = std::mem::replace(&mut self.last_pressure, pressure);
        let Some(pressure) = pressure else {
            self.factor = 1.0;
            return self.factor;
        };
        let ahead = pressure + Self::LEAD * (pressure - last.unwrap_or(pressure));
        let change = (1.0 + Self::GAIN * (1.0 - ahead)).clamp(0.5, 1.0 + Self::GAIN);
        if pressure > 1.0 && change < 1.0 {
            let in_use = sample.admitted / sample.seconds / ceiling;
            // A window that happens to be shut says nothing about how much gets through.
            let in_use = if in_use > 0.0 { in_use } else { self.factor };
            self.factor = self.factor.min(in_use) * change;
        } else if self.factor < 1.0 {
            // A long gap between requests counts as the samples that it spans.
            let samples = if change > 1.0 { sample.seconds.clamp(1.0, 64.0) } else { 1.0 };
            self.factor *= change.powf(samples);
        }
        self.factor = self.factor.clamp(floor, 1.0);
        self.factor
    }
}
