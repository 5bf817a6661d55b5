//! Keeps asking servers where the primaries are, on the background thread and over connections that
//! stay open.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::{Pipeline, Value};
use tokio::sync::{Mutex, mpsc, oneshot};
use tokio::time::{sleep, timeout};

use super::address::Address;
use crate::error::StoreError;
use crate::error::StoreErrorKind::{Timeout, Unavailable};
use crate::support::runtime;

/// How long a server has to say where another is, connecting included.
const TIME_LIMIT: Duration = Duration::from_secs(1);
/// However many failures ask for a round, rounds are at least this far apart.
const SHORTEST_INTERVAL: Duration = Duration::from_millis(20);

/// A caller who is waiting for the next round of asking.
type Listener = oneshot::Sender<Result<(), StoreError>>;

/// One way of finding the primaries.
pub(super) trait Survey: Send + Sync + 'static {
    /// The time between rounds that nobody has asked for.
    const INTERVAL: Duration;

    fn round(&self) -> impl Future<Output = Result<(), StoreError>> + Send;
}

/// Runs a survey from its first use until this is dropped.
pub(super) struct Discovery<S> {
    pub(super) survey: Arc<S>,
    requests: OnceLock<mpsc::UnboundedSender<Listener>>,
}

impl<S: Survey> Discovery<S> {
    pub(super) fn new(survey: S) -> Self {
        Self { survey: Arc::new(survey), requests: OnceLock::new() }
    }

    pub(super) fn has_started(&self) -> bool {
        self.requests.get().is_some()
    }

    fn requests(&self) -> &mpsc::UnboundedSender<Listener> {
        self.requests.get_or_init(|| {
            let (requests, listeners) = mpsc::unbounded_channel();
            runtime::background().spawn(repeat(self.survey.clone(), listeners));
            requests
        })
    }

    /// Asks for a round now. The future gives its result, and need not be awaited.
    pub(super) fn refresh(&self) -> impl Future<Output = Result<(), StoreError>> + use<S> {
        let (listener, result) = oneshot::channel();
        _ = self.requests().send(listener);
        async { result.await.unwrap_or_else(|_| Err(Unavailable.error("discovery has stopped"))) }
    }
}

async fn repeat<S: Survey>(survey: Arc<S>, mut requests: mpsc::UnboundedReceiver<Listener>) {
    let mut listeners = Vec::new();
    while timeout(S::INTERVAL, requests.recv_many(&mut listeners, usize::MAX)).await != Ok(0) {
        let result = survey.round().await;
        for listener in listeners.drain(..) {
            _ = listener.send(result.clone());
        }
        sleep(SHORTEST_INTERVAL).await;
    }
}

/// A server that is asked where others are.
pub(super) struct Informant {
    pub(super) address: Address,
    connection: Mutex<Option<MultiplexedConnection>>,
    /// Whether it ran out of time when it was last asked.
    is_slow: AtomicBool,
}

impl Informant {
    pub(super) fn new(address: Address) -> Arc<Self> {
        Arc::new(Self { address, connection: Mutex::default(), is_slow: AtomicBool::new(false) })
    }

    pub(super) fn is_slow(&self) -> bool {
        self.is_slow.load(Relaxed)
    }

    /// The replies to `questions`, errors among them. `None` if it has yet to answer the last ones.
    pub(super) async fn ask(&self, questions: &Pipeline) -> Option<Result<Vec<Value>, StoreError>> {
        let mut kept = self.connection.try_lock().ok()?;
        let asking = async {
            let count = questions.len();
            if let Some(mut connection) = kept.take()
                && let Ok(replies) = connection.send_packed_commands(questions, 0, count).await
            {
                return Ok((connection, replies));
            }
            let (mut connection, address) = self.address.connect().await?;
            let replies = connection.send_packed_commands(questions, 0, count).await;
            Ok((connection, replies.map_err(|error| address.failure(&error))?))
        };
        let result = timeout(TIME_LIMIT, asking).await;
        self.is_slow.store(result.is_err(), Relaxed);
        let result = result.unwrap_or_else(|_| Err(self.address.error(Timeout, "timed out")));
        Some(result.map(|(connection, replies)| {
            // After an error, such as a password that has expired, the next round connects afresh.
            *kept = (!matches!(replies.first(), Some(Value::ServerError(_)))).then_some(connection);
            replies
        }))
    }

    /// One of its replies, as a `T`.
    pub(super) fn read<T: redis::FromRedisValue>(
        &self,
        reply: Option<Value>,
    ) -> Result<T, StoreError> {
        let reply = reply.unwrap_or(Value::Nil).extract_error();
        let value = reply.and_then(|reply| Ok(redis::from_redis_value(reply)?));
        value.map_err(|error| self.address.failure(&error))
    }
}
