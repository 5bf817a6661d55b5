//! A charge as a caller states it, with no request at hand.

use smallvec::SmallVec;

use crate::algorithm::{Kind, Params, Scale, Verdict};
use crate::batch::{Batch, Claim, KeyCharge, Mode};
use crate::control::Priority;
use crate::engine::CompiledRule;
use crate::error::{ConfigError, ConfigErrorKind};
use crate::key::{KeyHash, KeyValue};
use crate::quota::Quota;
use crate::request::HttpRules;
use crate::rule::Limit;

/// All of a batch's keys are locked at once, so this bounds how long others can wait for them.
const MAX_CHARGES: usize = 256;

/// Units to take from one key of one rule, for [`Handle::check`](crate::Handle::check).
///
/// ```
/// use tower_weir::{Charge, KeyValue, Quota};
///
/// let everyone = Charge::new("global", KeyValue::shared());
/// let export = Charge::new("user", "ada").cost(10).quota(Quota::per_minute(600));
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct Charge<'a> {
    rule: &'a str,
    pub(super) key: KeyValue,
    cost: u32,
    mode: Mode,
    is_shadow: bool,
    priority: Priority,
    pub(crate) quota: Option<Quota>,
}

impl<'a> Charge<'a> {
    /// One unit, under the rule's own quota or the key's [override](crate::Rule::quota_for). The rule's routes and closures play no part.
    pub fn new(rule: &'a str, key: impl Into<KeyValue>) -> Self {
        Self {
            rule,
            key: key.into(),
            cost: 1,
            mode: Mode::Ordinary,
            is_shadow: false,
            priority: Priority::Normal,
            quota: None,
        }
    }

    /// Takes this many units instead. A cost of 0 always passes.
    pub fn cost(mut self, units: u32) -> Self {
        self.cost = units;
        self
    }

    /// Only asks whether there is room for the cost, and takes nothing. With no room it refuses the
    /// decision. At the default cost of 1, it asks whether anything is left.
    ///
    /// It leaves its key in the quota that it is counted in.
    pub fn check_only(mut self) -> Self {
        self.mode = Mode::Check;
        self
    }

    /// Takes the cost whatever the decision, even into debt: for work that has been done. With no room
    /// it still refuses the decision, so that the ordinary charges pay nothing.
    ///
    /// Unless it is given a [`quota`](Self::quota), it is made in the one that its key is counted in.
    pub fn unconditional(mut self) -> Self {
        self.mode = Mode::Unconditional;
        self
    }

    /// Gives the cost back whatever the decision, as [`Limiter::refund`](crate::Limiter::refund) does.
    /// It never refuses.
    pub fn refund(mut self) -> Self {
        self.mode = Mode::Refund;
        self
    }

    /// Is counted and reported as a [shadow](crate::Rule::shadow) rule's charge is, and never refuses
    /// or delays the decision. If it is added up with a charge that is no shadow, the sum is none.
    pub fn shadow(mut self) -> Self {
        self.is_shadow = true;
        self
    }

    /// Gives it a priority other than normal, for an adaptive rule or a [reserve](crate::Rule::reserve).
    /// Charges that are added up have the lowest of theirs.
    pub fn priority(mut self, priority: Priority) -> Self {
        self.priority = priority;
        self
    }

    /// Counts the key under this quota instead, as [`Rule::quota_from`](crate::Rule::quota_from)
    /// does.
    pub fn quota(mut self, quota: Quota) -> Self {
        self.quota = Some(quota);
        self
    }

