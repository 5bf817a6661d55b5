//! One decision over rules that live in leases, in this node's memory and in Redis.

use std::sync::Arc;

use tokio::time::Instant;

use super::abandoned::Token;
use super::ask::{Blame, is_open};
use super::backend::RedisBackend;
use super::journal::Urgency;
use super::leases::Refill;
use super::waiting::WaitingPlace;
use crate::algorithm::Refund;
use crate::batch::{Ask, Batch, KeyCharge, PendingBatch, Question, Tally, Venue};
use crate::clock::Nanos;
use crate::rule::Scope;
use crate::store::memory::Part;
use crate::store::rule::{StoreRule, StoreRules};
use crate::support::runtime;

impl RedisBackend {
    pub(in crate::store) fn decide(
        self: &Arc<Self>,
        rules: &Arc<impl StoreRules>,
        batch: &mut Batch,
        ask: Ask,
    ) -> Option<PendingBatch> {
        self.decide_on_this_node(&**rules, batch, ask);
        let Question { wants_all, wants_usage, .. } = batch.question;
        if batch.is_refused() && !wants_all || ask == Ask::LocalProbe {
            self.refund_all(&**rules, batch);
            return None;
        }
        if !batch.charges.iter().any(|charge| is_open(&**rules, charge, wants_usage)) {
            self.conclude(&**rules, batch);
            return None;
        }

        let clients = batch.charges.iter().filter_map(|charge| {
            let rule = rules.store_rule(charge.rule);
            let is_a_clients =
                charge.binds && charge.awaits(Venue::Redis) && rule.scope == Scope::Client;
            is_a_clients.then(|| (rule.serial(), charge.key))
        });
        let is_forced = batch.charges.iter().all(|charge| charge.mode.is_forced());
        let tentative = Tentative {
            place: self.waiting.enter(clients),
            forced: is_forced.then(Token::default).inspect(|token| self.abandoned.add(token)),
            backend: self.clone(),
            rules: rules.clone(),
            batch: std::mem::take(batch),
        };
        Some(Box::pin(tentative.finish(ask)))
    }

    fn decide_on_this_node(self: &Arc<Self>, rules: &dyn StoreRules, batch: &mut Batch, ask: Ask) {
        let now = batch.question.now;
        let may_repeat = !batch.question.wants_all || ask == Ask::LocalProbe;
        for charge in batch.charges.iter_mut().filter(|charge| charge.awaits(Venue::Redis)) {
            let rule = rules.store_rule(charge.rule);
            let Some(remote) = rule.remote() else { continue };
            if charge.mode.is_forced() {
                self.before_late_charge(remote, charge.key, now);
                continue;
            }
            if remote.is_leased
                && ask == Ask::Commit
                && let Some(unspent) = self.leases.spend(rule, remote, charge, now)
            {
                self.return_tokens(unspent, now);
            }
            if may_repeat && remote.is_cap() {
                self.refuse_if_full(remote, charge);
            } else if may_repeat {
                self.repeat_refusal(rule, charge, &batch.question);
            }
        }

        if batch.charges.iter().any(|charge| charge.awaits(Venue::Memory)) {
            self.memory.decide(rules, batch, ask);
        }
    }

    fn repeat_refusal(&self, rule: &StoreRule, charge: &mut KeyCharge, question: &Question) {
        let Some(remote) = rule.remote() else { return };
        if !charge.awaits(Venue::Redis) || charge.mode.is_forced() {
            return;
        }
        let in_hand = if remote.is_leased { self.leases.in_hand(rule, charge) } else { 0 };
        let counts = (rule.serial(), &rule.params);
        let timeout = question.timeout_for(charge);
        if let Some(open) = self.over_limit.repeat(counts, charge, in_hand, timeout, question.now) {
            charge.answer.is_repeated = true;
            self.weigh(rule, remote, charge, open, question.now);
        }
    }

    /// Waits run from when the answer came, unless Redis is told the time.
    pub(super) fn catch_up(&self, batch: &mut Batch) {
        if !self.clock.is_manual() {
            batch.question.now = self.clock.now();
        }
    }

    /// Gives back what a refused batch has taken, or opens the requests that leases have paid for.
    fn conclude(self: &Arc<Self>, rules: &dyn StoreRules, batch: &mut Batch) {
        if batch.is_refused() {
            return self.refund_all(rules, batch);
        }
        let is_unopened = |it: &&mut KeyCharge| {
            it.answer.tally == Some(Tally::Lease) && it.opens && it.answer.hold.is_none()
        };
        for charge in batch.charges.iter_mut().filter(is_unopened) {
            self.open_leased(rules.store_rule(charge.rule), charge, batch.question.now);
        }
    }

