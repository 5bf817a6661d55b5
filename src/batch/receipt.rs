//! What it takes to undo a charge, or to change it later.

use super::answer::{Admission, HoldId, Tally};
use crate::algorithm::{Params, Refund};
use crate::clock::Nanos;
use crate::key::KeyHash;

/// What it takes to undo a charge.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Receipt {
    pub(crate) rule: usize,
    pub(crate) key: KeyHash,
    #[cfg_attr(not(feature = "redis"), expect(dead_code))]
    pub(crate) tally: Option<Tally>,
    /// What the units were charged under.
    pub(crate) params: Params,
    pub(crate) refund: Refund,
    /// When it was decided, by this node's clock.
    pub(crate) decided_at: Nanos,
    pub(crate) hold: Option<HoldId>,
    #[cfg_attr(not(feature = "redis"), expect(dead_code))]
    pub(crate) admission: Admission,
}
