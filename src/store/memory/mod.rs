//! Counts in this process.
//!
//! Each rule has a [`KeyTable`], split by the key's hash into shards, each a hash table behind its
//! own lock. An entry is 24 bytes: a fingerprint of the key, and its state or a pointer to that.
//! All the tables share one cap on keys (`capacity.rs`), which `eviction.rs` enforces.
//! Passing requests do all the `upkeep.rs`, so the store has no thread, unless it is `saved/`.
//!
//! A decision (`decide.rs`) is a two-phase commit. For a global, a user and a route rule:
//!
//! 1. Lock the user's shard and check the user's key. Do the same for the route, then the global.
//! 2. If all three passed, commit each and unlock it, in reverse. Otherwise just unlock.
//! 3. If a new key put the store over its cap, evict another.
//!
//! `at_once.rs` does the same for a request that all its rules pass, with less to carry. There a shared
//! token bucket that comes last takes no lock: see `gate.rs`.
//!
//! # Locks
//!
//! - Shards are locked in the order of [`KeyTable::lock_order`], which never changes, even when the
//!   rules do. So two decisions cannot deadlock.
//! - A count that everyone shares comes last in that order, so its lock is held most briefly.
//! - The upkeep lock is taken before any shard's, never after.
//! - No lock is held across an await or a user's closure.

mod at_once;
mod capacity;
mod decide;
mod directory;
mod entry;
mod eviction;
mod gate;
mod rule_state;
mod saved;
mod settings;
mod shard;
mod shortlist;
mod table;
mod upkeep;

pub(crate) use decide::Memory;
pub(crate) use gate::Gate;
pub(super) use rule_state::RuleState;
pub use saved::SaveStats;
pub(super) use saved::{FoundFile, SavedStore};
pub use settings::MemoryStore;
pub(crate) use shard::Count;
#[cfg(feature = "redis")]
pub(crate) use shard::{Amended, ForeignCount, Overwrite, Part};
pub(crate) use table::{Fullest, KeyTable};
