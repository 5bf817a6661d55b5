//! A claim together with its answer.

use std::num::NonZero;
use std::ops::Deref;

use super::answer::{Answer, OpenUnits, Tally};
use super::claim::{Claim, Mode, Venue};
use super::receipt::Receipt;
use crate::algorithm::{Params, Refund, Reserve, Scale, Verdict};
use crate::clock::Nanos;
use crate::key::KeyHash;

/// A claim on its way through a decision. The claim can be read through it, and never written.
///
/// Methods that take `rules` are given the params of the claim's rule.
#[derive(Debug, Clone, Copy)]
pub(crate) struct KeyCharge {
    claim: Claim,
    /// Its index when it was added to its batch.
    position: u16,
    /// Set if it is not counted under its rule's params as they stand.
    terms: Option<Terms>,
    pub(crate) answer: Answer,
}

/// The quota that a charge is counted under: a plan's, or the one that its key was found in.
#[derive(Debug, Clone, Copy)]
struct Terms {
    /// What the key's state is kept in.
    configured: Params,
    /// The share of that which warm-up or an outage allows.
    scale: Scale,
}

impl Deref for KeyCharge {
    type Target = Claim;

    #[inline(always)]
    fn deref(&self) -> &Claim {
        &self.claim
    }
}

impl KeyCharge {
    #[inline(always)]
    pub(crate) fn new(claim: Claim) -> Self {
        Self { claim, position: 0, terms: None, answer: Answer::NONE }
    }

    #[inline(always)]
    pub(super) fn fill(&mut self, position: usize, key: KeyHash, cost: u32) {
        self.position = position as u16;
        self.claim.key = key;
        self.claim.cost = cost;
    }

    /// The same charge for another claim.
    #[must_use]
    #[inline]
    pub(crate) fn restated(&self, claim: Claim) -> Self {
        Self { claim, ..*self }
    }

    #[inline]
    pub(crate) fn claim(&self) -> Claim {
        self.claim
    }

    /// What tells it from the others in its batch, in whatever order they are.
    pub(crate) fn position(&self) -> u16 {
        self.position
    }

    /// Counts it under this share of `configured`.
    pub(crate) fn set_params(&mut self, configured: Params, scale: Scale) {
        self.terms = Some(Terms { configured, scale });
    }

    #[inline]
    pub(crate) fn own_params(&self) -> Option<&Params> {
        self.terms.as_ref().map(|terms| &terms.configured)
    }

    /// The params before any scale.
    #[inline]
    pub(crate) fn configured<'a>(&'a self, rules: &'a Params) -> &'a Params {
        self.own_params().unwrap_or(rules)
    }

    /// The params that it is checked against.
    #[inline]
    pub(crate) fn in_force(&self, rules: &Params) -> Params {
        let scaled = self.terms.as_ref().map_or(*rules, |it| it.configured.scaled(it.scale));
        scaled.less(self.kept_out_of())
    }

    /// Whether those are its rule's params as they stand.
    #[inline]
    pub(crate) fn is_as_ruled(&self) -> bool {
        self.terms.is_none() && self.kept == Reserve::NONE
    }

    /// The most that it could ever be checked against: its params with no scale, less any reserve.
    pub(crate) fn unscaled(&self, rules: &Params) -> Params {
        self.configured(rules).less(self.kept_out_of())
    }

    /// Whether only a reserve stands in its way, with this much `used`.
    pub(crate) fn is_kept_out(&self, rules: &Params, used: u32) -> bool {
        let room = || self.configured(rules).scaled(self.scale()).room_before(self.cost);
        self.meets_a_reserve() && room().is_some_and(|room| used <= room)
    }

    #[inline]
    pub(crate) fn scale(&self) -> Scale {
        self.terms.as_ref().map_or(Scale::WHOLE, |terms| terms.scale)
    }

    /// Has its figures show the limit of the quota that Redis found its key in.
    #[cfg(feature = "redis")]
    pub(crate) fn show_limit(&mut self, rules: &Params, limit: u32) {
        let mut found = self.in_force(rules);
        found.limit = limit;
        self.set_params(found, Scale::WHOLE);
    }

