//! The end of a quota or cap that is kept for critical requests.

use super::params::Params;

/// A share of a limit, from none to less than all. It is a fraction so that a tenth of 30 is 3.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Reserve {
    billionths: u32,
}

impl Reserve {
    pub(crate) const NONE: Self = Self { billionths: 0 };
    const WHOLE: u64 = 1_000_000_000;

    pub(crate) fn new(share: f64) -> Self {
        // Downwards, so that two thirds of 3 is 2, but not for a mere error in the last digit.
        Self { billionths: (share * Self::WHOLE as f64 + 1e-6) as u32 }
    }

    /// The units of `limit` that it asks for, rounded up.
    pub(crate) fn of(self, limit: u32) -> u32 {
        (u64::from(limit) * u64::from(self.billionths)).div_ceil(Self::WHOLE) as u32
    }

    /// What it leaves of `limit` for other requests, which is at least one unit.
    pub(crate) fn leaves(self, limit: u32) -> u32 {
        limit.saturating_sub(self.of(limit)).max(limit.min(1))
    }
}

impl Params {
    /// These params with a lower limit, and the same rate. State needs no conversion.
    #[inline]
    pub(crate) fn less(mut self, reserve: Reserve) -> Self {
        if reserve != Reserve::NONE && self.kind.is_counted() {
            self.limit = reserve.leaves(self.limit);
        }
        self
    }
}
