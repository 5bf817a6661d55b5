//! One server: its connections, and the wait for its answer.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::mpsc::error::TrySendError;
use tokio::sync::{mpsc, oneshot};
use tokio::time::Instant;

use super::call::Request;
use super::config::ConnectionConfig;
use super::connection::{self, Endpoint};
use super::job::{Delivery, Fault, Job, JobKind, Reply, Retry, Sending};
use super::server_clock::ServerClock;
use super::target::Target;
use super::watchdog::Liveness;
use crate::error::StoreErrorKind::{Timeout, Unavailable};
use crate::support::runtime;

/// Turns of the runtime in which a reply that is in the socket reaches its request.
const TURNS_TO_ARRIVE: usize = 4;

/// One server, with a connection for each runtime that uses it.
pub(super) struct Node {
    endpoint: Arc<Endpoint>,
    /// One for each runtime, so that a request never depends on a runtime other than its own.
    connections: Mutex<Vec<Link>>,
}

/// The way to one connection.
#[derive(Clone)]
struct Link {
    runtime: tokio::runtime::Id,
    queue: mpsc::Sender<Request>,
    liveness: Arc<Liveness>,
}

impl Node {
    pub(super) fn new(target: Target, config: Arc<ConnectionConfig>) -> Arc<Self> {
        let endpoint = Arc::new(Endpoint { target, clock: ServerClock::new(), config });
        Arc::new(Self { endpoint, connections: Mutex::default() })
    }

    pub(super) async fn send(
        &self,
        job: &Arc<Job>,
        sending: Sending,
        deadline: Instant,
    ) -> Result<Reply, Fault> {
        let link = self.link();
        let queued_at = Instant::now();
        let really_queued_at = std::time::Instant::now();
        let (reply, mut answer) = oneshot::channel();
        let reply = Some(reply);
        *job.sent.lock() = None;
        match link.queue.try_send(Request { job: job.clone(), sending, queued_at, deadline, reply })
        {
            Ok(()) => {}
            Err(TrySendError::Full(_)) => return Err(self.blame(&link.liveness, job, queued_at)),
            Err(TrySendError::Closed(_)) => {
                let cause = Unavailable.error("the connection closed");
                return Err(Fault::Retry(Retry::Reconnect(cause)));
            }
        }

        let delivery = if matches!(job.kind, JobKind::Detached | JobKind::Background) {
            Some(answer.await)
        } else if let Some(delivery) = runtime::timeout_at(deadline, &mut answer).await {
            Some(delivery)
        } else {
            self.look_again(&link.liveness, job, deadline, answer).await.map(Ok)
        };
        let result = match delivery {
            Some(Ok(delivery)) => delivery.open(),
            Some(Err(_)) => Err(Fault::Server(Unavailable.error("the runtime shut down"))),
            // A test has paused tokio's time, which then leaps to each timer. Nothing held this node up.
            None if really_queued_at.elapsed() < queued_at.elapsed() / 2 => Err(self.timed_out()),
            None => Err(self.blame(&link.liveness, job, queued_at)),
        };
        match result {
            // With time left, it was only our idea of the server's clock that was wrong.
            Err(Fault::Retry(Retry::Late))
                if job.sent().is_none()
                    || Instant::now() + link.liveness.round_trip() >= deadline =>
            {
                Err(self.blame(&link.liveness, job, queued_at))
            }
            result => result,
        }
    }

    /// After a stall of our own, the deadline and the reply are both there, and the timer is seen first.
    async fn look_again(
        &self,
        liveness: &Liveness,
        job: &Job,
        deadline: Instant,
        mut answer: oneshot::Receiver<Delivery>,
    ) -> Option<Delivery> {
        let timeout = self.endpoint.config.timeout;
        let has_stalled = deadline.elapsed() > timeout / 2;
        if job.sent().is_some() && (has_stalled || !liveness.is_silent(timeout)) {
            for _ in 0..TURNS_TO_ARRIVE {
                if answer.is_empty() {
                    tokio::task::yield_now().await;
                }
            }
        }
        answer.try_recv().ok()
    }

    /// Whose fault it is that a job has no answer in time.
    fn blame(&self, liveness: &Liveness, job: &Job, queued_at: Instant) -> Fault {
        let timeout = self.endpoint.config.timeout;
        let is_prompt = job.sent().is_some_and(|sent| sent.is_prompt);
        let is_slow = liveness.was_silent_since(queued_at) || liveness.round_trip() >= timeout / 4;
        if liveness.is_silent(timeout) || is_prompt && is_slow {
            self.timed_out()
        } else {
            Fault::Busy
        }
    }

    fn timed_out(&self) -> Fault {
        Fault::Server(Timeout.error(format_args!("{} timed out", self.endpoint.target)))
    }

    /// Whether this runtime's connection has been waiting too long for a reply.
    pub(super) fn is_silent(&self) -> bool {
        let runtime = runtime::current().id();
        let is_silent = |link: &Link| {
            link.runtime == runtime && link.liveness.is_silent(self.endpoint.config.timeout)
        };
        self.connections.lock().iter().any(is_silent)
    }

    /// Has this runtime's next job open a new connection.
    pub(super) fn disconnect(&self) {
        let runtime = runtime::current().id();
        self.connections.lock().retain(|link| link.runtime != runtime);
    }

    pub(super) fn name(&self) -> String {
        self.endpoint.target.to_string()
    }

    fn link(&self) -> Link {
        let runtime = runtime::current();
        let mut links = self.connections.lock();
        let liveness = match links.iter().find(|link| link.runtime == runtime.id()) {
            Some(link) if !link.queue.is_closed() => return link.clone(),
            Some(closed) => closed.liveness.clone(),
            None => Arc::default(),
        };
        links.retain(|link| !link.queue.is_closed());
        let queue = connection::open(&runtime, self.endpoint.clone(), liveness.clone());
        let link = Link { runtime: runtime.id(), queue, liveness };
        links.push(link.clone());
        link
    }
}
