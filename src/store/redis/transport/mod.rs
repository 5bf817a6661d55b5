//! Gets a job to the server that holds its keys, within a deadline and at most once.
//!
//! `servers.rs` picks a `Node` by the job's slot, and follows redirections. A node is one server with
//! a circuit breaker, and a `Connection` for each tokio runtime that uses it. A connection sends the
//! jobs that are queued together as one script call. A job is sent again only after an answer which
//! proves that it did not run.
//!
//! This uses the redis crate's plain connection. Its cluster client sends again after a broken
//! connection, which can charge twice, and its connection manager follows neither Sentinel nor
//! `READONLY`.

mod address;
mod cluster;
mod connection;
mod health;
mod job;
mod node;
mod servers;
mod target;
mod throttle;

pub(super) use address::{Access, Address, Layout};
pub use health::RedisStats;
pub(super) use job::{Fault, Job, Script, Undo};
pub(super) use servers::Servers;
