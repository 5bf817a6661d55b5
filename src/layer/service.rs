//! The service: one decision for each request, and then a call, a wait or a refusal.

use std::sync::Arc;
use std::task::{Context, Poll};

use arc_swap::Guard;
use axum_core::BoxError;
use axum_core::body::Body;
use bytes::Bytes;
use http::{Request, Response};
use tower_service::Service;

use super::decide::{Detour, Step};
use super::future::ResponseFuture;
use super::policy::{HttpRules, Shared};
use super::select::Wants;
use crate::head::Head;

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
        let policy = self.shared.policy.load();
        if policy.has_closures {
            return self.call_with_closures(request, policy);
        }
        let mut wants = Wants::new();
        let mut stamp = None;
        if let Err(detour) = policy.admit_at_once(&Head::from(&request), &mut wants, &mut stamp) {
            return self.call_by_bill(request, policy, &wants, detour);
        }
        drop(policy);
        ResponseFuture::passed(self.inner.call(request), &mut stamp)
    }
}

impl<S: Clone> RateLimit<S> {
    #[inline(never)]
    fn call_with_closures<B>(
        &mut self,
        request: Request<B>,
        policy: Guard<Arc<HttpRules>>,
    ) -> ResponseFuture<S, B>
    where
        S: Service<Request<B>>,
    {
        let (parts, body) = request.into_parts();
        let mut wants = Wants::new();
        let mut stamp = None;
        let outcome = policy.admit_at_once(&Head::from(&parts), &mut wants, &mut stamp);
        let request = Request::from_parts(parts, body);
        match outcome {
            Ok(()) => ResponseFuture::passed(self.inner.call(request), &mut stamp),
            Err(detour) => self.call_by_bill(request, policy, &wants, detour),
        }
    }

    #[inline(never)]
    fn call_by_bill<B>(
        &mut self,
        request: Request<B>,
        policy: Guard<Arc<HttpRules>>,
        wants: &Wants,
        detour: Detour,
    ) -> ResponseFuture<S, B>
    where
        S: Service<Request<B>>,
    {
        let (mut parts, body) = request.into_parts();
        match policy.decide(&mut parts, wants, detour) {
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
