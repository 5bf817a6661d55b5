//! From a request to its charges: which rules apply, and each one's key, cost and quota.

use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::Arc;

use http::request::Parts;
use smallvec::SmallVec;

use super::priorities::Priorities;
use super::rule::{RequestRule, Routed, RuleRef};
use super::settings::{MatcherSettings, parse_pattern};
use crate::algorithm::Verdict;
use crate::batch::{Batch, Cause, Claim};
use crate::engine::{CompiledRule, Lookup, RuleSet};
use crate::error::ConfigError;
use crate::key::{KeyHash, KeyHasher, KeySource, MissingKey, Networks, matched_template};
use crate::route::Routes;
use crate::rule::{Rule, Scope};
use crate::support::head::Head;
use crate::support::warnings::Warnings;

/// The most claims that a request can be admitted on at once. One with more gets the full decision.
pub(super) const MAX_CLAIMS: usize = 6;

/// The claims of a request that may be admitted at once.
pub(super) type Claims = SmallVec<[Claim; MAX_CLAIMS]>;

/// Finds the rules that apply to a request, and its keys under them.
pub(crate) struct Matcher {
    pub(crate) settings: Arc<MatcherSettings>,
    /// In the order given, as in the rule set.
    pub(crate) rules: Box<[RequestRule]>,
    /// The rules with no route.
    everywhere: Box<[RuleRef]>,
    routes: Routes<Routed>,
    priorities: Option<Priorities>,
    /// The rules whose bans hold on every route.
    wide_bans: Box<[usize]>,
    pub(crate) warnings: Warnings,
    /// Whether any closure of the user's needs the request's `Parts`.
    pub(crate) needs_parts: bool,
    /// Whether any rule counts by address.
    pub(crate) uses_address: bool,
    /// Whether there is one rule, and no route or exempt network that could leave a request out of it.
    pub(super) has_one_rule_for_all: bool,
}

/// The last key that was found, since the rules for one user usually follow each other.
struct LastKey<'a> {
    source: &'a Arc<KeySource>,
    hasher: &'a KeyHasher,
    /// The index of the charge that has its value.
    charge: usize,
}

impl Matcher {
    pub(crate) fn new(
        settings: Arc<MatcherSettings>,
        given: Vec<Rule>,
    ) -> Result<Self, ConfigError> {
        let warnings = settings.warnings.successor();
        let mut routes = Routes::default();
        for text in &settings.exempt_routes {
            let pattern = parse_pattern(None, "exempt_route", text, &warnings)?;
            routes.add_exemption(&pattern, Routed::Exemption);
        }

        let mut rules = Vec::with_capacity(given.len());
        let mut everywhere = Vec::new();
        for rule in given {
            if rule.routes.is_empty() && !rule.is_for_charges() {
                everywhere.push(RuleRef::new(&rule, rules.len()));
            }
            let name = rule.config.name.clone();
            let compiled = settings.compile(rule, rules.len(), &mut routes, &warnings);
            rules.push(compiled.map_err(|error| error.in_rule(&name))?);
        }
        everywhere.sort_unstable();
        let parse = |text: &str| parse_pattern(None, "route_priority", text, &warnings);
        let priorities = Priorities::new(&settings.priorities, parse)?;

        Ok(Self {
            has_one_rule_for_all: rules.len() == 1
                && everywhere.len() == 1
                && routes.is_empty()
                && settings.exempt_networks.is_empty(),
            everywhere: everywhere.into(),
            routes,
            priorities,
            wide_bans: (0..rules.len())
                .filter(|&it| rules[it].given.config.bans_everywhere())
                .collect(),
            warnings,
            needs_parts: !settings.exempt_conditions.is_empty()
                || settings.priorities.choose.is_some()
                || rules.iter().any(|rule| rule.given.needs_parts()),
            uses_address: rules
                .iter()
                .flat_map(|rule| rule.key.iter().chain(&rule.fair_key))
                .any(|key| key.uses_address()),
            rules: rules.into(),
            settings,
        })
    }

