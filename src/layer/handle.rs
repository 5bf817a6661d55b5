//! Reads and changes a layer's limits while it serves.

use std::fmt;
use std::sync::Arc;

use super::policy::{HttpRules, Shared};
use crate::engine::{Allowance, Limit, Stats};
use crate::error::{ConfigError, StoreError};
use crate::key::KeyValue;
use crate::key_hash::KeyHash;
use crate::quota::Quota;
use crate::rule::Rule;

/// Reads and changes the limits of a [`RateLimitLayer`](crate::RateLimitLayer) while it serves.
///
/// A change applies to this node. Requests carry on while it is made, and one that is invalid
/// leaves everything as it was.
///
/// ```
/// use tower_weir::{Quota, RateLimitLayer};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let limits = RateLimitLayer::builder().per_user(Quota::per_minute(10)).build()?;
/// let handle = limits.handle();
///
/// handle.set_quota("user", "20 per minute".parse()?)?;
/// assert_eq!(handle.peek("user", "192.0.2.7").await?.remaining(), 20);
/// # Ok(())
/// # }
/// ```
#[derive(Debug, Clone)]
pub struct Handle {
    shared: Arc<Shared>,
}

impl Handle {
    pub(super) fn new(shared: Arc<Shared>) -> Self {
        Self { shared }
    }

    /// Changes one rule's quota, its algorithm too if need be.
    ///
    /// Each key keeps the units it has used: after 8 of 10, quotas of 10, 5 and 20 leave 2, 0 and
    /// 12. The call converts the rule's keys in memory, so it takes time by their number.
    ///
    /// # Errors
    ///
    /// If the quota cannot work, or no rule with a quota has this name.
    pub fn set_quota(&self, rule: &str, quota: Quota) -> Result<(), ConfigError> {
        self.change(|policy| {
            let mut rules = policy.given_rules();
            let found = rules.iter_mut().find(|other| other.spec.name == rule);
            let (fault, remedy) = match found.map(|found| &mut found.spec.limit) {
                Some(Limit::Rate(current)) => {
                    *current = quota;
                    return Ok(rules);
                }
                Some(Limit::InFlight(_)) => {
                    ("a cap on requests in flight has no quota", "change it with replace_rules")
                }
                None => ("there is no such rule", "see the names in Handle::stats"),
            };
            Err(ConfigError::new(fault, remedy).in_rule(rule))
        })
    }

    /// Replaces all the rules at once, those that the builder's shorthands made included.
    ///
    /// A rule with the name of an old one takes over its usage and its figures, so give it the same
    /// key. Exemptions, proxies, headers and the store stay as they are.
    ///
    /// # Errors
    ///
    /// If any of the rules cannot work.
    pub fn replace_rules(&self, rules: impl IntoIterator<Item = Rule>) -> Result<(), ConfigError> {
        let rules = rules.into_iter().collect();
        self.change(|_| Ok(rules))
    }

    fn change(
        &self,
        rules: impl FnOnce(&HttpRules) -> Result<Vec<Rule>, ConfigError>,
    ) -> Result<(), ConfigError> {
        let _changing = self.shared.changing.lock();
        let old = self.shared.policy.load_full();
        let new = HttpRules::new(
            old.options.clone(),
            old.limits.engine(),
            rules(&old)?,
            Some(&old.limits),
        )?;
        self.shared.policy.store(Arc::new(new));
        Ok(())
    }

    /// What one key has left under one rule. It charges nothing.
    ///
    /// Under [`Rule::quota_from`] the answer is in the quota that the key last used.
    ///
    /// # Errors
    ///
    /// If the rule or the key is wrong, or a shared store does not answer.
    pub async fn peek(
        &self,
        rule: &str,
        key: impl Into<KeyValue>,
    ) -> Result<Allowance, LookupError> {
        let policy = self.shared.policy.load_full();
        let (rule, id) = locate(&policy, rule, &key.into())?;
        Ok(policy.limits.peek(rule, id).await?)
    }

    /// Gives one key its whole allowance back under one rule. On Redis that holds for all nodes,
    /// though another may repeat a refusal for up to a second.
    ///
    /// # Errors
    ///
    /// If the rule or the key is wrong, or a shared store does not answer.
    pub async fn reset(&self, rule: &str, key: impl Into<KeyValue>) -> Result<(), LookupError> {
        let policy = self.shared.policy.load_full();
        let (rule, id) = locate(&policy, rule, &key.into())?;
        Ok(policy.limits.reset(rule, id).await?)
    }

    /// The figures now.
    ///
    /// It visits every key in memory, and reclaims those that have run out, so call it once a
    /// second or so and not for each request.
    pub fn stats(&self) -> Stats {
        self.shared.policy.load_full().limits.stats()
    }
}

fn locate(
    policy: &HttpRules,
    rule: &str,
    value: &KeyValue,
) -> Result<(usize, KeyHash), LookupError> {
    let index = policy.limits.find(rule).ok_or(LookupError::UnknownRule)?;
    let hasher = &policy.limits.books()[index].hasher;
    let id = value.id(policy.filters[index].key.as_deref(), &policy.options.clients, hasher);
    Ok((index, id.ok_or(LookupError::WrongKey)?))
}

/// Why a key could not be looked up or reset.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum LookupError {
    /// No rule has that name.
    UnknownRule,
    /// The rule's key cannot have that value. [`KeyValue`] lists what each kind of key takes.
    WrongKey,
    /// The shared store did not answer.
    Store(StoreError),
}

impl From<StoreError> for LookupError {
    fn from(error: StoreError) -> Self {
        Self::Store(error)
    }
}

impl fmt::Display for LookupError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::UnknownRule => f.write_str("no rule has that name"),
            Self::WrongKey => f.write_str("the rule's key cannot have that value"),
            Self::Store(error) => error.fmt(f),
        }
    }
}

impl std::error::Error for LookupError {}
