//! The manual's recipes, through a real nginx. `scripts/test` fetches it and runs these.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use axum::extract::Request;
use axum::{Router, middleware, routing};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, UnixListener};
use tower_weir::{Quota, RateLimitBuilder, RateLimitLayer};

use crate::support::logs::Logs;
use crate::support::nginx::{Nginx, manuals_location};
use crate::support::*;

/// Posts from the loopback address 127.0.0.`client`, and returns the status.
async fn post(nginx: &Nginx, client: u8, path: &str, headers: &str, body: &[u8]) -> u16 {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, client], 0).into()).unwrap();
    let mut stream = socket.connect(nginx.address).await.unwrap();
    let head = format!(
        "POST {path} HTTP/1.1\r\nhost: test\r\nconnection: close\r\ncontent-length: {}\r\n{headers}\r\n",
        body.len()
    );
    stream.write_all(&[head.as_bytes(), body].concat()).await.unwrap();
    let mut reply = String::new();
    stream.read_to_string(&mut reply).await.unwrap();
    reply[9..12].parse().unwrap()
}

/// Two logins an hour for each client, and a count of those that reach the handler.
fn app(builder: RateLimitBuilder) -> (Router, Arc<AtomicUsize>) {
    let logins = Arc::new(AtomicUsize::new(0));
    let counted = logins.clone();
    let login = routing::post(async move || _ = counted.fetch_add(1, Relaxed));
    let limits = builder.per_route("POST /api/login", Quota::per_hour(2)).build().unwrap();
    let api = Router::new().route("/{action}", login);
    (Router::new().nest_service("/api", api).layer(limits), logins)
}

async fn assert_two_clients_get_two_each(nginx: &Nginx, logins: &AtomicUsize) {
    for client in [2, 3] {
        for expected in [200, 200, 429] {
            assert_eq!(post(nginx, client, "/api/login", "", b"").await, expected);
        }
        for forged in [
            "x-forwarded-for: 198.51.100.7\r\n",
            "x-forwarded-for: 198.51.100.8, 127.0.0.1\r\nx-forwarded-for: 198.51.100.9\r\n",
            "x-forwarded-for: unknown,\"\r\n",
            "x-real-ip: 198.51.100.10\r\nforwarded: for=198.51.100.11\r\n",
        ] {
            assert_eq!(post(nginx, client, "/api/login", forged, b"").await, 429, "{forged}");
        }
        for path in ["/api//login", "/api/%6cogin", "/api/./login", "//api/x/../login?a"] {
            assert_eq!(post(nginx, client, path, "", b"").await, 429, "{path}");
        }
    }
    assert_eq!(logins.load(Relaxed), 4);
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn over_tcp_each_client_has_a_count_that_it_cannot_escape() {
    let logs = Logs::capture();
    let (app, logins) = app(RateLimitLayer::builder().trusted_proxies(["127.0.0.1", "::1"]));
    let nginx = Nginx::start(&manuals_location(&serve(app).await.to_string()));
    assert_two_clients_get_two_each(&nginx, &logins).await;
    assert_eq!(logs.at("WARN"), [""; 0]);
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn over_a_unix_socket_each_client_has_a_count_that_it_cannot_escape() {
    let logs = Logs::capture();
    let (app, logins) = app(RateLimitLayer::builder().trusted_hops(1));
    let directory = tempfile::tempdir().unwrap();
    let socket = directory.path().join("app.sock");
    tokio::spawn(axum::serve(UnixListener::bind(&socket).unwrap(), app).into_future());
    let nginx = Nginx::start(&manuals_location(&format!("unix:{}", socket.display())));
    assert_two_clients_get_two_each(&nginx, &logins).await;
    assert_eq!(logs.at("WARN"), [""; 0]);
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn an_untrusted_nginx_is_warned_of_once_even_if_it_sends_no_header() {
    let bare = |upstream: &str| format!("location / {{ proxy_pass http://{upstream}; }}");
    for location in [manuals_location, bare] {
        let logs = Logs::capture();
        let server = serve(app(RateLimitLayer::builder()).0).await;
        let nginx = Nginx::start(&location(&server.to_string()));
        for (client, expected) in [(2, 200), (3, 200), (4, 429), (5, 429)] {
            assert_eq!(post(&nginx, client, "/api/login", "", b"").await, expected);
        }
        logs.assert_one("WARN", "trusted_proxies");
    }
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn a_refused_upload_is_429_if_its_body_is_read_first() {
    let read_body = async |request: Request| {
        let (parts, body) = request.into_parts();
        Request::from_parts(parts, axum::body::to_bytes(body, 10 << 20).await.unwrap().into())
    };
    let app = app(RateLimitLayer::builder().trusted_hops(1)).0;
    let server = serve(app.layer(middleware::map_request(read_body))).await;
    let nginx = Nginx::start(&manuals_location(&server.to_string()));
    let upload = vec![0; 5_000_000];
    for sent in 0..22 {
        let expected = if sent < 2 { 200 } else { 429 };
        assert_eq!(post(&nginx, 2, "/api/login", "", &upload).await, expected);
    }
}
