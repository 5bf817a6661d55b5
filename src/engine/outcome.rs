//! A decision as users see it.

use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use smallvec::SmallVec;

use super::headers::Headers;
use crate::algorithm::{Kind, Params, Usage};
use crate::clock::{Nanos, nanos};

/// What one key has left under one rule.
///
/// With [`expose_allowance`](crate::RateLimitBuilder::expose_allowance), handlers find this in the
/// request's extensions, for the rule that has least left.
#[derive(Debug, Clone, PartialEq, Eq)]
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
    pub(crate) usage: Usage,
}

impl Figures {
    #[inline]
    pub(crate) fn new(params: &Params, usage: Usage) -> Self {
        let Params { kind, count, period, limit, .. } = *params;
        Self { kind, count, period, limit, usage }
    }

    #[inline]
    pub(crate) fn remaining(&self) -> u32 {
        self.limit.saturating_sub(self.usage.used)
    }

    /// Counts `units` more as used, or fewer if that is negative.
    pub(super) fn correct(&mut self, units: i64) {
        let size = units.unsigned_abs() as u32;
        if units <= 0 {
            self.usage = self.usage.refunded(size);
            return;
        }
        let used = self.usage.used.saturating_add(size);
        let mut next = self.usage.next;
        if self.kind.is_bucket() {
            // A unit is free again only once the debt is paid.
            let owed = used.saturating_sub(self.limit.max(self.usage.used)) + u32::from(next == 0);
            let time = u128::from(self.period) * u128::from(owed) / u128::from(self.count);
            next = next.saturating_add(Nanos::try_from(time).unwrap_or(Nanos::MAX));
        } else if next == 0 {
            next = self.period;
        }
        self.usage = Usage { used, next };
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

    /// The whole units that are left.
    pub fn remaining(&self) -> u32 {
        self.figures.remaining()
    }

    /// The time until there are more. Zero if none are in use, and for a cap on requests in flight.
    pub fn reset(&self) -> Duration {
        Duration::from_nanos(self.figures.usage.next)
    }
}

/// Why a request was refused.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Reason {
    /// It is over a quota, or over the client's own cap on requests in flight. HTTP 429.
    OverQuota,
    /// An adaptive rule is shedding load, or a cap shared by all clients is full. HTTP 503.
    Overloaded,
    /// The shared store is out and the outage policy is to refuse, or more requests are waiting for
    /// the store than it can be asked about in time. HTTP 503.
    StoreUnavailable,
    /// It has no key, and the rule rejects such requests. HTTP 400.
    MissingKey,
    /// Its key is [banned](crate::Ban) for a while. HTTP 429.
    Banned,
}

impl Reason {
    /// A client that is banned or over its own quota is told so, whatever else is wrong.
    pub(super) fn highest_precedence(self, other: Self) -> Self {
        match (self, other) {
            (Self::Banned, _) => self,
            (Self::StoreUnavailable, _) | (_, Self::OverQuota | Self::Banned) => other,
            _ => self,
        }
    }
}

/// A request that was refused, and charged nothing.
///
/// The layer puts this in the extensions of each response that it makes itself, where an outer
/// layer can log it. A [`Limiter`](crate::Limiter) returns it as its error, which a
/// handler can return in turn: it converts to the response that the layer gives.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Refusal {
    reason: Reason,
    rules: SmallVec<[Arc<str>; 1]>,
    /// `Nanos::MAX` if waiting will not help. An `Option` would make this type large enough for
    /// clippy to warn users who return it as an error.
    wait: Nanos,
    allowance: Option<Allowance>,
    pub(crate) client_ip: Option<IpAddr>,
    /// The headers that its response has.
    pub(crate) headers: Headers,
    /// Set only for legacy headers, whose reset is a moment and not a wait.
    pub(crate) made_at: Nanos,
}

impl Refusal {
    pub(super) fn new(
        reason: Reason,
        rules: SmallVec<[Arc<str>; 1]>,
        retry_after: Option<Duration>,
        allowance: Option<Allowance>,
    ) -> Self {
        tracing::debug!(?rules, ?reason, ?retry_after, "refused a request");
        let headers = Headers::default();
        let wait = retry_after.map_or(Nanos::MAX, nanos);
        Self { reason, rules, wait, allowance, client_ip: None, headers, made_at: 0 }
    }

    /// Why it was refused.
    pub fn reason(&self) -> Reason {
        self.reason
    }

    /// The names of the rules that refused it, in the order they were given.
    pub fn rules(&self) -> impl ExactSizeIterator<Item = &str> {
        self.rules.iter().map(|name| &**name)
    }

    /// The time until the same request would pass, absent other traffic, and not rounded. `None` if
    /// waiting will not help: the cost is more than a rule can hold, or the key is missing.
    pub fn retry_after(&self) -> Option<Duration> {
        (self.wait != Nanos::MAX).then(|| Duration::from_nanos(self.wait))
    }

    /// What is left under the refusing rule with the longest wait, if a count was consulted.
    pub fn allowance(&self) -> Option<&Allowance> {
        self.allowance.as_ref()
    }

    /// The address that [`Key::ip`](crate::Key::ip) found, whole and not grouped by prefix, whatever
    /// the rules' keys. It is a proxy's if the trail was lost there. A `Limiter` has none.
    pub fn client_ip(&self) -> Option<IpAddr> {
        self.client_ip
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let reason = match self.reason {
            Reason::OverQuota => "over the quota",
            Reason::Overloaded => "overloaded",
            Reason::StoreUnavailable => "the store is unavailable",
            Reason::MissingKey => "the key is missing",
            Reason::Banned => "banned",
        };
        write!(f, "refused by {:?}: {reason}", self.rules)?;
        match self.retry_after() {
            Some(wait) => write!(f, "; retry after {wait:?}"),
            None => f.write_str("; waiting will not help"),
        }
    }
}

impl std::error::Error for Refusal {}
