//! Refusals and statuses in gRPC's terms.

use axum_core::body::Body;
use axum_core::response::Response;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use crate::engine::{Reason, Refusal};

const STATUS: HeaderName = HeaderName::from_static("grpc-status");
const MESSAGE: HeaderName = HeaderName::from_static("grpc-message");
const PUSHBACK: HeaderName = HeaderName::from_static("grpc-retry-pushback-ms");

/// The content type to answer with, if the request is gRPC or gRPC-Web.
pub(super) fn content_type(request: &HeaderMap) -> Option<&'static str> {
    let value = request.get(CONTENT_TYPE)?.as_bytes();
    let base = value.split(|byte| b"+;".contains(byte)).next()?.trim_ascii();
    ["application/grpc", "application/grpc-web", "application/grpc-web-text"]
        .into_iter()
        .find(|known| base.eq_ignore_ascii_case(known.as_bytes()))
}

/// A trailers-only response: HTTP 200, with the status in its head and no body.
pub(super) fn refusal(refusal: &Refusal, content_type: &'static str) -> Response {
    let (status, message) = match refusal.reason() {
        Reason::OverQuota => ("8", "rate limit exceeded"),
        Reason::Banned => ("8", "temporarily banned"),
        Reason::Overloaded | Reason::StoreUnavailable => ("14", "temporarily over capacity"),
        Reason::MissingKey => ("3", "the request does not identify its client"),
    };

    // A negative pushback tells the client not to retry.
    let pushback = refusal
        .retry_after()
        .map_or(-1, |wait| i32::try_from(wait.as_nanos().div_ceil(1_000_000)).unwrap_or(i32::MAX));
    let mut response = Response::new(Body::empty());
    response.headers_mut().extend([
        (CONTENT_TYPE, HeaderValue::from_static(content_type)),
        (STATUS, HeaderValue::from_static(status)),
        (MESSAGE, HeaderValue::from_static(message)),
        (PUSHBACK, pushback.into()),
    ]);
    response
}

/// A response's status, with a gRPC error in its head taken as the nearest HTTP one.
pub(crate) fn effective_status(status: StatusCode, headers: &HeaderMap) -> StatusCode {
    match headers.get(STATUS).map(HeaderValue::as_bytes) {
        None | Some(b"0") => status,
        Some(b"3" | b"9" | b"11") => StatusCode::BAD_REQUEST,
        Some(b"4") => StatusCode::GATEWAY_TIMEOUT,
        Some(b"5") => StatusCode::NOT_FOUND,
        Some(b"6" | b"10") => StatusCode::CONFLICT,
        Some(b"7") => StatusCode::FORBIDDEN,
        Some(b"8") => StatusCode::TOO_MANY_REQUESTS,
        Some(b"12") => StatusCode::NOT_IMPLEMENTED,
        Some(b"14") => StatusCode::SERVICE_UNAVAILABLE,
        Some(b"16") => StatusCode::UNAUTHORIZED,
        Some(_) => StatusCode::INTERNAL_SERVER_ERROR,
    }
}
