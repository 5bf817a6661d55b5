//! Counts in Redis, with what a node can answer from memory in front of it.
//!
//! `decide.rs` runs a batch past each of these in turn, and stops at the first refusal:
//!
//! 1. `leases.rs`: tokens that this node has already paid for.
//! 2. `over_limit.rs`: refusals that Redis gave a moment ago.
//! 3. The memory store, for rules that are local to the node.
//! 4. Redis. `ask.rs` has `wire.rs` pack the charges into a job for the script in `lua/`, and `transport/` gets
//!    it to the right server within the deadline. On a Cluster that is a job for each slot.
//! 5. `outage.rs`, for whatever Redis did not answer. If the delay was this node's own, or
//!    `waiting.rs` has no room, the request is refused instead.
//!
//! The steps cannot be atomic together, so what an earlier one took is refunded if a later one
//! refuses. Charges that were never reached keep no verdict. Too many are never admitted, but for
//! a moment a refused request can make another look over its limit.
//!
//! Whatever changes a count after its decision goes through `late.rs` into the `journal/`, which
//! `write_back.rs` sends until Redis has confirmed it. A cap in flight has `slots/` instead.
//!
//! The key names (`keys.rs`) and the stored bytes are format 1, which docs/redis-format.md describes.

mod abandoned;
mod alerts;
mod answer;
mod ask;
mod backend;
mod bans;
mod clash;
mod copy;
mod decide;
mod journal;
mod keys;
mod late;
mod leases;
mod outage;
mod over_limit;
mod peak;
mod probes;
mod read;
mod rule;
mod settings;
mod slots;
mod transport;
mod waiting;
mod wire;
mod write_back;

pub(crate) use alerts::AlertTicket;
pub(super) use backend::RedisBackend;
pub(super) use rule::RedisRule;
pub use settings::{Outage, RedisStore};
pub use transport::RedisStats;
