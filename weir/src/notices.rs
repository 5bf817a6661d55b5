//! The program's own warnings that still hold, for the admin page.

use std::collections::BTreeMap;

use parking_lot::Mutex;

/// By subject. Callers bound how many subjects there can be.
static STANDING: Mutex<BTreeMap<String, String>> = Mutex::new(BTreeMap::new());

/// Shows `message` until its subject is [cleared](clear), in the place of any earlier one on that.
pub(crate) fn post(subject: &str, message: String) {
    STANDING.lock().insert(subject.to_owned(), message);
}

/// Also logs it.
pub(crate) fn warn(subject: &str, message: String) {
    tracing::warn!("{message}");
    post(subject, message);
}

pub(crate) fn clear(subject: &str) {
    STANDING.lock().remove(subject);
}

pub(crate) fn standing() -> Vec<String> {
    STANDING.lock().values().cloned().collect()
}
