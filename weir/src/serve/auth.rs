//! Forward-auth: a proxy describes a request, and the layer decides it as if it had come here.

use std::net::SocketAddr;
use std::sync::{Arc, Once};

use arc_swap::ArcSwap;
use axum::body::Body;
use axum::extract::{ConnectInfo, Request};
use axum::response::{IntoResponse, Response};
use http::header::{CONTENT_TYPE, HOST};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use tower_weir::{Decision, Handle};

use crate::refusal_log::{Occasion, RefusalLog};
use crate::rules::AuthSettings;
use crate::{notices, text};

/// Answers a proxy's questions about its requests.
#[derive(Clone)]
pub(super) struct ForwardAuth {
    limits: Handle,
    settings: Arc<ArcSwap<AuthSettings>>,
    refusals: Option<Arc<RefusalLog>>,
    warning_of_no_uri: Arc<Once>,
}

impl ForwardAuth {
    pub(super) fn new(
        limits: Handle,
        settings: AuthSettings,
        refusals: Option<Arc<RefusalLog>>,
    ) -> Self {
        let settings = Arc::new(ArcSwap::from_pointee(settings));
        Self { limits, settings, refusals, warning_of_no_uri: Arc::new(Once::new()) }
    }

    pub(super) fn limits(&self) -> Handle {
        self.limits.clone()
    }

    pub(super) fn set_settings(&self, settings: AuthSettings) {
        self.settings.store(settings.into());
    }

    /// 200, or the layer's refusal. A rule that queues holds the answer back until the request's turn.
    pub(super) async fn answer(&self, peer: SocketAddr, headers: HeaderMap) -> Response {
        let request = match self.described_request(peer, headers) {
            Ok(request) => request,
            Err(cause) => return (StatusCode::BAD_REQUEST, cause).into_response(),
        };
        let request = request.into_parts().0;
        let decision = self.limits.acquire_request(&request).await;
        if let Some(log) = &self.refusals {
            let occasion = || Occasion {
                route: Some(self.route(&request, &decision)),
                address: decision.client_ip(),
                is_shadow: false,
            };
            decision.statuses().iter().for_each(|status| log.write(status, occasion));
        }
        match decision.refusal() {
            Some(refusal) => refusal.clone().into_response(),
            None => decision.headers().into_response(),
        }
    }

    /// The method and the path, without the query. A path with a secret in it is shown as its pattern.
    fn route(&self, request: &Parts, decision: &Decision) -> String {
        let settings = self.settings.load();
        let pattern =
            decision.statuses().iter().find_map(|it| settings.secret_routes.get(it.rule()));
        let [method, path] =
            [request.method.as_str(), request.uri.path()].map(|it| text::printable(it.as_bytes()));
        pattern.cloned().unwrap_or_else(|| format!("{method} {path}"))
    }

    /// nginx turns any refusal but 401 and 403 into 500, and a body would end its connection to us.
    pub(super) async fn answer_nginx(&self, peer: SocketAddr, headers: HeaderMap) -> Response {
        let (mut head, _) = self.answer(peer, headers).await.into_parts();
        if head.status != StatusCode::OK {
            head.headers.insert("weir-status", head.status.as_u16().into());
            head.status = StatusCode::FORBIDDEN;
        }
        head.headers.remove(CONTENT_TYPE);
        Response::from_parts(head, Body::empty())
    }

    /// Only the three `X-Forwarded` headers are read. Caddy passes on a client's own `X-Original-Uri`,
    /// and adds the client's query to this call.
    fn described_request(
        &self,
        peer: SocketAddr,
        headers: HeaderMap,
    ) -> Result<Request, &'static str> {
        // If a proxy adds to a client's header and does not replace it, its own is the last.
        let last = |name| headers.get_all(name).into_iter().next_back();
        let mut request = Request::new(Body::empty());
        if let Some(method) = last("x-forwarded-method") {
            let method = Method::from_bytes(&method.as_bytes().to_ascii_uppercase());
            *request.method_mut() = method.map_err(|_| "X-Forwarded-Method is not a method\n")?;
        }

        match last("x-forwarded-uri") {
            Some(uri) => {
                let target = text::target(uri.as_bytes());
                *request.uri_mut() =
                    target.ok_or("X-Forwarded-Uri is not a path of up to 64 KiB\n")?;
            }
            None => self.warning_of_no_uri.call_once(|| {
                let message =
                    "a call has no X-Forwarded-Uri, so it counts as /; have the proxy set it";
                notices::warn("no uri", message.to_owned());
            }),
        }

        let host: Option<HeaderValue> = last("x-forwarded-host").cloned();
        *request.headers_mut() = headers;
        if let Some(host) = host {
            _ = request.headers_mut().try_insert(HOST, host);
        }
        request.extensions_mut().insert(ConnectInfo(peer));
        Ok(request)
    }
}
