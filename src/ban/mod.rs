//! Temporary bans.
//!
//! | file | holds |
//! |---|---|
//! | `settings.rs` | what users configure, and hear of a new ban |
//! | `list.rs` | the bans that this node knows of, and the refusals that count towards more |
//! | `rule.rs` | one rule's terms and list, and which claims they apply to |
//! | `veto.rs` | how a ban refuses a request |
//! | `counts.rs` | a rule's running totals |
//!
//! The engine comes in through `engine/bans.rs`, and Redis shares them through `store/redis/bans.rs`.

mod counts;
mod list;
mod rule;
mod settings;
pub(crate) mod veto;

pub(crate) use counts::{BanCounts, BanEvent};
#[cfg(feature = "redis")]
pub(crate) use list::BanTerms;
pub(crate) use list::{BanContents, BanList, BanRecord, MAX_KEYS as MAX_BANS, Refusals, Strike};
pub(crate) use rule::Bans;
pub use settings::{Ban, NewBan};
