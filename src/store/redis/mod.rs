//! Counts in Redis, with what a node can answer from memory in front of it.
//!
//! `decide` runs a batch past the leases, the remembered over_limit, the local rules and then Redis.
//! `wire` turns charges into jobs for the script in `lua/`, and `transport` gets a job to the right
//! server within its deadline.

mod backend;
mod clash;
mod decide;
mod keys;
mod leases;
mod over_limit;
mod peak;
mod settings;
mod transport;
mod wire;

pub(super) use backend::{RedisBackend, RedisRule};
pub(super) use clash::KeyClaim;
pub use settings::{Outage, RedisStore};
pub use transport::RedisStats;
