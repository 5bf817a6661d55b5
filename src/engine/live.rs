//! Rules that requests read without waiting while they are replaced.

use std::sync::Arc;

use arc_swap::{ArcSwap, Guard};
use parking_lot::Mutex;

use super::rule_set::Owner;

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
}

impl<T: Owner> Live<T> {
    /// Replaces the value with what `next` makes of it, unless that is an error.
    pub(crate) fn change<E>(&self, next: impl FnOnce(&T) -> Result<Arc<T>, E>) -> Result<(), E> {
        let _changing = self.changing.lock();
        let next = next(&self.load_full())?;
        self.current.store(next.clone());
        let set = next.rule_set();
        set.context.queue.wake_every_first(set.clock().now());
        Ok(())
    }
}
