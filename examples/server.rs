//! An API with a global, a per-user and a per-route limit, a login that bans, and the admin page.
//!
//!     cargo run --example server [ADDRESS]

use std::net::SocketAddr;
use std::process::ExitCode;
use std::time::Duration;

use axum::Router;
use axum::http::StatusCode;
use axum::routing::{get, post};
use tokio::net::TcpListener;
use tower_weir::{Ban, ConfigError, Key, Quota, RateLimitLayer, Rule};

pub(crate) fn app() -> Result<Router, ConfigError> {
    let ban = Ban::lasting(Duration::from_secs(600)).after(3, Duration::from_secs(60));
    let logins = Rule::new("logins", Quota::per_minute(5)).route("POST /login").key(Key::ip());
    let limits = RateLimitLayer::builder()
        // Anyone can make up this header. A real service keys by a user that it has authenticated.
        .user_key(Key::header("x-user").or(Key::ip()))
        .global(Quota::per_second(1000))
        .per_user(Quota::per_second(10))
        .per_route("GET /search", Quota::per_second(5))
        // So that making up names gets a client only so far.
        .rule(Rule::new("address", Quota::per_second(100)).key(Key::ip()))
        .rule(logins.ban(ban))
        .track_clients()
        .build()?;

    let app = Router::new()
        .route("/", get(async || "hello\n"))
        .route("/search", get(async || "results\n"))
        .route("/login", post(async || (StatusCode::UNAUTHORIZED, "wrong password\n")))
        .layer(limits.clone());
    // It is added after the layer, so that no limit can lock an operator out.
    #[cfg(feature = "admin")]
    let app = app.merge(admin_page(limits.handle()));
    Ok(app)
}

/// Here an operator is anyone on this machine. A real service checks a login.
#[cfg(feature = "admin")]
fn admin_page(limits: tower_weir::Handle) -> Router {
    use axum::extract::{ConnectInfo, Request};
    use axum::middleware::map_request;

    let only_this_machine = async |peer: ConnectInfo<SocketAddr>, request: Request| {
        peer.ip().to_canonical().is_loopback().then_some(request).ok_or(StatusCode::FORBIDDEN)
    };
    let admin = tower_weir::Admin::new(limits).allow_changes(|_| true);
    Router::new().nest_service("/admin", admin).layer(map_request(only_this_machine))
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
    println!("Earn a ban by guessing passwords:");
    println!("  curl -s -o /dev/null -w '%{{http_code}}\\n' -X POST '{url}/login?n=[1-10]'");
    #[cfg(feature = "admin")]
    println!("See who is being limited, and let them back in:\n  {url}/admin");

    axum::serve(listener, app()?.into_make_service_with_connect_info::<SocketAddr>()).await?;
    Ok(ExitCode::SUCCESS)
}
