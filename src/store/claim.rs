//! What most requests ask of a store.

use crate::algorithm::Usage;
use crate::key::KeyHash;

/// The most claims that a request can be admitted on at once. One with more gets the full decision.
pub(crate) const MAX_CLAIMS: usize = 6;

/// One unit of one key, under its rule's own quota.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Claim {
    /// The rule's index.
    pub(crate) rule: usize,
    /// The hash's two words. Copying a whole hash just after writing its fields stalls the processor.
    high: u64,
    low: u64,
}

impl Claim {
    pub(crate) const BLANK: Self = Self { rule: 0, high: 0, low: 0 };

    #[inline(always)]
    pub(crate) fn new(rule: usize, key: KeyHash) -> Self {
        Self { rule, high: key.high(), low: key.low() }
    }

    /// Good for memory alone, since a key of several parts has another hash tag in Redis.
    #[inline(always)]
    pub(crate) fn key(&self) -> KeyHash {
        KeyHash::new(self.high, self.low)
    }
}

/// Where to leave each admitted claim's usage, in the order of the claims. Empty if nobody wants it.
pub(crate) type Usages<'a> = &'a mut [Usage];
