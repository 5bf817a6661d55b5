//! The outage policy, and what [`Outage::Local`] does before an outage and after it.
//!
//! - Before: each of Redis's answers is copied into the rule's table in memory, as this node's share.
//! - During: that table decides, and each admission goes into the journal.
//! - After: the journal is written back, by a task and by each request on one of its keys.

use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::future::join_all;
use smallvec::SmallVec;

use super::backend::RedisBackend;
use super::journal::Recorded;
use super::rule::RedisRule;
use super::settings::Outage;
use super::transport::Fault;
use super::wire::{Action, Answer, WriteBack};
use crate::algorithm::{Params, Refund, Scale, Snapshot, Verdict};
use crate::clock::{MICROSECOND, Nanos, SECOND};
use crate::key_hash::KeyHash;
use crate::runtime;
use crate::store::batch::{Batch, Charge, Mode, Source};
use crate::store::memory::Overwrite;
use crate::store::rule::StoreRules;

/// Nobody knows when Redis can be asked again.
const REFUSED: Verdict = Verdict::Refuse { wait: SECOND };
const WRITE_BACK_INTERVAL: Duration = Duration::from_millis(100);
const WRITE_BACKS_AT_ONCE: usize = 256;

/// Whether a charge has been left without the verdict that it needs.
fn is_undecided(charge: &Charge) -> bool {
    charge.awaits(Source::Redis) && charge.cost > 0
}

impl RedisBackend {
    /// Refuses a batch that this node could not ask about in time. A shadow rule refuses nobody.
    pub(super) fn refuse_overflow(&self, batch: &mut Batch) {
        if batch.charges.iter().any(|charge| is_undecided(charge) && charge.binds) {
            self.servers.health().overflowed();
        }
        for charge in batch.charges.iter_mut().filter(|charge| is_undecided(charge)) {
            charge.source = Source::OutagePolicy;
            charge.verdict = Some(if charge.binds { REFUSED } else { Verdict::NOW });
        }
    }

    /// Decides the charges that Redis left open.
    pub(super) fn apply_outage_policy(self: &Arc<Self>, rules: &dyn StoreRules, batch: &mut Batch) {
        if !batch.charges.iter().any(is_undecided) {
            return;
        }
        self.servers.health().fell_back();
        self.catch_up(batch);
        let verdict = match self.outage {
            Outage::Local => return self.decide_by_share(rules, batch),
            Outage::Allow => Verdict::NOW,
            Outage::Refuse => REFUSED,
        };
        for charge in batch.charges.iter_mut().filter(|charge| is_undecided(charge)) {
            charge.source = Source::OutagePolicy;
            charge.verdict = Some(verdict);
        }
    }

    /// Keeps the unconditional charges that Redis left open for it to take later, under any policy.
    /// One that is lost, as a refund always is, gets the outage policy as its source.
    pub(super) fn defer_forced(self: &Arc<Self>, rules: &dyn StoreRules, batch: &mut Batch) {
        if batch.charges.iter().any(is_undecided) {
            self.catch_up(batch);
            self.decide_by_share(rules, batch);
        }
        for charge in batch.charges.iter_mut().filter(|charge| charge.source == Source::Share) {
            if charge.mode == Mode::Refund {
                charge.source = Source::OutagePolicy;
            } else if self.outage != Outage::Local {
                charge.verdict = Some(Verdict::NOW);
            }
        }
    }

    fn decide_by_share(self: &Arc<Self>, rules: &dyn StoreRules, batch: &mut Batch) {
        let mut shared_keys = SmallVec::<[_; 4]>::new();
        for charge in batch.charges.iter_mut().filter(|charge| is_undecided(charge)) {
            shared_keys.push((charge.position(), charge.key));
            let params = *charge.configured(&rules.store_rule(charge.rule()).params);
            charge.set_params(params, charge.scale().divided_by(self.replicas));
            charge.fit_estimate(&params);
            charge.key = self.local_key(charge.key);
            charge.source = Source::Memory;
        }
        self.memory.decide(rules, batch);

        for charge in &mut batch.charges {
            let Some(&(_, key)) = shared_keys.iter().find(|(at, _)| *at == charge.position())
            else {
                continue;
            };
            charge.key = key;
            charge.source = Source::Share;
            let rule = rules.store_rule(charge.rule());
            if let (Some(remote), Some(receipt)) =
                (&rule.remote, charge.receipt(&rule.params, batch.question.now))
            {
                match self.journal.record(remote, key, receipt.refund) {
                    Recorded::First => {
                        _ = runtime::background().spawn(write_back_all(Arc::downgrade(self)))
                    }
                    Recorded::Further => {}
                    Recorded::NoRoom => {
                        self.servers.health().journal_is_full();
                        if charge.mode.is_forced() {
                            (charge.source, charge.mark) = (Source::OutagePolicy, None);
                        }
                    }
                }
            }
        }
    }

    /// Undoes a charge to this node's share. Returns the refund that Redis is owed, if it was told.
    pub(super) fn refund_share(
        &self,
        remote: &RedisRule,
        key: KeyHash,
        refund: Refund,
        now: Nanos,
    ) -> Option<Refund> {
        remote.table.refund(self.local_key(key), refund, now);
        let in_redis = Refund { scale: Scale::WHOLE, mark: refund.mark / MICROSECOND, ..refund };
        (!self.journal.refund(remote.key(key), refund)).then_some(in_redis)
    }

    /// Keeps this node's share of what Redis says is left of a key. `asked` is the params and the
    /// scale that the answer is in.
    pub(super) fn remember(
        &self,
        remote: &RedisRule,
        key: KeyHash,
        asked: (&Params, Scale),
        answer: &Answer,
        mut overwrite: Overwrite,
        now: Nanos,
    ) {
        let (params, scale) = asked;
        if self.outage != Outage::Local {
            return;
        }
        if self.journal.holds(remote.key(key)) {
            overwrite = Overwrite::IfFuller;
        }
        let snapshot = Snapshot { usage: answer.usage, lifetime: answer.lifetime, scale, now };
        let state = snapshot.share(params, self.replicas);
        self.memory.restore(&remote.table, self.local_key(key), state, overwrite, now);
    }

    /// True unless the server is in no state to take more.
    async fn write_back(&self, pending: WriteBack) -> bool {
        let (key, last_number) = (pending.key, pending.last_number);
        let job = self.job(Action::DryRun, key.1.hash_tag(), self.clock.now(), [], vec![pending]);
        let result = self.servers.run(job, self.servers.deadline()).await;
        // A key of the wrong type will never take it.
        let is_settled = matches!(result, Ok(_) | Err(Fault::Key(_)));
        if is_settled {
            self.journal.confirm(key, last_number);
        }
        is_settled
    }
}

/// Runs until the journal is empty. Other nodes decide on these keys too, so they cannot wait for
/// this node's next request.
async fn write_back_all(backend: Weak<RedisBackend>) {
    loop {
        tokio::time::sleep(WRITE_BACK_INTERVAL).await;
        let Some(backend) = backend.upgrade() else { return };
        let is_asked = |key: KeyHash| backend.servers.is_asked(key.hash_tag());
        for _ in 0..backend.journal.len().div_ceil(WRITE_BACKS_AT_ONCE) {
            let now = backend.clock.now();
            let Some(pending) = backend.journal.next_turns(WRITE_BACKS_AT_ONCE, now, is_asked)
            else {
                return;
            };
            let results = join_all(pending.into_iter().map(|it| backend.write_back(it))).await;
            if !results.is_empty() && !results.contains(&true) {
                break;
            }
            tokio::task::yield_now().await;
        }
    }
}
