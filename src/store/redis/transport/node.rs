//! One server: its connections, and the breaker that stops requests waiting for it when it fails.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};

use parking_lot::Mutex;
use tokio::sync::mpsc::error::TrySendError;
use tokio::sync::{mpsc, oneshot};

use super::connection::{self, Call, ConnectionConfig, Sending};
use super::job::{Delivery, Fault, Job, Reply, Retry};
use super::target::Target;
use crate::error::StoreErrorKind::Unavailable;
use crate::runtime;

/// Failures in a row that open the breaker.
const TOLERANCE: u32 = 5;

pub(super) struct Node {
    target: Arc<Target>,
    config: Arc<ConnectionConfig>,
    /// One for each runtime, so that a request never depends on a runtime other than its own.
    connections: Mutex<Vec<(tokio::runtime::Id, mpsc::Sender<Call>)>>,
    failures: AtomicU32,
    resting: AtomicBool,
    /// Whether the log last said that this server is failing.
    pub(super) reported: AtomicBool,
}

impl Node {
    pub(super) fn new(target: Target, config: Arc<ConnectionConfig>) -> Arc<Self> {
        Arc::new(Self {
            target: Arc::new(target),
            config,
            connections: Mutex::default(),
            failures: AtomicU32::new(0),
            resting: AtomicBool::new(false),
            reported: AtomicBool::new(false),
        })
    }

    pub(super) async fn send(&self, job: Arc<Job>, sending: Sending) -> Reply {
        let (reply, answer) = oneshot::channel();
        match self.connection().try_send(Call { job, sending, reply }) {
            Ok(()) => answer.await.map_or_else(
                |_| Err(Fault::Server(Unavailable.error("the runtime shut down"))),
                Delivery::open,
            ),
            Err(TrySendError::Full(_)) => {
                Err(Fault::Server(Unavailable.error("too many requests are queued")))
            }
            Err(TrySendError::Closed(_)) => {
                Err(Fault::Retry(Retry::Reconnect(Unavailable.error("the connection closed"))))
            }
        }
    }

    fn connection(&self) -> mpsc::Sender<Call> {
        let runtime = runtime::current();
        let mut connections = self.connections.lock();
        connections.retain(|(_, connection)| !connection.is_closed());
        if let Some((_, connection)) = connections.iter().find(|(id, _)| *id == runtime.id()) {
            return connection.clone();
        }
        let connection = connection::open(&runtime, self.target.clone(), self.config.clone());
        connections.push((runtime.id(), connection.clone()));
        connection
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
