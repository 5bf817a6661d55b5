//! The routes of the HTTP listeners. Their paths are a promise.

use std::net::SocketAddr;
use std::sync::Arc;

use axum::Router;
use axum::extract::{ConnectInfo, Request, State};
use axum::routing::{any, get};
use http::StatusCode;
use http::header::CONTENT_TYPE;
use metrics_exporter_prometheus::PrometheusHandle;
use tokio::task::spawn_blocking;

use super::auth::{Dialect, ENVOY_PREFIX, ForwardAuth};
use super::shutdown::Health;
use crate::environment::variable;
use crate::envoy;

const NOT_FOUND: &str = "Not found. /auth, /auth/nginx, /auth/ingress-nginx and /auth/envoy need --rules. /json and /rlconfig need --envoy.\n";

pub(super) fn main(
    auth: Option<Arc<ForwardAuth>>,
    envoy: Option<Arc<envoy::Service>>,
    metrics: PrometheusHandle,
    health: Health,
) -> Router {
    let healthcheck = async move || {
        if health.is_serving() {
            (StatusCode::OK, "OK")
        } else {
            (StatusCode::INTERNAL_SERVER_ERROR, "not serving")
        }
    };
    // The limits can name API keys, so whoever has given them a host of their own must find them only there.
    let described = envoy.clone().filter(|_| variable("DEBUG_HOST").is_none());
    Router::new()
        .route("/healthcheck", get(healthcheck))
        .merge(prometheus("/metrics", metrics))
        .merge(auth.map(forward_auth).unwrap_or_default())
        .merge(envoy.map(json).unwrap_or_default())
        .merge(described.map(rlconfig).unwrap_or_default())
        .fallback((StatusCode::NOT_FOUND, NOT_FOUND))
}

pub(super) fn prometheus(path: &str, metrics: PrometheusHandle) -> Router {
    let render = async move || {
        // With many nodes this is slow enough to hold up decisions.
        let text = spawn_blocking(move || metrics.render()).await.unwrap_or_default();
        ([(CONTENT_TYPE, "text/plain; version=0.0.4")], text)
    };
    Router::new().route(path, get(render))
}

pub(super) fn rlconfig(service: Arc<envoy::Service>) -> Router {
    let describe =
        async move || spawn_blocking(move || service.config().describe()).await.unwrap_or_default();
    Router::new().route("/rlconfig", get(describe))
}

fn forward_auth(auth: Arc<ForwardAuth>) -> Router {
    let in_dialect = |dialect| {
        any(
            async move |auth: State<Arc<ForwardAuth>>,
                        peer: ConnectInfo<SocketAddr>,
                        call: Request| {
                auth.answer(dialect, peer.0, call.into_parts().0).await
            },
        )
    };
    Router::new()
        .route("/auth", in_dialect(Dialect::Plain))
        .route("/auth/nginx", in_dialect(Dialect::Nginx))
        .route("/auth/ingress-nginx", in_dialect(Dialect::IngressNginx))
        .route(ENVOY_PREFIX, in_dialect(Dialect::Envoy))
        .route(&format!("{ENVOY_PREFIX}/"), in_dialect(Dialect::EnvoyByPrefix))
        .route(&format!("{ENVOY_PREFIX}/{{*path}}"), in_dialect(Dialect::EnvoyByPrefix))
        .with_state(auth)
}

fn json(service: Arc<envoy::Service>) -> Router {
    let answer = async move |call: Request| envoy::answer_json(&service, call.into_body()).await;
    Router::new().route("/json", any(answer))
}
