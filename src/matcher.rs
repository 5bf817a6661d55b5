//! From a request to its charges: which rules apply, and each one's key, cost and quota.

use std::sync::Arc;

use http::request::Parts;
use smallvec::SmallVec;

use crate::algorithm::{Params, Scale, Verdict};
use crate::engine::{CompiledRule, RuleSet};
use crate::error::ConfigError;
use crate::head::Head;
use crate::key::{ClientFinder, KeySource, MissingKey, Networks};
use crate::key_hash::{KeyHash, KeyHasher};
use crate::quota::Quota;
use crate::route::{Pattern, Routes, likely_mistake};
use crate::rule::{OnRequest, Rule};
use crate::store::{Batch, Source};
use crate::warnings::{Once, Warnings};

/// The settings that stay when the rules are replaced.
pub(crate) struct MatcherSettings {
    pub(crate) clients: ClientFinder,
    pub(crate) exempt_routes: Vec<String>,
    pub(crate) exempt_networks: Networks,
    pub(crate) exempt_conditions: Vec<OnRequest<bool>>,
    pub(crate) warnings: Warnings,
}

pub(crate) struct Matcher {
    pub(crate) settings: Arc<MatcherSettings>,
    /// In the order given, as in the rule set.
    pub(crate) rules: Box<[RequestRule]>,
    /// The rules with no route.
    everywhere: Box<[usize]>,
    routes: Routes<Routed>,
    /// Whether any closure of the user's needs the request's `Parts`.
    pub(crate) needs_parts: bool,
    /// Whether any rule counts by address.
    pub(crate) uses_address: bool,
}

/// The parts of a rule that choose and name its requests, checked.
pub(crate) struct RequestRule {
    pub(crate) key: Option<Arc<KeySource>>,
    except_networks: Networks,
    warned_of_missing_key: Once,
    warned_of_plan: Once,
    /// As the user gave it.
    pub(crate) given: Rule,
}

/// What a route pattern leads to.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Routed {
    Rule(usize),
    /// Leaving out this rule.
    Exception(usize),
    Exemption,
}

/// The last key that was found, since the rules for one user usually follow each other.
struct LastKey<'a> {
    source: &'a Arc<KeySource>,
    hasher: &'a KeyHasher,
    value: Option<KeyHash>,
}

impl Matcher {
    pub(crate) fn new(
        settings: Arc<MatcherSettings>,
        given: Vec<Rule>,
    ) -> Result<Self, ConfigError> {
        let mut routes = Routes::default();
        for text in &settings.exempt_routes {
            routes.add_exemption(&settings.pattern(None, text)?, Routed::Exemption);
        }
        let mut rules = Vec::with_capacity(given.len());
        for rule in given {
            let name = rule.config.name.clone();
            let compiled = settings.compile(rule, rules.len(), &mut routes);
            rules.push(compiled.map_err(|error| error.in_rule(&name))?);
        }
        Ok(Self {
            everywhere: (0..rules.len())
                .filter(|&index| rules[index].given.routes.is_empty())
                .collect(),
            routes,
            needs_parts: !settings.exempt_conditions.is_empty()
                || rules.iter().any(|rule| rule.given.has_closure()),
            uses_address: rules.iter().flat_map(|rule| &rule.key).any(|key| key.uses_address()),
            rules: rules.into(),
            settings,
        })
    }

    /// Adds to `batch` a charge for each rule of `set` that applies to the request.
    #[inline]
    pub(crate) fn select(&self, set: &RuleSet, request: &Head, batch: &mut Batch) {
        if self.is_exempt(request) {
            return;
        }
        let mut routed = SmallVec::new();
        let applying = if self.routes.is_empty() {
            &self.everywhere[..]
        } else {
            self.find_by_route(request, &mut routed);
            &routed[..]
        };
        let mut last_key = None;
        for &index in applying {
            let rule = &self.rules[index];
            let Some(cost) = self.cost(rule, request) else { continue };
            let compiled = &set.rules[index];
            match self.key(rule, &compiled.store.hasher, request, &mut last_key) {
                Some(key) => batch.charges.push(compiled.charge(key, cost)),
                None if self.charge_without_key(compiled, cost, batch) => {}
                None if batch.is_refused() => return,
                None => continue,
            }
            if let (Some(choose), Some(parts)) = (&rule.given.plan, request.parts)
                && let Some(params) = choose(parts).and_then(|quota| rule.plan(quota))
                && params != *compiled.params()
                && let Some(charge) = batch.charges.last_mut()
            {
                charge.set_params(params, Scale::WHOLE);
            }
        }
    }

    #[inline]
    fn is_exempt(&self, request: &Head) -> bool {
        let conditions = &self.settings.exempt_conditions;
        self.is_within(&self.settings.exempt_networks, request)
            || request.parts.is_some_and(|parts| conditions.iter().any(|holds| holds(parts)))
    }

    #[inline]
    fn is_within(&self, networks: &Networks, request: &Head) -> bool {
        !networks.is_empty() && self.settings.clients.is_within(networks, request)
    }

