//! The total rate that a rule's gauges allow, and the bucket that holds requests to it.

use super::fairness::Fairness;
use super::work::Work;
use crate::clock::{MILLISECOND, Nanos, seconds};
use crate::control::priority::{ByPriority, Priority};

const SAMPLE: Nanos = 500 * MILLISECOND;
const GAIN: f64 = 0.25;
/// Samples to look ahead by. A queue's depth follows the rate late, and would swing without.
const LEAD: f64 = 1.5;
/// The bucket holds this many seconds' worth.
const BURST: f64 = 0.25;
/// A light client may run up a debt of a burst and these few units more.
const CREDIT: f64 = 4.0;
/// With priorities, that burst counts for at most this many. A deep bucket would make each cut late.
const MIXED_BURST: f64 = 16.0;
/// Each priority stands this many credits above the next, so that fairness never crosses a level.
const LEVEL: f64 = 2.0;
/// A cut spares the levels above the lowest that has this share of what is admitted.
const WORTH_CUTTING: f64 = 0.05;

/// In units a second.
#[derive(Debug, Clone, Copy)]
pub(super) struct Range {
    pub(super) floor: f64,
    /// The quota's rate, which a keyed rule allows to each key.
    pub(super) quota: f64,
}

/// A rate that follows a rule's gauges.
#[derive(Debug, Clone)]
pub(super) struct AdaptiveRate {
    /// For each gauge, its last pressure and the rate that it allows.
    gauges: Vec<(Option<f64>, Option<f64>)>,
    /// The least of those rates.
    rate: Option<f64>,
    tokens: f64,
    refilled_at: Nanos,
    fairness: Fairness,
    /// Whether it has met priorities. The bucket then holds a level more, which low requests must leave.
    is_mixed: bool,
    sample_began: Nanos,
    /// Units in this sample.
    admitted: ByPriority<f64>,
    shed: f64,
}

/// What passed between two readings of the gauges, in units a second.
pub(super) struct Traffic {
    seconds: f64,
    admitted: f64,
    offered: f64,
    /// What higher priorities take, if a cut can be made from a lower.
    spared: f64,
}

impl AdaptiveRate {
    /// It carries on from the rate that `previous` had come down to.
    pub(super) fn new(gauges: usize, previous: Option<&Self>, now: Nanos) -> Self {
        match previous {
            Some(old) if old.gauges.len() == gauges => old.clone(),
            _ => {
                let rate = previous.and_then(|old| old.rate);
                Self {
                    gauges: vec![(None, rate); gauges],
                    rate,
                    tokens: 0.0,
                    refilled_at: now,
                    fairness: Fairness::default(),
                    is_mixed: false,
                    sample_began: now,
                    admitted: ByPriority::default(),
                    shed: 0.0,
                }
            }
        }
    }

    pub(super) fn rate(&self) -> Option<f64> {
        self.rate
    }

    /// A cost above the burst passes on a full bucket, and leaves a debt.
    pub(super) fn admits(&mut self, work: Work, now: Nanos) -> bool {
        self.is_mixed |= work.priority != Priority::Normal;
        let Some(burst) = self.refill(now) else { return true };
        // Light clients may run up a debt, so heavy ones are refused first.
        let credit = self.credit(burst);
        let debt = self.fairness.lightness(work) * credit
            + match work.priority {
                Priority::Low => -LEVEL * credit,
                Priority::Normal => 0.0,
                Priority::Critical => LEVEL * credit + burst,
            };
        let admits = self.tokens + debt >= f64::from(work.cost).min(burst);
        if !admits {
            self.shed += f64::from(work.cost);
        }
        admits
    }

    /// Sets a request's units aside, or with a negative number gives them back.
    pub(super) fn take(&mut self, units: f64) {
        if self.rate.is_some() {
            self.tokens -= units;
        }
    }

    pub(super) fn begin(&mut self, work: Work, now: Nanos) {
        self.fairness.record(work, now);
        self.admitted[work.priority] += f64::from(work.cost);
        self.take(work.cost.into());
    }

    /// Ends the sample if it is due. The caller then reads the gauges, and calls [`steer`](Self::steer).
    pub(super) fn end_sample(&mut self, now: Nanos) -> Option<Traffic> {
        let elapsed = now.saturating_sub(self.sample_began);
        if elapsed < SAMPLE {
            return None;
        }
        let seconds = seconds(elapsed);
        let by_level = std::mem::take(&mut self.admitted);
        let admitted = by_level.total(Priority::ALL) / seconds;
        let offered = admitted + std::mem::take(&mut self.shed) / seconds;
        let is_worth_cutting = |&level: &_| by_level[level] / seconds > WORTH_CUTTING * admitted;
        let above =
            Priority::ALL.into_iter().find(is_worth_cutting).into_iter().flat_map(Priority::above);
        let spared = by_level.total(above) / seconds;
        self.sample_began = now;
        Some(Traffic { seconds, admitted, offered, spared })
    }

    /// A pressure is a gauge's reading divided by its target. One that is unreadable limits nothing.
    pub(super) fn steer(
        &mut self,
        pressures: &[Option<f64>],
        traffic: &Traffic,
        range: Range,
        now: Nanos,
    ) {
        let was_limited = self.refill(now).is_some();
        for ((last, rate), &pressure) in self.gauges.iter_mut().zip(pressures) {
            let last = std::mem::replace(last, pressure);
            *rate =
                pressure.and_then(|now| next_rate(*rate, last.unwrap_or(now), now, traffic, range));
        }
        self.rate = self.gauges.iter().filter_map(|gauge| gauge.1).min_by(f64::total_cmp);
        if !was_limited {
            (self.tokens, self.refilled_at) = (f64::MAX, now);
        }
        self.refill(now);
    }

    fn credit(&self, burst: f64) -> f64 {
        CREDIT + if self.is_mixed { burst.min(MIXED_BURST) } else { burst }
    }

    /// Returns the burst, if there is a rate.
    fn refill(&mut self, now: Nanos) -> Option<f64> {
        let rate = self.rate?;
        let burst = (rate * BURST).max(1.0);
        let most = if self.is_mixed { burst + LEVEL * self.credit(burst) } else { burst };
        self.tokens =
            (self.tokens + rate * seconds(now.saturating_sub(self.refilled_at))).min(most);
        self.refilled_at = self.refilled_at.max(now);
        Some(burst)
    }
}

fn next_rate(
    rate: Option<f64>,
    last: f64,
    pressure: f64,
    traffic: &Traffic,
    range: Range,
) -> Option<f64> {
    let ahead = pressure + LEAD * (pressure - last);
    let change = (1.0 + GAIN * (1.0 - ahead)).clamp(0.5, 1.0 + GAIN);
    if pressure > 1.0 && change < 1.0 {
        // The first cut starts from the rate in use, however far above it the quota is.
        let in_use = Some(traffic.admitted).filter(|&admitted| admitted > 0.0);
        let from = rate.into_iter().chain(in_use).min_by(f64::total_cmp).unwrap_or(range.quota);
        return Some((from * change).max(traffic.spared.min(from)).max(range.floor));
    }
    // A long gap between requests counts as the samples that it spans.
    let samples = if change > 1.0 { traffic.seconds.clamp(1.0, 64.0) } else { 1.0 };
    let rate = (rate? * change.powf(samples)).max(range.floor);
    (rate < range.quota.max(2.0 * traffic.offered)).then_some(rate)
}
