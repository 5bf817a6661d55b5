//! A gateway that sells a streaming completion API by the token, and a login that bans.
//!
//!     cargo run --example completions --features redis,serde [ADDRESS [REDIS_URL]]
//!
//! Start two with one Redis, and they share every count. It keeps no books of its own.

use std::collections::HashMap;
use std::convert::Infallible;
use std::error::Error;
use std::fmt;
use std::net::SocketAddr;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use axum::body::{Body, to_bytes};
use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::{get, post};
use axum::{Extension, Form, Router, middleware};
use futures_util::{StreamExt, stream};
use tokio::net::TcpListener;
use tokio::sync::watch;
use tower_weir::{ActualCost, Ban, Handle, Key, Quota, RateLimitBuilder, RateLimitLayer, Rule};

const MAX_BODY_BYTES: usize = 1 << 20;
const MAX_TOKENS: u64 = 2_000;
/// A longer answer pays for the rest as it goes, so that a large `max_tokens` can use up the budget.
const MAX_ESTIMATE: u32 = 100;

#[derive(Clone, Copy)]
struct Plan {
    requests: Quota,
    tokens: Quota,
}

const FREE: Plan = Plan { requests: Quota::per_minute(10), tokens: Quota::per_month(1_000) };
const PAID: Plan = Plan { requests: Quota::per_minute(600), tokens: Quota::per_month(1_000_000) };
const SUSPENDED: Plan = Plan { requests: Quota::blocked(), tokens: Quota::blocked() };

/// Who pays. All of an organisation's API keys share its counts.
#[derive(Clone)]
struct Organisation {
    name: &'static str,
    plan: Plan,
    /// Its billing day is that of this moment.
    subscribed: SystemTime,
}

impl fmt::Display for Organisation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name)
    }
}

/// The most tokens that a request asks for.
#[derive(Clone, Copy)]
struct MaxTokens(u32);

/// Says when the server is stopping, so that streams end and do not hold it up.
#[derive(Clone)]
struct Stopping(watch::Receiver<bool>);

fn limits() -> RateLimitBuilder {
    let by_plan = |name, usual, choose: fn(&Organisation) -> Quota| {
        Rule::new(name, usual)
            .route("POST /complete")
            .key(Key::extension::<Organisation>())
            .quota_from(move |request| request.extensions.get().map(choose))
    };
    let requests = by_plan("requests", FREE.requests, |it| it.plan.requests);
    let tokens = by_plan("tokens", FREE.tokens, |it| it.plan.tokens.anchored(it.subscribed))
        .estimate(|request| {
            request.extensions.get().map_or(0, |&MaxTokens(most)| most.min(MAX_ESTIMATE))
        })
        .alert_at([0.8]);

    RateLimitLayer::builder()
        .rule(requests)
        .rule(tokens)
        .headers_for_every_rule()
        .refusal_status(|refusal| {
            if refusal.is_blocked() { StatusCode::PAYMENT_REQUIRED } else { refusal.status() }
        })
        .on_alert(|alert| {
            let limit = alert.allowance().limit();
            println!("{} has used {:.0}% of {limit} tokens", alert.key(), 100.0 * alert.share());
        })
}

async fn authenticate(mut request: Request) -> Result<Request, StatusCode> {
    let (name, plan, subscribed) = match request.headers().get("x-api-key").map(|it| it.as_bytes())
    {
        Some(b"free-key" | b"second-free-key") => ("acme", FREE, 1_769_851_800),
        Some(b"paid-key") => ("globex", PAID, 1_768_469_400),
        Some(b"suspended-key") => ("initech", SUSPENDED, 1_767_225_600),
        _ => return Err(StatusCode::UNAUTHORIZED),
    };
    let subscribed = UNIX_EPOCH + Duration::from_secs(subscribed);
    request.extensions_mut().insert(Organisation { name, plan, subscribed });
    Ok(request)
}

/// The limits see only a request's head, so this puts the body's `max_tokens` there.
async fn read_max_tokens(request: Request) -> Result<Request, (StatusCode, &'static str)> {
    let (mut head, body) = request.into_parts();
    let too_large = |_| (StatusCode::PAYLOAD_TOO_LARGE, "The body is over a megabyte.\n");
    let body = to_bytes(body, MAX_BODY_BYTES).await.map_err(too_large)?;

    let json: serde_json::Value = serde_json::from_slice(&body).unwrap_or_default();
    let most = json["max_tokens"].as_u64().filter(|most| (1..=MAX_TOKENS).contains(most));
    let most =
        most.ok_or((StatusCode::BAD_REQUEST, "Send JSON with max_tokens from 1 to 2000.\n"))?;
    head.extensions.insert(MaxTokens(most as u32));
    Ok(Request::from_parts(head, body.into()))
}

