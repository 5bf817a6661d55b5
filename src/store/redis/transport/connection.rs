//! One connection for its whole life. Jobs that are queued together go out as one script call,
//! which reads and writes a key that they share only once.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use futures_util::future::poll_immediate;
use futures_util::stream::{FuturesOrdered, StreamExt};
use redis::aio::MultiplexedConnection;
use redis::{Pipeline, RedisError, Value};
use tokio::sync::mpsc;
use tokio::time::{Instant, Sleep, sleep, timeout};

use super::address::Address;
use super::call::{Call, Request};
use super::config::ConnectionConfig;
use super::job::{Fault, JobKind, Retry, Spread};
use super::routing;
use super::server_clock::ServerClock;
use super::target::Target;
use super::watchdog::{Liveness, Watchdog};
use crate::error::StoreError;
use crate::error::StoreErrorKind::{Timeout, Unavailable};

const MAX_QUEUED: usize = 16_384;
const MAX_BATCH: usize = 32;
/// Enough to fill a slow link, and few enough that Redis gets through them in milliseconds.
const MAX_JOBS_IN_FLIGHT: usize = 512;
/// A connection outlasts the request that wanted it, or a slow handshake could never finish.
const MIN_CONNECTION_TIMEOUT: Duration = Duration::from_secs(2);
/// A connection that is still quiet this long after a deadline is given up: a NAT may have dropped it.
const PATIENCE: Duration = Duration::from_millis(200);
/// A connection that has been given up is still read for this long, so that late charges are refunded.
const LINGERING: Duration = Duration::from_secs(2);
const IDLE: Duration = Duration::from_millis(5);

/// What all the connections to one server have in common.
pub(super) struct Endpoint {
    pub(super) target: Target,
    pub(super) clock: ServerClock,
    pub(super) config: Arc<ConnectionConfig>,
}

/// Opens a connection on `runtime`. The queue closes when its connection is given up.
pub(super) fn open(
    runtime: &tokio::runtime::Handle,
    endpoint: Arc<Endpoint>,
    liveness: Arc<Liveness>,
) -> mpsc::Sender<Request> {
    let (sender, mut queue) = mpsc::channel(MAX_QUEUED);
    runtime.spawn(async move {
        let mut watchdog = Watchdog::new(liveness, endpoint.config.timeout);
        let (socket, address) = match connect(&endpoint, &mut watchdog).await {
            Ok(connected) => connected,
            Err(cause) => return close(&mut queue, &Fault::Server(cause)),
        };
        let connection = Connection {
            endpoint,
            address,
            queue,
            is_closed: false,
            has_surveyed: false,
            in_flight: VecDeque::new(),
            jobs_in_flight: 0,
            last_used: Instant::now(),
            timer: Box::pin(sleep(watchdog.tick_length())),
            watchdog,
        };
        connection.serve(socket).await;
    });
    sender
}

async fn connect(
    endpoint: &Endpoint,
    watchdog: &mut Watchdog,
) -> Result<(MultiplexedConnection, Address), StoreError> {
    let limit = endpoint.config.timeout.max(MIN_CONNECTION_TIMEOUT);
    let connected = attend(endpoint.target.connect(), watchdog, limit).await;
    connected.unwrap_or_else(|| Err(Timeout.error("timed out connecting")))
}

/// Waits for the server, unless it stays quiet for `limit`.
async fn attend<T>(
    answer: impl Future<Output = T>,
    watchdog: &mut Watchdog,
    limit: Duration,
) -> Option<T> {
    let mut answer = pin!(answer);
    loop {
        if let Ok(answer) = timeout(watchdog.tick_length(), &mut answer).await {
            return Some(answer);
        }
        if watchdog.tick() >= limit {
            return None;
        }
    }
}

fn close(queue: &mut mpsc::Receiver<Request>, fault: &Fault) {
    queue.close();
    while let Ok(request) = queue.try_recv() {
        request.answer(Err(fault.clone()));
    }
}

/// One socket, and the jobs that are queued for it or in flight on it.
struct Connection {
    endpoint: Arc<Endpoint>,
    address: Address,
    queue: mpsc::Receiver<Request>,
    /// It takes no more requests, and ends once those in flight are answered.
    is_closed: bool,
    /// Whether it has made sure that two keys can share a call, or that they cannot.
    has_surveyed: bool,
    in_flight: VecDeque<Flight>,
    jobs_in_flight: usize,
    last_used: Instant,
    timer: Pin<Box<Sleep>>,
    watchdog: Watchdog,
}

