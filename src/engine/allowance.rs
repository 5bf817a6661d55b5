//! What a key has left, as users see it.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use crate::algorithm::{Kind, Params, Usage};
use crate::clock::Nanos;

/// What one key has left under one rule.
///
/// With [`expose_allowance`](crate::RateLimitBuilder::expose_allowance), handlers find this in the
/// request's extensions, for the rule that has least left. [`Handle::usage`](crate::Handle::usage) gives
/// one for each rule.
///
/// With the `serde` feature it serialises as its six methods' values, with times in whole seconds,
/// rounded up:
///
/// ```json
/// {"rule":"tokens","limit":1000,"used":850,"remaining":150,"reset":86400,"banned_for":null}
/// ```
#[derive(Clone, PartialEq, Eq)]
pub struct Allowance {
    pub(super) rule: Arc<str>,
    pub(crate) figures: Figures,
}

/// The numbers of an [`Allowance`], with the quota that is in force.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Figures {
    pub(crate) kind: Kind,
    pub(crate) count: u32,
    pub(crate) period: Nanos,
    pub(crate) limit: u32,
    pub(crate) used: u32,
    /// The time until there is more.
    pub(crate) next: Nanos,
    /// The time that the key's ban has left.
    pub(crate) ban: Nanos,
    /// Whether they describe a refusal for that ban, in which nothing is left whatever is used.
    pub(crate) is_locked_out: bool,
}

impl Figures {
    #[inline]
    pub(crate) fn new(params: &Params, usage: Usage) -> Self {
        let Params { kind, count, period, limit, .. } = *params;
        let Usage { used, next } = usage;
        Self { kind, count, period, limit, used, next, ban: 0, is_locked_out: false }
    }

    #[inline]
    pub(crate) fn remaining(&self) -> u32 {
        if self.is_locked_out { 0 } else { self.limit.saturating_sub(self.used) }
    }

    /// Counts `units` more as used, or fewer if that is negative.
    pub(super) fn correct(&mut self, units: i64) {
        let size = units.unsigned_abs() as u32;
        if units <= 0 {
            Usage { used: self.used, next: self.next } =
                Usage { used: self.used, next: self.next }.refunded(size);
            return;
        }

        let used = self.used.saturating_add(size);
        let mut next = self.next;
        if self.kind.is_bucket() {
            // A unit is free again only once the debt is paid.
            let owed = used.saturating_sub(self.limit.max(self.used)) + u32::from(next == 0);
            let time = u128::from(self.period) * u128::from(owed) / u128::from(self.count);
            next = next.saturating_add(Nanos::try_from(time).unwrap_or(Nanos::MAX));
        } else if next == 0 {
            next = self.period;
        }
        self.used = used;
        self.next = next;
    }
}

impl Allowance {
    /// The rule's name.
    pub fn rule(&self) -> &str {
        &self.rule
    }

    /// The most units there can be: a token bucket's burst, a leaky bucket's places, a window's
    /// count or a cap. Warm-up and adaptation lower it.
    pub fn limit(&self) -> u32 {
        self.figures.limit
    }

    /// The units in use, those reserved by open and waiting requests included. A late cost can make it
    /// more than the limit.
    ///
    /// In a refusal for a ban it is 0 if Redis was not asked.
    pub fn used(&self) -> u32 {
        self.figures.used
    }

    /// The whole units that are left.
    pub fn remaining(&self) -> u32 {
        self.figures.remaining()
    }

    /// The time until there are more. Zero for a cap on requests in flight, and if none are in use,
    /// though [`usage`](crate::Handle::usage) then still says when a fixed window turns.
    pub fn reset(&self) -> Duration {
        Duration::from_nanos(self.figures.next)
    }

    /// The time that the key's [ban](crate::Ban) has left, if it has one.
    pub fn banned_for(&self) -> Option<Duration> {
        (self.figures.ban > 0).then(|| Duration::from_nanos(self.figures.ban))
    }
}

impl fmt::Debug for Allowance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Allowance")
            .field("rule", &self.rule)
            .field("limit", &self.limit())
            .field("used", &self.used())
            .field("remaining", &self.remaining())
            .field("reset", &self.reset())
            .field("banned_for", &self.banned_for())
            .finish()
    }
}

#[cfg(feature = "serde")]
impl serde::Serialize for Allowance {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        use serde::ser::SerializeStruct;

        let seconds = |time: Nanos| time.div_ceil(crate::clock::SECOND);
        let mut fields = serializer.serialize_struct("Allowance", 6)?;
        fields.serialize_field("rule", self.rule())?;
        fields.serialize_field("limit", &self.limit())?;
        fields.serialize_field("used", &self.used())?;
        fields.serialize_field("remaining", &self.remaining())?;
        fields.serialize_field("reset", &seconds(self.figures.next))?;
        fields
            .serialize_field("banned_for", &self.banned_for().map(|_| seconds(self.figures.ban)))?;
        fields.end()
    }
}
