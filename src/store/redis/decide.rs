//! One decision over rules that live in leases, in this node's memory and in Redis.

use std::collections::VecDeque;
use std::num::NonZero;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use smallvec::{SmallVec, smallvec};
use tokio::time::Instant;

use super::backend::RedisBackend;
use super::leases::{Refill, Unspent};
use super::over_limit::Shortage;
use super::settings::Outage;
use super::transport::{Fault, Undo};
use super::wire::{self, Action, Answer, Item};
use crate::algorithm::Verdict;
use crate::clock::{Nanos, SECOND};
use crate::runtime;
use crate::store::batch::{Batch, Charge, PendingBatch, Question, Source};
use crate::store::rule::{StoreRule, StoreRules};

/// Beyond this many decisions waiting for Redis, the outage policy answers at once.
const MAX_WAITING: usize = 10_000;
const RETRY_AFTER_OUTAGE: Nanos = SECOND;

/// Indices into a batch, of charges that one script call can decide.
type Group = SmallVec<[usize; 4]>;

impl RedisBackend {
    pub(in crate::store) fn decide(
        self: &Arc<Self>,
        rules: &Arc<impl StoreRules>,
        batch: &mut Batch,
    ) -> Option<PendingBatch> {
        batch.question.wants_receipts = true;
        self.decide_on_this_node(&**rules, batch);
        if batch.is_refused() && !batch.question.asks_all || batch.question.is_local_only {
            self.refund_all(&**rules, batch);
            return None;
        }
        if !batch.charges.iter().any(|charge| is_open(charge, batch.question.wants_usage)) {
            return None;
        }
        let tentative = Tentative {
            is_crowded: self.waiting.fetch_add(1, Relaxed) >= MAX_WAITING,
            backend: self.clone(),
            rules: rules.clone(),
            batch: std::mem::take(batch),
        };
        Some(Box::pin(tentative.finish()))
    }

    fn decide_on_this_node(&self, rules: &dyn StoreRules, batch: &mut Batch) {
        for charge in batch.charges.iter_mut().filter(|charge| charge.awaits(Source::Redis)) {
            let rule = rules.store_rule(charge.rule());
            if let Some(remote) = rule.remote.as_ref().filter(|remote| remote.is_leased)
                && !batch.question.is_dry_run
                && let Some(unspent) = self.leases.spend(rule, remote, charge, batch.question.now)
            {
                self.send_refund(unspent, batch.question.now);
            }
            self.repeat_refusal(rule, charge, &batch.question);
        }
        if batch.charges.iter().any(|charge| charge.awaits(Source::Memory)) {
            self.memory.decide(rules, batch);
        }
    }

    fn repeat_refusal(&self, rule: &StoreRule, charge: &mut Charge, question: &Question) {
        if charge.awaits(Source::Redis) && !question.asks_all {
            let in_hand = if is_leased(rule) { self.leases.in_hand(rule, charge) } else { 0 };
            self.over_limit.repeat(
                rule,
                charge,
                in_hand,
                question.timeout_for(charge),
                question.now,
            );
        }
    }

    /// Waits run from when the answer came, unless Redis is told the time.
    fn catch_up(&self, batch: &mut Batch) {
        if !self.clock.is_manual() {
            batch.question.now = self.clock.now();
        }
    }

    fn refund_all(&self, rules: &dyn StoreRules, batch: &mut Batch) {
        for charge in &mut batch.charges {
            let rule = rules.store_rule(charge.rule());
            if let Some(receipt) = charge.receipt(&rule.params, batch.question.now) {
                self.refund(rule, receipt, batch.question.now);
                charge.mark = None;
                charge.usage = charge.usage.refunded(charge.cost);
            }
        }
    }

