//! One server: its connections, and the breaker that stops requests waiting for it when it fails.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};

use parking_lot::Mutex;
use tokio::runtime::Id;
use tokio::sync::mpsc::error::TrySendError;
use tokio::sync::{mpsc, oneshot};

use super::lane::{self, Call, Manners, Reply, Sending};
use super::target::Target;
use super::{Fault, Job, Retry};
use crate::runtime;

/// Failures in a row that open the breaker.
const TOLERANCE: u32 = 5;

pub(super) struct Node {
    target: Arc<Target>,
    manners: Arc<Manners>,
    /// One for each runtime, so that a request never depends on a runtime other than its own.
    lanes: Mutex<Vec<(Id, mpsc::Sender<Call>)>>,
    failures: AtomicU32,
    resting: AtomicBool,
    /// Whether the log last said that this server is failing.
    pub(super) reported: AtomicBool,
}

impl Node {
    pub(super) fn new(target: Target, manners: Arc<Manners>) -> Arc<Self> {
        Arc::new(Self {
            target: Arc::new(target),
            manners,
            lanes: Mutex::default(),
            failures: AtomicU32::new(0),
            resting: AtomicBool::new(false),
            reported: AtomicBool::new(false),
        })
    }

    pub(super) async fn send(&self, job: Arc<Job>, sending: Sending) -> Reply {
        let (reply, answer) = oneshot::channel();
        match self.lane().try_send(Call { job, sending, reply }) {
            Ok(()) => answer
                .await
                .unwrap_or_else(|_| Err(Fault::Server("the runtime shut down".to_owned()))),
            Err(TrySendError::Full(_)) => {
                Err(Fault::Server("too many requests are queued".to_owned()))
            }
            Err(TrySendError::Closed(_)) => {
                Err(Fault::Retry(Retry::Reconnect("the connection closed".to_owned())))
            }
        }
    }

    fn lane(&self) -> mpsc::Sender<Call> {
        let runtime = runtime::current();
        let mut lanes = self.lanes.lock();
        lanes.retain(|(_, lane)| !lane.is_closed());
        if let Some((_, lane)) = lanes.iter().find(|(id, _)| *id == runtime.id()) {
            return lane.clone();
        }
        let lane = lane::open(&runtime, self.target.clone(), self.manners.clone());
        lanes.push((runtime.id(), lane.clone()));
        lane
    }

    pub(super) fn is_resting(&self) -> bool {
        self.resting.load(Relaxed)
    }

    /// True if this failure is the one that opens the breaker.
    pub(super) fn failed(&self) -> bool {
        self.failures.fetch_add(1, Relaxed) >= TOLERANCE - 1 && !self.resting.swap(true, Relaxed)
    }

    pub(super) fn answered(&self) {
        if self.failures.load(Relaxed) > 0 {
            self.failures.store(0, Relaxed);
        }
    }

    pub(super) fn end_rest(&self) {
        self.resting.store(false, Relaxed);
    }
}
