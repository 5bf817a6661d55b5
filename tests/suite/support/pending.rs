//! Futures that a test drives by hand, so that it knows when they have done all that they can.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Poll, Wake, Waker};

use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use tokio::task::coop::unconstrained;

pub(crate) struct Pending<'a, T> {
    futures: Vec<LocalBoxFuture<'a, T>>,
    finished: Vec<T>,
}

#[derive(Default)]
struct Woken(AtomicBool);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.store(true, SeqCst);
    }
}

impl<T> Default for Pending<'_, T> {
    fn default() -> Self {
        Self { futures: Vec::new(), finished: Vec::new() }
    }
}

impl<'a, T> Pending<'a, T> {
    pub(crate) fn push(&mut self, future: impl Future<Output = T> + 'a) {
        self.futures.push(unconstrained(future).boxed_local());
    }

    pub(crate) fn len(&self) -> usize {
        self.futures.len()
    }

    /// Drops one of those that have not finished.
    pub(crate) fn cancel(&mut self, index: usize) {
        drop(self.futures.remove(index));
    }

    pub(crate) fn take_finished(&mut self) -> Vec<T> {
        std::mem::take(&mut self.finished)
    }

    /// Polls until none can go on. `round_trip` asks the store, which answers in order.
    pub(crate) async fn settle(&mut self, round_trip: impl AsyncFn()) {
        loop {
            let woken = Arc::new(Woken::default());
            let waker = Waker::from(woken.clone());
            self.futures.retain_mut(|future| {
                match future.poll_unpin(&mut Context::from_waker(&waker)) {
                    Poll::Ready(output) => self.finished.push(output),
                    Poll::Pending => return true,
                }
                false
            });
            // Twice, since one reply can carry the answer of the first and others after it.
            round_trip().await;
            round_trip().await;
            if !woken.0.load(SeqCst) {
                return;
            }
        }
    }
}
