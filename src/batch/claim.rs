//! What a request wants of one key.

use crate::algorithm::Reserve;
use crate::control::Priority;
use crate::key::KeyHash;

/// Units that a request wants from one key of one rule.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Claim {
    pub(crate) key: KeyHash,
    /// Its rule's index.
    pub(crate) rule: usize,
    /// The units that must fit.
    pub(crate) cost: u32,
    /// The units that an [estimate](Mode::Estimate) takes if they do.
    pub(crate) reserves: u32,
    pub(crate) mode: Mode,
    pub(crate) venue: Venue,
    /// Whether a refusal stops the request.
    pub(crate) binds: bool,
    /// Whether the request stays open, so that some of it may be given back.
    pub(crate) opens: bool,
    /// Whether it may have to be undone, which takes a [`Receipt`](super::Receipt).
    pub(crate) wants_receipt: bool,
    /// Whether a key that is in use is answered in its own quota, and stays in that.
    pub(crate) is_as_found: bool,
    /// Whether the request is outside the rule, and meets only a ban that holds everywhere.
    pub(crate) is_ban_only: bool,
    /// A hash of the request's `fair_by` key.
    pub(crate) client: [u8; 3],
    pub(crate) priority: Priority,
    /// The share of the limit that its rule keeps for critical requests.
    pub(crate) kept: Reserve,
}

/// Where a rule is counted, and so who must answer its claims.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Venue {
    Memory,
    Redis,
}

/// What is done with a claim's cost.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Mode {
    /// Taken if the batch is admitted.
    Ordinary,
    /// The same, but what is taken need not be what must fit.
    Estimate,
    /// It must fit, but is not taken.
    Check,
    /// Taken even if it does not fit.
    Unconditional,
    /// Given back. That is an adjustment made beforehand, and the store only reads what is left.
    Refund,
}

impl Claim {
    /// The plainest claim: one unit, from memory, with nothing to follow.
    pub(crate) const BLANK: Self = Self {
        key: KeyHash::SHARED,
        rule: 0,
        cost: 1,
        reserves: 0,
        mode: Mode::Ordinary,
        venue: Venue::Memory,
        binds: true,
        opens: false,
        wants_receipt: false,
        is_as_found: false,
        is_ban_only: false,
        client: [0; 3],
        priority: Priority::Normal,
        kept: Reserve::NONE,
    };

    /// The units that it takes if it is admitted.
    #[inline]
    pub(crate) fn units_taken(&self) -> u32 {
        match self.mode {
            Mode::Ordinary | Mode::Unconditional => self.cost,
            Mode::Estimate => self.reserves,
            Mode::Check | Mode::Refund => 0,
        }
    }

    /// The share of the limit that it may not use. A read or a late write sees the whole.
    #[inline]
    pub(crate) fn kept_out_of(&self) -> Reserve {
        let is_exempt =
            || self.priority == Priority::Critical || self.cost == 0 || self.mode.is_forced();
        if self.kept == Reserve::NONE || is_exempt() { Reserve::NONE } else { self.kept }
    }

    #[inline]
    pub(crate) fn meets_a_reserve(&self) -> bool {
        self.kept_out_of() != Reserve::NONE
    }

    /// Whether a lack of room would stop the request.
    pub(crate) fn can_block(&self) -> bool {
        self.binds && self.cost > 0 && !self.mode.is_forced()
    }
}

impl Mode {
    /// Whether it is done whatever the verdicts. A store gets such claims in batches of their own,
    /// in which nothing binds.
    #[inline]
    pub(crate) fn is_forced(self) -> bool {
        matches!(self, Self::Unconditional | Self::Refund)
    }

    /// Whether it leaves its key as it is, and in the quota that it is in.
    #[inline]
    pub(crate) fn is_read(self) -> bool {
        matches!(self, Self::Check | Self::Refund)
    }
}
