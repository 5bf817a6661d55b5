//! Seeded clients and services on paused time. `benches/overload.rs` uses this too.

use std::convert::Infallible;
use std::ops::Range;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::body::Body;
use axum::extract::MatchedPath;
use axum::response::IntoResponse;
use axum::{Extension, Router, routing};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::{Request, Response, StatusCode, Uri};
use tokio::sync::{Semaphore, oneshot};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tower::{Layer, ServiceExt, service_fn};
use tower_weir::{Headers, RateLimitBuilder, RateLimitLayer};

/// What a service does with a request, given the time in seconds and a random number from 0 to 1.
pub(crate) type Handler = Arc<dyn Fn(f64, f64) -> BoxFuture<'static, StatusCode> + Send + Sync>;

/// Requests of one kind, with random gaps between them.
#[derive(Clone)]
pub(crate) struct Clients {
    /// Requests a second, at a time in seconds.
    pub(crate) rate: Arc<dyn Fn(f64) -> f64 + Send + Sync>,
    pub(crate) handler: Handler,
    pub(crate) route: String,
    /// Each request has one of these in its extensions.
    pub(crate) users: Range<u32>,
    /// They leave after this long, and the service goes on with the work.
    pub(crate) patience: Option<Duration>,
    /// How often they try again, at once, if they are refused or have left.
    pub(crate) retries: u32,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Attempt {
    /// The index of its [`Clients`].
    pub(crate) kind: usize,
    /// In seconds.
    pub(crate) sent: f64,
    pub(crate) took: f64,
    /// `None` if the client left.
    pub(crate) status: Option<StatusCode>,
}

/// Every attempt that ended.
pub(crate) struct Outcome(pub(crate) Vec<Attempt>);

#[derive(Clone)]
pub(crate) struct Pool {
    workers: Arc<Semaphore>,
    inside: Arc<AtomicU32>,
}

impl Pool {
    pub(crate) fn new(workers: usize) -> Self {
        Self { workers: Arc::new(Semaphore::new(workers)), inside: Arc::default() }
    }

    /// So many workers that nobody queues.
    pub(crate) fn unlimited() -> Self {
        Self::new(Semaphore::MAX_PERMITS)
    }

    /// Keeps this many workers from their jobs, until the result is dropped.
    pub(crate) fn take_away(&self, workers: u32) -> impl Sized + use<> {
        let away = self.workers.clone().acquire_many_owned(workers);
        let (back, is_back) = oneshot::channel::<()>();
        tokio::spawn(async move { drop((away.await, is_back.await)) });
        back
    }

    pub(crate) fn taking(&self, milliseconds: f64) -> Handler {
        self.working(move |_| milliseconds)
    }

    /// `milliseconds` gives the time that a worker takes.
    pub(crate) fn working(
        &self,
        milliseconds: impl Fn(Job) -> f64 + Copy + Send + Sync + 'static,
    ) -> Handler {
        let pool = self.clone();
        Arc::new(move |time, random| {
            let pool = pool.clone();
            let work = async move {
                pool.inside.fetch_add(1, Relaxed);
                let _worker = pool.workers.acquire().await.unwrap();
                let job = Job { time, random, inside: pool.inside.load(Relaxed).into() };
                sleep(Duration::from_millis(milliseconds(job).round() as u64)).await;
                pool.inside.fetch_sub(1, Relaxed);
                StatusCode::OK
            };
            work.boxed()
        })
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Job {
    /// When it arrived, in seconds.
    pub(crate) time: f64,
    pub(crate) random: f64,
    /// The requests that are queued or being worked on.
    pub(crate) inside: f64,
}

impl Clients {
    pub(crate) fn new(rate: f64, handler: Handler) -> Self {
        Self::varying(move |_| rate, handler)
    }

    pub(crate) fn varying(
        rate: impl Fn(f64) -> f64 + Send + Sync + 'static,
        handler: Handler,
    ) -> Self {
        let rate = Arc::new(rate);
        Self { rate, handler, route: "/".into(), users: 0..10, patience: None, retries: 0 }
    }

    pub(crate) fn on(self, route: impl Into<String>) -> Self {
        Self { route: route.into(), ..self }
    }
}

/// SplitMix64.
struct Random(u64);

impl Random {
    /// Above 0, and up to 1.
    fn next(&mut self) -> f64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        (((mixed ^ mixed >> 31) >> 11) + 1) as f64 / (1_u64 << 53) as f64
    }
}

/// What a real router tells the layer of this route. Routing every request would only be slower.
async fn matched_path(route: &str) -> MatchedPath {
    let echo = routing::get(async |path: MatchedPath| Extension(path));
    let request = Request::get(route).body(Body::empty()).unwrap();
    let response = Router::new().route(route, echo).oneshot(request).await.unwrap();
    response.extensions().get::<MatchedPath>().unwrap().clone()
}

/// A layer, and all that has been sent through it. It needs a runtime whose time is paused.
pub(crate) struct Simulation {
    pub(crate) layer: RateLimitLayer,
    start: Instant,
    attempts: Arc<Mutex<Vec<Attempt>>>,
    next_seed: u64,
}

impl Simulation {
    pub(crate) fn new(limits: RateLimitBuilder, seed: u64) -> Self {
        Self {
            layer: limits.headers(Headers::None).build().unwrap(),
            start: Instant::now(),
            attempts: Arc::default(),
            next_seed: seed << 32,
        }
    }

