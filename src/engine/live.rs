//! A value that requests read without waiting while it is replaced.

use std::sync::Arc;

use arc_swap::{ArcSwap, Guard};
use parking_lot::Mutex;

pub(crate) struct Live<T> {
    current: ArcSwap<T>,
    /// Orders changes among themselves. Requests never take it.
    changing: Mutex<()>,
}

impl<T> Live<T> {
    pub(crate) fn new(value: Arc<T>) -> Arc<Self> {
        Arc::new(Self { current: ArcSwap::new(value), changing: Mutex::new(()) })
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
        self.current.store(next(&self.load_full())?);
        Ok(())
    }
}
