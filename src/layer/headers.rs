//! The headers that tell a client what it has left.

use http::header::Entry;
use http::{HeaderMap, HeaderName, HeaderValue};

use super::label::{header_value, policy_header};
use super::policy::Policy;
use crate::algorithm::Kind;
use crate::clock::{Nanos, SECOND};
use crate::store::Charge;

/// Which headers describe the limit, on admitted and refused requests alike.
///
/// They describe one rule: the refusing one with the longest wait, or else the one with least left.
/// `Retry-After` is sent with each of these choices.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Headers {
    /// The fields of draft 10 of the IETF's "RateLimit header fields for HTTP".
    ///
    /// `RateLimit: "api";r=4;t=9` gives the units left and the seconds until there are more.
    /// `RateLimit-Policy: "api";q=20;w=30` gives the quota and its window in seconds.
    #[default]
    Ietf,
    /// `X-RateLimit-Limit` (a token bucket's burst, or else the count), `X-RateLimit-Remaining`,
    /// and `X-RateLimit-Reset` (when there will be more, in seconds since the Unix epoch).
    Legacy,
    /// None. An admitted request then allocates nothing.
    None,
}

/// Headers that are ready to go on a response.
pub(super) enum Stamp {
    Ietf { state: HeaderValue, policy: HeaderValue },
    Legacy { limit: u32, remaining: u32, reset: u64 },
}

impl Policy {
    /// The headers for a response that is made `delay` after `charge` was decided, at `now`.
    pub(super) fn stamp(&self, charge: &Charge, now: Nanos, delay: Nanos) -> Option<Stamp> {
        let (book, label) = (&self.limits.books()[charge.rule], &self.labels[charge.rule]);
        let remaining = charge.left(book);
        match self.options.headers {
            Headers::None => None,
            Headers::Legacy => Some(Stamp::Legacy {
                limit: match charge.terms(book) {
                    leaky if leaky.kind == Kind::LeakyBucket => leaky.count,
                    terms => terms.limit,
                },
                remaining,
                reset: now.saturating_add(charge.reset()).div_ceil(SECOND),
            }),
            Headers::Ietf => {
                let (mut left, mut seconds) = (itoa::Buffer::new(), itoa::Buffer::new());
                let reset = charge.reset().saturating_sub(delay).div_ceil(SECOND);
                let (left, reset) = (left.format(remaining), seconds.format(reset));
                let state = match book.terms.kind {
                    Kind::InFlight => header_value([&label.quoted, ";r=", left]),
                    _ => header_value([&label.quoted, ";r=", left, ";t=", reset]),
                };
                let policy = match charge.plan.is_none() && charge.scale.is_whole() {
                    true => label.policy.clone(),
                    false => policy_header(&label.quoted, &charge.terms(book)),
                };
                Some(Stamp::Ietf { state, policy })
            }
        }
    }
}

impl Stamp {
    /// Leaves in place what an inner limiter has said. A map that is full goes without.
    #[inline]
    pub(super) fn apply(self, headers: &mut HeaderMap) {
        const STATE: HeaderName = HeaderName::from_static("ratelimit");
        const POLICY: HeaderName = HeaderName::from_static("ratelimit-policy");
        const LIMIT: HeaderName = HeaderName::from_static("x-ratelimit-limit");
        const REMAINING: HeaderName = HeaderName::from_static("x-ratelimit-remaining");
        const RESET: HeaderName = HeaderName::from_static("x-ratelimit-reset");
        match self {
            // These fields are lists, with an item for each policy.
            Self::Ietf { state, policy } => {
                _ = headers.try_append(STATE, state);
                _ = headers.try_append(POLICY, policy);
            }
            Self::Legacy { limit, remaining, reset } => {
                if let Ok(Entry::Vacant(entry)) = headers.try_entry(LIMIT) {
                    _ = entry.try_insert(limit.into());
                    _ = headers.try_insert(REMAINING, remaining.into());
                    _ = headers.try_insert(RESET, reset.into());
                }
            }
        }
    }
}
