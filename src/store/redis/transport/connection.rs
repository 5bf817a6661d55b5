//! One connection for its whole life. Jobs that are queued together go out as one script call,
//! which reads and writes a key that they share only once.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Poll, ready};
use std::time::Duration;

use futures_util::future::{Either, poll_immediate};
use futures_util::stream::{FuturesUnordered, StreamExt};
use redis::Value;
use redis::aio::MultiplexedConnection;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, timeout};

use super::address::{Address, kind_of_server_error};
use super::job::{Delivery, Fault, Job, Reply, Retry, Script};
use super::target::Target;
use crate::error::StoreError;
use crate::error::StoreErrorKind::{Server, Timeout, Unavailable};

const MAX_QUEUED: usize = 16_384;
const MAX_BATCH: usize = 32;
/// Enough to keep Redis busy while replies are on their way.
const MAX_BATCHES_IN_FLIGHT: usize = 8;
/// A connection outlasts the request that wanted it, or a slow handshake could never finish.
const MIN_CONNECTION_TIMEOUT: Duration = Duration::from_secs(2);
const IDLE: Duration = Duration::from_millis(5);
const MOVE_CHECK_INTERVAL: Duration = Duration::from_secs(1);

pub(super) struct Call {
    pub(super) job: Arc<Job>,
    pub(super) sending: Sending,
    pub(super) reply: oneshot::Sender<Delivery>,
}

