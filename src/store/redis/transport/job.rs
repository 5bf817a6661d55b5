//! What the transport carries, and the ways in which that can fail.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use parking_lot::Mutex;

use crate::error::{StoreError, StoreErrorKind};

/// One request's part of a script call.
pub(in crate::store::redis) struct Job {
    pub(in crate::store::redis) kind: JobKind,
    pub(in crate::store::redis) keys: Vec<Vec<u8>>,
    pub(in crate::store::redis) argument: Vec<u8>,
    /// What its first key has between its braces.
    pub(in crate::store::redis) hash_tag: u16,
    pub(super) spread: Spread,
    /// Given the answers if the job ran but its sender had gone.
    pub(in crate::store::redis) undo: Mutex<Option<Undo>>,
    /// Set once its latest attempt has left our queue.
    pub(super) sent: Mutex<Option<Sent>>,
}

/// Who is waiting for a job, which says what its failure means.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::store::redis) enum JobKind {
    /// A request is waiting. If Redis cannot write, a check is still of use.
    Decision,
    /// Something else is waiting, such as a reset.
    Command,
    /// Nobody is waiting, and it is better late than never.
    Detached,
    /// Nobody is waiting, but it is sent again if it is late.
    Background,
}

/// How far apart the counts of a job or a call are. The keys beside a count go wherever that does.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::store::redis) enum Spread {
    OneKey,
    OneTag,
    Tags,
}

/// What is known of a job that has gone out.
#[derive(Clone)]
pub(super) struct Sent {
    /// Whether it lost no time to speak of in our queue.
    pub(super) is_prompt: bool,
    /// Shared by the jobs of one call, so that its failure is counted once.
    pub(super) call_has_failed: Arc<AtomicBool>,
}

impl Job {
    pub(in crate::store::redis) fn new(
        hash_tag: u16,
        spread: Spread,
        keys: Vec<Vec<u8>>,
        argument: Vec<u8>,
    ) -> Self {
        Self {
            kind: JobKind::Command,
            keys,
            argument,
            hash_tag,
            spread,
            undo: None.into(),
            sent: None.into(),
        }
    }

    pub(super) fn sent(&self) -> Option<Sent> {
        self.sent.lock().clone()
    }
}

/// Gives back what a job took, if nobody is waiting for its reply.
pub(in crate::store::redis) type Undo = Box<dyn FnOnce(&Reply) + Send>;

/// The script's answer to one job.
pub(in crate::store::redis) struct Reply {
    pub(in crate::store::redis) answers: Vec<u8>,
    /// Redis's time in microseconds, made different for each job as `main.lua` does.
    pub(in crate::store::redis) stamp: u64,
    /// The job was only checked, and changed nothing.
    pub(in crate::store::redis) is_read_only: bool,
}

/// A result on its way to the job's sender. Dropping it unopened undoes the job.
pub(super) struct Delivery {
    pub(super) result: Result<Reply, Fault>,
    pub(super) job: Arc<Job>,
}

impl Delivery {
    pub(super) fn open(mut self) -> Result<Reply, Fault> {
        std::mem::replace(&mut self.result, Err(Fault::Resting))
    }
}

impl Drop for Delivery {
    fn drop(&mut self) {
        if let Ok(reply) = &self.result {
            let undo = self.job.undo.lock().take();
            undo.into_iter().for_each(|undo| undo(reply));
        }
    }
}

/// The script's source, and the hash that it is called by.
pub(in crate::store::redis) struct Script {
    pub(super) source: &'static str,
    pub(super) hash: String,
}

impl Script {
    pub(in crate::store::redis) fn new(source: &'static str) -> Self {
        Self { source, hash: redis::Script::new(source).get_hash().to_owned() }
    }
}

/// How a job is to be sent. Only jobs that agree in this share a call.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Sending {
    /// Send the script itself, and not its hash.
    pub(super) with_source: bool,
    /// The slot is on its way to this server.
    pub(super) asking: bool,
    /// Share a call with no other job.
    pub(super) alone: bool,
    pub(super) read_only: bool,
}

/// Why a job has no answer.
#[derive(Debug, Clone)]
pub(in crate::store::redis) enum Fault {
    /// The server failed, for this cause. The job may or may not have run.
    Server(StoreError),
    /// The server answers but takes no writes, as when it is out of memory. The job did not run.
    CannotWrite(StoreError),
    /// One of the job's keys is unusable, and the server is well.
    Key(StoreError),
    /// The job's keys are in two slots, or on two servers while their slot migrates.
    KeysApart,
    /// The server has been failing, and is not being asked.
    Resting,
    /// The server is well, but this node could not ask it in time.
    Busy,
    /// The job did not run, and may be sent again once this is seen to.
    Retry(Retry),
}

/// Why a job did not run, and so may be sent again.
#[derive(Debug, Clone)]
pub(in crate::store::redis) enum Retry {
    /// On a new connection. The old one was given up for this cause.
    Reconnect(StoreError),
    WithSource,
    /// In a call of its own, since the keys of the one that it shared were apart.
    Alone,
    /// If there is time. By the server's clock there was none.
    Late,
    /// At this `host:port`, from now on.
    Moved(String),
    /// At this `host:port`, this once.
    Ask(String),
}

impl Fault {
    /// Whether the server kept the job waiting until its deadline.
    pub(in crate::store::redis) fn is_silence(&self) -> bool {
        matches!(self, Self::Server(error) if error.kind() == StoreErrorKind::Timeout)
    }
}

impl From<Fault> for StoreError {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Server(error)
            | Fault::CannotWrite(error)
            | Fault::Key(error)
            | Fault::Retry(Retry::Reconnect(error)) => error,
            Fault::Resting => {
                StoreErrorKind::Unavailable.error("it has been failing, and has not yet recovered")
            }
            Fault::Busy => StoreErrorKind::Timeout.error("this node could not ask it in time"),
            Fault::KeysApart | Fault::Retry(_) => {
                StoreErrorKind::Unavailable.error("the key's slot is moving")
            }
        }
    }
}
