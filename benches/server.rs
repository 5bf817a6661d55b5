//! A real axum server under wrk on loopback: bare, with this layer and with tower_governor.
//!
//!     cargo bench -p benches --bench server
//!
//! It needs `wrk` on the PATH, and takes about a minute and a half.

use std::net::SocketAddr;

use axum::Router;
use axum::body::Body;
use axum::routing::get;
use tokio::net::TcpListener;
use tokio::process::Command;
use tower_governor::GovernorLayer;
use tower_governor::governor::GovernorConfigBuilder;
use tower_weir::{Headers, Quota, RateLimitLayer};

const ROUNDS: usize = 9;

async fn start(app: Router) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(
        axum::serve(listener, app.into_make_service_with_connect_info::<SocketAddr>())
            .into_future(),
    );
    address
}

async fn requests_a_second(server: SocketAddr) -> f64 {
    let wrk = Command::new("wrk")
        .args(["-t1", "-c64", "-d2s", &format!("http://{server}/")])
        .output()
        .await;
    let report = String::from_utf8(wrk.expect("wrk must be on the PATH").stdout).unwrap();
    assert!(!report.contains("Non-2xx"), "{report}");
    report.lines().find_map(|line| line.strip_prefix("Requests/sec:")?.trim().parse().ok()).unwrap()
}

// One thread, which leaves a core to wrk on a small machine.
#[tokio::main(flavor = "current_thread")]
async fn main() {
    let app = || Router::new().route("/", get(async || "hello"));
    let ours = |headers| {
        RateLimitLayer::builder()
            .per_user(Quota::per_second(100_000_000))
            .headers(headers)
            .build()
            .unwrap()
    };
    let mut peer = GovernorConfigBuilder::default();
    peer.per_nanosecond(10).burst_size(100_000_000);
    let servers = [
        ("bare", start(app()).await),
        ("tower-weir", start(app().layer(ours(Headers::None))).await),
        (
            "tower_governor",
            start(app().layer(GovernorLayer::<_, _, Body>::new(peer.finish().unwrap()))).await,
        ),
        ("tower-weir with headers", start(app().layer(ours(Headers::Ietf))).await),
        (
            "tower_governor with headers",
            start(
                app().layer(GovernorLayer::<_, _, Body>::new(peer.use_headers().finish().unwrap())),
            )
            .await,
        ),
    ];

    let mut rates = servers.map(|_| Vec::new());
    for _ in 0..ROUNDS {
        for ((_, server), rates) in servers.iter().zip(&mut rates) {
            rates.push(requests_a_second(*server).await);
        }
    }
    println!("| one IP rule | requests a second: median | least | most |\n|---|--:|--:|--:|");
    for ((name, _), mut rates) in servers.into_iter().zip(rates) {
        rates.sort_by(f64::total_cmp);
        println!(
            "| {name} | {:.0} | {:.0} | {:.0} |",
            rates[ROUNDS / 2],
            rates[0],
            rates[ROUNDS - 1]
        );
    }
}
