//! The future of a response, whether it is passed on, waiting its turn or refused.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use axum_core::BoxError;
use axum_core::body::Body;
use bytes::Bytes;
use http::request::Parts;
use http::{Request, Response};
use pin_project_lite::pin_project;
use tower_service::Service;

use super::body::HeldBody;
use super::policy::HttpRules;
use crate::clock::Nanos;
use crate::control::Ending;
use crate::engine::Permit;
use crate::response::{RateLimitHeaders, grpc};

/// What an admitted request carries to its response.
pub(super) struct Ticket {
    pub(super) stamp: Option<RateLimitHeaders>,
    pub(super) hold: Option<Held>,
}

/// A hold, whose headers are made from the response because a refund changes them.
pub(super) struct Held {
    pub(super) hold: Permit,
    pub(super) policy: Arc<HttpRules>,
    pub(super) decided_at: Nanos,
    pub(super) delay: Nanos,
}

/// Ends when the request may go on, or with its refusal.
pub(super) type Turn =
    Pin<Box<dyn Future<Output = Result<(Parts, Ticket), Response<Body>>> + Send>>;

pin_project! {
    /// The response future of [`RateLimit`](crate::RateLimit).
    ///
    /// If it is dropped while the request waits, the inner service is never called.
    pub struct ResponseFuture<S, B>
    where
        S: Service<Request<B>>,
    {
        #[pin]
        state: State<S::Future, S, B>,
    }
}

pin_project! {
    #[project = StateProjection]
    enum State<F, S, B> {
        // With nothing to add to the response.
        Passed {
            #[pin]
            future: F,
        },
        Called {
            #[pin]
            future: F,
            ticket: Ticket,
        },
        Waiting {
            turn: Turn,
            // The service that was polled ready, and the request's body.
            call: Option<Box<(S, B)>>,
        },
        Refused {
            response: Option<Response<Body>>,
        },
    }
}

impl<S: Service<Request<B>>, B> ResponseFuture<S, B> {
    #[inline]
    pub(super) fn called(service: &mut S, request: Request<B>, mut ticket: Ticket) -> Self {
        if let Some(Held { hold, .. }) = &mut ticket.hold {
            hold.begin();
        }
        let future = service.call(request);
        Self { state: State::Called { future, ticket } }
    }

    #[inline(always)]
    pub(super) fn passed(future: S::Future, stamp: &mut Option<RateLimitHeaders>) -> Self {
        match stamp {
            None => Self { state: State::Passed { future } },
            Some(_) => Self {
                state: State::Called { future, ticket: Ticket { stamp: stamp.take(), hold: None } },
            },
        }
    }

    pub(super) fn waiting(service: S, body: B, turn: Turn) -> Self {
        let call = Some(Box::new((service, body)));
        Self { state: State::Waiting { turn, call } }
    }

    pub(super) fn refused(response: Response<Body>) -> Self {
        let response = Some(response);
        Self { state: State::Refused { response } }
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
        const FINISHED: &str = "a future is not polled after it is ready";
        loop {
            match self.as_mut().project().state.project() {
                StateProjection::Passed { future } => {
                    return future.poll(cx).map_ok(|response| response.map(Body::new));
                }
                StateProjection::Called { future, ticket } => {
                    return Poll::Ready(match ready!(future.poll(cx)) {
                        Ok(response) => Ok(ticket.finish(response)),
                        Err(error) => {
                            ticket.hold = None;
                            Err(error)
                        }
                    });
                }
                StateProjection::Waiting { turn, call } => match ready!(turn.as_mut().poll(cx)) {
                    Ok((parts, ticket)) => {
                        let (mut service, body) = *call.take().expect(FINISHED);
                        self.set(Self::called(
                            &mut service,
                            Request::from_parts(parts, body),
                            ticket,
                        ));
                    }
                    Err(refusal) => return Poll::Ready(Ok(refusal)),
                },
                StateProjection::Refused { response } => {
                    return Poll::Ready(Ok(response.take().expect(FINISHED)));
                }
            }
        }
    }
}

impl Ticket {
    #[inline(never)]
    fn finish<R>(&mut self, mut response: Response<R>) -> Response<Body>
    where
        R: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
    {
        if self.stamp.is_some()
            && let Some(stamp) = self.stamp.take()
        {
            stamp.apply(response.headers_mut());
        }
        if self.hold.is_some()
            && let Some(Held { mut hold, policy, decided_at, delay }) = self.hold.take()
        {
            let status = grpc::effective_status(response.status(), response.headers());
            let ending = match status.is_client_error() || status.is_server_error() {
                true => Ending::Failure,
                false => Ending::Success,
            };
            let refunds =
                |rule: usize| policy.rules[rule].refund.as_ref().is_some_and(|f| f(status));
            hold.answer(ending, refunds);
            if let Some(&(rule, mut figures)) = hold.headline() {
                figures.reset = figures.reset.saturating_sub(delay);
                if let Some(stamp) = policy.stamp(rule, &figures, decided_at + delay) {
                    stamp.apply(response.headers_mut());
                }
            }
            if hold.holds_slots() && !response.body().is_end_stream() {
                return response.map(|inner| Body::new(HeldBody { inner, hold: Some(hold) }));
            }
        }
        response.map(Body::new)
    }
}

impl<S: Service<Request<B>>, B> fmt::Debug for ResponseFuture<S, B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResponseFuture").finish_non_exhaustive()
    }
}
