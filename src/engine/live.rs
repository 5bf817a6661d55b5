//! Rules that requests read without waiting while they are replaced.

use std::cell::{Ref, RefCell};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use arc_swap::{ArcSwap, Guard};
use parking_lot::Mutex;
use thread_local::ThreadLocal;

use super::rule_set::Owner;

/// The present rules of a layer or a limiter. It is aligned so that it shares no cache line with its
/// reference count, which axum changes for each request.
#[repr(align(64))]
pub(crate) struct Live<T: Owner> {
    current: ArcSwap<T>,
    /// Counts changes from 1, each once it is in `current`.
    version: AtomicU64,
    /// What each thread last read. It keeps that until its next request, or until this is dropped.
    copies: ThreadLocal<ThreadCopy<T>>,
    /// Orders changes among themselves. Requests never take it.
    changing: Mutex<()>,
}

/// A version and its value, on a cache line of their own.
#[repr(align(64))]
struct ThreadCopy<T>(RefCell<(u64, Option<Arc<T>>)>);

impl<T: Owner> Live<T> {
    pub(crate) fn new(value: Arc<T>) -> Arc<Self> {
        Arc::new(Self {
            current: ArcSwap::new(value),
            version: AtomicU64::new(1),
            copies: ThreadLocal::new(),
            changing: Mutex::new(()),
        })
    }

    /// The value, with no atomic write. `None` unless this thread has [kept](Self::keep) the present one.
    #[inline]
    pub(crate) fn kept(&self) -> Option<Ref<'_, T>> {
        let copy = self.copies.get()?.0.borrow();
        let present = self.version.load(Acquire);
        Ref::filter_map(copy, |(version, value)| value.as_deref().filter(|_| *version == present))
            .ok()
    }

    /// Has this thread keep the present value if it `is_wanted`, and let go of any older one.
    #[inline]
    pub(crate) fn keep(&self, is_wanted: impl FnOnce(&T) -> bool) {
        let version = self.version.load(Acquire);
        let copy = self.copies.get_or(|| ThreadCopy(RefCell::new((0, None))));
        if copy.0.borrow().0 == version {
            return;
        }
        let value = Some(self.load_full()).filter(|value| is_wanted(value));
        // A user's closure may have sent a request from within another, which is still reading the copy.
        let Ok(mut copy) = copy.0.try_borrow_mut() else { return };
        let old = std::mem::replace(&mut *copy, (version, value));
        // Dropping rules can run a user's code too, so the borrow ends first.
        drop(copy);
        drop(old);
    }

    /// The value, for a caller that will not keep it across an await.
    #[inline]
    pub(crate) fn load(&self) -> Guard<Arc<T>> {
        self.current.load()
    }

    pub(crate) fn load_full(&self) -> Arc<T> {
        self.current.load_full()
    }

    /// Replaces the value with what `next` makes of it, unless that is an error.
    pub(crate) fn change<E>(&self, next: impl FnOnce(&T) -> Result<Arc<T>, E>) -> Result<(), E> {
        let _changing = self.changing.lock();
        let old = self.load_full();
        let next = next(&old)?;
        self.current.store(next.clone());
        self.version.fetch_add(1, Release);

        let set = next.rule_set();
        set.clear_removed(old.rule_set());
        set.context.queue.wake_every_first(set.clock().now());
        Ok(())
    }
}

/// A request that is still open may keep the store, but must not keep its file.
impl<T: Owner> Drop for Live<T> {
    fn drop(&mut self) {
        self.load().rule_set().context.backend.close();
    }
}
