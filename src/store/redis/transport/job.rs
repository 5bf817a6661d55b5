//! What the transport carries, and the ways in which that can fail.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::error::{StoreError, StoreErrorKind};

/// One request's part of a script call.
pub(in crate::store::redis) struct Job {
    pub(in crate::store::redis) keys: Vec<Vec<u8>>,
    pub(in crate::store::redis) argument: Vec<u8>,
    /// What all its keys have between their braces, on a Cluster.
    pub(in crate::store::redis) hash_tag: u16,
    /// Given the answers if the job ran but its sender had gone.
    pub(in crate::store::redis) undo: Mutex<Option<Undo>>,
}

pub(in crate::store::redis) type Undo = Box<dyn FnOnce(&[u8]) + Send>;
pub(super) type Reply = Result<Vec<u8>, Fault>;

/// A reply on its way to the job's sender. Dropping it unopened undoes the job.
pub(super) struct Delivery {
    pub(super) reply: Reply,
    pub(super) job: Arc<Job>,
}

impl Delivery {
    pub(super) fn open(mut self) -> Reply {
        std::mem::replace(&mut self.reply, Err(Fault::Resting))
    }
}

impl Drop for Delivery {
    fn drop(&mut self) {
        if let Ok(answers) = &self.reply {
            let undo = self.job.undo.lock().take();
            undo.into_iter().for_each(|undo| undo(answers));
        }
    }
}

pub(in crate::store::redis) struct Script {
    pub(super) source: &'static str,
    pub(super) hash: String,
}

impl Script {
    pub(in crate::store::redis) fn new(source: &'static str) -> Self {
        Self { source, hash: redis::Script::new(source).get_hash().to_owned() }
    }
}

/// Why a job has no answer.
#[derive(Debug, Clone)]
pub(in crate::store::redis) enum Fault {
    /// The server failed, for this cause. The job may or may not have run.
    Server(StoreError),
    /// One of the job's keys is unusable, and the server is well.
    Key(StoreError),
    /// The job's keys are split between two servers while their slot migrates.
    KeysApart,
    /// The server has been failing, and is not being asked.
    Resting,
    /// The job did not run, and may be sent again once this is seen to.
    Retry(Retry),
}

#[derive(Debug, Clone)]
pub(in crate::store::redis) enum Retry {
    /// On a new connection. The old one was given up for this cause.
    Reconnect(StoreError),
    WithSource,
    /// At this `host:port`, from now on.
    Moved(String),
    /// At this `host:port`, this once.
    Ask(String),
}

impl From<Fault> for StoreError {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Server(error) | Fault::Key(error) | Fault::Retry(Retry::Reconnect(error)) => {
                error
            }
            Fault::Resting => {
                StoreErrorKind::Unavailable.error("it has been failing, and has not yet recovered")
            }
            Fault::KeysApart | Fault::Retry(_) => {
                StoreErrorKind::Unavailable.error("the key's slot is moving")
            }
        }
    }
}