    /// Asks Redis about every open charge. Those that it does not answer in time stay open.
    async fn ask_redis(self: &Arc<Self>, rules: &dyn StoreRules, batch: &mut Batch) {
        let deadline = self.servers.deadline();
        let Some(mut refills) = self.claim_refills(rules, batch, deadline).await else {
            return;
        };
        let mut groups = self.groups(rules, batch);
        while let Some(group) = groups.pop_front() {
            // After a refusal the rest are asked only for their waits.
            let is_dry_run = batch.question.is_dry_run || batch.is_refused();
            let action = if is_dry_run { Action::DryRun } else { Action::Charge };
            let parts = group
                .iter()
                .map(|&index| (&batch.charges[index], refills.get(index).and_then(Option::as_ref)));
            let items =
                parts.clone().filter_map(|(charge, refill)| item(rules, batch, charge, refill));
            let mut job =
                self.job(action, batch.charges[group[0]].key.hash_tag(), batch.question.now, items);
            *job.undo.get_mut() = (!is_dry_run).then(|| self.undo(rules, batch, parts));
            match self.servers.run(job, deadline).await {
                Ok(reply) => {
                    self.catch_up(batch);
                    for (&index, answer) in group.iter().zip(wire::answers(&reply)) {
                        let refill = refills.get_mut(index).and_then(Option::as_mut);
                        self.accept(rules, batch, index, &answer, refill);
                    }
                }
                // While a slot migrates, its keys can be on two servers.
                Err(Fault::KeysApart) if group.len() > 1 => {
                    group.iter().rev().for_each(|&index| groups.push_front(smallvec![index]));
                }
                Err(_) => {}
            }
        }
    }

    /// Refunds what a job took, for a request that was dropped while the job was with Redis.
    fn undo<'a>(
        self: &Arc<Self>,
        rules: &dyn StoreRules,
        batch: &Batch,
        parts: impl Iterator<Item = (&'a Charge, Option<&'a Refill<'a>>)>,
    ) -> Undo {
        let taken = parts.filter_map(|(charge, refill)| {
            let rule = rules.store_rule(charge.rule());
            let mut refund = charge.refund(&rule.params, batch.question.now, 0);
            refund.cost -= refill.map_or(0, |refill| refill.in_hand);
            Some((rule.serial(), Unspent { remote: rule.remote.clone()?, key: charge.key, refund }))
        });
        let (backend, taken): (_, SmallVec<[_; 2]>) = (self.clone(), taken.collect());
        Box::new(move |reply| {
            for ((serial, mut unspent), answer) in taken.into_iter().zip(wire::answers(reply)) {
                let Some(mark) = answer.mark else { continue };
                unspent.refund.mark = mark;
                unspent.refund.cost = unspent.refund.cost.saturating_add(answer.granted);
                backend.over_limit.forget((serial, unspent.key));
                backend.send_refund(unspent, backend.clock.now());
            }
        })
    }

