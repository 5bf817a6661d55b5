//! Tokens that this node has paid for in Redis and spends from memory.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::num::NonZero;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::answer::ScriptAnswer;
use super::over_limit::{REQUESTS_PER_CALL, RuleKey};
use super::rule::RedisRule;
use crate::algorithm::{Params, Refund, Usage, Verdict};
use crate::batch::{Admission, KeyCharge, Tally, Venue};
use crate::clock::{MILLISECOND, Nanos, SECOND};
use crate::key::{KeyHash, random_hasher};
use crate::store::rule::{StoreRule, StoreRules};

/// Tokens that are still unspent this long after their grant go back.
const TERM: Nanos = SECOND;
/// A lease asks for as many units as were wanted over this long.
const DEMAND_WINDOW: Nanos = 500 * MILLISECOND;
/// Beyond this many, further keys are decided in Redis each time.
const MAX_LEASES: usize = 50_000;

/// One limiter's leases.
pub(super) struct Leases(Mutex<LeaseTable>);

/// The leases by key, behind their lock.
struct LeaseTable {
    leases: HashMap<RuleKey, Lease, ahash::RandomState>,
    /// Whether a task is returning idle leases.
    tended: bool,
}

/// The tokens in hand for one key.
struct Lease {
    remote: Arc<RedisRule>,
    /// Its `cost` is the tokens in hand.
    tokens: Refund,
    /// What they were charged under, and when.
    params: Params,
    admission: Admission,
    granted_at: Nanos,
    /// When the bucket has the last grant back anyway.
    refilled_at: Nanos,
    /// The bucket in Redis, just after the last grant.
    usage: Usage,
    window_start: Nanos,
    /// Units wanted in this window and in the last.
    demand: [u32; 2],
    /// Closed when the refill that is under way ends.
    refill: Option<Arc<Semaphore>>,
}

/// Tokens on their way back to Redis.
pub(super) struct Unspent {
    pub(super) remote: Arc<RedisRule>,
    pub(super) key: KeyHash,
    pub(super) refund: Refund,
    pub(super) stamp: u64,
}

/// The right to refill one lease. Other requests for it wait until this is dropped.
pub(super) struct Refill<'a> {
    leases: &'a Leases,
    key: RuleKey,
    gate: Arc<Semaphore>,
    /// The lease's last few tokens, which go toward the request's cost.
    pub(super) in_hand: u32,
    pub(super) wanted: u32,
}

impl Leases {
    pub(super) fn new() -> Self {
        let leases = HashMap::with_hasher(random_hasher());
        Self(Mutex::new(LeaseTable { leases, tended: false }))
    }

    /// Pays for `charge` from its lease if that holds enough, and notes the demand either way.
    pub(super) fn spend(
        &self,
        rule: &StoreRule,
        remote: &Arc<RedisRule>,
        charge: &mut KeyCharge,
        now: Nanos,
    ) -> Option<Unspent> {
        let params = charge.configured(&rule.params);
        if !params.is_leasable()
            || !(1..=charge.in_force(&rule.params).limit).contains(&charge.cost)
        {
            return None;
        }

        let mut table = self.0.lock();
        let full = table.leases.len() >= MAX_LEASES;
        let lease = match table.leases.entry((rule.serial(), charge.key)) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(_) if full => return None,
            Entry::Vacant(entry) => entry.insert(Lease::new(remote.clone(), charge, *params, now)),
        };