    /// Finishes what needs the rules' store.
    pub(super) fn bind(&mut self, set: &RuleSet) {
        for (rule, compiled) in self.rules.iter_mut().zip(&set.rules) {
            let key = rule.key.as_deref();
            rule.overrides.bind(|it| it.hash(key, &self.settings.clients, &compiled.store.hasher));
            rule.is_plain =
                compiled.is_plain() && !rule.given.needs_parts() && rule.except_networks.is_empty();
        }
    }

    /// Whether some request could meet only plain rules. A user's closure is run once for a request, so
    /// none is run for claims that the full decision may have to make again.
    pub(super) fn can_make_claims(&self) -> bool {
        let is_plain = |rule: &RuleRef| self.rules[rule.index()].is_plain;
        self.settings.exempt_conditions.is_empty()
            && self.wide_bans.is_empty()
            && self.everywhere.iter().all(is_plain)
    }

    /// Adds a claim for each rule that applies. Breaks if the request needs more than claims: a rule is
    /// not plain, a key is missing, or there are too many.
    #[inline(always)]
    pub(super) fn claims(
        &self,
        set: &RuleSet,
        request: &Head,
        claims: &mut Claims,
    ) -> ControlFlow<()> {
        if self.is_exempt(request) {
            return Continue(());
        }

        let mut last_source = None;
        self.each_rule(request, |index| {
            let rule = &self.rules[index];
            let source = rule.key.as_ref().map(Arc::as_ptr);
            // The rules for one user usually follow each other.
            let key = if source.is_some() && source == last_source && rule.is_plain {
                claims.last().map(|claim| claim.key)
            } else {
                self.plain_key(set, index, request)
            };
            last_source = source;

            match key {
                Some(key) if claims.len() < MAX_CLAIMS => {
                    claims.push(Claim { key, rule: index, ..Claim::BLANK });
                    Continue(())
                }
                _ => Break(()),
            }
        })
    }

    /// The request's key under one rule. `None` if that is not plain, or the key is missing.
    #[inline(always)]
    pub(super) fn plain_key(&self, set: &RuleSet, index: usize, request: &Head) -> Option<KeyHash> {
        let rule = &self.rules[index];
        if !rule.is_plain {
            return None;
        }
        let Some(source) = &rule.key else { return Some(KeyHash::SHARED) };
        let key = source.find(request, &self.settings.clients, &set.rules[index].store.hasher)?;
        // Memory needs no hash tag, and copying a whole hash just after writing it stalls the processor.
        Some(KeyHash::new(key.high(), key.low()))
    }

    /// Adds to `batch` a charge for each rule of `set` that applies to the request.
    #[inline]
    pub(crate) fn select(&self, set: &RuleSet, request: &Head, batch: &mut Batch) {
        batch.question.is_watched = set.watches_uncounted();
        if self.is_exempt(request) {
            return;
        }
        let mut last_key = None;
        let flow = self.each_rule(request, |index| {
            self.charge(&set.rules[index], request, &mut last_key, batch)
        });
        if !self.wide_bans.is_empty() && flow.is_continue() {
            self.check_wide_bans(set, request, batch);
        }
        if set.may_shed {
            self.describe_work(request, batch);
        }
        if let Some(priorities) = &self.priorities {
            give_priority(priorities, set, request, batch);
        }
    }

    /// Has the request meet the bans that hold everywhere, of the rules that it is not under.
    #[inline(never)]
    fn check_wide_bans(&self, set: &RuleSet, request: &Head, batch: &mut Batch) {
        if self.find_routes(request, &mut SmallVec::new(), &mut SmallVec::new()).is_break() {
            return;
        }
        for &index in &self.wide_bans {
            let rule = &self.rules[index];
            let compiled = &set.rules[index];
            let is_under_it = batch.charges.iter().any(|charge| charge.rule == index);
            if !is_under_it
                && !self.is_within(&rule.except_networks, request)
                && let Some(source) = &rule.key
                && let Some(key) =
                    source.find(request, &self.settings.clients, &compiled.store.hasher)
            {
                compiled.check_ban(batch, key);
            }
        }
    }

