//! Gets the journal to Redis.
//!
//! A write goes with this node's next job on its key, so the node never decides without it. It is also
//! sent by itself, because other nodes decide on that key too: at once on the caller's runtime if it is
//! urgent, and from the background thread for as long as it is unconfirmed.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep};

use super::answer;
use super::backend::RedisBackend;
use super::journal::{Deed, Due, Recorder, SentWrites, Urgency, Write};
use super::over_limit::RuleKey;
use super::rule::RedisRule;
use super::transport::{Fault, JobKind, Reply};
use super::wire::{Item, Operation, WriteBack};
use crate::clock::Nanos;
use crate::error::{StoreError, StoreErrorKind};
use crate::key::KeyHash;
use crate::support::runtime;

const INTERVAL: Duration = Duration::from_millis(100);
const KEYS_AT_ONCE: usize = 256;
/// A flush, and the writing back of a layer that has been dropped, give up after this long with no progress.
const PATIENCE: Duration = Duration::from_secs(3);
const FLUSH_INTERVAL: Duration = Duration::from_millis(20);

impl RedisBackend {
    /// Lets `write` add to a key's page of the journal, and sees that it is sent. No write of the key's
    /// has a higher number than the one returned.
    pub(super) fn record(
        self: &Arc<Self>,
        remote: &Arc<RedisRule>,
        key: KeyHash,
        urgency: Urgency,
        now: Nanos,
        write: impl FnOnce(&mut Recorder),
    ) -> u64 {
        let is_out = !self.servers.is_charged(key.hash_tag());
        let urgency = if is_out { Urgency::AfterOutage } else { urgency };
        let recorded = self.journal.record(remote, key, urgency, now, write);
        if recorded.is_first {
            runtime::background().spawn(self.clone().keep_writing());
        }

        if urgency == Urgency::Now {
            self.send_now(remote.key(key), recorded.number);
        }
        if !recorded.turned_away.is_empty() {
            let attempt = self.clone().try_once(remote.clone(), key, recorded.turned_away, now);
            let backend = self.clone();
            drop(runtime::detach(async move {
                if urgency == Urgency::AfterOutage || attempt.await.is_err() {
                    backend.servers.health().lost_a_write();
                }
            }));
        }
        recorded.number
    }

    /// Sends any writes that were gathering for a key.
    pub(super) fn hurry(self: &Arc<Self>, remote: &RedisRule, key: KeyHash) {
        if !self.journal.is_empty() {
            self.send_now(remote.key(key), self.journal.last_number());
        }
    }

    fn send_now(self: &Arc<Self>, key: RuleKey, number: u64) {
        let backend = self.clone();
        drop(runtime::detach(async move {
            while let Some(writes) = backend.journal.take_turn(key, number, backend.clock.now()) {
                backend.send(writes).await;
            }
        }));
    }

    /// Waits, within the timeout, until each key's writes up to its number are confirmed or delayed.
    pub(super) async fn await_writes(&self, numbers: &[(RuleKey, u64)]) {
        let deadline = self.servers.deadline();
        for &(key, number) in numbers {
            loop {
                let mut progress = pin!(self.progress.notified());
                progress.as_mut().enable();
                if !self.journal.is_awaited(key, number) {
                    break;
                }
                if runtime::timeout_at(deadline, progress).await.is_none() {
                    return;
                }
            }
        }
    }

    /// Sends writes that the journal has no room for.
    pub(super) async fn try_once(
        self: Arc<Self>,
        remote: Arc<RedisRule>,
        key: KeyHash,
        deeds: Vec<Deed>,
        now: Nanos,
    ) -> Result<(), StoreError> {
        let writes = deeds
            .into_iter()
            .map(|deed| Write { number: 0, at: now, grown_at: now, deed })
            .collect();
        let writes = WriteBack { remote, key, node: 0, writes, is_delayed: false, now };
        Ok(self.deliver(writes).await?)
    }

    /// True unless the server is in no state to take more.
    async fn send(&self, writes: WriteBack) -> bool {
        let sent = writes.sent();
        let result = self.deliver(writes).await;
        // A key of the wrong type will never take them.
        let is_hopeless =
            matches!(&result, Err(Fault::Key(error)) if error.kind() != StoreErrorKind::Denied);
        if is_hopeless {
            self.journal.confirm(&sent, std::iter::empty(), 0);
            self.journal.mark_fresh(sent.key);
        }

        let has_failed = result.is_err() && !is_hopeless;
        self.journal.end_sending(sent.key, has_failed);
        self.progress.notify_waiters();
        !has_failed
    }

