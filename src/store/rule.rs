//! A rule as the stores see it.

use std::sync::Arc;

use super::memory::KeyTable;
use crate::algorithm::Params;
use crate::key_hash::KeyHasher;
use crate::quota::Quota;

pub(crate) struct Book {
    pub(crate) name: Arc<str>,
    pub(crate) params: Params,
    pub(crate) scope: Scope,
    #[cfg_attr(not(feature = "redis"), expect(dead_code))]
    pub(super) placement: Placement,
    /// Counted, but never in a request's way.
    pub(crate) shadow: bool,
    /// How this rule's identities are to be digested.
    pub(crate) hasher: KeyHasher,
    /// Its counts or, if it has a remote, those that stand in during an outage.
    pub(super) table: Arc<KeyTable>,
    /// Set if its counts are in Redis.
    #[cfg(feature = "redis")]
    pub(super) remote: Option<Arc<super::redis::RedisRule>>,
    #[cfg(feature = "redis")]
    pub(super) claim: Option<Arc<super::redis::KeyClaim>>,
}

impl Book {
    /// Books are kept, and so locked, in this order. A count that all requests share comes last,
    /// so that its lock is held for the shortest time.
    pub(crate) fn lock_order(&self) -> (bool, u64) {
        (self.scope == Scope::Everyone, self.serial())
    }

    pub(crate) fn is_in_memory(&self) -> bool {
        #[cfg(feature = "redis")]
        return self.remote.is_none();
        #[cfg(not(feature = "redis"))]
        true
    }

    /// The quota under which another limiter in this process counts the same Redis keys.
    pub(crate) fn clash(&self) -> Option<Quota> {
        #[cfg(feature = "redis")]
        return self.claim.as_ref()?.clash();
        #[cfg(not(feature = "redis"))]
        None
    }

    /// A number for this rule that outlasts changes to it.
    #[inline]
    pub(super) fn serial(&self) -> u64 {
        self.table.serial()
    }
}

/// Who shares one count, from the fewest to the most.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Scope {
    /// One client.
    Client,
    /// Everyone who makes the same kind of request.
    Group,
    Everyone,
}

/// Where a rule is counted when the store is shared.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Placement {
    Shared,
    Leased,
    Local,
}
