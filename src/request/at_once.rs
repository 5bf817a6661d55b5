//! The pipeline's first stage, which admits a request that needs nothing but its counts.
//!
//! It only admits. On anything else it has charged and counted nothing, and the full decision is made
//! as if it had not run. `tests/suite/at_once.rs` holds the two together.

use super::matcher::{Claims, MAX_CLAIMS};
use super::rules::HttpRules;
use crate::algorithm::Usage;
use crate::batch::Claim;
use crate::clock::Nanos;
use crate::engine::{Figures, Headers};
use crate::response::RateLimitHeaders;
use crate::support::head::Head;

impl HttpRules {
    /// Admits the request if all its rules are plain and pass it with no wait, and sets its `headers`.
    pub(crate) fn admit_at_once(
        &self,
        request: &Head,
        headers: &mut Option<RateLimitHeaders>,
    ) -> bool {
        if !self.matcher.has_one_rule_for_all {
            return self.admit_to_several(request, headers);
        }
        // The same as for several, compiled apart so that it has no loops.
        let Some(key) = self.matcher.plain_key(&self.set, 0, request) else { return false };
        self.admit(request, &[Claim { key, ..Claim::BLANK }], &mut [Usage::default()], headers)
    }

    #[inline(never)]
    fn admit_to_several(&self, request: &Head, headers: &mut Option<RateLimitHeaders>) -> bool {
        let mut claims = Claims::new();
        !self.set.watches_uncounted()
            && self.matcher.claims(&self.set, request, &mut claims).is_continue()
            && self.admit(request, &claims, &mut [Usage::default(); MAX_CLAIMS], headers)
    }

    #[inline(always)]
    fn admit(
        &self,
        request: &Head,
        claims: &[Claim],
        usages: &mut [Usage],
        headers: &mut Option<RateLimitHeaders>,
    ) -> bool {
        let wants_headers = self.responses.headers != Headers::None;
        let wanted = if wants_headers { &mut *usages } else { &mut [] };
        let Some(now) = self.set.admit_at_once(claims, wanted) else { return false };
        if wants_headers {
            *headers = self.headers_of(claims, usages, now);
        }
        if self.tracks_clients {
            self.tracking().count_admission(claims, request, now);
        }
        true
    }

    /// The headers of the binding rule with least left. Of equals, that is the one given first.
    #[inline]
    fn headers_of(
        &self,
        claims: &[Claim],
        usages: &[Usage],
        now: Nanos,
    ) -> Option<RateLimitHeaders> {
        let rules = claims.iter().map(|claim| &self.set.rules[claim.rule]).zip(usages);
        let (rule, usage) =
            rules.filter(|(rule, _)| rule.claim.binds).min_by_key(|(rule, usage)| {
                (rule.store.params.limit.saturating_sub(usage.used), rule.index)
            })?;
        self.headers_for(rule.index, &Figures::new(&rule.store.params, *usage), now)
    }
}