impl Call {
    fn answer(self, reply: Reply) {
        _ = self.reply.send(Delivery { reply, job: self.job });
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Sending {
    /// Send the script itself, and not its hash.
    pub(super) with_source: bool,
    /// The slot is on its way to this server.
    pub(super) asking: bool,
}

/// What all of a store's connections have in common.
pub(super) struct ConnectionConfig {
    pub(super) script: Script,
    pub(super) timeout: Duration,
    /// One script call may only touch keys in one slot.
    pub(super) is_cluster: bool,
}

/// Opens a connection on `runtime`. The queue closes when its connection is given up.
pub(super) fn open(
    runtime: &tokio::runtime::Handle,
    target: Arc<Target>,
    config: Arc<ConnectionConfig>,
) -> mpsc::Sender<Call> {
    let (sender, mut queue) = mpsc::channel(MAX_QUEUED);
    runtime.spawn(async move {
        let time_limit = config.timeout.max(MIN_CONNECTION_TIMEOUT);
        match timeout(time_limit, target.connect()).await {
            Ok(Ok((connection, address))) => {
                Connection { connection, address, config, time_limit }
                    .serve(&target, &mut queue)
                    .await;
            }
            Ok(Err(cause)) => close(&mut queue, &Fault::Server(cause)),
            Err(_) => close(&mut queue, &Fault::Server(Timeout.error("timed out connecting"))),
        }
    });
    sender
}

fn close(queue: &mut mpsc::Receiver<Call>, fault: &Fault) {
    queue.close();
    while let Ok(call) = queue.try_recv() {
        call.answer(Err(fault.clone()));
    }
}

struct Connection {
    connection: MultiplexedConnection,
    address: Address,
    config: Arc<ConnectionConfig>,
    time_limit: Duration,
}

/// The connection is to be given up, for this cause.
type Broken = StoreError;

impl Connection {
    async fn serve(&self, target: &Target, queue: &mut mpsc::Receiver<Call>) {
        let mut under_way = FuturesUnordered::new();
        let mut last_used = Instant::now();
        let mut last_checked = Instant::now();
        let cause = poll_fn(|cx| {
            loop {
                while let Poll::Ready(Some(result)) = under_way.poll_next_unpin(cx) {
                    if let Err(cause) = result {
                        return Poll::Ready(cause);
                    }
                }
                if under_way.len() >= MAX_BATCHES_IN_FLIGHT {
                    return Poll::Pending;
                }
                let mut batch = Vec::new();
                if ready!(queue.poll_recv_many(cx, &mut batch, MAX_BATCH)) == 0 {
                    return Poll::Ready(Unavailable.error("the connection closed"));
                }
                let now = Instant::now();
                let was_idle = under_way.is_empty() && now > last_used + IDLE;
                last_used = now;
                under_way.push(Either::Left(self.exchange(batch, was_idle)));
                if target.can_move() && now > last_checked + MOVE_CHECK_INTERVAL {
                    last_checked = now;
                    under_way.push(Either::Right(self.check_place(target)));
                }
            }
        })
        .await;
        close(queue, &Fault::Retry(Retry::Reconnect(cause)));
        while under_way.next().await.is_some() {}
    }

    async fn check_place(&self, target: &Target) -> Result<(), Broken> {
        if target.has_moved_from(&self.address).await {
            return Err(self.address.error(Unavailable, "no longer the primary"));
        }
        Ok(())
    }

    async fn exchange(&self, mut batch: Vec<Call>, was_idle: bool) -> Result<(), Broken> {
        if was_idle {
            // If the server closed the connection meanwhile, let that be noticed before we write.
            tokio::task::yield_now().await;
        }
        // Nobody is waiting for these, so they need not be charged.
        batch.retain(|call| !call.reply.is_closed());
        if batch.is_empty() {
            return Ok(());
        }
        let slot = |call: &Call| self.config.is_cluster.then_some(call.job.hash_tag);
        batch.sort_by_key(slot);
        let groups = batch.chunk_by(|a, b| slot(a) == slot(b) && a.sending == b.sending);
        let mut pipeline = redis::pipe();
        let shapes: Vec<_> = groups.map(|group| self.add_call(&mut pipeline, group)).collect();

        let values = self.send(&pipeline).await;
        let mut outcome = Ok(());
        let mut calls = batch.into_iter();
        let mut values = values.map(Vec::into_iter);
        for (jobs, commands) in shapes {
            let replies = match &mut values {
                Ok(values) => self.split(values.nth(commands - 1)),
                Err(fault) => Err(fault.clone()),
            };
            let mut replies = replies.map(Vec::into_iter);
            for call in calls.by_ref().take(jobs) {
                let reply = match &mut replies {
                    Ok(replies) => self.read_reply(replies.next()),
                    Err(fault) => Err(fault.clone()),
                };
                call.answer(reply);
            }
            if let Err(Fault::Retry(Retry::Reconnect(cause))) = replies {
                outcome = Err(cause);
            }
        }
        match values {
            Err(Fault::Server(cause)) => Err(cause),
            _ => outcome,
        }
    }

    /// Adds one script call, and returns how many jobs and commands it took.
    fn add_call(&self, pipeline: &mut redis::Pipeline, group: &[Call]) -> (usize, usize) {
        let sending = group[0].sending;
        let script = &self.config.script;
        if sending.asking {
            pipeline.cmd("ASKING");
        }
        if sending.with_source {
            pipeline.cmd("EVAL").arg(script.source);
        } else {
            pipeline.cmd("EVALSHA").arg(&script.hash);
        }
        let keys = group.iter().flat_map(|call| &call.job.keys);
        pipeline.arg(keys.clone().count());
        for bytes in keys.chain(group.iter().map(|call| &call.job.argument)) {
            pipeline.arg(&bytes[..]);
        }
        (group.len(), 1 + usize::from(sending.asking))
    }

    async fn send(&self, pipeline: &redis::Pipeline) -> Result<Vec<Value>, Fault> {
        let mut connection = self.connection.clone();
        let mut request = pin!(connection.send_packed_commands(pipeline, 0, pipeline.len()));
        let values = match poll_immediate(&mut request).await {
            // Failing at once means that the connection was closed already and nothing was written.
            // After any later failure the script may have run, so it is never sent again.
            Some(Err(error)) => {
                return Err(Fault::Retry(Retry::Reconnect(self.address.failure(&error))));
            }
            Some(values) => values,
            None => (timeout(self.time_limit, request).await)
                .map_err(|_| Fault::Server(self.address.error(Timeout, "timed out")))?,
        };
        values.map_err(|error| Fault::Server(self.address.failure(&error)))
    }

    /// The items of one script call's reply.
    fn split(&self, value: Option<Value>) -> Result<Vec<Value>, Fault> {
        let error = match value {
            Some(Value::Array(items)) => return Ok(items),
            Some(Value::ServerError(error)) => error,
            _ => return Err(Fault::Server(self.address.error(Server, "sent an unexpected reply"))),
        };
        let details = error.details().unwrap_or_default();
        let place = || details.rsplit(' ').next().unwrap_or_default().to_owned();
        let kind = kind_of_server_error(error.code(), details);
        let cause = || self.address.error(kind, format_args!("{} {details}", error.code()));
        Err(match error.code() {
            "NOSCRIPT" => Fault::Retry(Retry::WithSource),
            "MOVED" if self.config.is_cluster => Fault::Retry(Retry::Moved(place())),
            "ASK" if self.config.is_cluster => Fault::Retry(Retry::Ask(place())),
            "TRYAGAIN" => Fault::KeysApart,
            // Redis 6 puts a script's error inside a general one.
            code if code == "READONLY" || details.contains("READONLY") => {
                Fault::Retry(Retry::Reconnect(cause()))
            }
            _ => Fault::Server(cause()),
        })
    }

    fn read_reply(&self, item: Option<Value>) -> Reply {
        match item {
            Some(Value::BulkString(answers)) => Ok(answers),
            Some(Value::Array(error)) => {
                let text: Vec<String> =
                    redis::from_redis_value(Value::Array(error)).unwrap_or_default();
                let text = text.concat();
                Err(Fault::Key(self.address.error(kind_of_server_error("", &text), text)))
            }
            _ => Err(Fault::Server(self.address.error(Server, "sent an unexpected reply"))),
        }
    }
}
