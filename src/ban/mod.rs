//! Temporary bans: what users configure, and the list of those that this node knows of.
//!
//! The engine enforces them as a veto, and a rule in Redis shares them through `store/redis/bans.rs`.

mod list;
mod settings;

pub(crate) use list::{BanList, BanTerms, KnownBan, Strike};
pub use settings::{Ban, NewBan};
