//! The headers that tell a client what it has left.

use http::{HeaderMap, HeaderValue};

use super::prerendered::{Prerendered, header_value};
use super::stacking;
use crate::algorithm::Kind;
use crate::clock::{Nanos, SECOND};
use crate::engine::{Figures, Headers};

/// Headers that are ready to go on a response.
pub(crate) enum RateLimitHeaders {
    Ietf { state: HeaderValue, policy: HeaderValue },
    Legacy { limit: u32, remaining: u32, reset: u64 },
}

impl RateLimitHeaders {
    /// The headers for a rule whose figures are as of `now`.
    #[inline]
    pub(crate) fn new(
        style: Headers,
        prerendered: &Prerendered,
        figures: &Figures,
        now: Nanos,
    ) -> Option<Self> {
        match style {
            Headers::None => None,
            Headers::Ietf => Some(Self::ietf(prerendered, figures, [";r=", ";t="])),
            Headers::Draft12 => Some(Self::ietf(prerendered, figures, [";a=", ";w="])),
            Headers::Legacy => Some(Self::Legacy {
                limit: if figures.kind == Kind::LeakyBucket {
                    figures.count
                } else {
                    figures.limit
                },
                remaining: figures.remaining(),
                reset: now.saturating_add(figures.next).div_ceil(SECOND),
            }),
        }
    }

    #[inline]
    fn ietf(prerendered: &Prerendered, figures: &Figures, parameters: [&str; 2]) -> Self {
        let render = || render_ietf(prerendered, figures, parameters);
        let [state, policy] = match &prerendered.common {
            Some(common) => common.get(figures, render),
            None => render(),
        };
        Self::Ietf { state, policy }
    }

    /// Adds them to a response, unless an inner limiter has said that less is left.
    #[inline]
    pub(crate) fn apply(self, headers: &mut HeaderMap) {
        match self {
            Self::Ietf { state, policy } => stacking::add_ietf(headers, state, policy),
            Self::Legacy { limit, remaining, reset } => {
                stacking::add_legacy(headers, limit, remaining, reset);
            }
        }
    }
}

/// `RateLimit` and `RateLimit-Policy`.
fn render_ietf(
    prerendered: &Prerendered,
    figures: &Figures,
    [left_is, reset_is]: [&str; 2],
) -> [HeaderValue; 2] {
    let mut left = itoa::Buffer::new();
    let mut reset = itoa::Buffer::new();
    let left = left.format(figures.remaining());
    let reset = reset.format(figures.next.div_ceil(SECOND));

    let state = if figures.kind == Kind::InFlight {
        header_value([&prerendered.quoted, left_is, left])
    } else {
        header_value([&prerendered.quoted, left_is, left, reset_is, reset])
    };
    [state, prerendered.policy(figures)]
}