    /// Makes its cost an estimate.
    pub(crate) fn estimate(&mut self, rules: &Params) {
        self.claim.mode = Mode::Estimate;
        self.claim.reserves = self.cost;
        self.claim.cost = self.cost.max(1);
        // Its priority is not known yet, and so neither is any reserve.
        self.cap_estimate(self.configured(rules).limit);
    }

    /// An estimate above the limit in force passes while anything is left, and takes all of that limit.
    #[inline]
    pub(crate) fn fit_estimate(&mut self, rules: &Params) {
        if self.mode != Mode::Estimate {
            return;
        }
        let limit = self.scale().of(self.configured(rules).limit);
        self.cap_estimate(self.kept_out_of().leaves(limit));
    }

    #[inline]
    fn cap_estimate(&mut self, limit: u32) {
        let limit = limit.max(1);
        if self.reserves > limit {
            self.claim.reserves = limit;
            self.claim.cost = 1;
        }
    }

    /// Whether it is waiting for a verdict from `venue`.
    #[inline]
    pub(crate) fn awaits(&self, venue: Venue) -> bool {
        self.venue == venue && self.answer.verdict.is_none()
    }

    /// Whether its rule played a part in the request: it applied, or its ban did.
    #[inline]
    pub(crate) fn took_part(&self) -> bool {
        !self.is_ban_only || self.answer.is_refused()
    }

    /// Whether it stops the request.
    #[inline]
    pub(crate) fn blocks(&self) -> bool {
        self.binds && self.answer.is_refused()
    }

    /// How long it holds the request up.
    #[inline]
    pub(crate) fn delay(&self) -> Nanos {
        match self.answer.verdict {
            Some(Verdict::Pass { delay }) if self.binds => delay,
            _ => 0,
        }
    }

    /// The units that would have to come back for it to fit with no scale.
    pub(crate) fn shortfall(&self, rules: &Params) -> u32 {
        let room = (self.unscaled(rules).room_before(self.cost))
            .or_else(|| self.configured(rules).room_before(self.cost));
        room.map_or(0, |room| self.answer.usage.used.saturating_sub(room)).max(1)
    }

    /// Says whose doing a refusal is, given the units of the whole quota that are `used`, and those of
    /// them that are `open`.
    pub(crate) fn weigh(&mut self, rules: &Params, used: u32, open: OpenUnits) {
        let params = self.configured(rules);
        let Some(room) = params.room_before(self.cost) else { return };
        let is_scaled = !self.scale().is_whole();
        // A bucket's wait allows for its scale. A window may have room as soon as that has grown.
        let is_share = self.answer.tally == Some(Tally::Share);
        let may_grow = is_scaled && (!params.kind.is_bucket() || is_share);

        let has_excuse = is_scaled || open.all > 0 || self.meets_a_reserve();
        self.answer.is_excused = has_excuse && used.saturating_sub(open.all) <= room;

        let Some(room) = self.unscaled(rules).room_before(self.cost) else { return };
        let may_fit_soon = (may_grow || open.soft > 0) && used.saturating_sub(open.soft) <= room;
        self.answer.is_wait_unknown =
            may_fit_soon || is_scaled && self.answer.verdict == Some(Verdict::Never);
    }

    /// See [`Refund::mark`]. Zero if nothing was committed.
    pub(crate) fn mark(&self) -> Nanos {
        self.answer.mark.map_or(0, NonZero::get)
    }

    /// A receipt for what it has taken, if anything.
    pub(crate) fn receipt(&self, rules: &Params, decided_at: Nanos) -> Receipt {
        let Answer { tally, mark, hold, admission, .. } = self.answer;
        let units = if mark.is_some() { self.units_taken() } else { 0 };
        Receipt {
            rule: self.rule,
            key: self.key,
            tally,
            params: *self.configured(rules),
            refund: Refund::new(units, self.scale(), self.mark()),
            decided_at,
            hold,
            admission,
        }
    }

    /// The receipt with which to undo it, if there is anything to undo. Its usage is then as before.
    pub(crate) fn take_back(&mut self, rules: &Params, decided_at: Nanos) -> Option<Receipt> {
        if self.mode.is_forced() || self.answer.mark.is_none() && self.answer.hold.is_none() {
            return None;
        }
        let receipt = self.receipt(rules, decided_at);

        let answer = &mut self.answer;
        answer.mark = None;
        answer.hold = None;
        answer.usage = answer.usage.refunded(receipt.refund.cost);
        Some(receipt)
    }
}
