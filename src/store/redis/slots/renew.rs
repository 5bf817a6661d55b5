//! Keeps Redis's leases in step with what this node holds.
//!
//! A change goes out at once, on the caller's runtime. The background thread sends again whatever has not
//! been confirmed, and renews every lease. It goes by real time, as Redis does, whatever the layer's clock.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep};

use super::holdings::{Holding, LEASE, Wanted};
use crate::key::KeyHash;
use crate::store::redis::answer;
use crate::store::redis::backend::RedisBackend;
use crate::store::redis::rule::RedisRule;
use crate::store::redis::transport::{Fault, Spread};
use crate::store::redis::wire::{Item, Operation};
use crate::support::runtime;

const RETRY_INTERVAL: Duration = Duration::from_millis(100);
/// A lease outlasts two renewals that are missed.
const RENEWAL_INTERVAL: Duration = Duration::from_secs(LEASE.as_secs() / 3);
/// One key on each server is renewed this often, which shows whether the server has lost them all.
const SAMPLE_INTERVAL: Duration = Duration::from_secs(1);
/// The longest wait for a statement's answer, so that one silent server holds up no other's renewal.
const MAX_WAIT: Duration = Duration::from_secs(2);
/// Redis does nothing else during a call, so this bounds how long a renewal holds up decisions.
const KEYS_IN_A_JOB: usize = 1_000;
/// Where a job can have only one key, this many go together.
const JOBS_AT_ONCE: usize = 256;

/// One key of one cap.
type CapKey = (Arc<RedisRule>, KeyHash);

impl RedisBackend {
    pub(in crate::store::redis) fn release_slots(
        self: &Arc<Self>,
        remote: &Arc<RedisRule>,
        key: KeyHash,
        units: u32,
    ) {
        self.change_slots(remote, key, |holding| holding.release(units));
    }

    /// Redis has granted slots to a request that had gone, and may have done so after the last statement.
    pub(in crate::store::redis) fn disown_slots(
        self: &Arc<Self>,
        remote: &Arc<RedisRule>,
        key: KeyHash,
    ) {
        self.change_slots(remote, key, |holding| {
            holding.mark_sent();
            holding.mark_untold();
        });
    }

    /// Changes a holding, and tells Redis if that has a lease to put right.
    pub(super) fn change_slots(
        self: &Arc<Self>,
        remote: &Arc<RedisRule>,
        key: KeyHash,
        change: impl FnOnce(&mut Holding),
    ) {
        let may_be_in_redis = self.slots.update(remote, key, |holding| {
            change(holding);
            holding.may_be_in_redis()
        });
        self.tend_slots();

        if may_be_in_redis && self.servers.is_asked(key.hash_tag()) {
            let backend = self.clone();
            let keys = [(remote.clone(), key)];
            drop(runtime::detach(async move { backend.state(&keys).await.is_ok() }));
        }
    }

    /// Makes sure that a task is renewing what this node holds.
    pub(super) fn tend_slots(self: &Arc<Self>) {
        if self.slots.start_tending() {
            runtime::background().spawn(self.clone().keep_renewing());
        }
    }

    async fn keep_renewing(self: Arc<Self>) {
        let mut renewed = Instant::now();
        let mut sampled = renewed;
        while self.slots.keep_tending() {
            let is_forgotten = self.slots.is_forgotten();
            let interval = if is_forgotten { SAMPLE_INTERVAL } else { RENEWAL_INTERVAL };
            let mut least_age = RETRY_INTERVAL;
            if renewed.elapsed() >= interval {
                self.slots.mark_all_untold();
                renewed = Instant::now();
                sampled = renewed;
                least_age = Duration::ZERO;
            }

            let untold = self.by_server(Wanted::Untold(least_age));
            join_all(untold.iter().map(|keys| self.state_all(keys))).await;
            if sampled.elapsed() >= SAMPLE_INTERVAL {
                sampled = Instant::now();
                join_all(self.by_server(Wanted::Held).iter().map(|keys| self.sample(keys))).await;
            }
            sleep(RETRY_INTERVAL).await;
        }
    }

    /// The keys that are wanted, for each server that is being asked.
    fn by_server(&self, wanted: Wanted) -> Vec<Vec<CapKey>> {
        let mut servers = HashMap::<_, Vec<_>>::new();
        for (remote, key) in self.slots.list(wanted) {
            if self.servers.is_asked(key.hash_tag()) {
                servers
                    .entry(self.servers.holder_id(key.hash_tag()))
                    .or_default()
                    .push((remote, key));
            }
        }
        servers.into_values().collect()
    }

    /// A server that fails now may come back empty.
    async fn sample(&self, keys: &[CapKey]) {
        if self.state(&keys[..1]).await.is_err() {
            self.slots.note_forgotten();
        }
    }

    /// States one server's keys, until it fails.
    async fn state_all(&self, keys: &[CapKey]) {
        for keys in keys.chunks(KEYS_IN_A_JOB) {
            if self.servers.widest_job() == Spread::Tags {
                match self.state(keys).await {
                    Ok(()) => continue,
                    Err(Fault::Key(_) | Fault::KeysApart) => {}
                    Err(_) => return,
                }
            }

            for keys in keys.chunks(JOBS_AT_ONCE) {
                let results = join_all(keys.chunks(1).map(|key| self.state(key))).await;
                if results.iter().all(Result::is_err) {
                    return;
                }
            }
        }
    }

    /// Tells Redis what this node holds of these keys, in one job.
    async fn state(&self, keys: &[CapKey]) -> Result<(), Fault> {
        let item = |(remote, key): &CapKey| {
            let statement = self.slots.update(remote, *key, |holding| {
                // Telling Redis of nothing must not keep a key here for as long as that fails.
                if holding.held > 0 {
                    holding.mark_sent();
                }
                self.slots.statement(holding)
            });
            let item = Item::new(remote.names.of(*key), key.hash_tag(), remote.params);
            (statement.number, Item { statement: Some(statement), ..item })
        };
        let (numbers, items): (Vec<_>, Vec<_>) = keys.iter().map(item).unzip();

        let job = self.job(Operation::StateSlots, self.clock.now(), items, &[]);
        let reply = match self.servers.run(job, Instant::now() + MAX_WAIT).await {
            // A key of the wrong type will never take it.
            Err(Fault::Key(_)) if keys.len() == 1 => None,
            result => Some(result?),
        };

        let mut answers = reply.iter().flat_map(|reply| answer::answers(&reply.answers));
        for ((remote, key), number) in keys.iter().zip(numbers) {
            let answer = answers.next();
            self.slots.update(remote, *key, |holding| {
                holding.confirm(number);
                answer.iter().for_each(|answer| holding.note_total(answer.usage.used));
            });
            if answer.is_some_and(|answer| answer.is_forgotten) {
                self.slots.note_forgotten();
            }
        }
        Ok(())
    }
}
