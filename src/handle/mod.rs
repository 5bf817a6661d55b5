//! Reads and changes a layer's limits while it serves, and decides with no service.

mod charge;
mod decision;

use std::sync::Arc;
use std::time::Duration;

use http::request::Parts;

pub use self::charge::Charge;
pub use self::decision::{Decision, Outcome, Status};
use crate::clock::nanos;
use crate::engine::{Allowance, CompiledRule, Live, Stats, WaitIn};
use crate::error::{ConfigError, LookupError, StoreError};
use crate::key::{KeyHash, KeyValue};
use crate::quota::{MAX_SPAN, Quota};
use crate::request::HttpRules;
use crate::rule::{Rule, RuleConfig};
use crate::tracking::Client;

/// The most clients that [`Handle::top`] lists.
const TOP_CLIENTS: usize = 100;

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
    pub(crate) rules: Arc<Live<HttpRules>>,
}

impl Handle {
    pub(crate) fn new(rules: Arc<Live<HttpRules>>) -> Self {
        Self { rules }
    }

    /// Takes all of these charges or none, as the layer does for a request. It never sleeps, and
    /// in memory it is ready at once.
    ///
    /// Despite its name it commits: what it allows has been charged. To ask without taking, use
    /// [`Charge::check_only`] or [`peek`](Self::peek).
    ///
    /// There can be up to 256, and any number of them can be to one rule. Refunds and then
    /// unconditional charges are made first, whatever becomes of the rest.
    ///
    /// ```
    /// use tower_weir::{Charge, Key, Outcome, Quota, RateLimitLayer, Rule};
    ///
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), tower_weir::ConfigError> {
    /// let inbox = Rule::new("inbox", Quota::per_hour(1)).key(Key::given());
    /// let handle = RateLimitLayer::builder().rule(inbox).build()?.handle();
    /// let to = |name| Charge::new("inbox", name);
    ///
    /// assert!(handle.check(&[to("ada")]).await?.refusal().is_none());
    /// let decision = handle.check(&[to("bob"), to("ada")]).await?;
    /// assert_eq!(decision.statuses()[1].outcome(), Outcome::Refused);
    /// assert_eq!(handle.peek("inbox", "bob").await.unwrap().remaining(), 1);
    /// # Ok(())
    /// # }
    /// ```
    ///
    /// # Errors
    ///
    /// If there are too many charges, or one has an unknown rule, a value that the rule's key cannot
    /// have, or a quota that cannot work or that differs from another's for the same key. Nothing is
    /// charged. A store that does not answer is no error: its outage policy decides.
    pub async fn check(&self, charges: &[Charge<'_>]) -> Result<Decision, ConfigError> {
        Decision::on_charges(self.rules.load_full(), charges).await
    }

    /// Matches, keys and charges a request as the layer does, but makes no response and never sleeps.
    pub async fn check_request(&self, request: &Parts) -> Decision {
        Decision::on_request(self.rules.load_full(), request, WaitIn::Caller, None).await
    }

    /// As [`check_request`](Self::check_request), but under a rule that queues it waits its turn, as the
    /// layer does. If it is dropped before then, it has cost nothing.
    pub async fn acquire_request(&self, request: &Parts) -> Decision {
        Decision::on_request(self.rules.load_full(), request, WaitIn::Queue(&self.rules), None)
            .await
    }

    /// As [`acquire_request`](Self::acquire_request), for a caller that can wait only so long. A request whose
    /// turn would come later is refused at once, and that counts towards no ban.
    ///
    /// If its queue slows down meanwhile, it can take up to 200 ms longer to be refused.
    pub async fn acquire_request_within(&self, request: &Parts, longest: Duration) -> Decision {
        let cap = Some(nanos(longest.min(MAX_SPAN)));
        Decision::on_request(self.rules.load_full(), request, WaitIn::Queue(&self.rules), cap).await
    }

    /// The rules now, in the order that they were given.
    pub fn rules(&self) -> Vec<Rule> {
        self.rules.load().given()
    }

    /// Puts `rule` in the place of the one with its name, whose usage and figures it takes over, or
    /// adds it if there is none. The other rules stay as they are.
    ///
    /// With another key, or a change of [`local`](Rule::local), it starts with no counts and no bans, and
    /// that is logged.
    ///
    /// # Errors
    ///
    /// If the rule cannot work.
    pub fn set_rule(&self, rule: Rule) -> Result<(), ConfigError> {
        self.rules.change(|present| {
            let mut rules = present.given();
            match present.set.find(rule.name()) {
                Some(old) => rules[old.index] = rule,
                None => rules.push(rule),
            }
            present.with_rules(rules)
        })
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
        self.rules.change(|present| {
            let mut rules = present.given();
            RuleConfig::set_quota(rules.iter_mut().map(|rule| &mut *rule.config), rule, quota)?;
            present.with_rules(rules)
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
        self.rules.change(|present| present.with_rules(rules))
    }

    /// What one key has left under one rule. It charges nothing.
    ///
    /// For a key with a quota of its own, the answer is in the quota that it last used.
    ///
    /// # Errors
    ///
    /// If the rule or the key is wrong, or a shared store does not answer.
    pub async fn peek(
        &self,
        rule: &str,
        key: impl Into<KeyValue>,
    ) -> Result<Allowance, LookupError> {
        let rules = self.rules.load_full();
        let value = key.into();
        let (rule, key) = locate(&rules, rule, &value)?;
        Ok(rules.peek(rule, key, &value).await?)
    }

    /// What the client who makes `request` has used and has left, for a `/usage` endpoint. It charges
    /// nothing, and takes one round trip.
    ///
    /// There is one [`Allowance`] for each rule that has a key for this client, in the rules' order and
    /// under the request's [plan](Rule::quota_from). Routes and exemptions play no part. Shadow rules are
    /// left out, and so is a rule whose [`when`](Rule::when) does not hold for this request.
    ///
    /// ```
    /// use axum::extract::{Request, State};
    /// use tower_weir::Handle;
    ///
    /// async fn usage(State(limits): State<Handle>, request: Request) -> String {
    ///     let all = limits.usage(&request.into_parts().0).await.unwrap_or_default();
    ///     all.iter().map(|it| format!("{}: {} of {}\n", it.rule(), it.used(), it.limit())).collect()
    /// }
    /// ```
    ///
    /// # Errors
    ///
    /// If a shared store does not answer, unless its outage policy is `Local`. The node then answers
    /// with what it last heard, and what it has counted since.
    pub async fn usage(&self, request: &Parts) -> Result<Vec<Allowance>, StoreError> {
        let rules = self.rules.load_full();
        rules.set.usage(&rules.matcher.lookups(&rules.set, request)).await
    }

    /// The key that a request has under one rule, to [reset](Self::reset) or [refund](Charge::refund) it.
    /// A request whose key is missing has [`KeyValue::shared`].
    ///
    /// # Errors
    ///
    /// If no rule has this name.
    pub fn key_of(&self, rule: &str, request: &Parts) -> Result<KeyValue, LookupError> {
        let rules = self.rules.load();
        let rule = rules.set.find(rule).ok_or(LookupError::UnknownRule)?;
        Ok(rules.tracking().value_in(rule.index, &request.into()).unwrap_or_else(KeyValue::shared))
    }

    /// Gives one key its whole allowance back under one rule. On Redis that holds for all nodes,
    /// though another may repeat a refusal for up to a second. A ban stays until it is
    /// [lifted](Self::lift_ban), and slots [across nodes](Rule::across_nodes) until their requests end.
    ///
    /// # Errors
    ///
    /// If the rule or the key is wrong, or a shared store does not answer.
    pub async fn reset(&self, rule: &str, key: impl Into<KeyValue>) -> Result<(), LookupError> {
        let rules = self.rules.load_full();
        let (rule, key) = locate(&rules, rule, &key.into())?;
        Ok(rules.set.reset(&[(rule, key)]).await?)
    }

    /// Bans one key under a rule that has a [`Ban`](crate::Ban), in the place of any ban that it has.
    /// On Redis that holds for all nodes. `length` is cut to 20 years, and a length of zero
    /// [lifts](Self::lift_ban) the key's ban.
    ///
    /// # Errors
    ///
    /// If the rule or the key is wrong, there is no room for another ban, or a shared store does not
    /// answer.
    pub async fn ban(
        &self,
        rule: &str,
        key: impl Into<KeyValue>,
        length: Duration,
    ) -> Result<(), LookupError> {
        let rules = self.rules.load_full();
        let value = key.into();
        let (rule, key) = locate(&rules, rule, &value)?;
        if rule.config.ban.is_none() {
            return Err(LookupError::RuleHasNoBan);
        }
        if key == KeyHash::SHARED {
            return Err(LookupError::WrongKey);
        }

        let is_set = rules.set.set_ban(rule, key, length).await?;
        rules.tracking().note_ban(rule, key, &value);
        if is_set { Ok(()) } else { Err(LookupError::TooManyBans) }
    }

    /// Ends a key's ban, and forgets its refusals and any doubling. Its count stays until it is
    /// [reset](Self::reset). Another node may repeat the ban for up to a second.
    ///
    /// # Errors
    ///
    /// If the rule or the key is wrong, or a shared store does not answer.
    pub async fn lift_ban(&self, rule: &str, key: impl Into<KeyValue>) -> Result<(), LookupError> {
        self.ban(rule, key, Duration::ZERO).await
    }

    /// Lets a client back in under one rule: it [resets](Self::reset) the key's count, and
    /// [lifts](Self::lift_ban) its ban if it has one.
    ///
    /// # Errors
    ///
    /// If the rule or the key is wrong, or a shared store does not answer. The count may then be reset
    /// while the ban stands, so call it again.
    pub async fn pardon(&self, rule: &str, key: impl Into<KeyValue>) -> Result<(), LookupError> {
        let rules = self.rules.load_full();
        let value = key.into();
        let (rule, key) = locate(&rules, rule, &value)?;
        rules.set.pardon(&[(rule, key)]).await?;
        rules.tracking().note_ban(rule, key, &value);
        Ok(())
    }

    /// A rule's clients of the last five minutes on this node: the most refused first, then the busiest.
    ///
    /// It lists the 50 most refused, and the 50 busiest of the rest. It is empty without
    /// [`track_clients`](crate::RateLimitBuilder::track_clients), and for a rule that is unknown or has no key.
    pub fn top(&self, rule: &str) -> Vec<Client> {
        let rules = self.rules.load_full();
        rules.set.find(rule).map_or_else(Vec::new, |rule| rules.tracking().top(rule, TOP_CLIENTS))
    }

    /// The keys that a rule has banned, in the order of [`top`](Self::top). It is empty without
    /// [`track_clients`](crate::RateLimitBuilder::track_clients).
    ///
    /// On Redis these are the bans that this node has started or met, as it last heard of them. A ban from
    /// a saved file has a fingerprint for its label until its client comes back.
    pub fn bans(&self, rule: &str) -> Vec<Client> {
        let rules = self.rules.load_full();
        rules.set.find(rule).map_or_else(Vec::new, |it| rules.tracking().banned(it, usize::MAX).0)
    }

    /// Returns once the store has all that this node has counted: late costs, refunds, and what was
    /// admitted in an outage. Leased tokens go back too. A [saved store](crate::MemoryStore::saved_to) is
    /// then on disk, and any other memory store is ready at once.
    ///
    /// Call it last in a graceful shutdown, when every [`ActualCost`](crate::ActualCost) has been dropped. A
    /// request that is still open stays charged at its estimate, or at its total so far if that is more.
    /// It works on any runtime, also once the one that served the requests has gone.
    ///
    /// # Errors
    ///
    /// If a shared store takes none of them for three seconds. They are then kept, and written back if
    /// the store returns while the process lives. Also if a saved store's file cannot be written within ten
    /// seconds, or is still another process's.
    pub async fn flush(&self) -> Result<(), StoreError> {
        self.rules.load_full().set.flush().await
    }

    /// The figures now.
    ///
    /// It visits every key in memory, and reclaims those that have run out, so call it once a
    /// second or so and not for each request.
    pub fn stats(&self) -> Stats {
        self.rules.load_full().set.stats()
    }
}

fn locate<'a>(
    rules: &'a HttpRules,
    name: &str,
    value: &KeyValue,
) -> Result<(&'a CompiledRule, KeyHash), LookupError> {
    let rule = rules.set.find(name).ok_or(LookupError::UnknownRule)?;
    Ok((rule, rules.hash(rule, value).ok_or(LookupError::WrongKey)?))
}
