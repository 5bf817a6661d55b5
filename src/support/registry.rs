//! Lets the limiters in one process notice that they use the same name for different things.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

/// Values under names, each for as long as its [`Registration`] lives.
pub(crate) struct Registry<T>(Mutex<BTreeMap<String, Vec<Weak<T>>>>);

/// One use of a name, which ends when this is dropped.
pub(crate) struct Registration<T: 'static> {
    registry: &'static Registry<T>,
    name: String,
    value: Arc<T>,
}

impl<T> Registry<T> {
    pub(crate) const fn new() -> Self {
        Self(Mutex::new(BTreeMap::new()))
    }

    pub(crate) fn register(&'static self, name: String, value: T) -> Registration<T> {
        let value = Arc::new(value);
        self.0.lock().entry(name.clone()).or_default().push(Arc::downgrade(&value));
        Registration { registry: self, name, value }
    }
}

impl<T> Registration<T> {
    /// Another value under this name that `clashes` with this one.
    pub(crate) fn find_clash(&self, clashes: impl Fn(&T, &T) -> bool) -> Option<Arc<T>> {
        let names = self.registry.0.lock();
        let mut values = names.get(&self.name)?.iter().filter_map(Weak::upgrade);
        values.find(|other| !Arc::ptr_eq(other, &self.value) && clashes(&self.value, other))
    }
}

impl<T> Drop for Registration<T> {
    fn drop(&mut self) {
        let mut names = self.registry.0.lock();
        if let Some(values) = names.get_mut(&self.name) {
            values.retain(|other| other.as_ptr() != Arc::as_ptr(&self.value));
            if values.is_empty() {
                names.remove(&self.name);
            }
        }
    }
}
