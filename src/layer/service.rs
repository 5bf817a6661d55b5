//! The service: one decision for each request, and then a call, a wait or a refusal.

use std::cell::Cell;
use std::sync::Arc;
use std::task::{Context, Poll};

use axum_core::BoxError;
use axum_core::body::Body;
use bytes::Bytes;
use http::{Request, Response};
use tower_service::Service;

use super::future::ResponseFuture;
use super::waiting::Waiting;
use crate::batch::Batch;
use crate::engine::{Action, Live, WaitIn, decide};
use crate::request::HttpRules;
use crate::support::head::Head;

thread_local! {
    /// Whether this thread's last request was refused. Its next then skips the first stage, so that a
    /// flood is not checked twice.
    static HAS_JUST_REFUSED: Cell<bool> = const { Cell::new(false) };
}

/// A service behind a [`RateLimitLayer`](crate::RateLimitLayer).
///
/// It is ready when the inner service is, and has the same error type: a refusal is a response.
/// A request that joins a queue gives that readiness back, and waits for it again at its turn.
/// Clones share their counts.
#[derive(Debug, Clone)]
pub struct RateLimit<S> {
    inner: S,
    rules: Arc<Live<HttpRules>>,
}

impl<S> RateLimit<S> {
    pub(super) fn new(inner: S, rules: Arc<Live<HttpRules>>) -> Self {
        Self { inner, rules }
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
        let mut headers = None;
        let head = Head::from(&request);
        if !HAS_JUST_REFUSED.get()
            && self.rules.kept().is_some_and(|rules| rules.admit_at_once(&head, &mut headers))
        {
            return ResponseFuture::passed(&mut self.inner, request, headers);
        }
        decide_in_full(&mut self.inner, &self.rules, request)
    }
}

/// Decides a request that was not admitted at once.
#[inline(never)]
fn decide_in_full<S: Service<Request<B>> + Clone, B>(
    inner: &mut S,
    live: &Arc<Live<HttpRules>>,
    mut request: Request<B>,
) -> ResponseFuture<S, B> {
    live.keep(HttpRules::can_admit_at_once);
    let rules = live.load();

    let mut batch = Batch::default();
    if rules.matcher.needs_parts {
        let (parts, body) = request.into_parts();
        rules.select(&Head::from(&parts), &mut batch);
        request = Request::from_parts(parts, body);
    } else {
        rules.select(&Head::from(&request), &mut batch);
    }

    let action = decide(&rules, &mut batch, WaitIn::Queue(live));
    HAS_JUST_REFUSED.set(matches!(action, Action::Refuse));
    if matches!(action, Action::Admit | Action::Refuse) {
        rules.track(&batch, &mut request);
    }
    match action {
        // The same as the next arm, with a smaller future to build.
        Action::Admit if !rules.set.needs_permit(&batch) => {
            rules.expose_allowance(&batch, request.extensions_mut());
            let headers = rules.headers(&batch);
            drop(rules);
            ResponseFuture::passed(inner, request, headers)
        }
        Action::Admit => ResponseFuture::admitted(&rules, &batch, inner, request),
        Action::Refuse => ResponseFuture::refused(&rules, &batch, request),
        Action::Queue(waiter) => ResponseFuture::waiting(Waiting::queued(waiter, inner, request)),
        Action::Ask(pending) => ResponseFuture::waiting(Waiting::asking(pending, inner, request)),
    }
}