    /// Lists the rules whose routes let them apply, each once.
    fn find_by_route(&self, request: &Head, rules: &mut SmallVec<[usize; 16]>) {
        for &index in &self.everywhere {
            rules.push(index);
        }
        let mut exempt = false;
        let mut excepted = SmallVec::<[usize; 4]>::new();
        self.routes.find(request, &mut |routed| match routed {
            Routed::Rule(index) => rules.push(index),
            Routed::Exception(index) => excepted.push(index),
            Routed::Exemption => exempt = true,
        });
        if exempt {
            rules.clear();
        } else if rules.len() > self.everywhere.len() + 1 || !excepted.is_empty() {
            rules.sort_unstable();
            rules.dedup();
            rules.retain(|index| !excepted.contains(index));
        }
    }

    /// What the request costs under a rule, unless the rule leaves it out.
    #[inline]
    fn cost(&self, rule: &RequestRule, request: &Head) -> Option<u32> {
        if self.is_within(&rule.except_networks, request) {
            return None;
        }
        let Some(parts) = request.parts else { return Some(1) };
        let applies = rule.given.conditions.iter().all(|holds| holds(parts));
        applies.then(|| rule.given.cost.as_ref().map_or(1, |cost| cost(parts)))
    }

    #[inline]
    fn key<'a>(
        &self,
        rule: &'a RequestRule,
        hasher: &'a KeyHasher,
        request: &Head,
        last: &mut Option<LastKey<'a>>,
    ) -> Option<KeyHash> {
        let Some(source) = &rule.key else { return Some(KeyHash::SHARED) };
        if let Some(last) = last
            && Arc::ptr_eq(last.source, source)
            && last.hasher.is_same(hasher)
        {
            return last.value;
        }
        let value = source.find(request, &self.settings.clients, hasher);
        *last = Some(LastKey { source, hasher, value });
        value
    }

    /// Does what the rule says about a missing key. True if it charged the shared count.
    #[cold]
    fn charge_without_key(&self, compiled: &CompiledRule, cost: u32, batch: &mut Batch) -> bool {
        let rule = &self.rules[compiled.index];
        let mut charge = compiled.charge(KeyHash::SHARED, cost);
        match rule.given.missing_key {
            MissingKey::Share => {
                if let Some(key) = &rule.key
                    && rule.warned_of_missing_key.is_first()
                {
                    self.settings.warnings.warn(Some(&compiled.name), key.missing_warning());
                }
                batch.charges.push(charge);
                return true;
            }
            MissingKey::Reject if cost > 0 => {
                charge.source = Source::MissingKey;
                charge.verdict = Some(Verdict::Never);
                if charge.blocks() {
                    // The request is malformed, so what the other rules would say does not matter.
                    batch.charges.clear();
                }
                batch.charges.push(charge);
            }
            MissingKey::Reject | MissingKey::Skip => {}
        }
        false
    }

    /// The address that a request counts against, whatever the rules' keys.
    pub(crate) fn client_ip(&self, request: &Parts) -> Option<std::net::IpAddr> {
        self.settings.clients.address(&request.into())
    }
}

impl RequestRule {
    /// The params of a request's own quota, unless it cannot work.
    fn plan(&self, quota: Quota) -> Option<Params> {
        let params = Params::new(quota);
        if let Err(error) = &params
            && self.warned_of_plan.is_first()
        {
            tracing::warn!(
                rule = ?self.given.config.name,
                %quota,
                "a quota chosen for a request cannot work, so the rule's own applies: {error}"
            );
        }
        params.ok()
    }
}

impl MatcherSettings {
    /// Checks a rule, and adds its patterns to `routes`.
    fn compile(
        &self,
        given: Rule,
        index: usize,
        routes: &mut Routes<Routed>,
    ) -> Result<RequestRule, ConfigError> {
        let name = Some(given.name());
        let mut patterns = Vec::new();
        for text in &given.routes {
            let pattern = self.pattern(name, text)?;
            routes.add_rule(&pattern, Routed::Rule(index));
            patterns.push(pattern);
        }
        for text in &given.except_routes {
            routes.add_exemption(&self.pattern(name, text)?, Routed::Exception(index));
        }
        let key = given.key.as_ref().map(|key| key.0.bind(&patterns)).transpose()?;
        if let Some(mistake) = key.as_ref().and_then(|key| key.likely_mistake()) {
            self.warnings.warn(name, mistake);
        }
        Ok(RequestRule {
            key,
            except_networks: Networks::parse(&given.except_networks, "except_networks")?,
            warned_of_missing_key: Once::default(),
            warned_of_plan: Once::default(),
            given,
        })
    }

    fn pattern(&self, rule: Option<&str>, text: &str) -> Result<Pattern, ConfigError> {
        let pattern = Pattern::parse(text)?;
        if let Some(advice) = likely_mistake(text) {
            let message = format!(
                "pattern {text:?} is read in axum's syntax, so it may miss the paths meant; {advice}"
            );
            self.warnings.warn(rule, message);
        }
        Ok(pattern)
    }
}
