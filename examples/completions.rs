//! A streaming completion API that is sold by the token, and a login that bans.
//!
//!     cargo run --example completions [ADDRESS]

use std::collections::HashMap;
use std::convert::Infallible;
use std::error::Error;
use std::fmt;
use std::net::SocketAddr;
use std::time::Duration;

use axum::body::Body;
use axum::extract::Request;
use axum::http::request::Parts;
use axum::response::Redirect;
use axum::routing::post;
use axum::{Extension, Form, Router, middleware};
use futures_util::{StreamExt, stream};
use tokio::net::TcpListener;
use tokio::sync::watch;
use tower_weir::{ActualCost, Ban, Key, Quota, RateLimitLayer, Rule};

const ESTIMATED_TOKENS: u32 = 50;
const MAX_TOKENS: u32 = 2_000;

#[derive(Clone, Copy)]
struct Plan {
    requests: Quota,
    tokens: Quota,
    monthly_tokens: Quota,
}

const FREE: Plan = Plan {
    requests: Quota::per_minute(10),
    tokens: Quota::per_minute(300),
    monthly_tokens: Quota::per_month(1_000),
};
const PAID: Plan = Plan {
    requests: Quota::per_minute(600),
    tokens: Quota::per_minute(50_000),
    monthly_tokens: Quota::unlimited(),
};
const SUSPENDED: Plan = Plan { requests: Quota::blocked(), ..FREE };

#[derive(Clone)]
struct Customer {
    name: &'static str,
    plan: Plan,
}

impl fmt::Display for Customer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name)
    }
}

async fn authenticate(mut request: Request) -> Request {
    let customer = match request.headers().get("x-api-key").map(|key| key.as_bytes()) {
        Some(b"free-key") => Customer { name: "ada", plan: FREE },
        Some(b"paid-key") => Customer { name: "bob", plan: PAID },
        Some(b"suspended-key") => Customer { name: "eve", plan: SUSPENDED },
        _ => return request,
    };
    request.extensions_mut().insert(customer);
    request
}

/// A rule on completions, whose quota is this part of the customer's plan.
fn by_plan(name: &str, part: fn(Plan) -> Quota) -> Rule {
    Rule::new(name, part(FREE))
        .route("POST /complete")
        .key(Key::extension::<Customer>().or(Key::ip()))
        .quota_from(move |request: &Parts| Some(part(request.extensions.get::<Customer>()?.plan)))
}

/// Counts the tokens that are sent. Dropping it settles the request, also if its client has left.
struct Meter {
    cost: ActualCost,
    tokens: u32,
}

impl Meter {
    fn new(cost: ActualCost) -> Self {
        let meter = Self { cost, tokens: 0 };
        meter.state();
        meter
    }

    fn count_token(&mut self) {
        self.tokens += 1;
        self.state();
    }

    fn state(&self) {
        self.cost.set("tokens", self.tokens);
        self.cost.set("monthly-tokens", self.tokens);
    }
}

/// Says when the server is stopping, so that streams end and do not hold it up.
#[derive(Clone)]
struct Stopping(watch::Receiver<bool>);

/// Streams as many tokens as the request's body asks for, a few milliseconds apart.
async fn complete(
    Extension(cost): Extension<ActualCost>,
    Extension(Stopping(mut stopping)): Extension<Stopping>,
    wanted: String,
) -> Body {
    let wanted = wanted.trim().parse().unwrap_or(20).min(MAX_TOKENS);
    let tokens = stream::unfold(Meter::new(cost), move |mut meter| async move {
        if meter.tokens == wanted {
            return None;
        }
        tokio::time::sleep(Duration::from_millis(2)).await;
        meter.count_token();
        Some(("la ", meter))
    });
    let tokens = tokens.take_until(async move { _ = stopping.wait_for(|&stops| stops).await });
    Body::from_stream(tokens.chain(stream::iter(["\n"])).map(Ok::<_, Infallible>))
}

/// Both outcomes are a redirect, so only the handler knows which one is free.
async fn login(
    Extension(cost): Extension<ActualCost>,
    Form(form): Form<HashMap<String, String>>,
) -> Redirect {
    if form.get("password").is_none_or(|password| password != "sesame") {
        return Redirect::to("/login?failed");
    }
    cost.set("failed-logins", 0);
    Redirect::to("/")
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let minutes = |count: u64| Duration::from_secs(60 * count);
    let failed_logins = Rule::new("failed-logins", Quota::per_minute(3).sliding_log())
        .route("POST /login")
        .key(Key::ip())
        .estimate(|_| 1)
        .ban(Ban::lasting(minutes(5)).after(2, minutes(1)).doubling_up_to(minutes(24 * 60)));
    let limits = RateLimitLayer::builder()
        .rule(by_plan("requests", |plan| plan.requests))
        .rule(by_plan("tokens", |plan| plan.tokens).estimate(|_| ESTIMATED_TOKENS))
        .rule(by_plan("monthly-tokens", |plan| plan.monthly_tokens).estimate(|_| ESTIMATED_TOKENS))
        .rule(failed_logins)
        .on_ban(|ban, _| println!("Banned {:?} for {:?}", ban.client_ip(), ban.length()))
        .build()?;
    let handle = limits.handle();
    let (stop, stopping) = watch::channel(false);
    let app = Router::new()
        .route("/complete", post(complete))
        .route("/login", post(login))
        .layer(Extension(Stopping(stopping)))
        .layer(limits)
        // Added last, so it runs first, and the limits see the customer.
        .layer(middleware::map_request(authenticate));

    let address = std::env::args().nth(1).unwrap_or_else(|| "127.0.0.1:3000".to_owned());
    let listener = TcpListener::bind(&address)
        .await
        .map_err(|error| format!("cannot listen on {address}: {error}"))?;
    let url = format!("http://{}", listener.local_addr()?);
    println!("Listening on {url}. Try the first twice, and then with paid-key or suspended-key:");
    println!("  curl -i -H 'x-api-key: free-key' -d 400 {url}/complete");
    println!("  curl -s -o /dev/null -w '%{{http_code}} ' -d password=wrong '{url}/login?n=[1-6]'");

    let signal = async move {
        stop_signal().await;
        stop.send_replace(true);
    };
    let service = app.into_make_service_with_connect_info::<SocketAddr>();
    axum::serve(listener, service).with_graceful_shutdown(signal).await?;
    // Every stream has ended and stated its cost. A shared store may not have heard of it yet.
    handle.flush().await?;
    println!("Stopped, with every cost counted.");
    Ok(())
}

/// Ctrl-C, or the SIGTERM of a deploy.
async fn stop_signal() {
    #[cfg(unix)]
    {
        use tokio::signal::unix::{SignalKind, signal};
        if let Ok(mut terminate) = signal(SignalKind::terminate()) {
            return tokio::select! {
                _ = terminate.recv() => {}
                _ = tokio::signal::ctrl_c() => {}
            };
        }
    }
    _ = tokio::signal::ctrl_c().await;
}
