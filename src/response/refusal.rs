//! The response to a refused request.

use std::sync::{Arc, LazyLock};

use axum_core::body::Body;
use axum_core::response::{IntoResponse, Response};
use bytes::Bytes;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE, RETRY_AFTER};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use http_body::Body as _;

use super::grpc;
use super::headers::RateLimitHeaders;
use super::prerendered::{Prerendered, header_value, problem};
use crate::engine::{Allowance, MoreHeaders, Reason, Refusal};

/// A user's replacement for the problem document.
pub(crate) type RefusalHook = Arc<dyn Fn(&Refusal, &Parts) -> Response + Send + Sync>;

/// The layer's answer to `request`. `prerendered` is that of the rule whose allowance the refusal gives.
pub(crate) fn refuse(
    request: &Parts,
    refusal: Refusal,
    prerendered: Option<&Prerendered>,
    hook: Option<&RefusalHook>,
) -> Response {
    let mut response = match (grpc::content_type(&request.headers), hook) {
        (Some(content_type), _) => grpc::refusal(&refusal, content_type),
        (None, Some(hook)) => (refusal.status(), hook(&refusal, request)).into_response(),
        (None, None) => problem_response(&refusal, prerendered),
    };
    if request.method == Method::HEAD {
        // Only a router inside the layer would have done this, and HTTP/2 fails without it.
        let body = std::mem::take(response.body_mut());
        if let Some(length) = body.size_hint().exact() {
            _ = response.headers_mut().try_insert(CONTENT_LENGTH, length.into());
        }
    }
    with_headers(response, refusal, prerendered)
}

/// The response that the layer gives: its status, problem document and headers.
///
/// ```
/// use axum::Form;
/// use axum::extract::State;
/// use std::collections::HashMap;
/// use tower_weir::{Limiter, Refusal};
///
/// async fn reset_password(
///     State(by_account): State<Limiter>,
///     Form(form): Form<HashMap<String, String>>,
/// ) -> Result<&'static str, Refusal> {
///     let account = form.get("email").map(|email| email.trim().to_lowercase());
///     by_account.try_acquire(&account.unwrap_or_default(), 1).await?;
///     Ok("Look in your inbox.")
/// }
/// ```
impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let prerendered = self.prerendered();
        with_headers(problem_response(&self, prerendered.as_ref()), self, prerendered.as_ref())
    }
}

/// The parts of that response, for a protocol that carries them in its own way.
impl Refusal {
    /// The response's status: its reason's, unless [another was chosen](crate::RateLimitBuilder::refusal_status).
    pub fn status(&self) -> StatusCode {
        if let Some(status) = self.chosen_status {
            return status;
        }
        match self.reason() {
            Reason::OverQuota | Reason::Banned => StatusCode::TOO_MANY_REQUESTS,
            Reason::Overloaded | Reason::StoreUnavailable => StatusCode::SERVICE_UNAVAILABLE,
            Reason::MissingKey => StatusCode::BAD_REQUEST,
        }
    }

    /// `Retry-After` and the rate limit headers.
    pub fn headers(&self) -> HeaderMap {
        let mut headers = HeaderMap::new();
        self.add_headers(&mut headers, self.prerendered().as_ref());
        headers
    }

    /// The body, whose type is `application/problem+json`.
    pub fn problem(&self) -> Bytes {
        problem(self.reason(), self.status(), self.rules())
    }

    fn prerendered(&self) -> Option<Prerendered> {
        self.allowance().map(prerender)
    }

    fn add_headers(&self, headers: &mut HeaderMap, prerendered: Option<&Prerendered>) {
        if let Some(wait) = self.retry_after() {
            // Rounding down would make an obedient client fail, and 0 would make it spin.
            let seconds = (wait.as_secs() + u64::from(wait.subsec_nanos() > 0)).max(1);
            _ = headers.try_insert(RETRY_AFTER, seconds_value(seconds));
        }
        if let Some(limits) = self.limit_headers(prerendered) {
            limits.apply(headers);
        }
    }

    fn limit_headers(&self, prerendered: Option<&Prerendered>) -> Option<RateLimitHeaders> {
        let made_at = match self.more.as_deref() {
            None => 0,
            Some(MoreHeaders::MadeAt(date)) => *date,
            Some(MoreHeaders::EveryRule(all)) => {
                let texts: Vec<_> = all.iter().map(prerender).collect();
                let rules = texts.iter().zip(all.iter().map(|left| &left.figures));
                return RateLimitHeaders::lists(self.headers, rules);
            }
        };
        RateLimitHeaders::new(self.headers, prerendered?, &self.allowance()?.figures, made_at)
    }
}

fn prerender(left: &Allowance) -> Prerendered {
    Prerendered::new(left.rule(), &left.figures)
}

fn problem_response(refusal: &Refusal, prerendered: Option<&Prerendered>) -> Response {
    let body = match (refusal.reason(), prerendered) {
        (Reason::OverQuota, Some(prerendered))
            if refusal.rules().len() == 1 && refusal.chosen_status.is_none() =>
        {
            prerendered.over_quota.clone()
        }
        _ => refusal.problem(),
    };
    let mut response = Response::new(Body::from(body));
    *response.status_mut() = refusal.status();
    let json = const { HeaderValue::from_static("application/problem+json") };
    response.headers_mut().insert(CONTENT_TYPE, json);
    response
}

fn with_headers(
    mut response: Response,
    refusal: Refusal,
    prerendered: Option<&Prerendered>,
) -> Response {
    refusal.add_headers(response.headers_mut(), prerendered);
    response.extensions_mut().insert(refusal);
    response
}

/// Most waits are short, and their text is made once.
fn seconds_value(seconds: u64) -> HeaderValue {
    static SHORT: LazyLock<Vec<String>> =
        LazyLock::new(|| (0..=60).map(|n: u8| n.to_string()).collect());
    match usize::try_from(seconds).ok().and_then(|seconds| SHORT.get(seconds)) {
        Some(text) => HeaderValue::from_static(text),
        None => header_value([itoa::Buffer::new().format(seconds)]),
    }
}