    fn open_leased(self: &Arc<Self>, rule: &StoreRule, charge: &mut KeyCharge, now: Nanos) {
        let hold = self.new_hold();
        let units = charge.units_taken();
        let refilled = now + charge.in_force(&rule.params).refill_time(charge.answer.usage.used);
        let refund = Refund::new(units, charge.scale(), refilled);
        self.open_request(rule, charge, hold, Part { refund, weight: 1 });
        // Until Redis has this, it excuses the whole lease.
        if let Some(remote) = rule.remote().filter(|remote| remote.has_excuses) {
            self.record(remote, charge.key, Urgency::Soon, now, |it| {
                it.excuse(hold, units, 0, true)
            });
        }
    }

    fn refund_all(self: &Arc<Self>, rules: &dyn StoreRules, batch: &mut Batch) {
        let now = batch.question.now;
        for charge in &mut batch.charges {
            let rule = rules.store_rule(charge.rule);
            let Some(receipt) = charge.take_back(&rule.params, now) else { continue };
            match rule.remote() {
                Some(remote) => self.refund(remote, &receipt, now),
                None => self.memory.refund(rule.table(), &receipt, now),
            }
        }
    }

    /// Those charges that Redis does not answer in time stay open.
    async fn ask_in_time(
        self: &Arc<Self>,
        rules: &dyn StoreRules,
        batch: &mut Batch,
        ask: Ask,
    ) -> Blame {
        let deadline = self.servers.deadline();
        // A batch that will take nothing needs no tokens.
        let refills = if ask == Ask::Commit && !batch.is_refused() {
            self.claim_refills(rules, batch, deadline).await
        } else {
            Some(Vec::new())
        };

        match refills {
            Some(mut refills) => self.ask_redis(rules, batch, ask, &mut refills, deadline).await,
            None => self.blame_for_not_asking(rules, batch),
        }
    }

    /// For a batch that found no room to wait, or waited too long behind another's call.
    fn blame_for_not_asking(&self, rules: &dyn StoreRules, batch: &Batch) -> Blame {
        let mut open = batch.charges.iter().filter(|charge| is_open(rules, charge, false));
        let is_failing = |charge: &KeyCharge| self.servers.is_failing(charge.key.hash_tag());
        if open.any(is_failing) { Blame::Redis } else { Blame::ThisNode }
    }

    /// Waits out other requests' refills of this batch's leases, and claims those still needed.
    /// `None` if that settles the batch or takes too long.
    async fn claim_refills(
        self: &Arc<Self>,
        rules: &dyn StoreRules,
        batch: &mut Batch,
        deadline: Instant,
    ) -> Option<Vec<Option<Refill<'_>>>> {
        let is_leased = |charge: &KeyCharge| {
            rules.store_rule(charge.rule).remote().is_some_and(|remote| remote.is_leased)
        };
        if !batch.charges.iter().any(is_leased) {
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
            if !batch.question.wants_all {
                for charge in &mut batch.charges {
                    self.repeat_refusal(rules.store_rule(charge.rule), charge, &batch.question);
                }
            }
            if batch.is_refused() {
                return None;
            }
        }
    }
}

/// A batch that is partly committed. Unless it is admitted, dropping it gives everything back.
struct Tentative {
    backend: Arc<RedisBackend>,
    rules: Arc<dyn StoreRules>,
    batch: Batch,
    /// `None` if there was no room for it to wait.
    place: Option<WaitingPlace>,
    /// Set for unconditional charges, which a flush waits for.
    forced: Option<Token>,
}

impl Tentative {
    async fn finish(mut self, ask: Ask) -> Batch {
        let Self { backend, rules, batch, place, forced } = &mut self;
        let blame = match place {
            Some(_) => backend.ask_in_time(&**rules, batch, ask).await,
            None => backend.blame_for_not_asking(&**rules, batch),
        };

        if forced.is_some() {
            backend.defer_forced(&**rules, batch);
        } else if !batch.is_refused() || batch.question.wants_all {
            match blame {
                Blame::Redis => backend.apply_outage_policy(&**rules, batch, ask),
                Blame::ThisNode => backend.refuse_overflow(&**rules, batch, ask),
            }
        }
        backend.conclude(&**rules, batch);
        std::mem::take(batch)
    }
}

impl Drop for Tentative {
    fn drop(&mut self) {
        self.backend.refund_all(&*self.rules, &mut self.batch);
        self.place.iter().for_each(|place| self.backend.waiting.leave(place));
    }
}
