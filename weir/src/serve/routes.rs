//! The routes of the HTTP listener. Their paths are a promise.

use std::net::SocketAddr;
use std::sync::Arc;

use axum::Router;
use axum::extract::{ConnectInfo, DefaultBodyLimit, State};
use axum::routing::{any, get, post};
use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, StatusCode};
use metrics_exporter_prometheus::PrometheusHandle;
use tokio::task::spawn_blocking;

use super::auth::ForwardAuth;
use super::shutdown::Health;
use crate::envoy;

/// The address of the proxy that is calling.
type Peer = ConnectInfo<SocketAddr>;

pub(super) fn router(
    auth: Option<ForwardAuth>,
    envoy: Option<Arc<envoy::Service>>,
    metrics: PrometheusHandle,
    health: Health,
) -> Router {
    let healthcheck = async move || {
        if health.is_serving() {
            (StatusCode::OK, "OK")
        } else {
            (StatusCode::INTERNAL_SERVER_ERROR, "stopping")
        }
    };
    let hint = "Not found. /auth and /auth/nginx need --rules. /json and /rlconfig need --envoy.\n";
    Router::new()
        .route("/healthcheck", get(healthcheck))
        .merge(metrics_route(metrics))
        .merge(auth.map(auth_routes).unwrap_or_default())
        .merge(envoy.map(envoy_routes).unwrap_or_default())
        .fallback((StatusCode::NOT_FOUND, hint))
}

pub(super) fn metrics_route(metrics: PrometheusHandle) -> Router {
    let render = async move || {
        // With many nodes this is slow enough to hold up decisions.
        let text = spawn_blocking(move || metrics.render()).await.unwrap_or_default();
        ([(CONTENT_TYPE, "text/plain; version=0.0.4")], text)
    };
    Router::new().route("/metrics", get(render))
}

fn auth_routes(auth: ForwardAuth) -> Router {
    let plain = async |auth: State<ForwardAuth>, peer: Peer, headers: HeaderMap| {
        auth.answer(peer.0, headers).await
    };
    let nginx = async |auth: State<ForwardAuth>, peer: Peer, headers: HeaderMap| {
        auth.answer_nginx(peer.0, headers).await
    };
    Router::new().route("/auth", any(plain)).route("/auth/nginx", any(nginx)).with_state(auth)
}

fn envoy_routes(service: Arc<envoy::Service>) -> Router {
    type Service = State<Arc<envoy::Service>>;
    let json = async |service: Service, body: Bytes| envoy::answer_json(&service, &body).await;
    let describe = async |service: Service| {
        spawn_blocking(move || service.config().describe()).await.unwrap_or_default()
    };
    Router::new()
        .route("/json", post(json).layer(DefaultBodyLimit::max(envoy::MAX_JSON_BYTES)))
        .route("/rlconfig", get(describe))
        .with_state(service)
}
