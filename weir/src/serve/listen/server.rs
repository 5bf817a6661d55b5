//! A listener's loop, and one connection's life.

use std::convert::Infallible;
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::ConnectInfo;
use http::{Request, Response};
use hyper::body::Incoming;
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tonic::body::Body;
use tonic_health::pb::health_server::HealthServer;
use tonic_health::server::HealthService;
use tower::ServiceExt;

use super::connections::{Activity, Connections};
use super::socket::{Socket, Stream};
use super::tls::Tls;
use crate::envoy;
use crate::serve::shutdown::Health;

/// For a connection's first head, and in HTTP/1 for each later one.
const HEAD_TIMEOUT: Duration = Duration::from_secs(30);
/// Above the 1 MiB that Caddy and Traefik take from a client, even once they have escaped it.
const MAX_HEAD_BYTES: usize = 4 << 20;
const MAX_HEADERS: usize = 2_000;
const MAX_STREAMS: u32 = 4_096;
/// Envoy resets each call that times out, so after a stall the whole backlog arrives reset.
const MAX_RESET_STREAMS: usize = 50_000;
/// h2 ends a connection whose unread small frames outweigh half of this, at 256 bytes each. So a stall with
/// every stream in use must fit.
const CONNECTION_WINDOW: u32 = 8 << 20;
/// A gRPC connection that is silent for this long is pinged, and has as long again to answer.
const PING_INTERVAL: Duration = Duration::from_secs(20);
/// How long, and how much, a caller may go on sending after its last answer.
const LINGER: (Duration, u64) = (Duration::from_secs(2), 16 << 20);
const ACCEPT_PAUSE: Duration = Duration::from_millis(20);

/// What a listener speaks.
#[derive(Clone)]
pub(in crate::serve) enum Server {
    Http(Router),
    Grpc(GrpcRoutes, Option<Tls>),
}

/// The services of the gRPC listener.
#[derive(Clone)]
pub(in crate::serve) struct GrpcRoutes {
    pub(in crate::serve) limits: Option<Arc<envoy::Service>>,
    pub(in crate::serve) health: HealthServer<HealthService>,
}

impl Server {
    /// Returns once the listener has closed, and its calls have ended.
    pub(in crate::serve) async fn run(
        self,
        socket: Socket,
        max_connections: usize,
        health: Health,
    ) {
        let connections = Connections::new(max_connections);
        let mut tasks = JoinSet::new();
        let mut closing = pin!(health.clone().closing());
        let mut is_failing = false;
        loop {
            let accepted = tokio::select! {
                () = &mut closing => break,
                Some(_) = tasks.join_next() => continue,
                accepted = socket.accept() => accepted,
            };

            match accepted {
                Ok((stream, peer)) => {
                    is_failing = false;
                    let (seat, is_full) = connections.seat();
                    let serving =
                        self.clone().serve(stream, peer, seat.activity.clone(), health.clone());
                    tasks.spawn(async move {
                        let seat = seat;
                        tokio::select! { () = serving => {}, () = seat.activity.evicted() => {} }
                    });
                    if is_full {
                        tokio::task::yield_now().await;
                    }
                }
                Err(error)
                    if matches!(
                        error.kind(),
                        ErrorKind::ConnectionAborted | ErrorKind::ConnectionReset
                    ) => {}
                // Most likely there are no descriptors left, and the next try would fail at once.
                Err(error) => {
                    if !std::mem::replace(&mut is_failing, true) {
                        tracing::warn!(
                            "{socket} cannot take a connection, and is closing idle ones: {error}"
                        );
                    }
                    connections.close_the_idlest();
                    sleep(ACCEPT_PAUSE).await;
                }
            }
        }
        drop(socket);
        while tasks.join_next().await.is_some() {}
    }

    async fn serve(
        self,
        stream: Box<dyn Stream>,
        peer: SocketAddr,
        activity: Arc<Activity>,
        health: Health,
    ) {
        match self {
            Self::Http(router) => serve_http(router, stream, peer, &activity, health).await,
            Self::Grpc(routes, tls) => {
                let is_silent = async {
                    sleep(HEAD_TIMEOUT).await;
                    if activity.has_had_a_call() {
                        std::future::pending().await
                    }
                };
                tokio::select! { () = serve_grpc(routes, tls, stream, &activity, health) => {}, () = is_silent => {} }
            }
        }
    }
}

async fn serve_http(
    router: Router,
    mut stream: Box<dyn Stream>,
    peer: SocketAddr,
    activity: &Arc<Activity>,
    health: Health,
) {
    let service = service_fn(|mut request: Request<Incoming>| {
        let call = activity.begin_call();
        request.extensions_mut().insert(ConnectInfo(peer));
        let response = router.clone().oneshot(request);
        async move { response.await.inspect(|_| drop(call)) }
    });

    let mut builder = http1::Builder::new();
    builder.max_buf_size(MAX_HEAD_BYTES).max_headers(MAX_HEADERS).header_read_timeout(None);
    let has_failed = {
        let mut connection = pin!(builder.serve_connection(TokioIo::new(&mut stream), service));
        tokio::select! {
            result = &mut connection => result.is_err(),
            () = activity.idle_for(HEAD_TIMEOUT) => false,
            () = health.closing() => {
                connection.as_mut().graceful_shutdown();
                // One that has yet to finish a head has no call to wait for.
                if activity.has_had_a_call() {
                    _ = connection.await;
                }
                false
            }
        }
    };

    // Closing with bytes unread resets the connection, and a proxy would miss the 431 that it was sent.
    if has_failed {
        _ = stream.shutdown().await;
        _ = timeout(LINGER.0, tokio::io::copy(&mut stream.take(LINGER.1), &mut tokio::io::sink()))
            .await;
    }
}

async fn serve_grpc(
    routes: GrpcRoutes,
    tls: Option<Tls>,
    mut stream: Box<dyn Stream>,
    activity: &Arc<Activity>,
    health: Health,
) {
    if let Some(tls) = tls {
        let Some(secured) = tls.accept(stream).await else { return };
        stream = secured;
    }
    let routes = Arc::new(routes);
    let service = service_fn(|request: Request<Incoming>| {
        let call = activity.begin_call();
        let routes = routes.clone();
        async move {
            let _call = call;
            routes.answer(request).await
        }
    });

    let mut builder = http2::Builder::new(TokioExecutor::new());
    builder
        .timer(TokioTimer::new())
        .auto_date_header(false)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_concurrent_streams(MAX_STREAMS)
        .max_pending_accept_reset_streams(MAX_RESET_STREAMS)
        .max_local_error_reset_streams(MAX_RESET_STREAMS)
        .keep_alive_interval(PING_INTERVAL)
        .keep_alive_timeout(PING_INTERVAL);
    let mut connection = pin!(builder.serve_connection(TokioIo::new(stream), service));
    tokio::select! {
        _ = &mut connection => {}
        () = health.closing() => {
            connection.as_mut().graceful_shutdown();
            if activity.has_had_a_call() {
                _ = connection.await;
            }
        }
    }
}

impl GrpcRoutes {
    async fn answer(&self, request: Request<Incoming>) -> Result<Response<Body>, Infallible> {
        match &self.limits {
            Some(limits) if request.uri().path() == envoy::GRPC_METHOD => {
                Ok(envoy::answer_grpc(&**limits, request).await)
            }
            // It answers any other method with "unimplemented".
            _ => Box::pin(self.health.clone().oneshot(request)).await,
        }
    }
}
