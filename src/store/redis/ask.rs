//! Puts a batch's open charges to Redis, and takes in the answers.

use std::num::NonZero;
use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use smallvec::{SmallVec, smallvec};
use tokio::time::Instant;

use super::abandoned::Token;
use super::answer::{self, ScriptAnswer};
use super::backend::RedisBackend;
use super::keys::Sides;
use super::leases::Refill;
use super::over_limit::Shortage;
use super::rule::RedisRule;
use super::slots::SlotRequest;
use super::transport::{Fault, JobKind, Reply, Spread, Undo};
use super::wire::{Effect, Item, Operation};
use crate::algorithm::{Refund, Verdict};
use crate::ban::veto;
use crate::batch::{
    Ask, Batch, Cause, HoldId, KeyCharge, OpenUnits, Question, Receipt, Tally, Venue,
};
use crate::clock::Nanos;
use crate::rule::Scope;
use crate::store::memory::Part;
use crate::store::rule::{StoreRule, StoreRules};

/// Whose fault it is if charges were left unanswered.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Blame {
    Redis,
    ThisNode,
}

/// Charges that one script call can decide.
struct Group {
    /// Each one's index in the batch, and the id that it has if it is opened.
    members: SmallVec<[(usize, Option<HoldId>); 4]>,
    /// Whether the keys beside the counts are left out. While a slot migrates, they can be on another server.
    is_bare: bool,
    /// While its call is out: a request for each member that is a cap, by the member's index.
    slots: Vec<(usize, SlotRequest)>,
}

/// A lease's refill for each charge that has claimed one.
pub(super) type Refills<'a> = [Option<Refill<'a>>];

/// Whether Redis has something to say about a charge. On one that costs nothing, or that has no count,
/// that is only its usage or a ban.
pub(super) fn is_open(rules: &dyn StoreRules, charge: &KeyCharge, wants_usage: bool) -> bool {
    let can_be_banned = || {
        let rule = rules.store_rule(charge.rule);
        rule.remote().is_some() && rule.bans_on(charge).is_some()
    };
    if charge.awaits(Venue::Redis) {
        charge.cost > 0 || wants_usage || can_be_banned()
    } else {
        charge.answer.cause == Cause::FixedQuota && can_be_banned()
    }
}

impl RedisBackend {
    /// Asks about every open charge. Those that Redis does not answer in time stay open.
    ///
    /// Where that takes several calls they go in two waves, the clients' own keys first, so that a client
    /// over its limit never touches a count that others share.
    pub(super) async fn ask_redis(
        self: &Arc<Self>,
        rules: &dyn StoreRules,
        batch: &mut Batch,
        ask: Ask,
        refills: &mut Refills<'_>,
        deadline: Instant,
    ) -> Blame {
        let wants_usage = batch.question.wants_usage;
        let open =
            batch.charges.iter().enumerate().filter(|(_, it)| is_open(rules, it, wants_usage));
        let members = open.map(|(index, charge)| (index, charge.opens.then(|| self.new_hold())));
        let all = Group { members: members.collect(), is_bare: false, slots: Vec::new() };
        let mut groups = split(rules, batch, all, self.servers.widest_job());

        let mut outcome = CallFaults::default();
        while !groups.is_empty() && !outcome.is_busy {
            let is_first =
                |group: &mut Group| scope(rules, batch, group.members[0].0) == Scope::Client;
            let mut wave: SmallVec<[Group; 2]> = SmallVec::new();
            while let Some(index) = groups.iter_mut().position(is_first) {
                wave.push(groups.swap_remove(index));
            }
            if wave.is_empty() {
                wave = std::mem::take(&mut groups);
            }

            // A lone call is the usual case, and needs no set of futures.
            if let [_] = &wave[..] {
                let (group, result) =
                    self.ask_group(rules, batch, ask, wave.remove(0), refills, deadline).await;
                groups.extend(self.take_in(rules, batch, group, result, refills, &mut outcome));
                continue;
            }
            let call = |group| self.ask_group(rules, batch, ask, group, refills, deadline);
            let mut calls: FuturesUnordered<_> = wave.into_iter().map(call).collect();
            while let Some((group, result)) = calls.next().await {
                groups.extend(self.take_in(rules, batch, group, result, refills, &mut outcome));
            }
        }
        if outcome.is_busy && !outcome.has_met_silence { Blame::ThisNode } else { Blame::Redis }
    }

