//! One unit of one key, if it passes with no wait.

use super::decide::Decided;
use super::{Shard, ShardConfig};
use crate::algorithm::{Checked, Demand, Kind, PackedState, Usage, Verdict};
use crate::clock::Nanos;
use crate::key::KeyHash;
use crate::store::memory::entry::{Entry, Fingerprint};

impl Shard {
    /// Takes the unit if it passes and `the_rest_pass`, which runs between the check and the commit.
    #[inline(always)]
    pub(in crate::store::memory) fn take_one(
        &mut self,
        key: Fingerprint,
        now: Nanos,
        usage: Option<&mut Usage>,
        the_rest_pass: impl FnOnce() -> bool,
    ) -> Decided {
        let now = self.observe(now);
        self.prefetch(key);
        let Some(entry) = self.entries.find_mut(key.hash, |entry| entry.key() == key) else {
            return self.take_from_new_key(key, usage, the_rest_pass);
        };
        let is_admitted = self.config.take_one(entry, now, usage, the_rest_pass);
        Decided { is_admitted, growth: if is_admitted { self.sweep_at_times(key) } else { 0 } }
    }

    #[inline(never)]
    fn take_from_new_key(
        &mut self,
        key: Fingerprint,
        usage: Option<&mut Usage>,
        the_rest_pass: impl FnOnce() -> bool,
    ) -> Decided {
        let ShardConfig { params, born, .. } = &*self.config;
        let mut entry = Entry::new(key, params, params.blank(*born), params);
        let is_admitted = self.config.take_one(&mut entry, self.latest, usage, the_rest_pass);
        Decided { is_admitted, growth: if is_admitted { self.insert(entry) } else { 0 } }
    }

    /// Hands the shared bucket to its gate, just after a claim has passed.
    pub(in crate::store::memory) fn open_gate(&mut self) {
        let key = Fingerprint::from(KeyHash::SHARED);
        if let Some(gate) = &self.config.gate
            && let Some(entry) = self.entries.find(key.hash, |entry| entry.key() == key)
            && let Some(state) = entry.as_inline()
        {
            gate.open(self.latest, state);
        }
    }

    /// Takes the shared bucket back from its gate.
    pub(in crate::store::memory) fn close_gate(&mut self) {
        let Some((latest, state)) = self.config.gate.as_ref().and_then(|gate| gate.close()) else {
            return;
        };
        let now = self.observe(latest);
        let key = Fingerprint::from(KeyHash::SHARED);
        if let Some(entry) = self.entries.find_mut(key.hash, |entry| entry.key() == key) {
            entry.commit(state, &self.config.params, now, 1);
        }
    }
}

impl ShardConfig {
    #[inline(always)]
    fn take_one(
        &self,
        entry: &mut Entry,
        now: Nanos,
        usage: Option<&mut Usage>,
        the_rest_pass: impl FnOnce() -> bool,
    ) -> bool {
        let params = &self.params;
        let next = match (entry.as_inline(), &self.gcra) {
            (Some(state), Some(gcra)) if params.kind == Kind::TokenBucket => {
                gcra.take_one(params, state, now)
            }
            _ => self.check_one(entry, now),
        };
        let Some(next) = next else { return false };
        if !the_rest_pass() {
            return false;
        }

        entry.commit(next, params, now, 1);
        if let Some(usage) = usage {
            *usage = entry.usage(params, now);
        }
        true
    }

    /// The packed state after one more unit, if that passes with no wait.
    #[inline(never)]
    fn check_one(&self, entry: &mut Entry, now: Nanos) -> Option<PackedState> {
        // It may be in params of its own, or carry usage over from others.
        if let Entry::Boxed { .. } = entry {
            return None;
        }
        entry.advance(now);
        let gcra = self.gcra.as_ref();
        let demand = Demand { now, cost: 1, timeout: None, late: 0, skew: self.skew, gcra };
        let Checked { verdict, next } = entry.check(&self.params, demand);
        (verdict == Verdict::NOW).then_some(next)
    }
}
