//! Gets a job to the server that holds its keys, within a deadline and at most once.
//!
//! A job passes through these, from the top:
//!
//! | file | one for each | job |
//! |---|---|---|
//! | `servers.rs` | layer or limiter | its circuit breakers, figures and log |
//! | `pool.rs` | `RedisStore` and its clones | picks a node by the job's slot, and follows redirections |
//! | `node.rs` | server | waits for the answer, and says whose fault it is if none comes |
//! | `connection.rs` | server and tokio runtime | sends the jobs that are queued together as one call |
//!
//! `routing.rs` finds out which keys can share a call.
//!
//! A job is sent again only after an answer which proves that it did not run. It carries its
//! deadline in Redis's time, and past that it does nothing.
//!
//! A job that runs out of time is a failure of Redis only if `watchdog.rs` found the server silent.
//! Otherwise the delay was ours, and the fault is [`Fault::Busy`].
//!
//! Probing a failed server and finding a new primary run on the crate's background thread, so they
//! go on whatever the application's runtimes are doing.
//!
//! This uses the redis crate's plain connection. Its cluster client sends again after a broken
//! connection, which can charge twice, and its connection manager follows neither Sentinel nor
//! `READONLY`.

mod access;
mod address;
mod breaker;
mod call;
mod check;
mod cluster;
mod config;
mod connection;
mod credentials;
mod discovery;
mod health;
mod job;
mod node;
mod pool;
mod routing;
#[cfg(feature = "redis-tls")]
mod self_signed;
mod sentinel;
mod server_clock;
#[cfg(feature = "redis-tls")]
mod server_name;
mod servers;
mod target;
mod throttle;
#[cfg(feature = "redis-tls")]
mod tls;
mod watchdog;

pub(super) use access::Access;
pub(super) use address::{Address, Layout};
pub(super) use check::{Probes, check};
pub(super) use credentials::Credentials;
pub use health::RedisStats;
pub(super) use job::{Fault, Job, JobKind, Reply, Script, Spread, Undo};
pub(super) use pool::Pool;
pub(super) use servers::Servers;
