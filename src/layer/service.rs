//! The service: one decision for each request, and then a call, a wait or a refusal.

use std::sync::Arc;
use std::task::{Context, Poll};

use axum_core::BoxError;
use axum_core::body::Body;
use bytes::Bytes;
use http::request::Parts;
use http::{Request, Response};
use tower_service::Service;

use super::future::{ResponseFuture, Ticket, Turn};
use super::headers::Headers;
use super::policy::{Policy, Shared};
use crate::clock::Nanos;
use crate::limiter::Admission;
use crate::store::{Bill, PendingBill};

/// A service behind a [`RateLimitLayer`](crate::RateLimitLayer).
///
/// It is ready when the inner service is, and has the same error type: a refusal is a response.
/// Clones share their counts.
#[derive(Debug, Clone)]
pub struct RateLimit<S> {
    inner: S,
    shared: Arc<Shared>,
}

impl<S> RateLimit<S> {
    pub(super) fn new(inner: S, shared: Arc<Shared>) -> Self {
        Self { inner, shared }
    }
}

impl<S, B, R> Service<Request<B>> for RateLimit<S>
where
    S: Service<Request<B>, Response = Response<R>> + Clone,
    R: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    type Response = Response<Body>;
    type Error = S::Error;
    type Future = ResponseFuture<S, B>;

    #[inline]
    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    #[inline]
    fn call(&mut self, request: Request<B>) -> Self::Future {
        let (mut parts, body) = request.into_parts();
        let step = self.shared.policy.load().decide(&mut parts);
        match step {
            Step::Call(ticket) => {
                ResponseFuture::called(&mut self.inner, Request::from_parts(parts, body), ticket)
            }
            Step::Refuse(response) => ResponseFuture::refused(response),
            Step::Wait(wait) => {
                // The service that was polled ready goes with the request. A clone holds no permit.
                let clone = self.inner.clone();
                let ready = std::mem::replace(&mut self.inner, clone);
                ResponseFuture::waiting(ready, body, wait.into_turn(parts))
            }
        }
    }
}

/// What to do with a request next.
enum Step {
    Call(Ticket),
    Refuse(Response<Body>),
    Wait(Wait),
}

enum Wait {
    ForStore(Arc<Policy>, PendingBill),
    InQueue(Arc<Policy>, Nanos, Box<Ticket>),
}

impl Policy {
    fn decide(self: &Arc<Self>, request: &mut Parts) -> Step {
        let mut bill = Bill::default();
        if let Err(rule) = self.select(request, &mut bill) {
            return Step::Refuse(self.refuse_keyless(request, rule));
        }
        bill.report = self.options.headers != Headers::None || self.options.expose_allowance;
        match self.limits.decide(&mut bill) {
            None => self.conclude(request, &bill),
            Some(pending) => Step::Wait(Wait::ForStore(self.clone(), pending)),
        }
    }

    #[inline]
    fn conclude(self: &Arc<Self>, request: &mut Parts, bill: &Bill) -> Step {
        let Some(admission) = self.limits.settle(bill) else {
            return Step::Refuse(self.refuse(request, bill));
        };
        let ticket = self.ticket(request, bill, &admission);
        match admission.delay {
            0 => Step::Call(ticket),
            delay => Step::Wait(Wait::InQueue(self.clone(), bill.now + delay, Box::new(ticket))),
        }
    }

    #[inline]
    fn ticket(self: &Arc<Self>, request: &mut Parts, bill: &Bill, admission: &Admission) -> Ticket {
        let hold = self.limits.hold(bill, admission).map(|hold| (hold, self.clone()));
        if self.options.expose_allowance
            && let Some(charge) = self.limits.headline(bill)
        {
            request.extensions.insert(self.limits.allowance(charge));
        }
        let stamp = match self.options.headers {
            Headers::None => None,
            _ => self.stamp(bill, admission.delay),
        };
        Ticket { stamp, hold }
    }
}

impl Wait {
    fn into_turn(self, mut request: Parts) -> Turn {
        Box::pin(async move {
            let mut step = Step::Wait(self);
            loop {
                step = match step {
                    Step::Call(ticket) => return Ok((request, ticket)),
                    Step::Refuse(response) => return Err(response),
                    Step::Wait(Self::ForStore(policy, pending)) => {
                        let bill = pending.await;
                        policy.conclude(&mut request, &bill)
                    }
                    Step::Wait(Self::InQueue(policy, until, ticket)) => {
                        policy.limits.clock().sleep_until(until).await;
                        Step::Call(*ticket)
                    }
                };
            }
        })
    }
}
