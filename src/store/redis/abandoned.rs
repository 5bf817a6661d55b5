//! Calls that nobody is waiting for, and whose answers may yet leave something to write.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;

/// Lives for as long as a call can still have an effect.
#[derive(Clone, Default)]
pub(super) struct Token(Arc<()>);

/// The calls that a flush must wait for.
#[derive(Default)]
pub(super) struct Abandoned(Mutex<Vec<Weak<()>>>);

/// Adds its call to those that are abandoned, unless it is told that the answer has come.
pub(super) struct Watch<'a> {
    abandoned: &'a Abandoned,
    token: Option<Weak<()>>,
}

/// The calls that had been abandoned at one moment.
pub(super) struct Outstanding(Vec<Weak<()>>);

impl Abandoned {
    pub(super) fn add(&self, token: &Token) {
        self.push(Arc::downgrade(&token.0));
    }

    pub(super) fn watch(&self, token: &Token) -> Watch<'_> {
        Watch { abandoned: self, token: Some(Arc::downgrade(&token.0)) }
    }

    pub(super) fn outstanding(&self) -> Outstanding {
        Outstanding(self.0.lock().clone())
    }

    fn push(&self, token: Weak<()>) {
        let mut tokens = self.0.lock();
        // Only before the list would grow, so that each call pays for one visit.
        if tokens.len() == tokens.capacity() {
            tokens.retain(|token| token.strong_count() > 0);
            let live = tokens.len();
            tokens.reserve(live);
        }
        tokens.push(token);
    }
}

impl Watch<'_> {
    pub(super) fn answered(mut self) {
        self.token = None;
    }
}

impl Drop for Watch<'_> {
    fn drop(&mut self) {
        self.token.take().into_iter().for_each(|token| self.abandoned.push(token));
    }
}

impl Outstanding {
    pub(super) fn left(&mut self) -> usize {
        self.0.retain(|token| token.strong_count() > 0);
        self.0.len()
    }
}
