//! The servers as one limiter sees them: which are failing, and when they are back.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::time::Instant;

use super::breaker::{BreakerState, Breakers};
use super::health::Health;
use super::job::{Fault, Job, JobKind, Reply, Sending, Spread};
use super::node::Node;
use super::pool::Pool;
use super::routing::Sharding;
use crate::support::runtime;

const PROBE_INTERVAL: Duration = Duration::from_millis(100);
/// Long enough for every node to notice that a server is back, and to write back to it.
const PROBES_BEFORE_CHARGING: u32 = 3;

/// Makes a harmless write to the keys at a given hash tag.
type Probe = Box<dyn Fn(u16) -> Job + Send + Sync>;

/// One limiter's view of a pool.
pub(in crate::store::redis) struct Servers {
    pool: Arc<Pool>,
    breakers: Breakers,
    health: Arc<Health>,
    probe: Probe,
    /// Whether other nodes have admissions to write back after an outage. A node that charged before
    /// those were in would spend the same allowance again.
    waits_for_peers: bool,
}

impl Servers {
    pub(in crate::store::redis) fn new(
        name: &str,
        pool: Arc<Pool>,
        probe: Probe,
        waits_for_peers: bool,
    ) -> Arc<Self> {
        let health = Arc::new(Health::new(name));
        Arc::new(Self { pool, breakers: Breakers::default(), health, probe, waits_for_peers })
    }

    /// How widely one job's keys can be spread. Until that is known, a job may try.
    pub(in crate::store::redis) fn widest_job(&self) -> Spread {
        let routing = self.pool.routing();
        if routing.sharding() == Sharding::Unknown { Spread::Tags } else { routing.widest_call() }
    }

    pub(in crate::store::redis) fn health(&self) -> &Health {
        &self.health
    }

    pub(in crate::store::redis) fn timeout(&self) -> Duration {
        self.pool.timeout()
    }

    /// The deadline for a decision that starts now.
    pub(in crate::store::redis) fn deadline(&self) -> Instant {
        Instant::now() + self.pool.timeout()
    }

    /// Whether the server for these keys is being asked at all.
    pub(in crate::store::redis) fn is_asked(&self, hash_tag: u16) -> bool {
        self.state(hash_tag) != BreakerState::Open
    }

    /// Alike for the keys that one server holds.
    pub(in crate::store::redis) fn holder_id(&self, hash_tag: u16) -> usize {
        Arc::as_ptr(&self.pool.holder(hash_tag)).addr()
    }

    /// Whether decisions on these keys are charged in Redis.
    pub(in crate::store::redis) fn is_charged(&self, hash_tag: u16) -> bool {
        self.state(hash_tag) == BreakerState::Closed
    }

    /// Whether the server for these keys is out, or looks about to be.
    pub(in crate::store::redis) fn is_failing(&self, hash_tag: u16) -> bool {
        let node = self.pool.holder(hash_tag);
        !self.is_asked(hash_tag)
            || self.breakers.has_just_failed(&node, self.pool.timeout())
            || node.is_silent()
    }

    fn state(&self, hash_tag: u16) -> BreakerState {
        self.breakers.state(&self.pool.holder(hash_tag), hash_tag)
    }

    pub(in crate::store::redis) async fn run(
        self: &Arc<Self>,
        job: Job,
        deadline: Instant,
    ) -> Result<Reply, Fault> {
        let started = Instant::now();
        let mut node = self.pool.holder(job.hash_tag);
        let state = self.breakers.state(&node, job.hash_tag);
        if state == BreakerState::Open {
            return Err(Fault::Resting);
        } else if started >= deadline {
            return Err(Fault::Busy);
        }

        let is_decision = job.kind == JobKind::Decision;
        let mut sending = Sending {
            read_only: is_decision && state == BreakerState::ReadOnly,
            ..Sending::default()
        };
        let job = Arc::new(job);

        loop {
            let result = self.pool.deliver(&mut node, &job, sending, deadline).await;
            match &result {
                Ok(_) => {
                    self.health.answered(started.elapsed());
                    if is_decision && self.breakers.answered(&node, job.hash_tag) {
                        self.health.recovered();
                    }
                }
                Err(fault) => self.failed(&node, &job, fault, started),
            }
            if !matches!(result, Err(Fault::CannotWrite(_))) || !is_decision || sending.read_only {
                return result;
            }
            sending.read_only = true;
        }
    }

