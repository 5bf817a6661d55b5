//! An API with a global, a per-user and a per-route limit.
//!
//!     cargo run --example server [ADDRESS]

use std::net::SocketAddr;
use std::process::ExitCode;

use axum::Router;
use axum::routing::get;
use tokio::net::TcpListener;
use tower_weir::{ConfigError, Key, Quota, RateLimitLayer, Rule};

pub(crate) fn app() -> Result<Router, ConfigError> {
    let limits = RateLimitLayer::builder()
        // Anyone can make up this header. A real service keys by a user that it has authenticated.
        .user_key(Key::header("x-user").or(Key::ip()))
        .global(Quota::per_second(1000))
        .per_user(Quota::per_second(10))
        .per_route("GET /search", Quota::per_second(5))
        // So that making up names gets a client only so far.
        .rule(Rule::new("address", Quota::per_second(100)).key(Key::ip()))
        .build()?;

    Ok(Router::new()
        .route("/", get(async || "hello\n"))
        .route("/search", get(async || "results\n"))
        .layer(limits))
}

#[tokio::main]
async fn main() -> Result<ExitCode, Box<dyn std::error::Error>> {
    let address = std::env::args().nth(1).unwrap_or_else(|| "127.0.0.1:3000".to_owned());
    let listener = match TcpListener::bind(&address).await {
        Ok(listener) => listener,
        Err(error) => {
            eprintln!("Cannot listen on {address}: {error}.");
            eprintln!("Give another address: cargo run --example server 127.0.0.1:3001");
            return Ok(ExitCode::FAILURE);
        }
    };

    let url = format!("http://{}", listener.local_addr()?);
    println!(
        "Listening on {url}: 1000/s in all, 10/s for each user, 5/s for each user on /search."
    );
    println!();
    println!("See the headers:");
    println!("  curl -i -H 'x-user: ada' {url}/");
    println!("Go over the limit:");
    println!(
        "  curl -s -o /dev/null -w '%{{http_code}} %header{{retry-after}}\\n' -H 'x-user: ada' '{url}/search?n=[1-8]'"
    );
    println!("Another user is still served:");
    println!("  curl -i -H 'x-user: bob' {url}/search");

    axum::serve(listener, app()?.into_make_service_with_connect_info::<SocketAddr>()).await?;
    Ok(ExitCode::SUCCESS)
}
