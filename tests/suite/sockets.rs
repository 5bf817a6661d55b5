//! Real servers on loopback.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use axum::{Router, routing};
use futures_util::future::join_all;
use http::{Request, Response};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tower::ServiceBuilder;
use tower_weir::{Quota, RateLimitLayer};

use crate::support::*;

#[path = "../../examples/server.rs"]
#[expect(dead_code, reason = "only the example's router is used")]
mod example;

async fn open(server: SocketAddr, path: &str, user: &str) -> TcpStream {
    let mut socket = TcpStream::connect(server).await.unwrap();
    let request =
        format!("GET {path} HTTP/1.1\r\nhost: test\r\nx-user: {user}\r\nconnection: close\r\n\r\n");
    socket.write_all(request.as_bytes()).await.unwrap();
    socket
}

/// The status and `Retry-After`, over a connection of its own.
async fn fetch(server: SocketAddr, path: &str, user: &str) -> (u16, Option<u64>) {
    let mut text = String::new();
    open(server, path, user).await.read_to_string(&mut text).await.unwrap();
    let retry_after = text.lines().find_map(|line| line.strip_prefix("retry-after: "));
    (text[9..12].parse().unwrap(), retry_after.map(|seconds| seconds.parse().unwrap()))
}

#[tokio::test]
async fn the_example_refuses_one_user_serves_another_and_keeps_its_word() {
    let server = serve(example::app().unwrap()).await;
    let verdicts = join_all((0..40).map(|_| fetch(server, "/search", "ada"))).await;
    assert!(verdicts.iter().filter(|verdict| verdict.0 == 200).count() >= 5);
    assert!(verdicts.contains(&(429, Some(1))));
    assert_eq!(fetch(server, "/search", "bob").await, (200, None));
    tokio::time::sleep(secs(1)).await;
    assert_eq!(fetch(server, "/search", "ada").await, (200, None));
}

#[tokio::test]
async fn routes_and_connections_share_one_count() {
    let routes = ["/a", "/b", "/c"];
    let app =
        routes.iter().fold(Router::new(), |app, path| app.route(path, routing::get(async || "")));
    let server = serve(app.layer(limits().global(Quota::per_minute(2)).build().unwrap())).await;
    let verdicts = join_all(routes.map(|path| fetch(server, path, "ada"))).await;
    assert_eq!(verdicts.iter().filter(|verdict| verdict.0 == 200).count(), 2);
}

#[tokio::test]
async fn it_works_on_plain_hyper() {
    let rig =
        Rig::new(RateLimitLayer::builder().per_route("GET /users/{id}", Quota::per_minute(1)));
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (server, layer) = (listener.local_addr().unwrap(), rig.layer.clone());
    tokio::spawn(async move {
        while let Ok((socket, peer)) = listener.accept().await {
            let service = ServiceBuilder::new()
                .map_request(move |mut request: Request<Incoming>| {
                    request.extensions_mut().insert(peer);
                    request
                })
                .layer(layer.clone())
                .service_fn(async |_| Ok::<_, Infallible>(Response::new("hello".to_owned())));
            let http = hyper::server::conn::http1::Builder::new();
            tokio::spawn(
                http.serve_connection(TokioIo::new(socket), TowerToHyperService::new(service)),
            );
        }
    });
    for (path, verdict) in
        [("/users/1", (200, None)), ("/users/2", (429, Some(60))), ("/other", (200, None))]
    {
        assert_eq!(fetch(server, path, "").await, verdict);
    }
    assert_eq!(rig.handle().peek("GET /users/{id}", "127.0.0.1").await.unwrap().remaining(), 0);
}

#[tokio::test]
async fn a_leaky_bucket_paces_real_requests() {
    let (start, reached) = (Instant::now(), Arc::new(Mutex::new(Vec::new())));
    let times = reached.clone();
    let handler = move || async move { times.lock().unwrap().push(start.elapsed()) };
    let layer = only(Quota::per_second(20).leaky_bucket(5)).build().unwrap();
    let server = serve(Router::new().route("/", routing::get(handler)).layer(layer)).await;
    assert_eq!(join_all((0..6).map(|_| fetch(server, "/", "ada"))).await, [(200, None); 6]);
    for (index, reached) in reached.lock().unwrap().iter().enumerate() {
        assert!(*reached >= ms(50) * index as u32, "request {index} after {reached:?}");
    }
}

