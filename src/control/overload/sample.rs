//! Latency, measured on samples of requests that began one after another.
//!
//! Grouping replies by when they came would mislead, since after any change the quick ones come first.
//! A sample is read as soon as its median is certain, so a few slow requests never hold it up.

use std::collections::VecDeque;

use crate::clock::{MILLISECOND, Nanos, seconds};

const CAPACITY: usize = 32;
const MAX_PENDING: usize = 32;
/// A sample takes no more once it has this many requests and this age, or is older still.
const FULL: usize = 16;
const FEW: (usize, Nanos) = (6, LONGEST_SPACING);
const OLD: Nanos = 3 * LONGEST_SPACING;
const LONGEST_SPACING: Nanos = 500 * MILLISECOND;
const FAILING_SHARE: f64 = 0.3;

/// A lane's samples that are still waiting for replies.
#[derive(Debug, Default)]
pub(super) struct Samples {
    /// Oldest first. Only the newest can be open.
    pending: VecDeque<Sample>,
    /// No sample starts before this, which bounds the work at high rates.
    next_start: Nanos,
    started: u64,
}

/// The latencies of some requests that began one after another.
#[derive(Debug)]
struct Sample {
    serial: u64,
    /// When its first and last requests began.
    first: Nanos,
    last: Nanos,
    is_open: bool,
    requests: usize,
    total_load: u64,
    /// The replies so far, in seconds and in order.
    latencies: [f32; CAPACITY],
    replies: usize,
    /// Requests that ended in a way that says nothing about load.
    ignored: usize,
    failures: usize,
    time_failing: f64,
}

/// Times are in seconds.
#[derive(Debug, Clone, Copy)]
pub(super) struct Reading {
    pub(super) began: Nanos,
    pub(super) requests: usize,
    /// The median.
    pub(super) latency: f64,
    pub(super) least_latency: f64,
    /// What even the quick ones took: all but an eighth took this long.
    pub(super) low_latency: f64,
    /// The mean number in flight as they began. Their latency answers to this, and not to the number
    /// in flight now.
    pub(super) load: f64,
    /// How long the failures took on average, if there were many.
    pub(super) failed_after: Option<f64>,
    /// Whether the samples just before it are still unanswered, so that it may be quick by chance.
    pub(super) is_outlier: bool,
}

/// A sample that is mostly unanswered, so that its latency is at least its age.
pub(super) struct Stall {
    /// In seconds.
    pub(super) age: f64,
    pub(super) load: f64,
    /// The share of it that is unanswered.
    pub(super) unanswered: f64,
}

impl Samples {
    /// Samples start at least `spacing` apart.
    pub(super) fn begin(&mut self, began: Nanos, load: u32, spacing: Nanos) {
        self.close_if_due(began);
        if !self.pending.back().is_some_and(|newest| newest.is_open) {
            if began < self.next_start {
                return;
            }
            self.next_start = began + spacing.min(LONGEST_SPACING);
            if self.pending.len() == MAX_PENDING {
                self.pending.pop_front();
            }
            self.started += 1;
            self.pending.push_back(Sample::new(self.started, began));
        }
        if let Some(newest) = self.pending.back_mut() {
            newest.last = began;
            newest.requests += 1;
            newest.total_load += u64::from(load);
        }
    }

    /// `latency` is `None` if the reply is to be ignored.
    pub(super) fn end(&mut self, began: Nanos, latency: Option<f64>, has_failed: bool) {
        let holds = |sample: &&mut Sample| (sample.first..=sample.last).contains(&began);
        let Some(sample) = self.pending.iter_mut().rev().find(holds) else { return };
        let Some(latency) = latency else {
            sample.ignored += 1;
            return;
        };
        let place = sample.latencies[..sample.replies].partition_point(|&it| it < latency as f32);
        sample.latencies.copy_within(place..sample.replies, place + 1);
        sample.latencies[place] = latency as f32;
        sample.replies += 1;
        if has_failed {
            sample.failures += 1;
            sample.time_failing += latency;
        }
    }

    /// Has the next request start a new sample. Returns a moment that parts it from the earlier ones.
    pub(super) fn restart(&mut self) -> Nanos {
        self.next_start = 0;
        self.pending.back_mut().map_or(0, |newest| {
            newest.is_open = false;
            newest.last
        })
    }

    /// Forgets those that began before `moment`.
    pub(super) fn write_off(&mut self, moment: Nanos) {
        self.pending.retain(|sample| sample.last >= moment);
    }

    pub(super) fn take_reading(&mut self, now: Nanos) -> Option<Reading> {
        self.close_if_due(now);
        self.pending.retain(|sample| sample.is_open || sample.requests > sample.ignored);
        let mut readings = self.pending.iter().enumerate();
        let (index, reading) = readings.find_map(|(index, it)| Some((index, it.read(now)?)))?;
        let serial = self.pending.remove(index)?.serial;
        let passed = self.pending.range(..index).filter(|older| older.serial + 4 >= serial).count();
        Some(Reading { is_outlier: passed >= 2, ..reading })
    }

    /// The samples that began after `moment` and have stalled.
    pub(super) fn stalls(&self, moment: Nanos, now: Nanos) -> impl Iterator<Item = Stall> {
        let closed =
            self.pending.iter().filter(move |sample| sample.first > moment && !sample.is_open);
        let stalls = closed.map(move |sample| Stall {
            age: seconds(now.saturating_sub(sample.last)),
            load: sample.load(),
            unanswered: 1.0 - (sample.replies + sample.ignored) as f64 / sample.requests as f64,
        });
        stalls.filter(|stall| stall.unanswered > 0.5)
    }

    fn close_if_due(&mut self, now: Nanos) {
        let Some(newest) = self.pending.back_mut().filter(|newest| newest.is_open) else { return };
        let age = now.saturating_sub(newest.first);
        let is_full =
            newest.requests == CAPACITY || newest.requests >= FULL && now >= self.next_start;
        newest.is_open = !(is_full || newest.requests >= FEW.0 && age >= FEW.1 || age >= OLD);
    }
}

impl Sample {
    fn new(serial: u64, began: Nanos) -> Self {
        Self {
            serial,
            first: began,
            last: began,
            is_open: true,
            requests: 0,
            total_load: 0,
            latencies: [0.0; CAPACITY],
            replies: 0,
            ignored: 0,
            failures: 0,
            time_failing: 0.0,
        }
    }

    fn load(&self) -> f64 {
        self.total_load as f64 / self.requests as f64
    }

    fn read(&self, now: Nanos) -> Option<Reading> {
        let requests = self.requests - self.ignored;
        let latency = f64::from(*self.latencies[..self.replies].get(requests / 2)?);
        let is_certain =
            self.replies == requests || seconds(now.saturating_sub(self.last)) >= latency;
        let is_failing = self.failures as f64 >= FAILING_SHARE * self.replies as f64;
        (!self.is_open && is_certain).then(|| Reading {
            began: self.first,
            requests,
            latency,
            least_latency: self.latencies[0].into(),
            low_latency: self.latencies[requests / 8].into(),
            is_outlier: false,
            load: self.load(),
            failed_after: is_failing.then(|| self.time_failing / self.failures as f64),
        })
    }
}