    /// Accepts a call's answers or notes its fault. Returns the groups to ask in its place.
    fn take_in(
        self: &Arc<Self>,
        rules: &dyn StoreRules,
        batch: &mut Batch,
        mut group: Group,
        result: Result<Reply, Fault>,
        refills: &mut Refills<'_>,
        outcome: &mut CallFaults,
    ) -> SmallVec<[Group; 2]> {
        match result {
            Ok(reply) => self.accept_all(rules, batch, &mut group, &reply, refills),
            Err(Fault::KeysApart) if group.members.len() > 1 => {
                let count = group.members.len();
                let mut parts = split(rules, batch, group, self.servers.widest_job());
                if parts[0].members.len() == count {
                    parts = split(rules, batch, parts.remove(0), Spread::OneKey);
                }
                return parts;
            }
            Err(Fault::KeysApart) if !group.is_bare => {
                return smallvec![Group { is_bare: true, ..group }];
            }
            Err(Fault::Busy) => outcome.is_busy = true,
            Err(fault) => outcome.has_met_silence |= fault.is_silence(),
        }
        SmallVec::new()
    }

    fn ask_group<'a>(
        self: &'a Arc<Self>,
        rules: &dyn StoreRules,
        batch: &Batch,
        ask: Ask,
        mut group: Group,
        refills: &Refills<'_>,
        deadline: Instant,
    ) -> impl Future<Output = (Group, Result<Reply, Fault>)> + use<'a> {
        let now = batch.question.now;
        // After a refusal the rest are asked only for their waits.
        let is_dry_run = ask != Ask::Commit || batch.is_refused();
        let request_slots = |&(index, _): &(usize, _)| {
            let charge = &batch.charges[index];
            let remote = rules.store_rule(charge.rule).remote()?;
            let units = if is_dry_run { 0 } else { charge.units_taken() };
            let is_cap = remote.is_cap() && charge.awaits(Venue::Redis);
            is_cap.then(|| (index, self.request_slots(remote, charge.key, units)))
        };
        group.slots = group.members.iter().filter_map(request_slots).collect();

        let members = group.members.iter().filter_map(|&(index, hold)| {
            let charge = &batch.charges[index];
            let rule = rules.store_rule(charge.rule);
            let refill = refills.get(index).and_then(Option::as_ref);
            let slots = group.slots.iter().find(|(member, _)| *member == index).map(|it| &it.1);
            Some(JobMember { charge, hold, rule, remote: rule.remote()?, refill, slots })
        });
        let members: SmallVec<[JobMember; 4]> = members.collect();

        let mut write_backs = Vec::new();
        let hash_tag = batch.charges[group.members[0].0].key.hash_tag();
        if !group.is_bare && !self.journal.is_empty() && self.servers.is_charged(hash_tag) {
            let pending = |it: &JobMember| self.journal.pending(it.remote.key(it.charge.key), now);
            write_backs.extend(members.iter().filter_map(pending));
        }

        let action = if is_dry_run { Operation::DryRun } else { Operation::Charge };
        let items = members.iter().map(|member| member.item(&batch.question, group.is_bare));
        let mut job = self.job(action, now, items, &write_backs);
        job.kind = JobKind::Decision;
        let token = Token::default();
        let watch = self.abandoned.watch(&token);
        *job.undo.get_mut() = (!is_dry_run).then(|| self.undo(&members, token, now));
        drop(members);

        async move {
            let result = self.servers.run(job, deadline).await;
            if let Ok(reply) = &result {
                watch.answered();
                self.confirm(&write_backs, reply);
            }
            (group, result)
        }
    }

    /// Refunds what a job took, if its request has gone or was decided without it.
    fn undo(self: &Arc<Self>, members: &[JobMember], token: Token, now: Nanos) -> Undo {
        let receipt = |member: &JobMember| {
            let receipt = member.charge.receipt(&member.rule.params, now);
            let refund = Refund { cost: member.units(), ..receipt.refund };
            (
                member.remote.clone(),
                Receipt { refund, hold: member.hold, tally: Some(Tally::Redis), ..receipt },
            )
        };
        let receipts: SmallVec<[_; 2]> = members.iter().map(receipt).collect();
        let backend = self.clone();
        Box::new(move |reply| {
            let answers = receipts.into_iter().zip(answer::answers(&reply.answers));
            for ((remote, mut receipt), answer) in answers.filter(|(_, answer)| answer.is_taken) {
                if remote.is_cap() {
                    backend.disown_slots(&remote, receipt.key);
                    continue;
                }
                receipt.refund.mark = answer.mark;
                receipt.refund.cost = receipt.refund.cost.saturating_add(answer.granted);
                receipt.admission = answer.admission(reply.stamp);
                backend.refund(&remote, &receipt, backend.clock.now());
            }
            drop(token);
        })
    }

    fn accept_all(
        self: &Arc<Self>,
        rules: &dyn StoreRules,
        batch: &mut Batch,
        group: &mut Group,
        reply: &Reply,
        refills: &mut Refills<'_>,
    ) {
        self.catch_up(batch);
        let Batch { charges, question, .. } = batch;
        for (&(index, hold), answer) in group.members.iter().zip(answer::answers(&reply.answers)) {
            let charge = &mut charges[index];
            let rule = rules.store_rule(charge.rule);
            let Some(remote) = rule.remote() else { continue };

            if let Some((_, slots)) = group.slots.iter_mut().find(|(member, _)| *member == index) {
                slots.accept(charge, &answer, reply.is_read_only);
            } else if charge.awaits(Venue::Redis) {
                let params = charge.configured(&rule.params);
                let asked = (params, charge.scale());
                if !answer.is_in_other_params {
                    remote.peak.observe(charge.key, asked, &answer, question.now);
                }
                // A check must leave the node's copy in the quota that it is in, too.
                let is_foreign = || {
                    rule.table()
                        .params_of(self.local_key(charge.key))
                        .is_some_and(|it| it != *params)
                };
                if !charge.mode.is_read() || !is_foreign() {
                    self.remember(
                        remote,
                        charge.key,
                        asked,
                        &answer,
                        reply.is_read_only,
                        question.now,
                    );
                    if charge.is_as_found || !answer.is_in_other_params {
                        self.note_news(remote, charge.key, &answer, question.now);
                    }
                }

                // A server that takes no writes can refuse a charge, but not admit it.
                let would_write = answer.verdict.passes() || charge.mode.is_forced();
                if !(reply.is_read_only && would_write && charge.cost > 0) {
                    let refill = refills.get_mut(index).and_then(Option::as_mut);
                    charge.answer.admission = answer.admission(reply.stamp);
                    self.accept(rule, remote, (charge, hold), &answer, refill, question);
                }
            }

            if let Some(bans) = rule.bans_on(charge)
                && !group.is_bare
            {
                bans.list.copy(charge.key, answer.ban, Some(charge.cost), question.now);
                if answer.ban > 0 {
                    veto::refuse(&mut charge.answer, answer.ban);
                }
            }
        }
    }

    /// Gives a charge the answer that Redis gave, and keeps what later requests can use of it.
    fn accept(
        &self,
        rule: &StoreRule,
        remote: &RedisRule,
        (charge, hold): (&mut KeyCharge, Option<HoldId>),
        answer: &ScriptAnswer,
        refill: Option<&mut Refill<'_>>,
        question: &Question,
    ) {
        let now = question.now;
        charge.answer.verdict = Some(answer.verdict);
        charge.answer.tally = Some(Tally::Redis);
        charge.answer.usage = answer.usage;
        charge.answer.announced = answer.announced;
        if answer.is_taken && charge.units_taken() > 0 {
            charge.answer.mark = NonZero::new(answer.mark);
        }
        if answer.is_in_other_params && charge.is_as_found {
            charge.show_limit(&rule.params, answer.limit);
        }
        if charge.mode.is_forced() {
            charge.weigh(&rule.params, charge.answer.usage.used, OpenUnits::default());
            return remote.forget_refusals(&self.over_limit, charge.key);
        }

        let mut asked = charge.cost;
        let mut gather = false;
        if let Some(refill) = refill {
            asked -= refill.in_hand;
            refill.fill(charge, answer, now);
            gather = refill.is_hot(charge.cost);
        }

        if let Some(hold) = hold
            && answer.is_taken
        {
            let refund = Refund::new(charge.units_taken(), charge.scale(), now + answer.lifetime);
            self.open_request(rule, charge, hold, Part { refund, weight: 1 });
        }
        // A refund that Redis had yet to make would leave this refusal out of date at once.
        if !answer.is_taken && self.weigh(rule, remote, charge, answer.open, now)
            || answer.is_in_other_params
        {
            return;
        }

        let left = answer.limit.saturating_sub(answer.usage.used);
        let (cost, wait) = match answer.verdict {
            Verdict::Refuse { wait } => (asked, wait),
            Verdict::Never => (asked, Nanos::MAX),
            // The grant emptied the bucket, so there is no use asking when the lease runs out.
            Verdict::Pass { .. } if gather && left == 0 => (1, answer.usage.next),
            // A smaller cost has passed, which lengthens the wait of a larger one that was refused.
            Verdict::Pass { .. } if answer.is_taken => {
                return self.over_limit.forget((rule.serial(), charge.key));
            }
            Verdict::Pass { .. } => return,
        };
        let shortage = Shortage { cost, wait, usage: answer.usage, open: answer.open, gather };
        self.over_limit.remember(
            (rule.serial(), &rule.params),
            charge,
            shortage,
            question.timeout_for(charge),
            now,
        );
    }

    /// Says whose doing a refusal is, given the open units that Redis has `listed` for all nodes. True
    /// if this node has refunds on their way.
    pub(super) fn weigh(
        &self,
        rule: &StoreRule,
        remote: &RedisRule,
        charge: &mut KeyCharge,
        listed: u32,
        now: Nanos,
    ) -> bool {
        let refunded = self.journal.backlog(remote.key(charge.key)).refunded;
        let mut open = OpenUnits::default();
        if remote.opens {
            open = self.open_units(rule, charge, charge.shortfall(&rule.params), now);
        }
        open.all = open.all.saturating_add(refunded);

        // Any of another node's units may come back. Whether they excuse a strike is for Redis to say.
        let elsewhere = listed.saturating_sub(open.all);
        open.soft = open.soft.saturating_add(refunded).saturating_add(elsewhere);
        charge.weigh(&rule.params, charge.answer.usage.used, open);
        refunded > 0
    }
}