/// Streams tokens a few milliseconds apart, until it has sent `max_tokens` or the budget is spent.
async fn complete(
    Extension(cost): Extension<ActualCost>,
    Extension(MaxTokens(most)): Extension<MaxTokens>,
    Extension(Stopping(mut stopping)): Extension<Stopping>,
) -> Body {
    // The request is settled at its last figure when the stream is dropped, also if its client has left.
    cost.set("tokens", 0);
    let tokens = stream::unfold((cost, 0), move |(cost, sent)| async move {
        tokio::time::sleep(Duration::from_millis(2)).await;
        if sent == most || cost.left("tokens") == Some(0) {
            return None;
        }
        cost.set("tokens", sent + 1);
        Some(("la ", (cost, sent + 1)))
    });
    let tokens = tokens.take_until(async move { _ = stopping.wait_for(|&stops| stops).await });
    Body::from_stream(tokens.chain(stream::iter(["\n"])).map(Ok::<_, Infallible>))
}

async fn usage(State(limits): State<Handle>, request: Request) -> Response {
    match limits.usage(&request.into_parts().0).await {
        #[cfg(feature = "serde")]
        Ok(all) => axum::Json(all).into_response(),
        #[cfg(not(feature = "serde"))]
        Ok(all) => format!("{all:#?}\n").into_response(),
        Err(_) => StatusCode::SERVICE_UNAVAILABLE.into_response(),
    }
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

fn login_limits() -> RateLimitBuilder {
    let minutes = |count: u64| Duration::from_secs(60 * count);
    let failed_logins = Rule::new("failed-logins", Quota::per_minute(3).sliding_log())
        .key(Key::ip())
        .estimate(|_| 1)
        .ban(Ban::lasting(minutes(5)).after(2, minutes(1)).doubling_up_to(minutes(24 * 60)));
    RateLimitLayer::builder()
        .name("logins")
        .rule(failed_logins)
        .on_ban(|ban, _| println!("Banned {:?} for {:?}", ban.client_ip(), ban.length()))
}

fn build(limits: RateLimitBuilder, redis: Option<&str>) -> Result<RateLimitLayer, Box<dyn Error>> {
    let limits = match redis {
        None => limits,
        #[cfg(feature = "redis")]
        Some(url) => limits.store(tower_weir::RedisStore::new(url)?.prefix("gateway").replicas(2)),
        #[cfg(not(feature = "redis"))]
        Some(_) => return Err("run it with --features redis to use Redis".into()),
    };
    Ok(limits.build()?)
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let address = std::env::args().nth(1).unwrap_or_else(|| "127.0.0.1:3000".to_owned());
    let redis = std::env::args().nth(2);
    let limits = build(limits(), redis.as_deref())?;
    let logins = build(login_limits(), redis.as_deref())?;
    let handles = [limits.handle(), logins.handle()];

    // A layer that is added later runs sooner, so the limits see the organisation and max_tokens.
    let (stop, stopping) = watch::channel(false);
    let app = Router::new()
        .route("/complete", post(complete))
        .route_layer(Extension(Stopping(stopping)))
        .route_layer(limits.clone())
        .route_layer(middleware::map_request(read_max_tokens))
        .route("/usage", get(usage).with_state(limits.handle()))
        .route_layer(middleware::map_request(authenticate))
        .route("/login", post(login).route_layer(logins));

    let listener = TcpListener::bind(&address)
        .await
        .map_err(|error| format!("cannot listen on {address}: {error}"))?;
    let url = format!("http://{}", listener.local_addr()?);
    println!(
        "Listening on {url}. Try the first three times, and then with paid-key or suspended-key:"
    );
    println!(r#"  curl -i -H 'x-api-key: free-key' -d '{{"max_tokens":400}}' {url}/complete"#);
    println!("  curl -H 'x-api-key: free-key' {url}/usage");
    println!("  curl -s -o /dev/null -w '%{{http_code}} ' -d password=wrong '{url}/login?n=[1-6]'");

    let signal = async move {
        stop_signal().await;
        stop.send_replace(true);
    };
    let service = app.into_make_service_with_connect_info::<SocketAddr>();
    axum::serve(listener, service).with_graceful_shutdown(signal).await?;

    // Every stream has ended and stated its cost. A shared store may not have heard of it yet.
    for handle in handles {
        handle.flush().await?;
    }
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
