//! Gets a job to the server that holds its keys, within a deadline and at most once.
//!
//! This uses the redis crate's plain connection. Its cluster client sends again after a broken
//! connection, which can charge twice, and its connection manager follows neither Sentinel nor
//! `READONLY`.

mod address;
mod cluster;
mod connection;
mod health;
mod node;
mod servers;
mod target;
mod throttle;

pub(super) use address::{Access, Address, Layout};
pub use health::RedisStats;
pub(super) use servers::Servers;

use crate::error::StoreError;

/// One request's part of a script call.
#[derive(Debug)]
pub(super) struct Job {
    pub(super) keys: Vec<Vec<u8>>,
    pub(super) argument: Vec<u8>,
    /// What all its keys have between their braces, on a Cluster.
    pub(super) hash_tag: u16,
}

pub(super) struct Script {
    source: &'static str,
    hash: String,
}

impl Script {
    pub(super) fn new(source: &'static str) -> Self {
        Self { source, hash: redis::Script::new(source).get_hash().to_owned() }
    }
}

/// Why a job has no answer.
#[derive(Debug, Clone)]
pub(super) enum Fault {
    /// The server failed, for this cause. The job may or may not have run.
    Server(String),
    /// One of the job's keys is unusable, and the server is well.
    Key(String),
    /// The job's keys are split between two servers while their slot migrates.
    KeysApart,
    /// The server has been failing, and is not being asked.
    Resting,
    /// The job did not run, and may be sent again once this is seen to.
    Retry(Retry),
}

#[derive(Debug, Clone)]
pub(super) enum Retry {
    /// On a new connection. The old one was given up for this cause.
    Reconnect(String),
    WithSource,
    /// At this `host:port`, from now on.
    Moved(String),
    /// At this `host:port`, this once.
    Ask(String),
}

impl From<Fault> for StoreError {
    fn from(fault: Fault) -> Self {
        let cause = match &fault {
            Fault::Server(cause) | Fault::Key(cause) | Fault::Retry(Retry::Reconnect(cause)) => {
                cause
            }
            Fault::Resting => "it has been failing, and has not yet recovered",
            Fault::KeysApart | Fault::Retry(_) => "the key's slot is moving",
        };
        Self(format!("Redis did not answer: {cause}"))
    }
}
