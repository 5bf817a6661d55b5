//! Where timers and tasks run: the caller's tokio runtime or, without one, a thread of our own.

use std::cell::Cell;
use std::pin::pin;
use std::sync::{Arc, LazyLock};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};

use tokio::runtime::{Builder, Handle};
use tokio::time::{Instant, Sleep};

thread_local! {
    /// Set inside [`block_on`]. The thread's own runtime may be the very one that is blocked.
    static BLOCKED: Cell<bool> = const { Cell::new(false) };
}

/// One thread for the whole process, started on first use and asleep when it has no work.
pub(crate) fn background() -> &'static Handle {
    static HANDLE: LazyLock<Handle> = LazyLock::new(|| {
        let runtime = Builder::new_current_thread()
            .enable_all()
            .thread_name("tower-weir")
            .build()
            .expect("the system has the resources for a runtime");
        let handle = runtime.handle().clone();
        thread::Builder::new()
            .name("tower-weir".into())
            .spawn(move || runtime.block_on(std::future::pending::<()>()))
            .expect("the system has the resources for a thread");
        handle
    });
    &HANDLE
}

/// The runtime that will keep running while the caller waits.
pub(crate) fn current() -> Handle {
    match Handle::try_current() {
        Ok(handle) if !BLOCKED.get() => handle,
        _ => background().clone(),
    }
}

/// Starts `work` now, and lets it run to its end even if the future that is returned is dropped. That
/// gives `None` if the runtime shuts down first. Work that is ready at once touches no runtime.
pub(crate) fn detach<T: Send + 'static>(
    work: impl Future<Output = T> + Send + 'static,
) -> impl Future<Output = Option<T>> + Send {
    let mut work = Box::pin(work);
    let started = match work.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(output) => Ok(output),
        Poll::Pending => Err(current().spawn(work)),
    };
    async move {
        match started {
            Ok(output) => Some(output),
            Err(task) => task.await.ok(),
        }
    }
}

pub(crate) fn sleep_until(deadline: Instant) -> Sleep {
    let runtime = current();
    let _context = runtime.enter();
    tokio::time::sleep_until(deadline)
}

/// `None` if the deadline comes first.
#[cfg(feature = "redis")]
pub(crate) async fn timeout_at<T>(deadline: Instant, future: impl Future<Output = T>) -> Option<T> {
    let timeout = {
        let runtime = current();
        let _context = runtime.enter();
        tokio::time::timeout_at(deadline, future)
    };
    timeout.await.ok()
}

/// Runs `future` on this thread. One that is ready at once touches no runtime.
pub(crate) fn block_on<T>(future: impl Future<Output = T>) -> T {
    struct Unpark(Thread);
    impl Wake for Unpark {
        fn wake(self: Arc<Self>) {
            self.0.unpark();
        }
    }
    struct Restore(bool);
    impl Drop for Restore {
        fn drop(&mut self) {
            BLOCKED.set(self.0);
        }
    }
    thread_local! {
        static WAKER: Waker = Arc::new(Unpark(thread::current())).into();
    }

    let _restore = Restore(BLOCKED.replace(true));
    // Inside a task whose budget is spent, tokio's futures would otherwise never be ready.
    let mut future = pin!(tokio::task::coop::unconstrained(future));
    WAKER.with(|waker| {
        loop {
            match future.as_mut().poll(&mut Context::from_waker(waker)) {
                Poll::Ready(output) => return output,
                Poll::Pending => thread::park(),
            }
        }
    })
}