/// Calls that were written together.
struct Flight {
    calls: Vec<Call>,
    jobs: usize,
    was_behind_many: bool,
    /// The last of its jobs' deadlines.
    deadline: Instant,
    sent_at: std::time::Instant,
    /// In the watchdog's time.
    asked: Duration,
}

/// What wakes a connection.
enum ConnectionEvent {
    Replied(Result<Vec<Value>, Breakage>),
    Queued(Vec<Request>),
    Tick,
}

/// A connection's failure, before or after its call may have reached the server.
enum Breakage {
    /// The connection was closed already, and nothing was written.
    Before(RedisError),
    /// The script may have run, so it is never sent again.
    After(RedisError),
}

impl Connection {
    async fn serve(mut self, socket: MultiplexedConnection) {
        let mut replies = FuturesOrdered::new();
        while !(self.is_closed && self.in_flight.is_empty()) {
            let event = poll_fn(|cx| {
                if let Poll::Ready(Some(reply)) = replies.poll_next_unpin(cx) {
                    return Poll::Ready(ConnectionEvent::Replied(reply));
                }
                if !self.in_flight.is_empty() && self.timer.as_mut().poll(cx).is_ready() {
                    return Poll::Ready(ConnectionEvent::Tick);
                }
                if self.is_closed || self.jobs_in_flight >= MAX_JOBS_IN_FLIGHT {
                    return Poll::Pending;
                }
                let mut requests = Vec::new();
                self.queue
                    .poll_recv_many(cx, &mut requests, MAX_BATCH)
                    .map(|_| ConnectionEvent::Queued(requests))
            });
            match event.await {
                ConnectionEvent::Replied(reply) => self.receive(reply),
                ConnectionEvent::Tick => self.tick(),
                ConnectionEvent::Queued(requests) if requests.is_empty() => self.is_closed = true,
                ConnectionEvent::Queued(requests) => {
                    if self.in_flight.is_empty() && self.last_used.elapsed() > IDLE {
                        // If the server closed the connection meanwhile, let that be noticed first.
                        tokio::task::yield_now().await;
                    }
                    let Some(requests) = self.survey_for(requests, &socket).await else { continue };
                    replies.extend(self.prepare(requests).map(|calls| send(socket.clone(), calls)));
                }
            }
        }
    }

    /// Finds out how the endpoint routes calls, if these requests are the first to depend on that. Returns
    /// them, unless the connection has failed.
    async fn survey_for(
        &mut self,
        requests: Vec<Request>,
        socket: &MultiplexedConnection,
    ) -> Option<Vec<Request>> {
        let endpoint = self.endpoint.clone();
        let ConnectionConfig { routing, timeout, .. } = &*endpoint.config;
        let first_key = requests[0].job.keys.first();
        let is_apart =
            |it: &Request| it.job.spread > Spread::OneKey || it.job.keys.first() != first_key;
        if !requests.iter().any(is_apart)
            || !routing.needs_survey(std::mem::replace(&mut self.has_surveyed, true))
        {
            return Some(requests);
        }

        if self.in_flight.is_empty() {
            self.watchdog.start_waiting(Instant::now());
        }
        let replies = send(socket.clone(), routing::survey(first_key.map_or(&[], Vec::as_slice)));
        let cause = match attend(replies, &mut self.watchdog, *timeout + PATIENCE).await {
            Some(Ok(replies)) => {
                routing.learn(&replies, &self.address);
                self.watchdog.heard();
                return Some(requests);
            }
            Some(Err(Breakage::Before(error) | Breakage::After(error))) => {
                self.address.failure(&error)
            }
            None => self.address.error(Timeout, "timed out"),
        };
        // Redis hangs up on a long command from a client with no password. A short one gets the reason.
        routing.learn(&[], &self.address);
        let fault = Fault::Retry(Retry::Reconnect(cause.clone()));
        requests.into_iter().for_each(|request| request.answer(Err(fault.clone())));
        self.close(cause);
        None
    }