    /// The client's key and plan under each binding rule that has a key for it, whatever the route.
    pub(crate) fn lookups<'a>(&self, set: &'a RuleSet, request: &Parts) -> Vec<Lookup<'a>> {
        let head = Head::from(request);
        let lookup = |(rule, compiled): (&RequestRule, &'a CompiledRule)| {
            let is_a_clients = compiled.claim.binds && compiled.store.scope == Scope::Client;
            if !is_a_clients || !rule.takes_in(request, &self.settings.clients) {
                return None;
            }
            let key =
                rule.key.as_ref()?.find(&head, &self.settings.clients, &compiled.store.hasher)?;
            let params = rule
                .plan(request, key, &self.settings.clients, &self.warnings)
                .unwrap_or(*compiled.params());
            Some(Lookup { rule: compiled, key, params })
        };
        self.rules.iter().zip(&set.rules).filter_map(lookup).collect()
    }

    /// Tells adaptive rules the request's route, and whose it is.
    #[inline(never)]
    fn describe_work(&self, request: &Head, batch: &mut Batch) {
        // A fixed seed, so that a route keeps its hash through a change of rules.
        const ROUTES: ahash::RandomState = ahash::RandomState::with_seeds(1, 2, 3, 4);
        // Reads and writes of one resource seldom cost the same.
        let route = matched_template(request).map(|template| (template, request.method.is_safe()));
        batch.question.route = route.map_or(0, |route| ROUTES.hash_one(route) as u32);
        for charge in &mut batch.charges {
            if let Some(key) = &self.rules[charge.rule].fair_key {
                let client = key.find(request, &self.settings.clients, &self.settings.fair_hasher);
                let [a, b, c, ..] = client.map_or(0, KeyHash::low).to_le_bytes();
                *charge = charge.restated(Claim { client: [a, b, c], ..charge.claim() });
            }
        }
    }

    /// Shows `see` the index of each rule whose routes take in the request, until it breaks.
    #[inline(always)]
    fn each_rule(
        &self,
        request: &Head,
        mut see: impl FnMut(usize) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        let mut routed = SmallVec::<[RuleRef; 8]>::new();
        let mut excepted = SmallVec::<[usize; 4]>::new();
        if !self.routes.is_empty()
            && self.find_routes(request, &mut routed, &mut excepted).is_break()
        {
            return Continue(());
        }

        let mut routed = &routed[..];
        let mut everywhere = &self.everywhere[..];
        loop {
            // Both lists are sorted, so this merges them.
            let next = match (routed.first(), everywhere.first()) {
                (Some(a), Some(b)) if b < a => everywhere.split_off_first(),
                (Some(_), _) => routed.split_off_first(),
                (None, _) => everywhere.split_off_first(),
            };
            let Some(rule) = next else { return Continue(()) };
            if !excepted.is_empty() && excepted.contains(&rule.index()) {
                continue;
            }
            see(rule.index())?;
        }
    }

    /// Lists the rules that the request's path leads to, and those that leave it out. Breaks if the
    /// path is exempt from all.
    #[inline(never)]
    fn find_routes(
        &self,
        request: &Head,
        routed: &mut SmallVec<[RuleRef; 8]>,
        excepted: &mut SmallVec<[usize; 4]>,
    ) -> ControlFlow<()> {
        let mut flow = Continue(());
        self.routes.find(request, &mut |found| match found {
            Routed::Rule(rule) => routed.push(rule),
            Routed::Exception(index) => excepted.push(index),
            Routed::Exemption => flow = Break(()),
        });
        if routed.len() > 1 {
            routed.sort_unstable();
            routed.dedup();
        }
        flow
    }

    /// Adds the rule's charge, if it applies. Breaks if that settles the request.
    #[inline(always)]
    fn charge<'a>(
        &'a self,
        compiled: &'a CompiledRule,
        request: &Head,
        last_key: &mut Option<LastKey<'a>>,
        batch: &mut Batch,
    ) -> ControlFlow<()> {
        let rule = &self.rules[compiled.index];
        let Some(cost) = self.cost(rule, request) else { return Continue(()) };
        let key = match self.key(rule, &compiled.store.hasher, request, last_key, batch) {
            Some(key) => key,
            None if rule.given.missing_key == MissingKey::Share => self.share_count(rule),
            None if rule.given.missing_key == MissingKey::Reject
                && (cost > 0 || compiled.config.has_estimate) =>
            {
                return reject(compiled, batch);
            }
            None => return Continue(()),
        };
        let charge = compiled.charge(batch, key, cost);
        if let Some(parts) = request.parts {
            rule.customise(compiled, parts, charge, &self.settings.clients, &self.warnings);
        }
        Continue(())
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

    /// What the request costs under a rule, unless the rule leaves it out.
    #[inline]
    fn cost(&self, rule: &RequestRule, request: &Head) -> Option<u32> {
        if self.is_within(&rule.except_networks, request) {
            return None;
        }
        let Some(parts) = request.parts else { return Some(1) };
        let applies = rule.takes_in(parts, &self.settings.clients);
        applies.then(|| rule.given.cost.as_ref().map_or(1, |cost| cost(parts)))
    }

    #[inline(always)]
    fn key<'a>(
        &self,
        rule: &'a RequestRule,
        hasher: &'a KeyHasher,
        request: &Head,
        last: &mut Option<LastKey<'a>>,
        batch: &mut Batch,
    ) -> Option<KeyHash> {
        let Some(source) = &rule.key else { return Some(KeyHash::SHARED) };
        if rule.given.config.has_alerts() {
            return self.key_with_text(source, hasher, request, batch);
        }
        if let Some(last) = last
            && Arc::ptr_eq(last.source, source)
            && last.hasher.is_same(hasher)
        {
            return Some(batch.charges[last.charge].key);
        }
        let value = source.find(request, &self.settings.clients, hasher)?;
        *last = Some(LastKey { source, hasher, charge: batch.charges.len() });
        Some(value)
    }

    #[inline(never)]
    fn key_with_text(
        &self,
        source: &KeySource,
        hasher: &KeyHasher,
        request: &Head,
        batch: &mut Batch,
    ) -> Option<KeyHash> {
        let mut text = String::new();
        let key = source.find_with_text(request, &self.settings.clients, hasher, &mut text)?;
        batch.texts.add(key, text);
        Some(key)
    }

    /// The key of the count that requests with no key share.
    fn share_count(&self, rule: &RequestRule) -> KeyHash {
        if let Some(key) = &rule.key
            && rule.warned_of_missing_key.is_first()
        {
            self.warnings.warn(Some(rule.given.name()), key.missing_warning());
        }
        KeyHash::SHARED
    }

    /// The address that a request counts against, whatever the rules' keys.
    pub(crate) fn client_ip(&self, request: &Parts) -> Option<std::net::IpAddr> {
        self.settings.clients.address(&request.into())
    }
}

#[inline(never)]
fn give_priority(priorities: &Priorities, set: &RuleSet, request: &Head, batch: &mut Batch) {
    if !batch.charges.iter().any(|charge| set.rules[charge.rule].can_shed()) {
        return;
    }
    let priority = priorities.of(request);
    for charge in &mut batch.charges {
        *charge = charge.restated(Claim { priority, ..charge.claim() });
    }
}

/// Has the rule refuse a request for having no key.
#[cold]
fn reject(compiled: &CompiledRule, batch: &mut Batch) -> ControlFlow<()> {
    let charge = compiled.charge(batch, KeyHash::SHARED, 1);
    charge.answer.give(Verdict::Never, Cause::MissingKey);
    if !charge.blocks() {
        return Continue(());
    }
    // The request is malformed, so what the other rules would say does not matter.
    batch.charges.retain(|charge| charge.blocks());
    Break(())
}