    /// Queues a job now, and lets it finish on its own.
    pub(in crate::store::redis) fn run_detached(self: &Arc<Self>, mut job: Job) {
        job.kind = JobKind::Detached;
        let servers = self.clone();
        drop(runtime::detach(async move { servers.run(job, servers.deadline()).await.is_ok() }));
    }

    fn failed(self: &Arc<Self>, node: &Arc<Node>, job: &Job, fault: &Fault, started: Instant) {
        let error = match fault {
            Fault::Server(error) | Fault::CannotWrite(error) => error,
            Fault::Key(error) => return self.health.bad_key(&error.cause),
            Fault::KeysApart | Fault::Resting | Fault::Busy | Fault::Retry(_) => return,
        };
        let (has_tripped, is_to_report) = self.breakers.update(node, |breaker| {
            // Jobs that shared a call, or that waited out the same silence, failed as one.
            let is_new = match job.sent() {
                Some(sent) => !sent.call_has_failed.swap(true, Relaxed),
                None => !(fault.is_silence() && breaker.has_failed_since(started)),
            };
            if is_new {
                self.health.count_error();
            }
            let before = breaker.state;
            match fault {
                Fault::CannotWrite(_) => breaker.set(before.max(BreakerState::ReadOnly)),
                _ if is_new => breaker.count_failure(),
                _ => {}
            }
            let has_tripped =
                before == BreakerState::Closed && breaker.state != BreakerState::Closed;
            if has_tripped {
                breaker.slots = self.pool.slots_of(node);
            }
            let is_to_report = !breaker.is_reported
                && (breaker.state == BreakerState::Open || self.health.may_log());
            breaker.is_reported |= is_to_report;
            (has_tripped, is_to_report)
        });
        if is_to_report {
            self.health.failing(&error.cause);
        }

        if has_tripped {
            self.health.count_resting(1);
            let probing = probe_until_back(Arc::downgrade(self), node.clone(), job.hash_tag);
            let health = self.health.clone();
            runtime::background().spawn(async move {
                probing.await;
                health.count_resting(-1);
            });
        }
    }
}

/// Tries a write to the keys behind `node`'s breaker, wherever they now are, until it can be closed.
async fn probe_until_back(servers: Weak<Servers>, node: Arc<Node>, hash_tag: u16) {
    // This thread's connection may have lain idle since the last outage, and been dropped on the way.
    node.disconnect();
    let mut successes = 0;
    loop {
        tokio::time::sleep(PROBE_INTERVAL).await;
        let Some(servers) = servers.upgrade() else { return };
        let probe = Arc::new((servers.probe)(hash_tag));
        let mut holder = servers.pool.holder(hash_tag);
        let result =
            servers.pool.deliver(&mut holder, &probe, Sending::default(), servers.deadline()).await;
        successes = if result.is_ok() { successes + 1 } else { 0 };
        let state = match &result {
            Ok(_) if successes > PROBES_BEFORE_CHARGING || !servers.waits_for_peers => {
                BreakerState::Closed
            }
            Ok(_) | Err(Fault::CannotWrite(_)) => BreakerState::ReadOnly,
            Err(Fault::Busy) => continue,
            Err(_) => BreakerState::Open,
        };
        let is_to_report = servers.breakers.update(&node, |breaker| {
            breaker.set(state);
            let is_to_report = result.is_err() && !breaker.is_reported && servers.health.may_log();
            breaker.is_reported |= is_to_report;
            is_to_report
        });
        match result {
            Err(fault) if is_to_report => {
                servers.health.failing(&crate::StoreError::from(fault).cause)
            }
            _ if state == BreakerState::Closed => return,
            _ => {}
        }
    }
}
