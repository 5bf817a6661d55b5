//! Tells a server's silence from a delay of our own.
//!
//! The time since a call was made proves nothing: our thread may have been blocked, with the reply
//! waiting in the socket. So a connection measures in *attentive* time, which its own task advances
//! by a quick timer. A tick that comes late shows that we were not listening, and counts for little.
//!
//! The redis crate reads the socket in a task of its own, which can be stuck behind a burst of others
//! while ours runs. So during a quiet spell each tick also sends a marker task to the back of the
//! runtime's queue, and attentive time stands still until that has run.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::oneshot::{self, error::TryRecvError};
use tokio::time::Instant;

use crate::support::runtime;

const TICKS_IN_A_TIMEOUT: u32 = 8;
const TIMER_RESOLUTION: Duration = Duration::from_millis(1);
const LONGEST_TICK: Duration = Duration::from_millis(100);

/// What a watchdog has found, for the requests that wait. It passes from a connection to the next.
#[derive(Default)]
pub(super) struct Liveness(Mutex<Findings>);

/// What a watchdog has seen of its server.
#[derive(Default)]
struct Findings {
    last_silent: Option<Instant>,
    has_answered_since: bool,
    /// Without any wait behind calls of our own.
    round_trip: Duration,
}

impl Liveness {
    pub(super) fn is_silent(&self, timeout: Duration) -> bool {
        let findings = self.0.lock();
        let is_recent = |at: Instant| at.elapsed() < timeout.max(10 * TIMER_RESOLUTION);
        !findings.has_answered_since && findings.last_silent.is_some_and(is_recent)
    }

    pub(super) fn was_silent_since(&self, moment: Instant) -> bool {
        self.0.lock().last_silent.is_some_and(|at| at >= moment)
    }

    pub(super) fn round_trip(&self) -> Duration {
        self.0.lock().round_trip
    }
}

/// Times a server's silence on one connection.
pub(super) struct Watchdog {
    liveness: Arc<Liveness>,
    timeout: Duration,
    attentive_time: Duration,
    last_seen: Instant,
    /// In attentive time, when the server last answered or was asked after a rest.
    quiet_since: Duration,
    /// Closes when the marker task has run.
    marker: Option<oneshot::Receiver<()>>,
}

impl Watchdog {
    pub(super) fn new(liveness: Arc<Liveness>, timeout: Duration) -> Self {
        let zero = Duration::ZERO;
        Self {
            liveness,
            timeout,
            attentive_time: zero,
            last_seen: Instant::now(),
            quiet_since: zero,
            marker: None,
        }
    }

    pub(super) fn tick_length(&self) -> Duration {
        (self.timeout / TICKS_IN_A_TIMEOUT).clamp(TIMER_RESOLUTION, LONGEST_TICK)
    }

    /// Brings attentive time up to `now`, and returns it.
    pub(super) fn observe(&mut self, now: Instant) -> Duration {
        let tick = self.tick_length();
        if self.marker.as_mut().is_some_and(|it| it.try_recv() == Err(TryRecvError::Empty)) {
            return self.attentive_time;
        }
        self.marker = None;
        let elapsed = now.saturating_duration_since(self.last_seen);
        let is_on_time = elapsed <= tick * 3 / 2 + 2 * TIMER_RESOLUTION;
        self.attentive_time += if is_on_time { elapsed } else { tick / 2 };
        self.last_seen = now;
        self.attentive_time
    }

    /// A call is being made, and no other is waiting for its reply.
    pub(super) fn start_waiting(&mut self, now: Instant) {
        self.quiet_since = self.observe(now);
    }

    /// A reply came whose time says nothing about a call's.
    pub(super) fn heard(&mut self) {
        self.quiet_since = self.observe(Instant::now());
        self.liveness.0.lock().has_answered_since = true;
    }

    /// A reply came to a call made at the attentive time `asked`, perhaps behind many others.
    pub(super) fn answered(&mut self, asked: Duration, was_behind_many: bool) {
        self.quiet_since = self.observe(Instant::now());
        let latency = self.quiet_since - asked;
        let mut findings = self.liveness.0.lock();
        findings.has_answered_since = true;
        if !was_behind_many || latency < findings.round_trip {
            findings.round_trip = latency;
        }
    }

    /// To be called each tick while a reply is due. Returns how long the server has been quiet.
    pub(super) fn tick(&mut self) -> Duration {
        let now = Instant::now();
        let quiet = self.observe(now) - self.quiet_since;
        if self.marker.is_none() && quiet >= self.tick_length() / 2 {
            self.marker = Some(send_marker());
        }
        let mut findings = self.liveness.0.lock();
        if quiet >= (findings.round_trip * 3 / 2).clamp(self.timeout / 2, self.timeout) {
            findings.last_silent = Some(now);
            findings.has_answered_since = false;
        }
        quiet
    }

    pub(super) fn round_trip(&self) -> Duration {
        self.liveness.round_trip()
    }
}

/// A task that is spawned from another thread joins the queue that all of a runtime's workers share.
fn send_marker() -> oneshot::Receiver<()> {
    let (done, marker) = oneshot::channel();
    let ours = runtime::current();
    runtime::background().spawn(async move { _ = ours.spawn(async move { drop(done) }) });
    marker
}
