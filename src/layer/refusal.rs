//! The response to a refused request.

use std::sync::LazyLock;

use axum_core::body::Body;
use axum_core::response::Response;
use http::header::{CONTENT_TYPE, RETRY_AFTER};
use http::request::Parts;
use http::{HeaderValue, StatusCode};

use super::grpc;
use super::headers::Stamp;
use super::label::{header_value, problem};
use super::policy::Policy;
use crate::limiter::{Reason, Refusal};
use crate::store::Bill;

impl Policy {
    /// The response to a bill that was refused.
    pub(super) fn refuse(&self, request: &Parts, bill: &Bill) -> Response {
        let mut blocking = bill.charges.iter().filter(|charge| charge.blocks(self.limits.books()));
        let sole_rule = blocking.next().filter(|_| blocking.next().is_none());
        let refusal = self.limits.refusal(bill);
        let stamp = self.limits.headline(bill).and_then(|charge| self.stamp(charge, bill.now, 0));
        self.respond(request, refusal, sole_rule.map(|charge| charge.rule), stamp)
    }

    /// The response to a request that `rule` rejects for having no key.
    pub(super) fn refuse_keyless(&self, request: &Parts, rule: usize) -> Response {
        self.respond(request, self.missing_key(rule), None, None)
    }

    fn respond(
        &self,
        request: &Parts,
        refusal: Refusal,
        sole_rule: Option<usize>,
        stamp: Option<Stamp>,
    ) -> Response {
        if self.uses_address {
            self.options.clients.warn_of_mistake(&request.into(), true);
        }
        let refusal = refusal.with_client_ip(self.options.clients.address(&request.into()));
        let mut response = match grpc::content_type(&request.headers) {
            Some(content_type) => grpc::refusal(&refusal, content_type),
            None => self.http_response(request, &refusal, sole_rule),
        };
        if let Some(wait) = refusal.retry_after() {
            // Rounding down would make an obedient client fail, and 0 would make it spin.
            let seconds = (wait.as_secs() + u64::from(wait.subsec_nanos() > 0)).max(1);
            _ = response.headers_mut().try_insert(RETRY_AFTER, seconds_value(seconds));
        }
        if let Some(stamp) = stamp {
            stamp.apply(response.headers_mut());
        }
        response.extensions_mut().insert(refusal);
        response
    }

    fn http_response(
        &self,
        request: &Parts,
        refusal: &Refusal,
        sole_rule: Option<usize>,
    ) -> Response {
        let mut response = match &self.options.refusal_body {
            Some(hook) => hook(refusal, request),
            None => {
                let body = match (refusal.reason(), sole_rule) {
                    (Reason::OverQuota, Some(rule)) => self.labels[rule].over_quota.clone(),
                    (reason, _) => problem(reason, refusal.rules()),
                };
                let mut response = Response::new(Body::from(body));
                let json = const { HeaderValue::from_static("application/problem+json") };
                response.headers_mut().insert(CONTENT_TYPE, json);
                response
            }
        };
        *response.status_mut() = match refusal.reason() {
            Reason::OverQuota => StatusCode::TOO_MANY_REQUESTS,
            Reason::Overloaded | Reason::StoreUnavailable => StatusCode::SERVICE_UNAVAILABLE,
            Reason::MissingKey => StatusCode::BAD_REQUEST,
        };
        response
    }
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
