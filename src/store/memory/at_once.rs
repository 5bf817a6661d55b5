//! Admits a request whose claims all pass with no wait. It only admits: otherwise nothing is changed,
//! and `decide.rs` gives the reason.

use super::decide::Memory;
use crate::algorithm::Usage;
use crate::batch::Claim;
use crate::clock::Nanos;
use crate::store::rule::{Counts, StoreRules};

/// Where to leave each claim's usage, in the order of the claims. Empty if nobody wants it.
type Usages<'a> = &'a mut [Usage];

impl Memory {
    /// Takes one unit for every claim, or none.
    #[inline(always)]
    pub(crate) fn admit_at_once(
        &self,
        rules: &impl StoreRules,
        claims: &[Claim],
        usages: Usages,
        now: Nanos,
    ) -> bool {
        self.upkeep.sweep_if_due(now);
        let mut commit = ClaimCommit { rules, now, newcomers: 0 };
        let is_admitted = commit.nested(claims, usages, 0);
        if commit.newcomers != 0 {
            self.make_room_for(rules, claims, commit.newcomers, now);
        }
        is_admitted
    }

    #[cold]
    fn make_room_for(&self, rules: &impl StoreRules, claims: &[Claim], newcomers: u32, now: Nanos) {
        for (index, claim) in claims.iter().enumerate() {
            let bit = 1 << (claims.len() - 1 - index);
            if newcomers & bit != 0 {
                let unpaid = (newcomers & (bit - 1)).count_ones() as usize;
                let table = rules.store_rule(claim.rule).table();
                self.upkeep.make_room(table, claim.key, unpaid, now);
            }
        }
    }
}

/// One request's two-phase commit.
struct ClaimCommit<'a, R> {
    rules: &'a R,
    now: Nanos,
    /// A bit for each claim that has added its key to a store near its cap. The last claim's is lowest.
    newcomers: u32,
}

impl<R: StoreRules> ClaimCommit<'_, R> {
    /// Checks each claim on the way in, and commits it on the way out. It gives up on a shard that comes
    /// before `least` in the order of locking.
    #[inline(always)]
    fn nested(&mut self, claims: &[Claim], usages: Usages, least: u64) -> bool {
        let [claim, rest @ ..] = claims else { return true };
        let (mut usage, later_usages): (Option<&mut Usage>, Usages) = match usages {
            [first, later @ ..] => (Some(first), later),
            none => (None, none),
        };
        let (table, gate) = match &self.rules.store_rule(claim.rule).counts {
            Counts::Memory { table, gate } => (table, gate),
            #[cfg(feature = "redis")]
            Counts::Redis(_) => return false,
        };

        // The last claim decides for all, so a compare-and-swap can be its commit.
        let gate = gate.as_deref().filter(|_| rest.is_empty());
        if let Some(gate) = gate
            && let Some(passes) = gate.take_one(self.now, usage.as_deref_mut())
        {
            return passes;
        }

        let order = table.lock_order(claim.key);
        if order < least {
            return false;
        }
        let mut shard = table.lock(claim.key);
        let decided = shard.take_one(claim.key.into(), self.now, usage, || {
            rest.is_empty() || self.nested_rest(rest, later_usages, order + 1)
        });
        if gate.is_some() && decided.is_admitted {
            shard.open_gate();
        }
        drop(shard);

        if table.resized(decided.growth) {
            self.newcomers |= 1 << rest.len();
        }
        decided.is_admitted
    }

    /// Breaks the recursion, so that its first step can be inlined.
    #[inline(never)]
    fn nested_rest(&mut self, claims: &[Claim], usages: Usages, least: u64) -> bool {
        self.nested(claims, usages, least)
    }
}
