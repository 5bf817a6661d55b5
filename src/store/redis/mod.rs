//! Counts in Redis, with what a node can answer from memory in front of it.
//!
//! `decide` runs a bill past the leases, the remembered refusals, the local rules and then Redis.
//! `wire` turns charges into jobs for the script in `lua/`, and `transport` gets a job to the right
//! server within its deadline.

mod clash;
mod decide;
mod keys;
mod leases;
mod peak;
mod refusals;
mod settings;
mod shared;
mod transport;
mod wire;

pub(super) use clash::KeyClaim;
pub use settings::{Outage, RedisStore};
pub(super) use shared::{Shared, Shelf};
pub use transport::RedisStats;
