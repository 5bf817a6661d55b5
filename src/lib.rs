//! Rate limiting for tower and axum.
//!
//! Wrap a router in a [`RateLimitLayer`]. It charges each request to every rule that applies or to
//! none of them, and answers the rest with 429 and an exact `Retry-After`.
//!
//! ```no_run
//! use std::net::SocketAddr;
//!
//! use axum::{Router, routing::post};
//! use tower_weir::{Quota, RateLimitLayer};
//!
//! # #[tokio::main]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let limits = RateLimitLayer::builder()
//!     .global(Quota::per_second(1000))
//!     .per_user(Quota::per_second(10).burst(20))
//!     .per_route("POST /login", Quota::per_minute(5).sliding_log())
//!     .build()?;
//! let app = Router::new().route("/login", post(async || "welcome")).layer(limits);
//!
//! // With connect info, the layer can tell clients apart by their address.
//! let listener = tokio::net::TcpListener::bind("127.0.0.1:3000").await?;
//! axum::serve(listener, app.into_make_service_with_connect_info::<SocketAddr>()).await?;
//! # Ok(())
//! # }
//! ```
//!
//! | to | see |
//! |---|---|
//! | choose a rate, a burst, an algorithm or a queue | [`Quota`] |
//! | tell clients apart, also behind proxies | [`Key`], [`RateLimitBuilder::trusted_proxies`], [`RateLimitBuilder::trusted_hops`] |
//! | weigh requests, sell plans, try a rule out, cap requests in flight | [`Rule`] |
//! | charge what a request turned out to cost | [`Rule::estimate`], [`ActualCost`] |
//! | lock a client out for a while | [`Ban`] |
//! | keep counts over a restart | [`MemoryStore::saved_to`] |
//! | shed load | [`Adaptive`] |
//! | change limits or read figures while serving | [`Handle`] |
//! | see who is being limited, and let them back in | [`Handle::top`], [`Handle::pardon`], `Admin` |
//! | decide with no service, as a gateway does | [`Handle::check`], [`Handle::check_request`] |
//! | limit something that is not a request | [`Limiter`] |
//! | test your own limits | [`ManualClock`] |
//!
//! # Features
//!
//! | feature | adds |
//! |---|---|
//! | `axum` (default) | reads axum 0.8's `ConnectInfo`, matched route and original path |
//! | `tonic` | reads the peer's address from tonic 0.14 |
//! | `redis` | `RedisStore`, for limits shared between servers |
//! | `redis-tls` | `rediss://` addresses, through rustls |
//! | `admin` | `Admin`, a page and a JSON API for operators |
//! | `metrics` | figures through the `metrics` crate |
//! | `serde` | [`Quota`] in configuration files |
//! | `system-load` | `Adaptive::cpu` and `Adaptive::memory` |
//! | `time-zone` | `Rule::time_zone`, through jiff |
//!
//! # Public dependencies
//!
//! Types or traits of these crates are part of this one's API, so your versions must be compatible: `http` 1,
//! `http-body` 1, `bytes` 1, `tower-layer` and `tower-service` 0.3, `axum-core` 0.5 and `governor` 0.10. With their
//! features, so are `axum` 0.8, `tonic` 0.14, `metrics` 0.25 and `serde` 1. Redis's client is not.

#[cfg(feature = "admin")]
mod admin;
mod alert;
mod algorithm;
mod ban;
mod batch;
mod clock;
mod control;
mod engine;
mod error;
mod handle;
mod key;
mod layer;
mod limiter;
mod quota;
mod request;
mod response;
mod route;
mod rule;
mod store;
mod support;
mod tracking;

#[cfg(feature = "admin")]
pub use admin::Admin;
pub use ban::{Ban, NewBan};
pub use clock::ManualClock;
pub use control::{Adaptive, Priority};
pub use engine::{Allowance, Headers, Reason, Refusal, RuleStats, Stats, UsageAlert};
pub use error::{ConfigError, ConfigErrorKind, LookupError, StoreError, StoreErrorKind};
pub use handle::{Charge, Decision, Handle, Outcome, Status};
pub use key::{Key, KeyValue, MissingKey, ProxyHeader};
pub use layer::{
    ActualCost, RateLimit, RateLimitBuilder, RateLimitLayer, ResponseFuture, SlotGuard,
};
pub use limiter::{Limiter, LimiterBuilder};
pub use quota::{Algorithm, Quota, parse_duration};
pub use route::normalised_path;
pub use rule::Rule;
pub use store::{MemoryStore, SaveStats, Store};
#[cfg(feature = "redis")]
pub use store::{Outage, RedisStats, RedisStore};
pub use tracking::Client;

/// The code in the manual is compiled and run with the other examples.
#[cfg(all(doctest, feature = "axum"))]
mod manual {
    macro_rules! pages {
        ($($name:ident: $path:literal),* $(,)?) => {$(
            #[doc = include_str!($path)]
            mod $name {}
        )*};
    }

    pages! {
        readme: "../README.md",
        algorithms: "../docs/algorithms.md",
        bans: "../docs/bans.md",
        plans: "../docs/plans.md",
        deploying: "../docs/deploying.md",
        from_tower_governor: "../docs/from-tower-governor.md",
        keys: "../docs/keys.md",
        decisions: "../docs/decisions.md",
        layer_order: "../docs/layer-order.md",
        operating: "../docs/operating.md",
        overload: "../docs/overload.md",
        priorities: "../docs/priorities.md",
        testing: "../docs/testing.md",
        memory: "../docs/memory.md",
        responses: "../docs/responses.md",
        routes: "../docs/routes.md",
        saving: "../docs/saving.md",
    }

    #[cfg(feature = "admin")]
    pages!(admin: "../docs/admin.md");
    #[cfg(feature = "redis")]
    pages!(recipes: "../docs/recipes.md", redis: "../docs/redis.md");
}
