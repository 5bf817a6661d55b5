//! Late costs and refunds. Each changes the node's copy of its key at once, and goes into the journal.

use std::sync::Arc;

use futures_util::future::try_join_all;

use super::backend::RedisBackend;
use super::journal::{Admitted, Deed, Landing, LateCharge, Recorder, Urgency};
use super::leases::Unspent;
use super::rule::RedisRule;
use crate::algorithm::Refund;
use crate::batch::{Receipt, Tally};
use crate::clock::Nanos;
use crate::error::{StoreError, StoreErrorKind};
use crate::key::KeyHash;
use crate::store::amendment::{Adjustment, Amendment, Change, Excess};
use crate::store::memory::Amended;
use crate::store::rule::StoreRule;
use crate::support::runtime;

impl RedisBackend {
    /// Undoes a whole charge.
    pub(in crate::store) fn refund(
        self: &Arc<Self>,
        remote: &Arc<RedisRule>,
        receipt: &Receipt,
        now: Nanos,
    ) {
        if remote.is_cap() {
            return self.release_slots(remote, receipt.key, receipt.refund.cost);
        }
        self.amend(remote, receipt, &Amendment::last(Change::Lower(receipt.refund.cost)), now);
    }

    /// Redis hears of it before this node's next decision on the key, and in any case within a second.
    pub(in crate::store) fn amend(
        self: &Arc<Self>,
        remote: &Arc<RedisRule>,
        receipt: &Receipt,
        amendment: &Amendment,
        now: Nanos,
    ) {
        let Receipt { key, hold, .. } = *receipt;
        let mut change = amendment.change;
        let amended = self.amend_copy(remote, receipt, amendment, now);
        if let Change::Lower(units) = change
            && receipt.tally == Some(Tally::Lease)
            && units <= receipt.refund.cost
            && self.leases.refund(remote.key(key), Refund { cost: units, ..receipt.refund })
        {
            change = Change::None;
        }

        let is_excused = hold.is_some()
            && (remote.has_excuses || receipt.admission.is_listed && amendment.is_final);
        if !matches!(change, Change::None)
            || is_excused && (amendment.is_final || remote.has_alerts)
        {
            let is_running_total = !matches!(change, Change::Lower(_)) && !amendment.is_final;
            let urgency = if is_running_total { Urgency::Soon } else { Urgency::Now };
            self.record(remote, key, urgency, now, |journal| {
                self.write_change(journal, receipt, change, amended);
                if let Some(hold) = hold
                    && is_excused
                {
                    let units = if amendment.is_final { 0 } else { amendment.reserved };
                    let firm = if remote.has_alerts { amendment.firm.min(units) } else { 0 };
                    journal.excuse(hold, units, firm, false);
                }
            });
        } else if amendment.is_final {
            self.hurry(remote, key);
        }
        if let Some(hold) = hold
            && amendment.is_final
        {
            self.journal.close(hold);
        }
    }

    fn amend_copy(
        self: &Arc<Self>,
        remote: &RedisRule,
        receipt: &Receipt,
        amendment: &Amendment,
        now: Nanos,
    ) -> Amended {
        let local_key = self.local_key(receipt.key);
        match amendment.change {
            Change::None => {}
            Change::Raise(_) => self.before_late_charge(remote, receipt.key, now),
            Change::Lower(units) => {
                remote.forget_refusals(&self.over_limit, receipt.key);
                if receipt.hold.is_none() && receipt.tally == Some(Tally::Share) {
                    let cost = units.saturating_mul(self.replicas);
                    let scale = receipt.refund.scale.times(self.replicas);
                    let refund = Refund { cost, scale, ..receipt.refund };
                    remote.table.undo(local_key, &receipt.params, refund, now);
                }
            }
        }
        self.memory.amend(&remote.table, (local_key, receipt.hold), amendment, self.replicas, now)
    }

    /// Tokens in hand would otherwise be spent while the bucket is in debt.
    pub(super) fn before_late_charge(
        self: &Arc<Self>,
        remote: &RedisRule,
        key: KeyHash,
        now: Nanos,
    ) {
        if remote.is_leased
            && let Some(unspent) = self.leases.empty(remote.key(key), now)
        {
            self.return_tokens(unspent, now);
        }
        remote.forget_refusals(&self.over_limit, key);
    }

