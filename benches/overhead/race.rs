//! Times services against a bare one, taking turns, so that noise falls on all of them alike.

use std::convert::Infallible;
use std::future::{Ready, ready};
use std::hint::black_box;
use std::net::{Ipv4Addr, SocketAddr};
use std::pin::pin;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Poll, Waker};
use std::thread;
use std::time::{Duration, Instant};

use axum::Router;
use axum::body::Body;
use axum::extract::ConnectInfo;
use futures_util::FutureExt;
use http::{Request, Response};
use tower::Service;
use tower_weir::Limiter;

/// Requests are built this many at a time, outside the timing and still warm in the cache.
const BATCH: u32 = 100;
const ROUNDS: usize = 31;
/// In one round, on each thread.
pub(crate) const REQUESTS: u32 = 20_000;

#[derive(Clone, Copy)]
pub(crate) struct Bare;

impl Service<Request<Body>> for Bare {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = Ready<Result<Response<Body>, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        drop(black_box(request));
        ready(Ok(Response::new(Body::empty())))
    }
}

/// A router whose one route does as little as [`Bare`].
pub(crate) fn bare_router() -> Router {
    Router::new().route("/r0/{id}", axum::routing::get(async || ()))
}

/// A bare service that first asks a `Limiter` about the request's `x-user`.
#[derive(Clone)]
pub(crate) struct ByLimiter(pub(crate) Limiter);

impl Service<Request<Body>> for ByLimiter {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = Ready<Result<Response<Body>, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        let user = request.headers()["x-user"].to_str().unwrap();
        assert_eq!(self.0.try_acquire(user, 1).now_or_never(), Some(Ok(())));
        Bare.call(request)
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Traffic {
    /// Clients, each with its own address and `x-user`. A multiple of the batch.
    pub(crate) keys: u32,
    /// After the first `keys`, no client comes twice.
    pub(crate) all_new: bool,
    /// The requests of one client all go to one of `/r0/7`, `/r1/7` and so on.
    pub(crate) routes: u32,
    pub(crate) threads: u32,
    /// Whether the service is a [`bare_router`], whose own time is then not counted.
    pub(crate) is_routed: bool,
    /// What every timed response must be.
    pub(crate) status: u16,
}

impl Traffic {
    pub(crate) const USUAL: Self =
        Self { keys: 10_000, all_new: false, routes: 1, threads: 1, is_routed: false, status: 200 };

    fn request(self, turn: u32) -> Request<Body> {
        // A prime stride visits every key, in an order that no prefetcher follows.
        let known = (u64::from(turn) * 7_919 % u64::from(self.keys)) as u32;
        let key = if self.all_new { turn } else { known };
        Request::get(format!("/r{}/7", key % self.routes))
            .header("x-user", format!("user-{key}"))
            .extension(ConnectInfo(SocketAddr::from((Ipv4Addr::from_bits(0x0a00_0000 + key), 1))))
            .body(Body::empty())
            .unwrap()
    }
}

/// Sends the requests numbered from its argument, and returns the time taken and the statuses' sum.
type Lap = Box<dyn Fn(u32, u32) -> (Duration, u64) + Sync>;

pub(crate) struct Runner {
    lap: Lap,
    traffic: Traffic,
}

impl Runner {
    pub(crate) fn new<S>(traffic: Traffic, service: S) -> Self
    where
        S: Service<Request<Body>, Response = Response<Body>, Error = Infallible>
            + Clone
            + Sync
            + 'static,
    {
        let lap = move |first: u32, count: u32| {
            let (mut service, mut batch) = (service.clone(), Vec::new());
            let (mut time, mut statuses) = (Duration::ZERO, 0);
            for start in (first..first + count).step_by(BATCH as usize) {
                batch.extend((start..start + BATCH).map(|turn| traffic.request(turn)));
                let started = Instant::now();
                for request in batch.drain(..) {
                    statuses += u64::from(serve(&mut service, request));
                }
                time += started.elapsed();
            }
            (time, statuses)
        };
        // Every key has been seen before the timing starts.
        lap(0, traffic.keys);
        Self { lap: Box::new(lap), traffic }
    }

    /// The same traffic with no limiter.
    fn bare(&self) -> Self {
        let traffic = Traffic { status: 200, keys: 10_000, ..self.traffic };
        if traffic.is_routed {
            Self::new(traffic, bare_router().with_state(()))
        } else {
            Self::new(traffic, Bare)
        }
    }

    /// Nanoseconds a request, on each thread. `None` if a response had the wrong status.
    fn round(&self, round: usize) -> Option<f64> {
        let Traffic { threads, status, .. } = self.traffic;
        let arrived = AtomicU32::new(0);
        let run = |thread: u32| {
            // A thread that slept at a barrier would wake when the other is half done.
            arrived.fetch_add(1, SeqCst);
            while arrived.load(SeqCst) < threads {
                std::hint::spin_loop();
            }

            let first = self.traffic.keys + (round as u32 * threads + thread) * (REQUESTS + 3_100);
            let (time, statuses) = (self.lap)(first, REQUESTS);
            (statuses == u64::from(status) * u64::from(REQUESTS)).then_some(time)
        };
        let time = thread::scope(|scope| {
            let others: Vec<_> =
                (1..threads).map(|thread| scope.spawn(move || run(thread))).collect();
            [run(0)]
                .into_iter()
                .chain(others.into_iter().map(|other| other.join().unwrap()))
                .sum::<Option<Duration>>()
        })?;
        Some(time.as_nanos() as f64 / f64::from(REQUESTS * threads))
    }
}

#[inline(never)]
fn serve<S: Service<Request<Body>, Response = Response<Body>, Error = Infallible>>(
    service: &mut S,
    request: Request<Body>,
) -> u16 {
    let context = &mut Context::from_waker(Waker::noop());
    assert!(service.poll_ready(context).is_ready());
    match pin!(service.call(request)).poll(context) {
        Poll::Ready(Ok(response)) => black_box(&response).status().as_u16(),
        Poll::Pending => panic!("the response was not ready at once"),
    }
}

/// The median nanoseconds that each runner adds to a request, over a bare service.
pub(crate) fn race<const N: usize>(runners: [Runner; N]) -> [f64; N] {
    let bare = runners[0].bare();
    let mut added = [(); N].map(|()| Vec::new());
    for round in 0..ROUNDS {
        let base = bare.round(round).unwrap();
        for (runner, added) in runners.iter().zip(&mut added) {
            added.extend(runner.round(round).map(|time| time - base));
        }
    }
    added.map(|mut added| {
        added.sort_by(f64::total_cmp);
        // A limit that refills spoils the odd round of refusals, but never most of them.
        assert!(added.len() > ROUNDS / 2, "the responses had the wrong status");
        added[added.len() / 2]
    })
}

/// Runs a round of a bare service, and one of each runner, for `scripts/instructions` to count.
pub(crate) fn count<const N: usize>(runners: [Runner; N]) {
    counted_lap(&runners[0].bare());
    runners.iter().for_each(counted_lap);
}

#[inline(never)]
fn counted_lap(runner: &Runner) {
    start_of_count();
    black_box((runner.lap)(runner.traffic.keys, REQUESTS));
}

/// callgrind takes only one action for each function, so this one is where it zeroes its count.
#[inline(never)]
fn start_of_count() {
    black_box("start of count");
}
