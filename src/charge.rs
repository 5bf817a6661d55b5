//! A charge as a caller states it, with no request at hand.

use std::collections::HashMap;

use crate::algorithm::{Params, Scale, Verdict};
use crate::engine::CompiledRule;
use crate::error::{ConfigError, ConfigErrorKind};
use crate::http_rules::HttpRules;
use crate::key::KeyValue;
use crate::key_hash::KeyHash;
use crate::quota::Quota;
use crate::store::Batch;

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
    key: KeyValue,
    cost: u32,
    pub(crate) quota: Option<Quota>,
}

impl<'a> Charge<'a> {
    /// One unit, under the rule's own quota. The rule's routes and closures play no part.
    pub fn new(rule: &'a str, key: impl Into<KeyValue>) -> Self {
        Self { rule, key: key.into(), cost: 1, quota: None }
    }

    /// Takes this many units instead. A cost of 0 always passes.
    pub fn cost(mut self, units: u32) -> Self {
        self.cost = units;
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
        let params = match self.quota {
            None => *rule.params(),
            Some(quota) if rule.config.quota().is_some() => Params::new(quota)?,
            Some(_) => {
                let fault = "a cap on requests in flight has no quota";
                return Err(ConfigErrorKind::Quota.error(fault, "leave it off the charge"));
            }
        };
        Ok((rule, key, params))
    }
}

/// Fills an empty batch, adding up the charges to one key. Returns where each one went.
pub(crate) fn fill(
    batch: &mut Batch,
    charges: &[Charge],
    rules: &HttpRules,
) -> Result<Vec<usize>, ConfigError> {
    if charges.len() > MAX_CHARGES {
        return Err(ConfigErrorKind::Rule.error("there are more than 256 charges", "send fewer"));
    }
    let mut positions = Vec::with_capacity(charges.len());
    let mut indices = HashMap::with_capacity(charges.len());
    for given in charges {
        let (rule, key, params) =
            given.resolve(rules).map_err(|error| error.in_rule(given.rule))?;
        let index = *indices.entry((rule.index, key)).or_insert(batch.charges.len());
        positions.push(index);
        let Some(earlier) = batch.charges.get_mut(index) else {
            let charge = rule.charge(batch, key, given.cost);
            if params != *rule.params() {
                rule.note_own_quota();
                charge.set_params(params, Scale::WHOLE);
            }
            continue;
        };
        if *earlier.configured(rule.params()) != params {
            let fault = "two charges give one key different quotas";
            return Err(ConfigErrorKind::Quota
                .error(fault, "give each its own key")
                .in_rule(given.rule));
        }
        match earlier.cost.checked_add(given.cost) {
            Some(sum) => earlier.cost = sum,
            None => earlier.verdict = Some(Verdict::Never),
        }
    }
    Ok(positions)
}
