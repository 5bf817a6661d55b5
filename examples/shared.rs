//! Two servers that share one limit through Redis.
//!
//!     redis-server --port 6379 --save '' &
//!     cargo run --example shared --features redis [REDIS_URL]

use std::error::Error;
use std::net::SocketAddr;

use axum::Router;
use axum::routing::get;
use tokio::net::TcpListener;
use tower_weir::{Quota, RateLimitLayer, RedisStore};

/// Each server has its own layer and its own connection, as separate processes would.
async fn start(name: &'static str, redis: &str) -> Result<SocketAddr, Box<dyn Error>> {
    let store = RedisStore::new(redis)?.prefix("weir-example").replicas(2);
    // Optional. Without it the server starts anyway, and limits in memory until Redis is up.
    store.check().await?;
    let limits = RateLimitLayer::builder().per_user(Quota::per_minute(6)).store(store).build()?;

    let app =
        Router::new().route("/", get(async move || format!("served by {name}\n"))).layer(limits);
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    tokio::spawn(
        axum::serve(listener, app.into_make_service_with_connect_info::<SocketAddr>())
            .into_future(),
    );
    Ok(address)
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let redis = std::env::args().nth(1).unwrap_or_else(|| "redis://127.0.0.1:6379".to_owned());
    let (a, b) = (start("A", &redis).await?, start("B", &redis).await?);
    println!("Servers A and B allow each client 6 a minute between them. Try:");
    println!(
        "  for n in 1 2 3 4; do curl -s -o /dev/null -o /dev/null -w '%{{http_code}} ' http://{a}/ http://{b}/; done"
    );
    Ok(tokio::signal::ctrl_c().await?)
}
