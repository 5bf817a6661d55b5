//! A response body that keeps its request's in-flight slots until it ends.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use http_body::{Body, Frame, SizeHint};
use pin_project_lite::pin_project;

pin_project! {
    pub(super) struct HeldBody<B, Slots> {
        #[pin]
        pub(super) inner: B,
        pub(super) slots: Option<Slots>,
    }
}

impl<B: Body, Slots> Body for HeldBody<B, Slots> {
    type Data = B::Data;
    type Error = B::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<B::Data>, B::Error>>> {
        let mut this = self.project();
        let frame = ready!(this.inner.as_mut().poll_frame(cx));
        // A server may keep a finished body around, so its drop is too late.
        if !matches!(frame, Some(Ok(_))) || this.inner.is_end_stream() {
            *this.slots = None;
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.inner.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.inner.size_hint()
    }
}
