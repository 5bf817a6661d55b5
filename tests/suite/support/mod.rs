//! What the tests share: a layer on a manual clock, requests, and a view of the log.

#[cfg(all(unix, feature = "admin"))]
pub(crate) mod browser;
#[cfg(feature = "redis")]
pub(crate) mod link;
pub(crate) mod logs;
#[cfg(target_os = "linux")]
pub(crate) mod nginx;
mod pending;
mod ports;
#[cfg(unix)]
pub(crate) mod process;
#[cfg(feature = "redis")]
pub(crate) mod redis_server;

use std::convert::Infallible;
use std::future::poll_fn;
use std::net::{IpAddr, SocketAddr};
use std::task::Poll;
use std::time::Duration;

use axum::body::Body;
use axum::extract::ConnectInfo;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::request::Parts;
use http::{HeaderValue, Request, Response};
use http_body_util::BodyExt;
use proptest::prelude::{Just, Strategy, prop, prop_oneof};
use proptest::test_runner::{Config, RngSeed};
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tower::{Layer, Service, ServiceExt, service_fn};
use tower_weir::{
    ActualCost, Handle, Key, LimiterBuilder, ManualClock, Quota, RateLimitBuilder, RateLimitLayer,
    Refusal, Rule, RuleStats,
};

pub(crate) use self::pending::Pending;

/// Defines each test once for every store.
macro_rules! on_each_store {
    ($(async fn $name:ident($store:ident: Store) $body:block)*) => {$(
        mod $name {
            use super::*;

            async fn test($store: Store) $body

            #[tokio::test]
            async fn memory() {
                test(Store::Memory).await;
            }

            #[cfg(feature = "redis")]
            #[tokio::test]
            async fn redis() {
                test(Store::Redis(crate::support::redis_server::Server::start())).await;
            }
        }
    )*};
}

pub(crate) enum Store {
    Memory,
    #[cfg(feature = "redis")]
    Redis(redis_server::Server),
}

impl Store {
    /// A layer with counts of its own.
    pub(crate) fn rig(&self, builder: RateLimitBuilder) -> Rig {
        match self {
            Self::Memory => Rig::new(builder),
            #[cfg(feature = "redis")]
            Self::Redis(server) => Rig::new(builder.store(server.unshared_store())),
        }
    }

    pub(crate) fn limiter(&self, builder: LimiterBuilder) -> LimiterBuilder {
        match self {
            Self::Memory => builder,
            #[cfg(feature = "redis")]
            Self::Redis(server) => builder.store(server.unshared_store()),
        }
    }
}

/// A layer in front of a service that answers with the status in the request's `x-status`, or 200.
/// It hands any `ActualCost` on to the response.
#[derive(Clone)]
pub(crate) struct Rig {
    pub(crate) layer: RateLimitLayer,
    pub(crate) clock: ManualClock,
}

impl Rig {
    pub(crate) fn new(builder: RateLimitBuilder) -> Self {
        Self::with_clock(builder, ManualClock::new())
    }

    pub(crate) fn with_clock(builder: RateLimitBuilder, clock: ManualClock) -> Self {
        Self { layer: builder.clock(clock.clone()).build().unwrap(), clock }
    }

    /// On the default clock, so that `advance` does nothing.
    pub(crate) fn on_tokio_time(builder: RateLimitBuilder) -> Self {
        Self { layer: builder.build().unwrap(), clock: ManualClock::new() }
    }

    pub(crate) fn advance(&self, by: Duration) {
        self.clock.advance(by);
    }

    pub(crate) fn handle(&self) -> Handle {
        self.layer.handle()
    }

    pub(crate) fn stats(&self, rule: &str) -> RuleStats {
        self.handle().stats().rule(rule).unwrap().clone()
    }

    /// What a user has left of the rule `r`.
    pub(crate) async fn left(&self, name: &str) -> u32 {
        self.handle().peek("r", name).await.unwrap().remaining()
    }

    pub(crate) fn send(&self, call: Call) -> impl Future<Output = Reply> + Send + use<> {
        let service = self.layer.layer(service_fn(async |request: Request<Body>| {
            let status =
                request.headers().get("x-status").map_or(&b"200"[..], HeaderValue::as_bytes);
            let mut response = Response::builder().status(status).body(Body::empty()).unwrap();
            if let Some(cost) = request.extensions().get::<ActualCost>() {
                response.extensions_mut().insert(cost.clone());
            }
            Ok(response)
        }));
        send(service, call)
    }

