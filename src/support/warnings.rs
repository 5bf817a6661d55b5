//! The warnings that a layer gives once, however many rules or requests have the same fault.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

/// Rules that are replaced without end must not grow the set without end.
const MAX_WARNINGS: usize = 1_000;

/// A likely mistake, and the rule that has it.
#[derive(Debug, Clone)]
#[cfg_attr(feature = "admin", derive(serde::Serialize))]
#[cfg_attr(not(feature = "admin"), expect(dead_code))]
pub(crate) struct Warning {
    pub(crate) rule: Option<String>,
    pub(crate) message: String,
}

/// The warnings about one set of settings.
#[derive(Debug, Default)]
pub(crate) struct Warnings {
    /// The messages that these settings, or those that they replaced, have logged.
    logged: Arc<Mutex<HashSet<String>>>,
    standing: Mutex<Vec<Warning>>,
}

impl Warnings {
    /// For the settings that replace these. None stands, and none is logged a second time.
    pub(crate) fn successor(&self) -> Self {
        Self { logged: self.logged.clone(), standing: Mutex::default() }
    }

    /// Logs `message` unless this layer has already. It must hold nothing that a client wrote.
    pub(crate) fn warn(&self, rule: Option<&str>, message: String) {
        self.keep(rule, message.clone());

        let mut logged = self.logged.lock();
        if logged.len() >= MAX_WARNINGS || !logged.insert(message.clone()) {
            return;
        }
        drop(logged);
        match rule {
            Some(rule) => tracing::warn!(?rule, "{message}"),
            None => tracing::warn!("{message}"),
        }
    }

    /// Keeps a warning that the caller has logged itself.
    pub(crate) fn keep(&self, rule: Option<&str>, message: String) {
        let mut standing = self.standing.lock();
        if standing.len() < MAX_WARNINGS {
            standing.push(Warning { rule: rule.map(str::to_owned), message });
        }
    }

    #[cfg(feature = "admin")]
    pub(crate) fn standing(&self) -> Vec<Warning> {
        self.standing.lock().clone()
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