    /// Makes the writes, and refreshes the node's copy of their key.
    pub(super) async fn deliver(&self, writes: WriteBack) -> Result<(), Fault> {
        let WriteBack { ref remote, key, now, .. } = writes;
        let params = self.known_params(remote, key);
        let withheld = remote.withheld(&params, now);
        let read = Item {
            withheld,
            is_as_found: true,
            ..Item::new(remote.names.of(key), key.hash_tag(), params)
        };

        let write_backs = std::slice::from_ref(&writes);
        let mut job = self.job(Operation::DryRun, now, [read], write_backs);
        job.kind = JobKind::Background;
        let reply = self.servers.run(job, self.servers.deadline()).await?;
        self.confirm(write_backs, &reply);

        // Until other nodes have written back too, Redis's count is too low to go by.
        if let Some(answer) = answer::answers(&reply.answers).next()
            && self.servers.is_charged(key.hash_tag())
        {
            self.take_in_reading(remote, key, &params, answer);
        }
        Ok(())
    }

    /// Takes Redis's word that a job's `write_backs` have been made.
    pub(super) fn confirm(&self, write_backs: &[WriteBack], reply: &Reply) {
        if write_backs.is_empty() || reply.is_read_only {
            return;
        }
        let sent: Vec<SentWrites> = write_backs.iter().map(WriteBack::sent).collect();
        let mut marks =
            answer::marks(&reply.answers, sent.iter().map(|it| it.landings.len()).sum());
        for (sent, WriteBack { remote, key, .. }) in sent.iter().zip(write_backs) {
            // The script makes a job's late writes one step before the rest.
            self.journal.confirm(sent, marks.by_ref(), reply.stamp - 1);
            remote.forget_refusals(&self.over_limit, *key);
        }
        self.progress.notify_waiters();
    }

    /// Gives every key its turn. With `is_forced`, writes that are gathering or on their way are sent too.
    async fn round(&self, is_forced: bool) {
        let is_due = |key: KeyHash, due: Due| match due.has_writes {
            true => (due.is_time || is_forced) && self.servers.is_asked(key.hash_tag()),
            false => due.is_time && self.servers.is_charged(key.hash_tag()),
        };
        for _ in 0..self.journal.len().div_ceil(KEYS_AT_ONCE) {
            let due = self.journal.next_turns(KEYS_AT_ONCE, self.clock.now(), is_due);
            let results = join_all(due.into_iter().map(|writes| self.send(writes))).await;
            if !results.is_empty() && !results.contains(&true) {
                break;
            }
            tokio::task::yield_now().await;
        }
    }

    /// Runs until the journal is empty.
    async fn keep_writing(self: Arc<Self>) {
        let mut progress = Progress::new();
        loop {
            sleep(INTERVAL).await;
            self.round(false).await;
            let is_dropped = Arc::strong_count(&self) == 1;
            if self.journal.finish() || is_dropped && progress.has_stalled(self.journal.len()) {
                return;
            }
        }
    }

    /// It runs on the background thread, so it needs no runtime and is bounded in real time.
    pub(in crate::store) async fn flush(self: &Arc<Self>) -> Result<(), StoreError> {
        let backend = self.clone();
        let flush = async move {
            // An abandoned call's answer is refunded as it comes.
            let mut calls = backend.abandoned.outstanding();
            until_done(|| calls.left(), std::future::pending()).await?;

            let now = backend.clock.now();
            backend.leases.empty_all(now).into_iter().for_each(|it| backend.return_tokens(it, now));
            let number = backend.journal.last_number();
            let statement = backend.slots.last_number();
            let left =
                || backend.journal.unconfirmed(number) + backend.slots.unconfirmed(statement);
            let rounds = async {
                loop {
                    backend.round(true).await;
                    sleep(FLUSH_INTERVAL).await;
                }
            };
            until_done(left, rounds).await
        };
        let stopped =
            |_| Err(StoreErrorKind::Unavailable.error("the background thread has stopped"));
        runtime::background().spawn(flush).await.unwrap_or_else(stopped)
    }
}

/// Lets `work` run until nothing is `left`, or that has stopped getting less.
async fn until_done(
    mut left: impl FnMut() -> usize,
    work: impl Future<Output = Infallible>,
) -> Result<(), StoreError> {
    let mut work = pin!(work);
    let mut progress = Progress::new();
    loop {
        let left = left();
        if left == 0 {
            return Ok(());
        }
        if progress.has_stalled(left) {
            let cause = "it has not taken this node's late writes or releases";
            return Err(StoreErrorKind::Timeout.error(cause));
        }
        // Counting a long journal takes time.
        let interval = if left > KEYS_AT_ONCE { INTERVAL } else { Duration::from_millis(1) };
        _ = tokio::time::timeout(interval, &mut work).await;
    }
}

/// Tells when some work has stopped getting smaller.
struct Progress {
    least: usize,
    since: Instant,
}

impl Progress {
    fn new() -> Self {
        Self { least: usize::MAX, since: Instant::now() }
    }

    fn has_stalled(&mut self, left: usize) -> bool {
        if left < self.least {
            *self = Self { least: left, since: Instant::now() };
        }
        self.since.elapsed() >= PATIENCE
    }
}
