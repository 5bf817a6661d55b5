//! Keeps this node's copy of a key in step with what Redis says of it.

use super::answer::ScriptAnswer;
use super::backend::RedisBackend;
use super::rule::RedisRule;
use super::settings::Outage;
use crate::algorithm::{Params, Scale, Snapshot};
use crate::clock::Nanos;
use crate::key::KeyHash;
use crate::store::memory::{ForeignCount, Overwrite};

impl RedisBackend {
    /// Copies what Redis says of a key. `asked` is the params and the scale that the answer is in. One
    /// that `is_partial` may lack what other nodes admitted in an outage.
    pub(super) fn remember(
        &self,
        remote: &RedisRule,
        key: KeyHash,
        asked: (&Params, Scale),
        answer: &ScriptAnswer,
        is_partial: bool,
        now: Nanos,
    ) {
        let (params, scale) = asked;
        let rule_key = remote.key(key);
        // A budget that was read between the next two steps would have weights that nothing explains.
        let _changing = (!self.journal.is_empty()).then(|| self.copies.lock());
        let backlog = if is_partial {
            self.journal.backlog(rule_key)
        } else {
            self.journal.mark_fresh(rule_key)
        };
        // Other policies need the copy only to tell what a late cost comes on top of.
        if answer.is_in_other_params || self.outage != Outage::Local && !remote.opens {
            return;
        }

        let (overwrite, extra) = match backlog.weighted {
            _ if is_partial => (Overwrite::IfFuller, 0),
            0 => (Overwrite::Exactly, 0),
            weighted => (Overwrite::Weighted, weighted),
        };
        let snapshot = Snapshot { usage: answer.usage, lifetime: answer.lifetime, scale, now };
        let state = snapshot.state(params, extra);
        self.memory.restore(&remote.table, self.local_key(key), state, overwrite, now);
    }

    /// Takes in the answer to a read in `params` that left its key as it found it.
    pub(super) fn take_in_reading(
        &self,
        remote: &RedisRule,
        key: KeyHash,
        params: &Params,
        mut answer: ScriptAnswer,
    ) {
        // A key that is using nothing is the same in any quota.
        answer.is_in_other_params &= answer.usage.used > 0;
        let now = self.clock.now();
        self.remember(remote, key, (params, Scale::WHOLE), &answer, false, now);
        self.note_news(remote, key, &answer, now);
    }

    /// Keeps for open requests what the copy cannot: a count in a quota that this node has not met.
    pub(super) fn note_news(
        &self,
        remote: &RedisRule,
        key: KeyHash,
        answer: &ScriptAnswer,
        now: Nanos,
    ) {
        if !remote.opens {
            return;
        }
        let elsewhere = answer.is_in_other_params.then(|| ForeignCount {
            limit: answer.limit,
            used: answer.usage.used.saturating_add(self.journal.backlog(remote.key(key)).charged),
            until: now.saturating_add(answer.lifetime),
        });
        remote.table.note_news(self.local_key(key), elsewhere, now);
    }
}
