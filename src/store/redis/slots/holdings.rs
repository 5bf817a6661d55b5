//! The slots that this node holds, by key.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::key::{KeyHash, random_hasher};
use crate::store::memory::Fullest;
use crate::store::redis::over_limit::RuleKey;
use crate::store::redis::rule::RedisRule;

/// How long Redis keeps a node's slots after it last heard of them. `slots.lua` has it too.
pub(super) const LEASE: Duration = Duration::from_secs(12);
/// Totals wrap here, since Lua's numbers have 53 bits.
const MODULUS: u64 = 1 << 48;

/// What a node says of its slots under one key.
#[derive(Debug, Clone, Copy)]
pub(in crate::store::redis) struct Statement {
    /// Names the lease.
    pub(in crate::store::redis) holder: u64,
    /// Redis ignores one whose number is not its highest yet.
    pub(in crate::store::redis) number: u64,
    /// The total that has been released since the statement numbered `since`. So a release counts once,
    /// however many decisions are on their way.
    pub(in crate::store::redis) released: u64,
    pub(in crate::store::redis) since: u64,
    /// The least and the most that the lease can have. Decisions with no answer yet make the difference.
    pub(in crate::store::redis) least: u64,
    pub(in crate::store::redis) most: u64,
}

/// One node's slots, under all its caps.
pub(in crate::store::redis) struct Holdings {
    node: u64,
    table: Mutex<HoldingTable>,
}

/// The holdings by key, behind their lock.
struct HoldingTable {
    keys: HashMap<RuleKey, Holding, ahash::RandomState>,
    /// Numbers statements and changes in one order.
    last_number: u64,
    is_tended: bool,
    /// Whether Redis has been seen to have lost a lease since the last renewal.
    is_forgotten: bool,
}

/// This node's slots under one key.
pub(super) struct Holding {
    remote: Arc<RedisRule>,
    pub(super) held: u64,
    /// What decisions with no answer yet may have taken.
    pub(super) asked: u64,
    released: u64,
    since: u64,
    /// The number of the latest change that Redis has yet to confirm.
    untold: Option<u64>,
    /// When a statement last went out. Unless that is within a lease, Redis has nothing of this node's.
    told_at: Option<Instant>,
    /// The key's cap and other nodes' slots, as Redis last gave them.
    pub(super) cap: u32,
    pub(super) elsewhere: u32,
    /// The number that a change or a statement gets now.
    number: u64,
}

/// Which keys a round of statements is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Wanted {
    /// Those with a change that has not gone out within this long.
    Untold(Duration),
    Held,
}

impl Holding {
    pub(super) fn release(&mut self, units: u32) {
        self.held = self.held.saturating_sub(units.into());
        self.released = (self.released + u64::from(units)) % MODULUS;
        self.mark_untold();
    }

    pub(super) fn mark_untold(&mut self) {
        self.untold = Some(self.number);
    }

    pub(super) fn mark_sent(&mut self) {
        self.told_at = Some(Instant::now());
    }

    /// Redis has taken in the statement with this number.
    pub(super) fn confirm(&mut self, number: u64) {
        self.untold.take_if(|change| *change <= number);
    }

    /// Keeps what Redis has said that all nodes are using.
    pub(super) fn note_total(&mut self, used: u32) {
        self.elsewhere = u64::from(used).saturating_sub(self.held + self.asked) as u32;
    }

    /// What all nodes are using, as far as this one knows.
    fn total(&self) -> u32 {
        u32::try_from(self.held).unwrap_or(u32::MAX).saturating_add(self.elsewhere)
    }

    pub(super) fn may_be_in_redis(&self) -> bool {
        self.told_at.is_some_and(|then| then.elapsed() < LEASE)
    }

    fn matters(&self) -> bool {
        self.held > 0 || self.asked > 0 || self.untold.is_some() && self.may_be_in_redis()
    }
}

impl Holdings {
    pub(in crate::store::redis) fn new(node: u64) -> Self {
        let keys = HashMap::with_hasher(random_hasher());
        let table = HoldingTable { keys, last_number: 0, is_tended: false, is_forgotten: false };
        Self { node, table: table.into() }
    }

