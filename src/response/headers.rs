//! The headers that tell a client what it has left.

use http::{HeaderMap, HeaderValue};

use super::prerendered::{Prerendered, header_value};
use super::stacking;
use crate::algorithm::Kind;
use crate::clock::{Nanos, SECOND};
use crate::engine::{Figures, Headers};

/// Proxies refuse a response whose head is a few kilobytes, so only the tightest rules are listed.
const MAX_LISTED: usize = 16;

/// Headers that are ready to go on a response.
pub(crate) enum RateLimitHeaders {
    Ietf {
        state: HeaderValue,
        policy: HeaderValue,
    },
    Legacy {
        limit: u32,
        remaining: u32,
        reset: u64,
    },
    /// The IETF fields, with an item for each of several rules.
    Lists(Box<[Self]>),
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

    /// The IETF fields for all of these rules, in the order given.
    pub(crate) fn lists<'a>(
        style: Headers,
        rules: impl Iterator<Item = (&'a Prerendered, &'a Figures)>,
    ) -> Option<Self> {
        let mut rules: Vec<_> = rules.enumerate().collect();
        if rules.len() > MAX_LISTED {
            rules.sort_by_key(|(_, (_, figures))| figures.remaining());
            rules.truncate(MAX_LISTED);
            rules.sort_by_key(|(place, _)| *place);
        }

        let items =
            rules.into_iter().filter_map(|(_, (rule, left))| Self::new(style, rule, left, 0));
        let items: Box<[Self]> = items.collect();
        (!items.is_empty()).then_some(Self::Lists(items))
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
            Self::Lists(items) => Self::apply_all(items, headers),
        }
    }

    #[inline(never)]
    fn apply_all(items: Box<[Self]>, headers: &mut HeaderMap) {
        items.into_iter().for_each(|item| item.apply(headers));
        stacking::join_ietf(headers);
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
