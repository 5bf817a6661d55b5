//! One decision over rules that live in leases, in this node's memory and in Redis.

use std::num::NonZero;
use std::sync::Arc;

use smallvec::{SmallVec, smallvec};
use tokio::time::Instant;

use super::backend::RedisBackend;
use super::bans;
use super::leases::{Refill, Unspent};
use super::over_limit::Shortage;
use super::rule::RedisRule;
use super::transport::{Fault, JobKind, Reply, Undo};
use super::waiting::Place;
use super::wire::{self, Action, Answer, Item, Role};
use crate::algorithm::{Refund, Verdict};
use crate::clock::Nanos;
use crate::runtime;
use crate::store::batch::{Batch, Charge, PendingBatch, Question, Source};
use crate::store::memory::Overwrite;
use crate::store::rule::{Bans, Scope, StoreRule, StoreRules};

/// Indices into a batch, of charges that one script call can decide.
type Group = SmallVec<[usize; 4]>;

/// Whose fault it is if charges were left unanswered.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Blame {
    Redis,
    ThisNode,
}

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
        if !batch.charges.iter().any(|charge| is_open(&**rules, charge, batch.question.wants_usage))
        {
            return None;
        }
        let clients = batch.charges.iter().filter_map(|charge| {
            let rule = rules.store_rule(charge.rule());
            let is_a_clients =
                charge.binds && charge.source == Source::Redis && rule.scope == Scope::Client;
            is_a_clients.then(|| (rule.serial(), charge.key))
        });
        let tentative = Tentative {
            place: self.waiting.enter(clients),
            backend: self.clone(),
            rules: rules.clone(),
            batch: std::mem::take(batch),
        };
        Some(Box::pin(tentative.finish()))
    }

    fn decide_on_this_node(self: &Arc<Self>, rules: &dyn StoreRules, batch: &mut Batch) {
        for charge in batch.charges.iter_mut().filter(|charge| charge.awaits(Source::Redis)) {
            let rule = rules.store_rule(charge.rule());
            if charge.mode.is_forced() {
                // Tokens in hand would otherwise be spent while the bucket is in debt.
                if let Some(unspent) = self.leases.surrender((rule.serial(), charge.key)) {
                    self.send_refund(unspent, batch.question.now);
                }
                self.forget_refusals(rule, charge.key);
                continue;
            }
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
        if charge.awaits(Source::Redis) && !question.asks_all && !charge.mode.is_forced() {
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
    pub(super) fn catch_up(&self, batch: &mut Batch) {
        if !self.clock.is_manual() {
            batch.question.now = self.clock.now();
        }
    }

    fn refund_all(self: &Arc<Self>, rules: &dyn StoreRules, batch: &mut Batch) {
        for charge in batch.charges.iter_mut().filter(|charge| !charge.mode.is_forced()) {
            let rule = rules.store_rule(charge.rule());
            if let Some(receipt) = charge.receipt(&rule.params, batch.question.now) {
                self.refund(rule, receipt, batch.question.now);
                charge.mark = None;
                charge.usage = charge.usage.refunded(charge.cost);
            }
        }
    }

    /// Asks Redis about every open charge. Those that it does not answer in time stay open.
    async fn ask_redis(self: &Arc<Self>, rules: &dyn StoreRules, batch: &mut Batch) -> Blame {
        let deadline = self.servers.deadline();
        let Some(mut refills) = self.claim_refills(rules, batch, deadline).await else {
            return self.blame_for_not_asking(rules, batch);
        };
        let mut has_met_silence = false;
        let mut groups = self.groups(rules, batch);
        while let Some(group) = groups.pop() {
            let mut result = self.ask_group(rules, batch, &group, &refills, true, deadline).await;
            // While a slot migrates, its keys can be on two servers. So can a key and its marker.
            if matches!(result, Err(Fault::KeysApart)) && group.len() == 1 {
                result = self.ask_group(rules, batch, &group, &refills, false, deadline).await;
            }
            match result {
                Ok(reply) => self.accept_all(rules, batch, &group, &reply, &mut refills),
                Err(Fault::KeysApart) if group.len() > 1 => {
                    groups.extend(group.iter().rev().map(|&index| smallvec![index]));
                }
                Err(Fault::Busy) if !has_met_silence => return Blame::ThisNode,
                Err(fault) => has_met_silence |= fault.is_silence(),
            }
        }
        Blame::Redis
    }

    async fn ask_group(
        self: &Arc<Self>,
        rules: &dyn StoreRules,
        batch: &Batch,
        group: &[usize],
        refills: &[Option<Refill<'_>>],
        may_write_back: bool,
        deadline: Instant,
    ) -> Result<Reply, Fault> {
        let now = batch.question.now;
        let hash_tag = batch.charges[group[0]].key.hash_tag();
        let parts = group.iter().filter_map(|&index| {
            let charge = &batch.charges[index];
            let rule = rules.store_rule(charge.rule());
            let refill = refills.get(index).and_then(Option::as_ref);
            Some(Part { charge, rule, remote: rule.remote.as_ref()?, refill })
        });
        let parts: SmallVec<[Part; 4]> = parts.collect();

        let mut write_backs = Vec::new();
        if may_write_back && !self.journal.is_empty() && self.servers.is_charged(hash_tag) {
            let pending = |part: &Part| self.journal.pending(part.remote.key(part.charge.key), now);
            write_backs.extend(parts.iter().filter_map(pending));
        }
        let sent: Vec<_> = write_backs.iter().map(|it| (it.key, it.last_number)).collect();

        // After a refusal the rest are asked only for their waits.
        let is_dry_run = batch.question.is_dry_run || batch.is_refused();
        let action = if is_dry_run { Action::DryRun } else { Action::Charge };
        let mut items: SmallVec<[Item; 4]> = parts
            .iter()
            .filter(|part| part.is_counted())
            .map(|part| part.item(&batch.question))
            .collect();
        items.extend(parts.iter().filter_map(Part::ban_item));
        let mut job = self.job(action, hash_tag, now, items, write_backs);
        job.kind = JobKind::Decision;
        *job.undo.get_mut() = (!is_dry_run).then(|| self.undo(&parts, now));
        let reply = self.servers.run(job, deadline).await?;
        if !reply.is_read_only {
            sent.into_iter().for_each(|(key, last_number)| self.journal.confirm(key, last_number));
        }
        Ok(reply)
    }

    /// For a batch that found no room to wait, or waited too long behind another's call.
    fn blame_for_not_asking(&self, rules: &dyn StoreRules, batch: &Batch) -> Blame {
        let mut open = batch.charges.iter().filter(|charge| is_open(rules, charge, false));
        let is_failing = |charge: &Charge| self.servers.is_failing(charge.key.hash_tag());
        if open.any(is_failing) { Blame::Redis } else { Blame::ThisNode }
    }

    /// Refunds what a job took, if its request has gone or was decided without it.
    fn undo(self: &Arc<Self>, parts: &[Part], now: Nanos) -> Undo {
        let taken = parts.iter().filter(|part| part.is_counted()).map(|part| {
            let refund =
                Refund { cost: part.cost(), ..part.charge.refund(&part.rule.params, now, 0) };
            Unspent { remote: part.remote.clone(), key: part.charge.key, refund }
        });
        let taken: SmallVec<[_; 3]> = taken.collect();
        let backend = self.clone();
        Box::new(move |reply| {
            for (mut unspent, answer) in taken.into_iter().zip(wire::answers(reply)) {
                let Some(mark) = answer.mark else { continue };
                unspent.refund.mark = mark;
                unspent.refund.cost = unspent.refund.cost.saturating_add(answer.granted);
                backend.over_limit.forget(unspent.remote.key(unspent.key));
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

    /// The open charges, by Cluster slot. They are asked from the last, which fewest clients share,
    /// so a client over its own limit never touches everyone's.
    fn groups(&self, rules: &dyn StoreRules, batch: &Batch) -> SmallVec<[Group; 2]> {
        let charges = &batch.charges;
        let mut open: Group = (0..charges.len())
            .filter(|&index| is_open(rules, &charges[index], batch.question.wants_usage))
            .collect();
        let enforces_slots = self.servers.enforces_slots();
        let place = |&index: &usize| {
            let charge: &Charge = &charges[index];
            let scope = rules.store_rule(charge.rule()).scope;
            enforces_slots.then_some((scope, charge.key.hash_tag()))
        };
        open.sort_by_key(place);
        open.chunk_by(|a, b| place(a) == place(b)).rev().map(Group::from_slice).collect()
    }

    fn accept_all(
        &self,
        rules: &dyn StoreRules,
        batch: &mut Batch,
        group: &[usize],
        reply: &Reply,
        refills: &mut [Option<Refill<'_>>],
    ) {
        self.catch_up(batch);
        let overwrite = if reply.is_read_only { Overwrite::IfFuller } else { Overwrite::Always };
        // The answers on counts come first, and then those on bans.
        let mut answers = wire::answers(&reply.answers);
        let counted: Group = group
            .iter()
            .copied()
            .filter(|&index| batch.charges[index].awaits(Source::Redis))
            .collect();
        for (&index, answer) in counted.iter().zip(&mut answers) {
            let charge = &batch.charges[index];
            let rule = rules.store_rule(charge.rule());
            if let Some(remote) = &rule.remote {
                let params = charge.configured(&rule.params);
                remote.peak.observe(charge.key, params, &answer, batch.question.now);
                self.remember(
                    remote,
                    charge.key,
                    (params, charge.scale()),
                    &answer,
                    overwrite,
                    batch.question.now,
                );
            }
            // A server that takes no writes can refuse a charge, but not admit it.
            let would_write = answer.verdict.passes() || charge.mode.is_forced();
            if !(reply.is_read_only && would_write && charge.cost > 0) {
                self.accept(
                    rules,
                    batch,
                    index,
                    &answer,
                    refills.get_mut(index).and_then(Option::as_mut),
                );
            }
        }
        for &index in group {
            let charge = &mut batch.charges[index];
            let Some(bans) = rules.store_rule(charge.rule()).bans_on(charge) else { continue };
            let time_left = answers.next().map_or(0, |answer| bans::time_left(&answer));
            bans.list.copy(charge.key, time_left, Some(charge.cost), batch.question.now);
            if time_left > 0 {
                charge.ban(time_left);
            }
        }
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
        if charge.mode.is_forced() {
            return self.forget_refusals(rule, charge.key);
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
            // A smaller cost has passed, which lengthens the wait of a larger one that was refused.
            Verdict::Pass { .. } if answer.mark.is_some() => {
                return self.over_limit.forget((rule.serial(), charge.key));
            }
            Verdict::Pass { .. } => return,
        };
        let shortage = Shortage { cost, wait, usage: answer.usage, gather };
        let timeout = batch.question.timeout_for(charge);
        self.over_limit.remember(rule, charge, shortage, timeout, batch.question.now);
    }
}

fn is_leased(rule: &StoreRule) -> bool {
    rule.remote.as_ref().is_some_and(|remote| remote.is_leased)
}

/// Whether Redis has something to say about a charge. On one that costs nothing, or that has no count,
/// that is only its usage or a ban.
fn is_open(rules: &dyn StoreRules, charge: &Charge, wants_usage: bool) -> bool {
    let can_be_banned = || {
        let rule = rules.store_rule(charge.rule());
        rule.remote.is_some() && rule.bans_on(charge).is_some()
    };
    if charge.awaits(Source::Redis) {
        charge.cost > 0 || wants_usage || can_be_banned()
    } else {
        charge.source == Source::Quota && can_be_banned()
    }
}

/// One charge on its way into a job.
struct Part<'a> {
    charge: &'a Charge,
    rule: &'a StoreRule,
    remote: &'a Arc<RedisRule>,
    refill: Option<&'a Refill<'a>>,
}

impl Part<'_> {
    /// False if it is there only for its ban.
    fn is_counted(&self) -> bool {
        self.charge.awaits(Source::Redis)
    }

    fn ban_item(&self) -> Option<Item> {
        let Bans { is_shadow, .. } = *self.rule.bans_on(self.charge)?;
        let role = if self.charge.binds { Role::Plain } else { Role::Unbound };
        Some(Item { role, ..Item::ban(self.remote.names.ban(self.charge.key, is_shadow), None) })
    }

    /// What its lease does not cover.
    fn cost(&self) -> u32 {
        self.charge.cost - self.refill.map_or(0, |refill| refill.in_hand)
    }

    fn item(&self, question: &Question) -> Item {
        let Self { charge, rule, remote, refill } = *self;
        Item {
            cost: self.cost(),
            extra: refill.map_or(0, |refill| refill.wanted),
            max_delay: charge.configured(&rule.params).max_delay(question.timeout_for(charge)),
            time: question.late,
            ..RedisBackend::item(rule, remote, charge, question.now)
        }
    }
}

/// A batch that is partly committed. Unless it is admitted, dropping it gives everything back.
struct Tentative {
    backend: Arc<RedisBackend>,
    rules: Arc<dyn StoreRules>,
    batch: Batch,
    /// `None` if there was no room for it to wait.
    place: Option<Place>,
}

impl Tentative {
    async fn finish(mut self) -> Batch {
        let Self { backend, rules, batch, place } = &mut self;
        let blame = match place {
            Some(_) => backend.ask_redis(&**rules, batch).await,
            None => backend.blame_for_not_asking(&**rules, batch),
        };
        if batch.charges.iter().all(|charge| charge.mode.is_forced()) {
            backend.defer_forced(&**rules, batch);
        } else if !batch.is_refused() || batch.question.asks_all {
            match blame {
                Blame::Redis => backend.apply_outage_policy(&**rules, batch),
                Blame::ThisNode => backend.refuse_overflow(batch),
            }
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
        self.place.iter().for_each(|place| self.backend.waiting.leave(place));
    }
}