    /// A request that has joined the queue of the rule `r`.
    pub(crate) async fn queue(&self, call: Call) -> BoxFuture<'static, Reply> {
        let before = self.stats("r").delayed;
        let mut reply = self.send(call).boxed();
        poll_fn(|cx| {
            assert!(reply.poll_unpin(cx).is_pending(), "the request was not queued");
            if self.stats("r").delayed > before { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
        reply
    }

    /// Requests that stay in the handler until the first value is dropped.
    pub(crate) async fn hold(
        &self,
        count: usize,
        call: Call,
    ) -> (watch::Sender<()>, Vec<JoinHandle<Reply>>) {
        let (release, released) = watch::channel(());
        let inside = watch::Sender::new(0);
        let entered = inside.clone();
        let service = self.layer.layer(service_fn(move |_| {
            entered.send_modify(|inside| *inside += 1);
            let mut released = released.clone();
            async move { released.changed().map(|_| Ok(Response::new(Body::empty()))).await }
        }));
        let held = (0..count).map(|_| tokio::spawn(send(service.clone(), call.clone()))).collect();
        inside.subscribe().wait_for(|&inside| inside == count).await.unwrap();
        (release, held)
    }

    /// Sends `times` requests one after another, and counts those that pass.
    pub(crate) async fn passes(&self, times: usize, call: Call) -> usize {
        let mut passed = 0;
        for _ in 0..times {
            passed += usize::from(self.send(call.clone()).await.status() == 200);
        }
        passed
    }
}

pub(crate) async fn send<S>(service: S, call: Call) -> Reply
where
    S: Service<Request<Body>, Response = Response<Body>, Error = Infallible>,
{
    Reply(service.oneshot(call.into()).await.unwrap())
}

#[derive(Clone)]
pub(crate) struct Call(Request<()>);

/// A request from 192.0.2.1.
pub(crate) fn get(path: &str) -> Call {
    Call(Request::get(path).body(()).unwrap()).from("192.0.2.1")
}

pub(crate) fn anyone() -> Call {
    get("/")
}

pub(crate) fn user(name: impl ToString) -> Call {
    anyone().header("x-user", name.to_string())
}

impl Call {
    pub(crate) fn method(mut self, method: &str) -> Self {
        *self.0.method_mut() = method.parse().unwrap();
        self
    }

    pub(crate) fn from(self, address: &str) -> Self {
        self.with(ConnectInfo(SocketAddr::new(address.parse::<IpAddr>().unwrap(), 40_000)))
    }

    pub(crate) fn without_peer(mut self) -> Self {
        self.0.extensions_mut().clear();
        self
    }

    pub(crate) fn with(mut self, extension: impl Clone + Send + Sync + 'static) -> Self {
        self.0.extensions_mut().insert(extension);
        self
    }

    pub(crate) fn header(mut self, name: &'static str, value: impl AsRef<[u8]>) -> Self {
        self.0.headers_mut().append(name, HeaderValue::from_bytes(value.as_ref()).unwrap());
        self
    }

    pub(crate) fn cost(self, cost: u32) -> Self {
        self.with(Cost(cost))
    }
}

impl From<Call> for Request<Body> {
    fn from(call: Call) -> Self {
        call.0.map(|()| Body::empty())
    }
}

pub(crate) struct Reply(pub(crate) Response<Body>);

impl Reply {
    pub(crate) fn status(&self) -> u16 {
        self.0.status().as_u16()
    }

    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        self.0.headers().get(name).map(|value| value.to_str().unwrap())
    }

    pub(crate) fn retry_after(&self) -> Option<u64> {
        self.header("retry-after").map(|seconds| seconds.parse().unwrap())
    }

    /// The status and `Retry-After`.
    pub(crate) fn verdict(&self) -> (u16, Option<u64>) {
        (self.status(), self.retry_after())
    }

    pub(crate) fn refusal(&self) -> &Refusal {
        self.0.extensions().get().unwrap()
    }

    pub(crate) fn actual_cost(&self) -> ActualCost {
        self.0.extensions().get().cloned().unwrap()
    }

    pub(crate) async fn text(self) -> String {
        String::from_utf8(self.0.into_body().collect().await.unwrap().to_bytes().to_vec()).unwrap()
    }

    pub(crate) async fn json(self) -> serde_json::Value {
        serde_json::from_str(&self.text().await).unwrap()
    }
}

#[derive(Clone)]
struct Cost(u32);

pub(crate) fn stated_cost(request: &Parts) -> u32 {
    request.extensions.get::<Cost>().map_or(1, |cost| cost.0)
}

/// A builder whose users are named by `x-user`.
pub(crate) fn limits() -> RateLimitBuilder {
    RateLimitLayer::builder().user_key(Key::header("x-user"))
}

/// A rule named `r`, keyed by `x-user`, that charges a request's stated cost.
pub(crate) fn rule(quota: Quota) -> Rule {
    Rule::new("r", quota).key(Key::header("x-user")).cost(stated_cost)
}

/// A builder with [`rule`] alone.
pub(crate) fn only(quota: Quota) -> RateLimitBuilder {
    limits().rule(rule(quota))
}

/// As [`rule`], with the stated cost as an estimate.
pub(crate) fn estimated(quota: Quota) -> Rule {
    rule(quota).estimate(stated_cost)
}

/// A rule that takes a request's `Quota` extension as its plan.
pub(crate) fn by_plan(rule: Rule) -> Rule {
    rule.quota_from(|request| request.extensions.get().copied())
}

/// `count` a minute under each algorithm that refuses at once.
pub(crate) fn every_algorithm(count: u32) -> [Quota; 4] {
    let quota = Quota::per_minute(count);
    [quota, quota.fixed_window(), quota.sliding_window(6), quota.sliding_log()]
}

/// Serves `app` on a loopback port.
pub(crate) async fn serve(app: axum::Router) -> SocketAddr {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(
        axum::serve(listener, app.into_make_service_with_connect_info::<SocketAddr>())
            .into_future(),
    );
    address
}

/// Any bytes that a header can hold, with plenty of the `pieces` that its parser looks for.
pub(crate) fn header_bytes(pieces: &'static [&str]) -> impl Strategy<Value = Vec<u8>> {
    let piece = prop_oneof![
        prop::sample::select(pieces).prop_map(|piece| piece.as_bytes().to_vec()),
        prop_oneof![Just(b'\t'), 0x20..0x7f_u8, 0x80..=0xff_u8].prop_map(|byte| vec![byte]),
    ];
    prop::collection::vec(piece, 0..40).prop_map(|pieces| pieces.concat())
}

pub(crate) fn seeded(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(0x7765_6972),
        failure_persistence: None,
        ..Config::default()
    }
}

pub(crate) const fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

pub(crate) const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

/// Waits, in real time, for something that happens elsewhere.
pub(crate) async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let deadline = std::time::Instant::now() + secs(30);
    while !holds().await {
        assert!(std::time::Instant::now() < deadline, "gave up waiting until {what}");
        tokio::time::sleep(ms(10)).await;
    }
}
