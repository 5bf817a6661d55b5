//! Refusals that a node repeats from memory, so that a flooding client costs Redis next to nothing.

use std::collections::HashMap;

use parking_lot::Mutex;

use crate::algorithm::{Kind, Params, Usage, Verdict};
use crate::batch::{KeyCharge, Tally};
use crate::clock::{Nanos, SECOND};
use crate::key::KeyHash;

/// A refund or a reset on another node shows here after at most this long.
const LONGEST_MEMORY: Nanos = SECOND;
/// Beyond this many, further refusals are Redis's each time.
const MAX_REFUSALS: usize = 50_000;
/// A hot leased rule whose bucket is empty refuses this many requests before it asks again.
pub(super) const REQUESTS_PER_CALL: u32 = 64;

/// A rule, by a number that outlasts changes to it, and one of its keys.
pub(super) type RuleKey = (u64, KeyHash);

/// Redis's recent refusals.
#[derive(Default)]
pub(super) struct OverLimitCache(Mutex<RefusalTable>);

/// The refusals by key, behind their lock.
#[derive(Default)]
struct RefusalTable {
    refusals: HashMap<RuleKey, CachedRefusal>,
    purged_at: Nanos,
}

/// What Redis refused, when, and with what wait.
struct CachedRefusal {
    params: Params,
    timeout: Option<Nanos>,
    cost: u32,
    at: Nanos,
    wait: Nanos,
    usage: Usage,
    announced: u32,
    open: u32,
    /// It stands past its wait for this long and this many requests, to let tokens gather.
    gathering: (Nanos, u32),
}

/// Something Redis said that makes the next request hopeless for a while.
pub(super) struct Shortage {
    /// The units that the wait is for.
    pub(super) cost: u32,
    pub(super) wait: Nanos,
    pub(super) usage: Usage,
    /// The units of the open requests that Redis lists.
    pub(super) open: u32,
    /// The rule is leased and so busy that asking for each new token would be a call a request.
    pub(super) gather: bool,
}

impl OverLimitCache {
    pub(super) fn remember(
        &self,
        (serial, params): (u64, &Params),
        charge: &KeyCharge,
        shortage: Shortage,
        timeout: Option<Nanos>,
        now: Nanos,
    ) {
        let params = charge.in_force(params);
        let remembered = CachedRefusal {
            params,
            timeout,
            cost: shortage.cost,
            at: now,
            wait: shortage.wait,
            usage: shortage.usage,
            announced: charge.answer.announced,
            open: shortage.open,
            // For no longer than a quarter of the refill, so that the bucket cannot overflow.
            gathering: (params.span() / 4, if shortage.gather { REQUESTS_PER_CALL } else { 0 }),
        };
        let mut table = self.0.lock();
        if now > table.purged_at + LONGEST_MEMORY {
            table.purged_at = now;
            table.refusals.retain(|_, refusal| now < refusal.at + LONGEST_MEMORY);
        }

        if table.refusals.len() < MAX_REFUSALS {
            table.refusals.insert((serial, charge.key), remembered);
        }
    }

    /// Refuses `charge` if it is no likelier to pass than one that Redis has just refused.
    /// `in_hand` of its cost is covered by a lease. With a refusal, returns its [`Shortage::open`].
    pub(super) fn repeat(
        &self,
        (serial, params): (u64, &Params),
        charge: &mut KeyCharge,
        in_hand: u32,
        timeout: Option<Nanos>,
        now: Nanos,
    ) -> Option<u32> {
        let mut table = self.0.lock();
        let refusal = table.refusals.get_mut(&(serial, charge.key))?;
        let age = now.saturating_sub(refusal.at);
        let (gathering_time, gathering_requests) = &mut refusal.gathering;
        let stands = age < refusal.wait || (age < *gathering_time && *gathering_requests > 0);
        let params = charge.in_force(params);
        let needed = charge.cost.saturating_sub(in_hand);
        let same_case =
            (refusal.params, refusal.timeout) == (params, timeout) && needed >= refusal.cost;
        if !(stands && same_case && age < LONGEST_MEMORY) {
            return None;
        }

        let after = |further| Verdict::Refuse {
            wait: refusal.wait.saturating_add(further).saturating_sub(age).max(1),
        };
        let verdict = match needed - refusal.cost {
            _ if charge.cost > params.limit => Verdict::Never,
            0 => after(0),
            // With no wait allowed, a leaky bucket must be empty whatever the cost.
            _ if params.kind == Kind::LeakyBucket && timeout == Some(0) => after(0),
            // A larger cost has a longer wait, and only a token bucket's can be worked out from here.
            units if params.kind == Kind::TokenBucket => after(params.refill_time(units)),
            _ => return None,
        };
        *gathering_requests = gathering_requests.saturating_sub(1);
        charge.answer.verdict = Some(verdict);
        charge.answer.tally = Some(Tally::Redis);
        charge.answer.announced = refusal.announced;
        charge.answer.usage = Usage {
            next: refusal.usage.next.saturating_sub(age).max(1),
            used: refusal.usage.used.saturating_sub(in_hand),
        };
        Some(refusal.open)
    }

    pub(super) fn forget(&self, key: RuleKey) {
        self.0.lock().refusals.remove(&key);
    }
}
