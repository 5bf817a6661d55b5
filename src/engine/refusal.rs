//! A refusal, as users see it.

use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;
use smallvec::SmallVec;

use super::allowance::Allowance;
use super::headers::Headers;
use crate::clock::{Nanos, nanos};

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
    pub(crate) more: Option<Box<MoreHeaders>>,
    /// The status that the application has chosen.
    pub(crate) chosen_status: Option<StatusCode>,
    pub(super) is_blocked: bool,
}

/// What some styles of headers need beyond a refusal's allowance.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum MoreHeaders {
    /// The date of the decision, since the legacy reset is a moment and not a wait.
    MadeAt(Nanos),
    EveryRule(Vec<Allowance>),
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
        Self {
            reason,
            rules,
            wait,
            allowance,
            client_ip: None,
            headers,
            more: None,
            chosen_status: None,
            is_blocked: false,
        }
    }

    /// Why it was refused.
    pub fn reason(&self) -> Reason {
        self.reason
    }

    /// Whether a [blocked](crate::Quota::blocked) quota refused it, as a suspended account's plan does.
    pub fn is_blocked(&self) -> bool {
        self.is_blocked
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
