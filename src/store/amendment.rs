//! What is done to a charge after its decision.

use crate::algorithm::{Params, Scale};

/// One step in the life of an open request.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Amendment {
    pub(crate) change: Change,
    /// All that the request has been charged, once this is made.
    pub(crate) reserved: u32,
    /// The part of that which it is known to have used.
    pub(crate) firm: u32,
    /// Whether the request is settled with it.
    pub(crate) is_final: bool,
}

/// How an open request's charge moves.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Change {
    None,
    Raise(Excess),
    /// Gives back the newest of the request's units, as far as they still count.
    Lower(u32),
}

/// Units to take after the fact, even into debt, in the quota that their key is counted in.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Excess {
    pub(crate) units: u32,
    /// The quota for a key that is absent.
    pub(crate) params: Params,
    /// The rule's former quota, if it has changed. Redis moves a key from that when it next sees it.
    #[cfg_attr(not(feature = "redis"), expect(dead_code))]
    pub(crate) replaces: Option<Params>,
    pub(crate) scale: Scale,
}

/// A change to a key that belongs to no request.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Adjustment {
    Charge(Excess),
    /// Frees the newest units, whoever took them.
    Refund {
        units: u32,
        scale: Scale,
    },
}

impl Amendment {
    /// Settles a request once `change` is made.
    pub(crate) fn last(change: Change) -> Self {
        Self { change, reserved: 0, firm: 0, is_final: true }
    }
}