    /// Waits out other requests' refills of this batch's leases, and claims those still needed.
    /// `None` if that settles the batch or takes too long.
    async fn claim_refills(
        self: &Arc<Self>,
        rules: &dyn StoreRules,
        batch: &mut Batch,
        deadline: Instant,
    ) -> Option<Vec<Option<Refill<'_>>>> {
        let has_leases =
            batch.charges.iter().any(|charge| is_leased(rules.store_rule(charge.rule())));
        if !has_leases || batch.question.is_dry_run {
            return Some(Vec::new());
        }
        self.tend_leases();
        loop {
            match self.leases.claim(rules, &mut batch.charges) {
                Ok(refills) => return Some(refills),
                Err(gate) => _ = runtime::timeout_at(deadline, gate.acquire()).await?,
            }
            // The refill may have brought tokens for this batch, or word that there are none.
            self.leases.pay(rules, &mut batch.charges);
            for charge in &mut batch.charges {
                self.repeat_refusal(rules.store_rule(charge.rule()), charge, &batch.question);
            }
            if batch.is_refused() {
                return None;
            }
        }
    }

    /// The open charges, by Cluster slot. Those that fewest clients share go first, so a client over
    /// its own limit never touches everyone's.
    fn groups(&self, rules: &dyn StoreRules, batch: &Batch) -> VecDeque<Group> {
        let charges = &batch.charges;
        let mut open: Group = (0..charges.len())
            .filter(|&index| is_open(&charges[index], batch.question.wants_usage))
            .collect();
        let place = |&index: &usize| {
            let charge: &Charge = &charges[index];
            let scope = rules.store_rule(charge.rule()).scope;
            self.servers.is_cluster().then_some((scope, charge.key.hash_tag()))
        };
        open.sort_by_key(place);
        open.chunk_by(|a, b| place(a) == place(b)).map(Group::from_slice).collect()
    }

    /// Gives a charge the answer that Redis gave, and keeps what later requests can use of it.
    fn accept(
        &self,
        rules: &dyn StoreRules,
        batch: &mut Batch,
        index: usize,
        answer: &Answer,
        refill: Option<&mut Refill<'_>>,
    ) {
        let charge = &mut batch.charges[index];
        let rule = rules.store_rule(charge.rule());
        charge.verdict = Some(answer.verdict);
        charge.usage = answer.usage;
        charge.announced = answer.announced;
        charge.mark = answer.mark.and_then(NonZero::new);
        if let Some(remote) = &rule.remote {
            remote.peak.observe(
                charge.key,
                charge.configured(&rule.params),
                answer,
                batch.question.now,
            );
        }
        let mut asked = charge.cost;
        let mut gather = false;
        if let Some(refill) = refill {
            asked -= refill.in_hand;
            refill.fill(charge, answer, batch.question.now);
            gather = refill.is_hot(charge.cost);
        }
        let left = answer.limit.saturating_sub(answer.usage.used);
        let (cost, wait) = match answer.verdict {
            Verdict::Refuse { wait } => (asked, wait),
            Verdict::Never => (asked, Nanos::MAX),
            // The grant emptied the bucket, so there is no use asking when the lease runs out.
            Verdict::Pass { .. } if gather && left == 0 => (1, answer.usage.next),
            Verdict::Pass { .. } => return,
        };
        let shortage = Shortage { cost, wait, usage: answer.usage, gather };
        let timeout = batch.question.timeout_for(charge);
        self.over_limit.remember(rule, charge, shortage, timeout, batch.question.now);
    }

    /// Decides the charges that Redis left open.
    fn apply_outage_policy(&self, rules: &dyn StoreRules, batch: &mut Batch) {
        if !batch.charges.iter().any(|charge| is_open(charge, false)) {
            return;
        }
        self.servers.health().fell_back();
        self.catch_up(batch);
        for charge in batch.charges.iter_mut().filter(|charge| is_open(charge, false)) {
            charge.source = Source::OutagePolicy;
            match self.outage {
                Outage::Allow => charge.verdict = Some(Verdict::NOW),
                Outage::Refuse => {
                    charge.verdict = Some(Verdict::Refuse { wait: RETRY_AFTER_OUTAGE })
                }
                Outage::Local => {
                    let params = *charge.configured(&rules.store_rule(charge.rule()).params);
                    charge.set_params(params, charge.scale().divided_by(self.replicas));
                    charge.key = self.local_key(charge.key);
                    charge.source = Source::Memory;
                }
            }
        }
        if self.outage == Outage::Local {
            self.memory.decide(rules, batch);
        }
    }
}

fn is_leased(rule: &StoreRule) -> bool {
    rule.remote.as_ref().is_some_and(|remote| remote.is_leased)
}

/// Whether a charge still needs an answer. One that costs nothing does only for its usage.
fn is_open(charge: &Charge, wants_usage: bool) -> bool {
    charge.awaits(Source::Redis) && (charge.cost > 0 || wants_usage)
}

fn item(
    rules: &dyn StoreRules,
    batch: &Batch,
    charge: &Charge,
    refill: Option<&Refill<'_>>,
) -> Option<Item> {
    let rule = rules.store_rule(charge.rule());
    Some(Item {
        cost: charge.cost - refill.map_or(0, |refill| refill.in_hand),
        extra: refill.map_or(0, |refill| refill.wanted),
        max_delay: charge.configured(&rule.params).max_delay(batch.question.timeout_for(charge)),
        time: batch.question.late,
        ..RedisBackend::item(rule, rule.remote.as_ref()?, charge, batch.question.now)
    })
}

/// A batch that is partly committed. Unless it is admitted, dropping it gives everything back.
struct Tentative {
    backend: Arc<RedisBackend>,
    rules: Arc<dyn StoreRules>,
    batch: Batch,
    is_crowded: bool,
}

impl Tentative {
    async fn finish(mut self) -> Batch {
        let Self { backend, rules, batch, is_crowded } = &mut self;
        if !*is_crowded {
            backend.ask_redis(&**rules, batch).await;
        }
        if !batch.is_refused() || batch.question.asks_all {
            backend.apply_outage_policy(&**rules, batch);
        }
        if batch.is_refused() {
            backend.refund_all(&**rules, batch);
        }
        std::mem::take(batch)
    }
}

impl Drop for Tentative {
    fn drop(&mut self) {
        self.backend.refund_all(&*self.rules, &mut self.batch);
        self.backend.waiting.fetch_sub(1, Relaxed);
    }
}
