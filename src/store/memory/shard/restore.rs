//! Gives a key a state that was counted elsewhere.

use super::Shard;
use crate::algorithm::BoxedState;
use crate::clock::Nanos;
use crate::store::memory::capacity::Growth;
use crate::store::memory::entry::{Entry, Fingerprint};

/// When such a state replaces the one that is here.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Overwrite {
    Always,
    /// The one here has charges that the other knows nothing of.
    IfFuller,
}

impl Shard {
    pub(in crate::store::memory) fn restore(
        &mut self,
        key: Fingerprint,
        state: BoxedState,
        overwrite: Overwrite,
        now: Nanos,
    ) -> Growth {
        let now = self.observe(now);
        let params = &self.config.params;
        let mut new = Entry::holding(key, state, params);
        match self.entries.find_mut(key.hash, |entry| entry.key() == key) {
            Some(old) => {
                if overwrite == Overwrite::Always
                    || new.fullness(params, now) > old.fullness(params, now)
                {
                    *old = new;
                }
                0
            }
            None if new.expiry(params) > now || self.config.is_filling(now) => self.insert(new),
            None => 0,
        }
    }
}