    /// Offers the traffic for `seconds`. Requests that are then open carry on.
    pub(crate) async fn offer(&mut self, clients: impl IntoIterator<Item = Clients>, seconds: f64) {
        let mut streams = JoinSet::new();
        for (kind, clients) in clients.into_iter().enumerate() {
            let random = Random(self.next_seed);
            self.next_seed += 1;
            let attempts = self.attempts.clone();
            streams.spawn(send(self.layer.clone(), kind, clients, random, self.start, attempts));
        }
        sleep(Duration::from_secs_f64(seconds)).await;
    }

    /// The last `seconds`.
    pub(crate) fn last(&self, seconds: f64) -> Range<f64> {
        let now = self.start.elapsed().as_secs_f64();
        now - seconds..now
    }

    pub(crate) fn outcome(&self) -> Outcome {
        Outcome(self.attempts.lock().unwrap().clone())
    }
}

/// Offers the traffic for `seconds`, on a runtime of its own.
pub(crate) fn simulate(
    limits: RateLimitBuilder,
    clients: Vec<Clients>,
    seconds: f64,
    seed: u64,
) -> Outcome {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime.enable_time().start_paused(true).build().unwrap().block_on(async {
        let mut simulation = Simulation::new(limits, seed);
        simulation.offer(clients, seconds).await;
        simulation.outcome()
    })
}

/// Sends one kind of request, without end.
async fn send(
    layer: RateLimitLayer,
    kind: usize,
    clients: Clients,
    mut random: Random,
    start: Instant,
    attempts: Arc<Mutex<Vec<Attempt>>>,
) {
    let Clients { rate, handler, route, users, patience, retries } = clients;
    let service = layer.layer(service_fn(move |request: Request<()>| {
        let work = handler(start.elapsed().as_secs_f64(), *request.extensions().get().unwrap());
        let work =
            if patience.is_some() { tokio::spawn(work).map(Result::unwrap).boxed() } else { work };
        work.map(|status| Ok::<Response<Body>, Infallible>(status.into_response()))
    }));
    let path = matched_path(&route).await;
    let uri: Uri = route.parse().unwrap();
    let mut time = start.elapsed().as_secs_f64();
    loop {
        time += -random.next().ln() / rate(time);
        sleep_until(start + Duration::from_secs_f64(time)).await;
        let user = users.start + (random.next() * 1e9) as u32 % users.len() as u32;
        let request = Request::get(&uri).extension(path.clone()).extension(user);
        let request = request.extension(random.next()).body(()).unwrap();
        let (service, attempts) = (service.clone(), attempts.clone());
        tokio::spawn(async move {
            for request in std::iter::repeat_n(request, 1 + retries as usize) {
                let sent = start.elapsed().as_secs_f64();
                let reply =
                    timeout(patience.unwrap_or(Duration::MAX), service.clone().oneshot(request));
                let status = reply.await.ok().map(|response| response.unwrap().status());
                let took = start.elapsed().as_secs_f64() - sent;
                attempts.lock().unwrap().push(Attempt { kind, sent, took, status });
                if status == Some(StatusCode::OK) {
                    return;
                }
            }
        });
    }
}

impl Outcome {
    pub(crate) fn of(&self, kind: usize) -> Self {
        Self(self.0.iter().copied().filter(|attempt| attempt.kind == kind).collect())
    }

    /// Successes a second that came in these seconds, and took no longer than `deadline` seconds.
    pub(crate) fn goodput(&self, seconds: Range<f64>, deadline: f64) -> f64 {
        let is_good = |attempt: &&Attempt| {
            attempt.status == Some(StatusCode::OK)
                && attempt.took <= deadline
                && seconds.contains(&(attempt.sent + attempt.took))
        };
        self.0.iter().filter(is_good).count() as f64 / (seconds.end - seconds.start)
    }

    /// The share of those sent in these seconds that were refused.
    pub(crate) fn refused(&self, seconds: Range<f64>) -> f64 {
        let sent = || self.0.iter().filter(|attempt| seconds.contains(&attempt.sent));
        let refused =
            sent().filter(|attempt| attempt.status == Some(StatusCode::SERVICE_UNAVAILABLE));
        refused.count() as f64 / sent().count() as f64
    }
}