        // A reservation that goes into debt is Redis's to make, and needs all the tokens there.
        let is_overdraft = charge.units_taken() > charge.cost;
        let stale = lease.params != *params || now >= lease.granted_at + TERM;
        let unspent =
            if stale || is_overdraft { lease.take_unspent(charge.key, now) } else { None };
        lease.params = *params;
        if charge.units_taken() == charge.cost {
            lease.note_demand(charge.cost, now);
        }
        lease.pay(charge);
        unspent
    }

    /// Pays what it can of the undecided `charges`.
    pub(super) fn pay(&self, rules: &dyn StoreRules, charges: &mut [KeyCharge]) {
        let mut table = self.0.lock();
        for charge in charges {
            if let Some(lease) = table.lease_for(rules.store_rule(charge.rule), charge) {
                lease.pay(charge);
            }
        }
    }

    /// Pays what it can of the undecided `charges`, and claims the refills for the rest.
    ///
    /// If another request is refilling one of the leases, this claims none, so that two requests
    /// never wait for each other. The error is then a gate that closes when it is time to try again.
    pub(super) fn claim<'a>(
        &'a self,
        rules: &dyn StoreRules,
        charges: &mut [KeyCharge],
    ) -> Result<Vec<Option<Refill<'a>>>, Arc<Semaphore>> {
        let key = |charge: &KeyCharge| (rules.store_rule(charge.rule).table().serial(), charge.key);
        let mut table = self.0.lock();
        for charge in charges.iter_mut() {
            if let Some(lease) = table.lease_for(rules.store_rule(charge.rule), charge)
                && !lease.pay(charge)
                && let Some(gate) = &lease.refill
            {
                return Err(gate.clone());
            }
        }

        let claim = |charge: &KeyCharge| {
            let lease = table.lease_for(rules.store_rule(charge.rule), charge)?;
            Some(Refill {
                leases: self,
                key: key(charge),
                gate: lease.refill.insert(Arc::new(Semaphore::new(0))).clone(),
                in_hand: std::mem::take(&mut lease.tokens.cost),
                wanted: lease.demand[0].saturating_sub(charge.cost).max(lease.demand[1]),
            })
        };
        Ok(charges.iter().map(claim).collect())
    }

    /// The tokens in `charge`'s lease.
    pub(super) fn in_hand(&self, rule: &StoreRule, charge: &KeyCharge) -> u32 {
        self.0.lock().lease_for(rule, charge).map_or(0, |lease| lease.tokens.cost)
    }

    /// Takes back units that were paid from a lease. False if they must go back to Redis instead.
    pub(super) fn refund(&self, key: RuleKey, refund: Refund) -> bool {
        let mut table = self.0.lock();
        let lease = table.leases.get_mut(&key).filter(|lease| lease.tokens.mark == refund.mark);
        lease
            .map(|lease| lease.tokens.cost = lease.tokens.cost.saturating_add(refund.cost))
            .is_some()
    }

    /// Empties a key's lease, whose tokens are then owed to Redis.
    pub(super) fn empty(&self, key: RuleKey, now: Nanos) -> Option<Unspent> {
        self.0.lock().leases.get_mut(&key)?.take_unspent(key.1, now)
    }

    pub(super) fn empty_all(&self, now: Nanos) -> Vec<Unspent> {
        let leases = &mut self.0.lock().leases;
        leases.iter_mut().filter_map(|(&(_, key), lease)| lease.take_unspent(key, now)).collect()
    }

    pub(super) fn forget(&self, key: RuleKey) {
        self.0.lock().leases.remove(&key);
    }

    /// Sets whether a task is calling [`collect`](Self::collect), and returns whether one was.
    pub(super) fn set_tended(&self, tended: bool) -> bool {
        std::mem::replace(&mut self.0.lock().tended, tended)
    }

    /// The tokens of leases that have lapsed, or `None` once there are no leases to tend.
    pub(super) fn collect(&self, now: Nanos) -> Option<Vec<Unspent>> {
        let mut table = self.0.lock();
        if table.leases.is_empty() {
            // Clear the flag under the lock, so that the next lease starts a new clean-up task.
            table.tended = false;
            return None;
        }
        let mut unspent = Vec::new();
        table.leases.retain(|&(_, key), lease| {
            if now >= lease.granted_at + TERM {
                unspent.extend(lease.take_unspent(key, now));
            }
            lease.refill.is_some() || now < lease.granted_at.max(lease.window_start) + TERM
        });
        Some(unspent)
    }
}

