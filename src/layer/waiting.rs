//! A request that waits for Redis, for its turn or for the inner service.

use std::mem;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use http::Request;
use tower_service::Service;

use crate::batch::Batch;
use crate::engine::{PendingStep, Step, Waiter};
use crate::request::HttpRules;

/// A layer's request in the queue.
type BoxedWaiter = Box<Waiter<HttpRules>>;
/// A decided batch, and the rules that decided it.
type Answered = (Arc<HttpRules>, Batch);

/// A request that is not yet decided, and the service that it will go to.
pub(super) struct Waiting<S, B> {
    stage: Stage,
    /// Ready while the store is asked, and not in the queue.
    pub(super) service: S,
    pub(super) request: Request<B>,
    /// Kept here so that the response future needs no `Clone` bound.
    clone: fn(&S) -> S,
}

/// What a request is waiting for.
enum Stage {
    Asking(PendingStep<HttpRules>),
    Queued(Pin<Box<dyn Future<Output = BoxedWaiter> + Send>>),
    /// Its turn has come. It is charged only once the service can take it.
    Readying(Option<BoxedWaiter>),
}

impl<S: Clone, B> Waiting<S, B> {
    /// The service that was polled ready goes with the request, and a clone takes its place.
    pub(super) fn asking(
        pending: PendingStep<HttpRules>,
        ready: &mut S,
        request: Request<B>,
    ) -> Box<Self> {
        let service = mem::replace(ready, ready.clone());
        Box::new(Self { stage: Stage::Asking(pending), service, request, clone: S::clone })
    }

    /// Drops the service that was polled ready, which frees whatever it had reserved.
    pub(super) fn queued(waiter: BoxedWaiter, ready: &mut S, request: Request<B>) -> Box<Self> {
        *ready = ready.clone();
        let stage = Stage::Queued(Box::pin(waiter.turn()));
        Box::new(Self { stage, service: ready.clone(), request, clone: S::clone })
    }
}

impl<S: Service<Request<B>>, B> Waiting<S, B> {
    /// Once this gives a batch that is not refused, the service is ready.
    pub(super) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<Answered, S::Error>> {
        loop {
            self.stage = match &mut self.stage {
                Stage::Asking(pending) => match ready!(pending.as_mut().poll(cx)) {
                    Step::Decided(rules, batch) => return Poll::Ready(Ok((rules, batch))),
                    Step::Queued(waiter) => {
                        self.service = (self.clone)(&self.service);
                        Stage::Queued(Box::pin(waiter.turn()))
                    }
                },
                Stage::Queued(turn) => Stage::Readying(Some(ready!(turn.as_mut().poll(cx)))),
                Stage::Readying(waiter) => {
                    ready!(self.service.poll_ready(cx))?;
                    let waiter = waiter.take().expect("this stage ends with the waiter taken");
                    Stage::Asking(Box::pin(waiter.attempt()))
                }
            };
        }
    }
}