    fn resolve<'r>(
        &self,
        rules: &'r HttpRules,
    ) -> Result<(&'r CompiledRule, KeyHash, Params), ConfigError> {
        let rule = rules.set.find(self.rule).ok_or_else(|| ConfigError::unknown_rule(self.rule))?;
        let key = rules.hash(rule, &self.key).ok_or_else(|| {
            let fault = "the rule's key cannot have a charge's value";
            ConfigErrorKind::Key.error(fault, "see KeyValue for what each kind of key takes")
        })?;
        if self.mode.is_forced() && rule.params().kind == Kind::InFlight {
            let fault = "a slot in flight is held by its decision, and freed with it";
            return Err(ConfigErrorKind::Rule.error(fault, "make the charge an ordinary one"));
        }

        let params = match (self.quota, rule.config.limit) {
            (None, Limit::Given) => {
                let fault = "the rule has no quota of its own";
                return Err(ConfigErrorKind::Quota.error(fault, "give the charge one"));
            }
            (Some(_), Limit::InFlight(_)) => {
                let fault = "a cap on requests in flight has no quota";
                return Err(ConfigErrorKind::Quota.error(fault, "leave it off the charge"));
            }
            (None, _) => rules.override_for(rule, key, &self.key).unwrap_or(*rule.params()),
            (Some(quota), _) => rule.config.params_of(quota)?,
        };
        Ok((rule, key, params))
    }

    /// Its claim on `rule`, but for the key and the cost.
    fn claim(&self, rule: &CompiledRule) -> Claim {
        Claim {
            mode: self.mode,
            binds: rule.claim.binds && !self.is_shadow,
            opens: false,
            priority: self.priority,
            // A late write that names no quota is made in the one that its key has.
            is_as_found: self.mode.is_forced() && self.quota.is_none() && rule.has_own_quotas(),
            ..rule.claim
        }
    }

    /// Makes one charge of this and an `earlier` one of the same kind to the same key.
    fn add_to(&self, earlier: &mut KeyCharge, rule: &CompiledRule, params: &Params) {
        let cost = match earlier.cost.checked_add(self.cost) {
            _ if self.mode == Mode::Check => earlier.cost.max(self.cost),
            Some(sum) => sum,
            None if self.mode.is_forced() || params.kind == Kind::Unlimited => u32::MAX,
            None => {
                earlier.answer.verdict = Some(Verdict::Never);
                earlier.cost
            }
        };
        let binds = earlier.binds || self.claim(rule).binds;
        let priority = earlier.priority.min(self.priority);
        *earlier = earlier.restated(Claim { cost, binds, priority, ..earlier.claim() });
    }
}

/// Fills an empty batch, adding up the charges of one kind to one key. Returns where each one went.
pub(crate) fn fill(
    batch: &mut Batch,
    charges: &[Charge],
    rules: &HttpRules,
) -> Result<SmallVec<[u8; 16]>, ConfigError> {
    if charges.len() > MAX_CHARGES {
        return Err(ConfigErrorKind::Rule.error("there are more than 256 charges", "send fewer"));
    }
    let mut positions = SmallVec::new();
    for given in charges {
        let (rule, key, params) =
            given.resolve(rules).map_err(|error| error.in_rule(given.rule))?;

        // A search is quicker than a map, even of 256.
        let has_same_key = |other: &KeyCharge| other.key == key && other.rule == rule.index;
        let first = batch.charges.iter().position(has_same_key).unwrap_or(batch.charges.len());
        if batch.charges.get(first).is_some_and(|other| *other.configured(rule.params()) != params)
        {
            let fault = "two charges give one key different quotas";
            return Err(ConfigErrorKind::Quota
                .error(fault, "give each its own key")
                .in_rule(given.rule));
        }

        let is_twin = |other: &KeyCharge| has_same_key(other) && other.mode == given.mode;
        let twin = batch.charges[first..].iter().position(is_twin);
        let index = twin.map_or(batch.charges.len(), |offset| first + offset);
        positions.push(index as u8);

        if let Some(earlier) = batch.charges.get_mut(index) {
            given.add_to(earlier, rule, &params);
        } else {
            if rule.config.has_alerts() {
                batch.texts.add(key, given.key.text());
            }
            let charge = batch.add(&given.claim(rule), key, given.cost);
            if params != *rule.params() {
                charge.set_params(params, Scale::WHOLE);
            }
        }
    }

    let stores_its_quota =
        |it: &&KeyCharge| matches!(it.mode, Mode::Ordinary | Mode::Unconditional);
    for charge in
        batch.charges.iter().filter(|it| it.own_params().is_some()).filter(stores_its_quota)
    {
        rules.set.rules[charge.rule].note_own_quota();
    }
    Ok(positions)
}