impl LeaseTable {
    fn lease_for(&mut self, rule: &StoreRule, charge: &KeyCharge) -> Option<&mut Lease> {
        let open = charge.awaits(Venue::Redis)
            && !charge.mode.is_forced()
            && charge.units_taken() == charge.cost
            && (1..=charge.in_force(&rule.params).limit).contains(&charge.cost);
        let lease = self.leases.get_mut(&(rule.serial(), charge.key))?;
        (open && lease.params == *charge.configured(&rule.params)).then_some(lease)
    }
}

impl Lease {
    fn new(remote: Arc<RedisRule>, charge: &KeyCharge, params: Params, now: Nanos) -> Self {
        Self {
            remote,
            tokens: Refund::new(0, charge.scale(), 0),
            params,
            admission: Admission::default(),
            granted_at: now,
            refilled_at: now,
            usage: Usage::default(),
            window_start: now,
            demand: [0; 2],
            refill: None,
        }
    }

    fn note_demand(&mut self, cost: u32, now: Nanos) {
        let windows = now.saturating_sub(self.window_start) / DEMAND_WINDOW;
        if windows > 0 {
            self.demand = [0, if windows == 1 { self.demand[0] } else { 0 }];
            self.window_start = now;
        }
        self.demand[0] = self.demand[0].saturating_add(cost);
    }

    fn pay(&mut self, charge: &mut KeyCharge) -> bool {
        let Some(left) = self.tokens.cost.checked_sub(charge.cost) else {
            return false;
        };
        if charge.units_taken() > 0 {
            self.tokens.cost = left;
            charge.answer.admission = self.admission;
            charge.answer.mark = NonZero::new(self.tokens.mark);
        }
        charge.answer.tally = Some(Tally::Lease);
        charge.answer.verdict = Some(Verdict::NOW);
        charge.answer.usage =
            Usage { used: self.usage.used.saturating_sub(self.tokens.cost), ..self.usage };
        true
    }

    fn take_unspent(&mut self, key: KeyHash, now: Nanos) -> Option<Unspent> {
        let refund = self.tokens;
        let stamp = self.admission.stamp;
        self.tokens.cost = 0;

        // Tokens that have refilled need no return, unless a change of plan has made them last longer.
        let may_count = now < self.refilled_at || self.remote.has_plans;
        (refund.cost > 0 && may_count).then(|| Unspent {
            remote: self.remote.clone(),
            key,
            refund,
            stamp,
        })
    }
}

impl Refill<'_> {
    /// Whether demand is high enough to be served in batches even when tokens are short.
    pub(super) fn is_hot(&self, cost: u32) -> bool {
        self.wanted / REQUESTS_PER_CALL >= cost
    }

    /// Stocks the lease from Redis's answer to `charge`.
    pub(super) fn fill(&mut self, charge: &mut KeyCharge, answer: &ScriptAnswer, now: Nanos) {
        if !answer.is_taken {
            charge.answer.usage.used = answer.usage.used.saturating_sub(self.in_hand);
            return;
        }
        self.in_hand = 0;
        charge.answer.tally = Some(Tally::Lease);
        charge.answer.usage.used = answer.usage.used.saturating_sub(answer.granted);
        if let Some(lease) = self.leases.0.lock().leases.get_mut(&self.key) {
            let cost = lease.tokens.cost.saturating_add(answer.granted);
            lease.tokens = Refund::new(cost, charge.scale(), answer.mark);
            lease.admission = charge.answer.admission;
            lease.granted_at = now;
            lease.refilled_at = now.saturating_add(answer.lifetime);
            lease.usage = answer.usage;
        }
    }
}

impl Drop for Refill<'_> {
    fn drop(&mut self) {
        if let Some(lease) = self.leases.0.lock().leases.get_mut(&self.key)
            && lease.refill.take_if(|gate| Arc::ptr_eq(gate, &self.gate)).is_some()
        {
            lease.tokens.cost = lease.tokens.cost.saturating_add(self.in_hand);
        }
        self.gate.close();
    }
}