    fn write_change(
        &self,
        journal: &mut Recorder,
        receipt: &Receipt,
        change: Change,
        amended: Amended,
    ) {
        let Receipt { tally, hold, refund, admission, .. } = *receipt;
        let is_from_redis = matches!(tally, Some(Tally::Redis | Tally::Lease));
        let is_share = tally == Some(Tally::Share);
        let scale = if is_share { refund.scale.times(self.replicas) } else { refund.scale };
        match change {
            Change::None => {}
            Change::Raise(excess) => {
                let admitted = match tally {
                    Some(Tally::Redis) => Admitted::InRedis(admission.time),
                    _ => Admitted::Here(receipt.decided_at),
                };
                journal.charge(hold, self.late_charge(excess, admitted, amended));
            }
            // It was admitted a moment ago, so its units are the newest.
            Change::Lower(units) if hold.is_none() && is_share => {
                journal.give_back(units, scale.stretch());
            }
            Change::Lower(units) => {
                let first = Landing { mark: refund.mark, stamp: admission.stamp };
                let first = (is_from_redis && refund.cost > 0).then_some(first);
                journal.refund(hold, (units, amended.lapsed), first, scale.stretch());
            }
        }
    }

    /// `amended` is how the node's copy stands with it.
    pub(super) fn late_charge(
        &self,
        excess: Excess,
        admitted: Admitted,
        amended: Amended,
    ) -> LateCharge {
        LateCharge {
            units: excess.units,
            stretch: excess.scale.stretch(),
            params: excess.params,
            replaces: excess.replaces,
            admitted,
            is_admission: false,
            counted_in: amended.params,
            until: amended.expiry,
            weight: self.replicas,
            landing: Arc::default(),
        }
    }

    pub(super) fn return_tokens(self: &Arc<Self>, unspent: Unspent, now: Nanos) {
        let Unspent { remote, key, refund, stamp } = unspent;
        let landing = Landing { mark: refund.mark, stamp };
        remote.forget_refusals(&self.over_limit, key);
        self.record(&remote, key, Urgency::Now, now, |journal| {
            journal.refund(None, (refund.cost, 0), Some(landing), refund.scale.stretch());
        });
    }

    /// See [`Backend::adjust`](crate::store::Backend::adjust).
    pub(in crate::store) fn adjust(
        self: &Arc<Self>,
        changes: &[(&StoreRule, KeyHash, Adjustment)],
        now: Nanos,
    ) -> impl Future<Output = Result<(), StoreError>> + use<> {
        let in_redis = || {
            let changes = changes.iter();
            changes.filter_map(|&(rule, key, change)| Some((rule.remote()?, key, change)))
        };
        let has_room = self.journal.has_room(in_redis().map(|(remote, key, _)| remote.key(key)));

        let mut numbers = Vec::new();
        let mut attempts = Vec::new();
        for (remote, key, adjustment) in in_redis() {
            if has_room {
                numbers
                    .push((remote.key(key), self.record_adjustment(remote, key, adjustment, now)));
            } else {
                let deed = self.lone_deed(adjustment, now);
                attempts.push(runtime::detach(self.clone().try_once(
                    remote.clone(),
                    key,
                    vec![deed],
                    now,
                )));
            }
        }

        let backend = self.clone();
        async move {
            let lost = || StoreErrorKind::Unavailable.error("the runtime shut down");
            try_join_all(
                attempts.into_iter().map(async |it| it.await.unwrap_or_else(|| Err(lost()))),
            )
            .await?;
            backend.await_writes(&numbers).await;
            Ok(())
        }
    }

    /// Returns the write's number.
    fn record_adjustment(
        self: &Arc<Self>,
        remote: &Arc<RedisRule>,
        key: KeyHash,
        adjustment: Adjustment,
        now: Nanos,
    ) -> u64 {
        let local_key = self.local_key(key);
        self.before_late_charge(remote, key, now);
        match adjustment {
            Adjustment::Charge(excess) => {
                let amendment = Amendment::last(Change::Raise(excess));
                let amended = self.memory.amend(
                    &remote.table,
                    (local_key, None),
                    &amendment,
                    self.replicas,
                    now,
                );
                let charge = self.late_charge(excess, Admitted::InRedis(0), amended);
                self.record(remote, key, Urgency::Now, now, |journal| journal.charge(None, charge))
            }
            Adjustment::Refund { units, scale } => {
                // The newest units are this node's own, as far as it has any, and those have a weight.
                let own = self.journal.backlog(remote.key(key)).charged.min(units);
                let weighted = units.saturating_add(own.saturating_mul(self.replicas - 1));
                remote.table.give_back(local_key, weighted, scale, now);
                let write = |journal: &mut Recorder| journal.give_back(units, scale.stretch());
                self.record(remote, key, Urgency::Now, now, write)
            }
        }
    }

    /// An adjustment that leaves the node's copy as it is, so that its failure changes nothing here.
    fn lone_deed(&self, adjustment: Adjustment, now: Nanos) -> Deed {
        match adjustment {
            Adjustment::Charge(excess) => {
                let amended = Amended { params: excess.params, expiry: now, lapsed: 0 };
                Deed::Charge(Box::new(self.late_charge(excess, Admitted::InRedis(0), amended)))
            }
            Adjustment::Refund { units, scale } => {
                Deed::GiveBack { units, stretch: scale.stretch() }
            }
        }
    }
}
