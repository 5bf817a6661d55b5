//! The settings of a memory store.

/// Keeps counts in this process. This is the default store.
///
/// It grows as keys arrive, up to a hard cap, and reclaims state that has run out a little at a
/// time as requests pass. At the cap it drops the keys that have used least of their allowance,
/// but spares the newest 1%. So a flood of new keys does not free a client at its limit, and a
/// newcomer is still served and limited.
///
/// Dropping state that still counted is logged and shows in [`Stats`](crate::Stats).
///
/// ```
/// use tower_weir::{MemoryStore, Quota, RateLimitLayer};
///
/// let limits = RateLimitLayer::builder()
///     .per_user(Quota::per_second(10))
///     .store(MemoryStore::with_max_keys(10_000_000))
///     .build()?;
/// # Ok::<(), tower_weir::ConfigError>(())
/// ```
#[derive(Debug, Clone)]
pub struct MemoryStore {
    pub(super) max_keys: usize,
}

impl MemoryStore {
    /// A store of at most `max_keys` keys. A client takes one key in each keyed rule that it meets.
    pub fn with_max_keys(max_keys: usize) -> Self {
        Self { max_keys }
    }
}

/// A store of at most 1,000,000 keys.
impl Default for MemoryStore {
    fn default() -> Self {
        Self::with_max_keys(1_000_000)
    }
}
