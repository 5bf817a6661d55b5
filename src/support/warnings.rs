//! The warnings that a layer gives once, however many rules or requests have the same fault.

use std::collections::HashSet;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

/// Rules that are replaced without end must not grow the set without end.
const MAX_WARNINGS: usize = 1_000;

/// The messages that a layer has logged.
#[derive(Debug, Default)]
pub(crate) struct Warnings(Mutex<HashSet<String>>);

impl Warnings {
    /// Logs `message` unless this layer has already. It must hold nothing that a client wrote.
    pub(crate) fn warn(&self, rule: Option<&str>, message: String) {
        let mut given = self.0.lock();
        if given.len() >= MAX_WARNINGS || !given.insert(message.clone()) {
            return;
        }
        drop(given);
        match rule {
            Some(rule) => tracing::warn!(?rule, "{message}"),
            None => tracing::warn!("{message}"),
        }
    }
}

/// A flag that requests can test without a lock.
#[derive(Debug, Default)]
pub(crate) struct Once(AtomicBool);

impl Once {
    /// True for the first caller only.
    #[inline]
    pub(crate) fn is_first(&self) -> bool {
        !self.0.load(Relaxed) && !self.0.swap(true, Relaxed)
    }
}
