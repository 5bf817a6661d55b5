//! The engine's way into `alert/`.
//!
//! `watch.rs` is told of each rise in a key's settled usage. In memory it calls the hook there and then.
//! For a rule in Redis it leaves the key to `shared.rs`, so that no request waits for the answer.

#[cfg(feature = "redis")]
mod pending;
mod rise;
#[cfg(feature = "redis")]
mod shared;
mod usage_alert;
mod watch;

#[cfg(feature = "redis")]
pub(super) use pending::PendingAlerts;
pub(super) use rise::Rise;
pub(crate) use usage_alert::AlertHook;
pub use usage_alert::UsageAlert;
