//! Forward-auth: a proxy describes a request, and the layer decides it as if it had come here.

use std::net::SocketAddr;
use std::sync::{Arc, Once};

use axum::body::Body;
use axum::extract::{ConnectInfo, Request};
use axum::response::{IntoResponse, Response};
use http::header::{CONTENT_TYPE, HOST};
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use tower_weir::Handle;

use crate::text;

/// Answers a proxy's questions about its requests.
#[derive(Clone)]
pub(super) struct ForwardAuth {
    limits: Handle,
    warning_of_no_uri: Arc<Once>,
}

impl ForwardAuth {
    pub(super) fn new(limits: Handle) -> Self {
        Self { limits, warning_of_no_uri: Arc::new(Once::new()) }
    }

    /// 200, or the layer's refusal. A rule that queues holds the answer back until the request's turn.
    pub(super) async fn answer(&self, peer: SocketAddr, headers: HeaderMap) -> Response {
        let request = match self.described_request(peer, headers) {
            Ok(request) => request,
            Err(cause) => return (StatusCode::BAD_REQUEST, cause).into_response(),
        };
        let decision = self.limits.acquire_request(&request.into_parts().0).await;
        match decision.refusal() {
            Some(refusal) => refusal.clone().into_response(),
            None => decision.headers().into_response(),
        }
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
                tracing::warn!(
                    "a call has no X-Forwarded-Uri, so it counts as /; have the proxy set it"
                );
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