/// The faults that a batch's calls have met.
#[derive(Default)]
struct CallFaults {
    is_busy: bool,
    has_met_silence: bool,
}

fn scope(rules: &dyn StoreRules, batch: &Batch, index: usize) -> Scope {
    rules.store_rule(batch.charges[index].rule).scope
}

/// Divides a group into those that are spread no wider than `widest`.
fn split(
    rules: &dyn StoreRules,
    batch: &Batch,
    mut group: Group,
    widest: Spread,
) -> SmallVec<[Group; 2]> {
    if widest == Spread::Tags || group.members.len() < 2 {
        return (!group.members.is_empty()).then_some(group).into_iter().collect();
    }
    let place = |&(index, _): &(usize, _)| {
        (scope(rules, batch, index), batch.charges[index].key.hash_tag())
    };
    group.members.sort_by_key(place);
    let parts = group.members.chunk_by(|a, b| widest == Spread::OneTag && place(a) == place(b));
    parts
        .map(|members| Group { members: members.into(), is_bare: group.is_bare, slots: Vec::new() })
        .collect()
}

/// One charge on its way into a job.
struct JobMember<'a> {
    charge: &'a KeyCharge,
    hold: Option<HoldId>,
    rule: &'a StoreRule,
    remote: &'a Arc<RedisRule>,
    refill: Option<&'a Refill<'a>>,
    slots: Option<&'a SlotRequest>,
}

impl JobMember<'_> {
    fn in_hand(&self) -> u32 {
        self.refill.map_or(0, |refill| refill.in_hand)
    }

    /// What it takes that its lease does not cover.
    fn units(&self) -> u32 {
        self.charge.units_taken() - self.in_hand()
    }

    fn item(&self, question: &Question, is_bare: bool) -> Item {
        let Self { charge, hold, rule, remote, refill, slots } = *self;
        let item = RedisBackend::item(rule, remote, charge, question.now);
        let ban = rule.bans_on(charge).map(|bans| remote.names.ban(charge.key, bans.is_shadow));
        Item {
            sides: if is_bare {
                Sides::default()
            } else {
                Sides { ban, ..remote.sides_for_deciding(charge.key) }
            },
            effect: if charge.awaits(Venue::Redis) { item.effect } else { Effect::Uncounted },
            cost: charge.cost - self.in_hand(),
            units: self.units(),
            extra: refill.map_or(0, |refill| refill.wanted),
            max_delay: charge.configured(&rule.params).max_delay(question.timeout_for(charge)),
            late: question.late,
            hold,
            statement: slots.map(|slots| slots.statement),
            ..item
        }
    }
}
