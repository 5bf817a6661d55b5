//! Where counts are kept. A store decides a whole [`Batch`](crate::batch::Batch) of charges as one, and knows nothing of
//! HTTP, or of why a charge has the quota that it has.
//!
//! | file | holds |
//! |---|---|
//! | `amendment.rs` | what is done to a charge afterwards |
//! | `alerts.rs` | which of a key's alerts are due |
//! | `rule.rs` | what a store keeps for a rule |
//! | `backend.rs` | the one face that the engine calls |
//! | `memory/` | this process's counts, and the file that can keep them |
//! | `redis/` | shared counts, which use `memory/` for local rules and in an outage |
//!
//! A store checks every charge, and then commits all of them or none. A charge that does not bind,
//! such as a shadow rule's, is committed with the others if it passes and stops nobody if it does
//! not. Memory answers in place. Redis may return a future, and gives back whatever it has taken if
//! that is dropped.

mod alerts;
mod amendment;
mod backend;
mod memory;
#[cfg(feature = "redis")]
mod redis;
mod rule;
mod settings;

pub(crate) use alerts::DueAlerts;
pub(crate) use amendment::{Adjustment, Amendment, Change, Excess};
pub(crate) use backend::Backend;
pub(crate) use memory::Fullest;
pub use memory::{MemoryStore, SaveStats};
#[cfg(feature = "redis")]
pub(crate) use redis::AlertTicket;
#[cfg(feature = "redis")]
pub use redis::{Outage, RedisStats, RedisStore};
pub(crate) use rule::{StoreRule, StoreRules};
pub(crate) use settings::Settings;
pub use settings::Store;
