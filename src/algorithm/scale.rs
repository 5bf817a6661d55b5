//! The share of a quota that is in force.

/// A share of a quota, above 0 and at most 1. It is a fraction so that a third of 300 is 100.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Scale {
    pub(crate) parts: u32,
    pub(crate) whole: u32,
}

impl Scale {
    /// Divisible by three, for a cold rule, and small enough to be divided among replicas.
    const PARTS: u32 = 3 << 16;
    pub(crate) const WHOLE: Self = Self { parts: Self::PARTS, whole: Self::PARTS };

    pub(crate) fn new(factor: f64) -> Self {
        // Upwards, so that 1% of 1,000 is not 9, but not for a mere error in the last digit.
        let parts = (factor * f64::from(Self::PARTS) - 1e-6).ceil() as u32;
        Self { parts: parts.clamp(1, Self::PARTS), whole: Self::PARTS }
    }

    /// One of up to 10,000 equal parts of this share.
    #[cfg(feature = "redis")]
    pub(crate) fn divided_by(self, parts: u32) -> Self {
        Self { whole: self.whole * parts, ..self }
    }

    /// The reverse of [`divided_by`](Self::divided_by).
    #[cfg(feature = "redis")]
    pub(crate) fn times(self, parts: u32) -> Self {
        Self { whole: self.whole / parts, ..self }
    }

    /// How many times as long a bucket's unit takes to refill.
    #[cfg(feature = "redis")]
    pub(crate) fn stretch(self) -> f64 {
        f64::from(self.whole) / f64::from(self.parts)
    }

    #[inline]
    pub(crate) fn is_whole(self) -> bool {
        self.parts == self.whole
    }

    /// This share of `units`, and at least 1.
    #[inline]
    pub(crate) fn of(self, units: u32) -> u32 {
        if self.is_whole() {
            return units;
        }
        let share = u64::from(units) * u64::from(self.parts) / u64::from(self.whole);
        (share as u32).max(1)
    }
}