    /// Records the requests as in flight, and returns the calls to send.
    fn prepare(&mut self, mut requests: Vec<Request>) -> Option<Pipeline> {
        if self.endpoint.target.has_moved_from(&self.address) {
            let cause = self.address.error(Unavailable, "no longer the primary");
            let fault = Fault::Retry(Retry::Reconnect(cause.clone()));
            requests.into_iter().for_each(|request| request.answer(Err(fault.clone())));
            self.close(cause);
            return None;
        }
        let now = Instant::now();
        let answered_by = now + self.watchdog.round_trip() * 3 / 2;
        let config = &*self.endpoint.config;
        let is_hopeless = |request: &mut Request| {
            let is_too_late = request.job.kind != JobKind::Detached
                && !request.is_prompt(now, config)
                && request.deadline <= answered_by;
            is_too_late || request.reply.as_ref().is_none_or(|reply| reply.is_closed())
        };
        for request in requests.extract_if(.., is_hopeless) {
            request.answer(Err(Fault::Retry(Retry::Late)));
        }
        let widest = config.routing.widest_call();
        for request in requests.extract_if(.., |request| request.job.spread > widest) {
            request.answer(Err(Fault::KeysApart));
        }
        let deadline = requests.iter().map(|request| request.deadline).max()?;

        if self.in_flight.is_empty() {
            self.watchdog.start_waiting(now);
            if self.timer.deadline() <= now {
                self.timer.as_mut().reset(now + self.watchdog.tick_length());
            }
        }
        let jobs = requests.len();
        let calls = Call::group(requests, config);
        let sent_at = std::time::Instant::now();
        let mut pipeline = Pipeline::with_capacity(calls.len());
        for call in &calls {
            call.write(&mut pipeline, config, now, self.endpoint.clock.at(sent_at));
        }
        let was_behind_many = self.jobs_in_flight > 2 * MAX_BATCH;
        let asked = self.watchdog.observe(now);
        self.in_flight.push_back(Flight { calls, jobs, was_behind_many, deadline, sent_at, asked });
        self.jobs_in_flight += jobs;
        self.last_used = now;
        Some(pipeline)
    }

    fn receive(&mut self, reply: Result<Vec<Value>, Breakage>) {
        let Some(flight) = self.in_flight.pop_front() else { return };
        self.jobs_in_flight -= flight.jobs;
        let mut values = match reply {
            Ok(values) => values.into_iter(),
            Err(Breakage::Before(error)) => {
                let cause = self.address.failure(&error);
                self.close(cause.clone());
                return flight.fail(&Fault::Retry(Retry::Reconnect(cause)));
            }
            Err(Breakage::After(error)) => {
                let cause = self.address.failure(&error);
                self.close(cause.clone());
                return flight.fail(&Fault::Server(cause));
            }
        };
        self.watchdog.answered(flight.asked, flight.was_behind_many);

        for call in flight.calls {
            match call.read(&mut values, &self.address, &self.endpoint.config) {
                Ok((items, time)) => {
                    self.endpoint.clock.learn(time, flight.sent_at);
                    call.answer(items, time, &self.address);
                }
                Err(fault) => {
                    if let Fault::Retry(Retry::Reconnect(cause)) = &fault {
                        self.close(cause.clone());
                    }
                    call.fail(&fault);
                }
            }
        }
    }

    fn tick(&mut self) {
        let now = Instant::now();
        self.timer.as_mut().reset(now + self.watchdog.tick_length());
        let is_overdue =
            self.in_flight.front().is_some_and(|oldest| now >= oldest.deadline + PATIENCE);
        let is_silent = self.watchdog.tick() >= self.endpoint.config.timeout.max(PATIENCE);
        if !(is_silent && is_overdue) {
            return;
        }

        let cause = self.address.error(Timeout, "timed out");
        self.close(cause.clone());
        let fault = Fault::Server(cause);
        // A job that is within its deadline may yet run, and must then be undone.
        let mut may_need_undoing = false;
        for flight in &mut self.in_flight {
            let is_lingering = now < flight.deadline + LINGERING;
            flight
                .calls
                .iter_mut()
                .for_each(|call| may_need_undoing |= call.give_up(&fault) && is_lingering);
        }
        if !may_need_undoing {
            self.in_flight.clear();
        }
    }

    /// Sends the queued requests off to find another connection.
    fn close(&mut self, cause: StoreError) {
        self.is_closed = true;
        close(&mut self.queue, &Fault::Retry(Retry::Reconnect(cause)));
    }
}

impl Flight {
    fn fail(self, fault: &Fault) {
        self.calls.into_iter().for_each(|call| call.fail(fault));
    }
}

async fn send(mut socket: MultiplexedConnection, calls: Pipeline) -> Result<Vec<Value>, Breakage> {
    let mut replies = pin!(socket.send_packed_commands(&calls, 0, calls.len()));
    match poll_immediate(&mut replies).await {
        Some(at_once) => at_once.map_err(Breakage::Before),
        None => replies.await.map_err(Breakage::After),
    }
}