    /// Lets `change` see a key's holding, which is kept only while it matters.
    pub(super) fn update<T>(
        &self,
        remote: &Arc<RedisRule>,
        key: KeyHash,
        change: impl FnOnce(&mut Holding) -> T,
    ) -> T {
        let mut table = self.table.lock();
        table.last_number += 1;
        let number = table.last_number;
        let holding = table.keys.entry(remote.key(key)).or_insert_with(|| Holding {
            remote: remote.clone(),
            held: 0,
            asked: 0,
            released: 0,
            since: number,
            untold: None,
            told_at: None,
            cap: remote.params.limit,
            elsewhere: 0,
            number,
        });

        holding.number = number;
        let result = change(holding);
        if !holding.matters() {
            table.keys.remove(&remote.key(key));
        }
        result
    }

    /// For use within [`update`](Self::update).
    pub(super) fn statement(&self, holding: &Holding) -> Statement {
        Statement {
            // A rule that was removed and added again has open requests under each of its lives.
            holder: self.node + holding.remote.table.serial(),
            number: holding.number,
            released: holding.released,
            since: holding.since,
            least: holding.held,
            most: holding.held + holding.asked,
        }
    }

    pub(super) fn held(&self, key: RuleKey) -> u64 {
        self.table.lock().keys.get(&key).map_or(0, |holding| holding.held)
    }

    /// What all nodes are using of a key, as far as this one knows.
    pub(in crate::store::redis) fn total(&self, key: RuleKey) -> u32 {
        self.table.lock().keys.get(&key).map_or(0, Holding::total)
    }

    /// The fullest of a rule's keys that this node has a part in, or of those that are `only`.
    pub(in crate::store::redis) fn fullest(
        &self,
        remote: &RedisRule,
        only: Option<KeyHash>,
    ) -> Option<Fullest> {
        let table = self.table.lock();
        let fullest = |holding: &Holding| Fullest {
            fullness: f64::from(holding.total()) / f64::from(holding.cap),
            limit: holding.cap,
        };
        if let Some(key) = only {
            return table.keys.get(&remote.key(key)).map(fullest);
        }
        let ours = table.keys.iter().filter(|((rule, _), _)| *rule == remote.table.serial());
        ours.map(|(_, holding)| fullest(holding)).max_by(|a, b| a.fullness.total_cmp(&b.fullness))
    }

    pub(super) fn list(&self, wanted: Wanted) -> Vec<(Arc<RedisRule>, KeyHash)> {
        let is_wanted = |holding: &Holding| match wanted {
            Wanted::Untold(age) => {
                holding.untold.is_some() && holding.told_at.is_none_or(|then| then.elapsed() >= age)
            }
            Wanted::Held => holding.held > 0,
        };
        let table = self.table.lock();
        let keys = table.keys.iter().filter(|(_, holding)| is_wanted(holding));
        keys.map(|(&(_, key), holding)| (holding.remote.clone(), key)).collect()
    }

    /// Has every key that is held told to Redis again.
    pub(super) fn mark_all_untold(&self) {
        let mut table = self.table.lock();
        table.is_forgotten = false;
        let held = table.keys.values_mut().filter(|holding| holding.held > 0);
        held.for_each(Holding::mark_untold);
    }

    pub(super) fn note_forgotten(&self) {
        self.table.lock().is_forgotten = true;
    }

    pub(super) fn is_forgotten(&self) -> bool {
        self.table.lock().is_forgotten
    }

    pub(in crate::store::redis) fn last_number(&self) -> u64 {
        self.table.lock().last_number
    }

    /// How many keys have a change up to this number that Redis has not confirmed.
    pub(in crate::store::redis) fn unconfirmed(&self, number: u64) -> usize {
        let is_old = |holding: &&Holding| holding.untold.is_some_and(|change| change <= number);
        self.table.lock().keys.values().filter(is_old).count()
    }

    /// True if the caller is to start the task that renews.
    pub(super) fn start_tending(&self) -> bool {
        let mut table = self.table.lock();
        !table.keys.is_empty() && !std::mem::replace(&mut table.is_tended, true)
    }

    /// Drops what no longer matters. False if nothing is left, and the task is to end.
    pub(super) fn keep_tending(&self) -> bool {
        let mut table = self.table.lock();
        table.keys.retain(|_, holding| holding.matters());
        table.is_tended = !table.keys.is_empty();
        if !table.is_tended {
            table.keys.shrink_to_fit();
        }
        table.is_tended
    }
}
