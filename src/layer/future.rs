//! The future of a response, whether it is passed on, waiting its turn or refused.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use axum_core::BoxError;
use axum_core::body::Body;
use bytes::Bytes;
use http::{Request, Response, StatusCode};
use pin_project_lite::pin_project;
use tower_service::Service;

use super::actual_cost::ActualCost;
use super::body::HeldBody;
use super::slot_guard::SlotGuard;
use super::waiting::Waiting;
use crate::batch::Batch;
use crate::clock::Nanos;
use crate::control::Ending;
use crate::engine::Permit;
use crate::request::HttpRules;
use crate::response::{RateLimitHeaders, grpc};

const FINISHED: &str = "a future is not polled after it is ready";

pin_project! {
    /// The response future of [`RateLimit`](crate::RateLimit).
    ///
    /// If it is dropped while the request waits, the inner service is never called and nothing is
    /// charged.
    pub struct ResponseFuture<S, B>
    where
        S: Service<Request<B>>,
    {
        #[pin]
        state: FutureState<S::Future, S, B>,
    }
}

pin_project! {
    #[project = StateProjection]
    enum FutureState<F, S, B> {
        // With at most headers to add to the response.
        Passed {
            #[pin]
            future: F,
            headers: Option<RateLimitHeaders>,
        },
        Called {
            #[pin]
            future: F,
            headers: Option<RateLimitHeaders>,
            permit: Option<Permit<HttpRules>>,
            decided_at: Nanos,
        },
        Waiting {
            waiting: Option<Box<Waiting<S, B>>>,
        },
        Refused {
            response: Option<Response<Body>>,
        },
    }
}

impl<S: Service<Request<B>>, B> ResponseFuture<S, B> {
    /// Calls `service` with a request that needs no permit. The inner future is made where it will stay.
    #[inline(always)]
    pub(super) fn passed(
        service: &mut S,
        request: Request<B>,
        headers: Option<RateLimitHeaders>,
    ) -> Self {
        Self { state: FutureState::Passed { headers, future: service.call(request) } }
    }

    /// Calls `service`, which must be ready, with a request whose batch was admitted.
    #[inline(never)]
    pub(super) fn admitted(
        rules: &Arc<HttpRules>,
        batch: &Batch,
        service: &mut S,
        mut request: Request<B>,
    ) -> Self {
        rules.expose_allowance(batch, request.extensions_mut());
        let mut permit = rules.set.needs_permit(batch).then(|| Permit::new(rules));
        if let Some(permit) = &mut permit {
            permit.begin(batch);
        }
        if let Some(permit) = &permit
            && rules.set.has_estimates
        {
            ActualCost::insert(rules, permit.settlements(), request.extensions_mut());
        }
        let is_deferred = permit.as_ref().is_some_and(Permit::defers_headers);
        let headers = if is_deferred { None } else { rules.headers(batch) };
        let future = service.call(request);
        Self {
            state: FutureState::Called { future, headers, permit, decided_at: batch.question.now },
        }
    }

    #[inline(never)]
    pub(super) fn refused(rules: &HttpRules, batch: &Batch, request: Request<B>) -> Self {
        let response = Some(rules.refuse(batch, &request.into_parts().0));
        Self { state: FutureState::Refused { response } }
    }

    pub(super) fn waiting(waiting: Box<Waiting<S, B>>) -> Self {
        Self { state: FutureState::Waiting { waiting: Some(waiting) } }
    }

    fn after_wait(waiting: Waiting<S, B>, rules: &Arc<HttpRules>, batch: &Batch) -> Self {
        let Waiting { mut service, mut request, .. } = waiting;
        rules.track(batch, &mut request);
        if batch.is_refused() {
            return Self::refused(rules, batch, request);
        }
        Self::admitted(rules, batch, &mut service, request)
    }
}

impl<S, B, R> Future for ResponseFuture<S, B>
where
    S: Service<Request<B>, Response = Response<R>>,
    R: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    type Output = Result<Response<Body>, S::Error>;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        loop {
            match self.as_mut().project().state.project() {
                StateProjection::Passed { future, headers: None } => {
                    return future.poll(cx).map_ok(|response| response.map(Body::new));
                }
                StateProjection::Passed { future, headers } => {
                    let mut response = ready!(future.poll(cx))?;
                    if let Some(headers) = headers.take() {
                        headers.apply(response.headers_mut());
                    }
                    return Poll::Ready(Ok(response.map(Body::new)));
                }
                StateProjection::Called { future, headers, permit, decided_at } => {
                    let result = ready!(future.poll(cx)).map(|mut response| {
                        if let Some(headers) = headers.take() {
                            headers.apply(response.headers_mut());
                        }
                        if let Some(permit) = permit {
                            settle(permit, *decided_at, &mut response);
                        }
                        hold_slots(permit, response)
                    });
                    *permit = None;
                    return Poll::Ready(result);
                }
                StateProjection::Waiting { waiting } => {
                    let decided = ready!(waiting.as_mut().expect(FINISHED).poll(cx));
                    let waiting = waiting.take().expect(FINISHED);
                    let (rules, batch) = decided?;
                    let next = Self::after_wait(*waiting, &rules, &batch);
                    self.set(next);
                }
                StateProjection::Refused { response } => {
                    return Poll::Ready(Ok(response.take().expect(FINISHED)));
                }
            }
        }
    }
}

/// Tells the permit how the request ended, and adds any headers that waited for that.
fn settle<R>(permit: &mut Permit<HttpRules>, decided_at: Nanos, response: &mut Response<R>) {
    let status = grpc::effective_status(response.status(), response.headers());
    permit.answer(ending(status), |rules, rule| {
        rules.matcher.rules[rule].given.refund.as_ref().is_some_and(|refunds| refunds(status))
    });
    if let Some(headers) = permit.owner().headers_from(permit.shown(), decided_at) {
        headers.apply(response.headers_mut());
    }
}

/// Leaves a permit's slots with the response's body, and with the handler's guard if it has one.
#[inline]
fn hold_slots<R>(permit: &mut Option<Permit<HttpRules>>, response: Response<R>) -> Response<Body>
where
    R: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    if !permit.as_ref().is_some_and(Permit::holds_slots) {
        return response.map(Body::new);
    }
    let guard = SlotGuard::attached_to(response.extensions());
    if let Some(guard) = &guard
        && let Some(permit) = permit.take()
    {
        guard.keep(permit);
    }
    if response.body().is_end_stream() {
        return response.map(Body::new);
    }
    response.map(|inner| Body::new(HeldBody { inner, slots: Some((permit.take(), guard)) }))
}

fn ending(status: StatusCode) -> Ending {
    match status.as_u16() {
        // The statuses of timeouts, and gRPC's for a cancelled call.
        408 | 499 | 504 => Ending::Abandoned,
        400..500 => Ending::ClientError,
        500.. => Ending::ServerError,
        _ => Ending::Success,
    }
}

impl<S: Service<Request<B>>, B> fmt::Debug for ResponseFuture<S, B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResponseFuture").finish_non_exhaustive()
    }
}