#[tokio::test]
async fn a_client_that_disconnects_leaves_the_queue() {
    static SERVED: AtomicUsize = AtomicUsize::new(0);
    let rig = Rig::new(only(Quota::per_hour(1).leaky_bucket(1)));
    let handler = async || _ = SERVED.fetch_add(1, Relaxed);
    let server =
        serve(Router::new().route("/", routing::get(handler)).layer(rig.layer.clone())).await;
    fetch(server, "/", "ada").await;

    let waiter = open(server, "/", "ada").await;
    eventually("it is queued", async || rig.stats("r").used == 2).await;
    drop(waiter);
    eventually("its place is free", async || rig.stats("r").used == 1).await;
    rig.advance(secs(3_600));
    assert_eq!(fetch(server, "/", "ada").await.0, 200);
    assert_eq!(SERVED.load(Relaxed), 2);
}

#[tokio::test]
async fn a_client_that_queues_and_hangs_up_leaves_the_global_limit_to_others() {
    let rig = Rig::new(only(Quota::per_minute(1).max_wait(secs(120))).global(Quota::per_hour(20)));
    let server =
        serve(Router::new().route("/", routing::get(async || "")).layer(rig.layer.clone())).await;
    fetch(server, "/", "ada").await;
    for hung_up in 1..=30 {
        let waiter = open(server, "/", "ada").await;
        eventually("it is queued", async || rig.stats("r").delayed == hung_up).await;
        drop(waiter);
        eventually("it has left", async || rig.stats("r").used == 1).await;
    }
    for other in 0..19 {
        assert_eq!(fetch(server, "/", &other.to_string()).await.0, 200);
    }
}

/// Two clients come for each turn, and each hangs up after four turns.
#[tokio::test]
async fn a_queue_whose_clients_hang_up_uses_every_turn() {
    let (rig, served) =
        (Rig::new(only(Quota::per_minute(1).leaky_bucket(50))), Arc::new(AtomicUsize::new(0)));
    let count = served.clone();
    let handler = move || async move { _ = count.fetch_add(1, Relaxed) };
    let server =
        serve(Router::new().route("/", routing::get(handler)).layer(rig.layer.clone())).await;
    let mut clients = std::collections::VecDeque::new();
    fetch(server, "/", "ada").await;
    for arrived in 1..=60 {
        clients.push_back(open(server, "/", "ada").await);
        eventually("it is queued", async || rig.stats("r").delayed == arrived).await;
        if clients.len() > 8 {
            clients.pop_front();
        }
        rig.advance(secs(30));
        let turns = 1 + arrived as usize / 2;
        eventually("the turn is used", async || served.load(Relaxed) == turns).await;
    }
    assert!(rig.stats("r").used <= 10);
}

/// An HTTP/2 connection.
async fn http2(server: SocketAddr) -> hyper::client::conn::http2::SendRequest<axum::body::Body> {
    let socket = TokioIo::new(TcpStream::connect(server).await.unwrap());
    let executor = hyper_util::rt::TokioExecutor::new();
    let (sender, connection) =
        hyper::client::conn::http2::handshake(executor, socket).await.unwrap();
    tokio::spawn(connection);
    sender
}

#[tokio::test]
async fn a_refused_head_request_has_no_body_over_http_2() {
    let router = Router::new().route("/", routing::get(async || "hello"));
    let service = tower::Layer::layer(&Rig::new(limits().global(Quota::per_hour(1))).layer, router);
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let server = listener.local_addr().unwrap();
    tokio::spawn(async move {
        let socket = TokioIo::new(listener.accept().await.unwrap().0);
        let http = hyper::server::conn::http2::Builder::new(hyper_util::rt::TokioExecutor::new());
        http.serve_connection(socket, TowerToHyperService::new(service)).await
    });
    let mut client = http2(server).await;
    for status in [200, 429] {
        let response =
            client.send_request(get("http://test/").method("HEAD").into()).await.unwrap();
        assert_eq!(response.status(), status);
        assert_eq!(Reply(response.map(axum::body::Body::new)).text().await, "");
    }
}

#[tokio::test]
async fn tonic_counts_a_call_sent_with_another_method() {
    let pattern = "POST /grpc.health.v1.Health/Check";
    let rig = Rig::new(RateLimitLayer::builder().per_route(pattern, Quota::per_hour(2)));
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let server = listener.local_addr().unwrap();
    let (_, health) = tonic_health::server::health_reporter();
    let grpc = tonic::transport::Server::builder().layer(rig.layer).add_service(health);
    tokio::spawn(grpc.serve_with_incoming(tonic::transport::server::TcpIncoming::from(listener)));

    let mut client = http2(server).await;
    let mut answered = 0;
    for _ in 0..6 {
        let empty_message = axum::body::Body::from(vec![0; 5]);
        let call = Request::put("http://test/grpc.health.v1.Health/Check").body(empty_message);
        let response = client.send_request(call.unwrap()).await.unwrap();
        answered += usize::from(
            response.status() == 200 && !response.headers().contains_key("grpc-status"),
        );
    }
    assert_eq!(answered, 2);
}
