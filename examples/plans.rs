//! Free and paid plans, a limit on failed logins, a rule on trial, and metrics for Prometheus.
//!
//!     FREE_QUOTA='30 per minute' cargo run --example plans --features metrics [ADDRESS]

use std::error::Error;
use std::fmt;
use std::net::SocketAddr;

use axum::extract::Request;
use axum::http::StatusCode;
use axum::routing::{get, post};
use axum::{Router, middleware};
use metrics_exporter_prometheus::PrometheusBuilder;
use tokio::net::TcpListener;
use tower_weir::{Key, Quota, RateLimitLayer, Rule};

#[derive(Clone)]
struct Customer {
    name: &'static str,
    /// In place of the free plan's.
    quota: Option<Quota>,
}

impl fmt::Display for Customer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name)
    }
}

async fn authenticate(mut request: Request) -> Request {
    let customer = match request.headers().get("x-api-key").map(|key| key.as_bytes()) {
        Some(b"free-key") => Customer { name: "ada", quota: None },
        Some(b"paid-key") => Customer { name: "bob", quota: Some(Quota::per_minute(6_000)) },
        _ => return request,
    };
    request.extensions_mut().insert(customer);
    request
}

async fn login(password: String) -> StatusCode {
    if password == "sesame" { StatusCode::OK } else { StatusCode::UNAUTHORIZED }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let free: Quota = std::env::var("FREE_QUOTA").as_deref().unwrap_or("60/min").parse()?;
    let customer = Key::extension::<Customer>().or(Key::ip());
    let plan = Rule::new("plan", free)
        .route("/api/{*rest}")
        .key(customer.clone())
        .quota_from(|request| request.extensions.get::<Customer>()?.quota);
    let failed_logins = Rule::new("failed-logins", Quota::per_minute(5).sliding_log())
        .route("POST /login")
        .key(Key::ip())
        .refund_when(|status| status.is_success());
    let on_trial = Rule::new("bursts", Quota::per_second(20)).key(customer).shadow();
    let limits = RateLimitLayer::builder()
        .rule(plan)
        .rule(failed_logins)
        .rule(on_trial)
        .exempt_route("GET /metrics")
        .build()?;

    let metrics = PrometheusBuilder::new().install_recorder()?;
    let app = Router::new()
        .route("/api/items", get(async || "[]\n"))
        .route("/login", post(login))
        .route("/metrics", get(async move || metrics.render()))
        .layer(limits)
        // Added last, so it runs first, and the limits see the customer.
        .layer(middleware::map_request(authenticate));

    let address = std::env::args().nth(1).unwrap_or_else(|| "127.0.0.1:3000".to_owned());
    let listener = TcpListener::bind(&address)
        .await
        .map_err(|error| format!("cannot listen on {address}: {error}"))?;
    let url = format!("http://{}", listener.local_addr()?);
    println!("Listening on {url}, with a free plan of {free}. Try:");
    println!("  curl -i -H 'x-api-key: free-key' {url}/api/items");
    println!("  curl -i -H 'x-api-key: paid-key' {url}/api/items");
    println!("  curl -s -o /dev/null -w '%{{http_code}} ' -d wrong '{url}/login?n=[1-7]'");
    println!("  curl {url}/metrics");
    Ok(axum::serve(listener, app.into_make_service_with_connect_info::<SocketAddr>()).await?)
}
