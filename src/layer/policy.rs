//! A layer's rules in the form that requests use.

use std::fmt;
use std::sync::Arc;

use arc_swap::ArcSwap;
use parking_lot::Mutex;

use crate::engine::{Context, Figures, RuleSet};
use crate::error::ConfigError;
use crate::headers::Headers;
use crate::key::{ClientFinder, Networks, Source};
use crate::response::{Prerendered, RefusalHook};
use crate::route::{Pattern, Routes, likely_mistake};
use crate::rule::{OnRequest, Rule};
use crate::warnings::{Once, Warnings};

/// What a layer, its services and its handles have in common.
pub(super) struct Shared {
    pub(super) policy: ArcSwap<HttpRules>,
    /// Orders changes among themselves. Requests never take it.
    pub(super) changing: Mutex<()>,
}

impl Shared {
    pub(super) fn new(policy: HttpRules) -> Self {
        Self { policy: ArcSwap::from_pointee(policy), changing: Mutex::new(()) }
    }
}

impl fmt::Debug for Shared {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.policy.load().given_rules().fmt(f)
    }
}

/// The settings that stay when the rules are replaced.
pub(super) struct Options {
    pub(super) warnings: Warnings,
    pub(super) clients: ClientFinder,
    pub(super) exempt_routes: Vec<String>,
    pub(super) exempt_networks: Networks,
    pub(super) exempt_conditions: Vec<OnRequest<bool>>,
    pub(super) headers: Headers,
    pub(super) expose_allowance: bool,
    pub(super) refusal_body: Option<RefusalHook>,
}

/// Never changes, so a request sees one set of rules from start to end.
pub(super) struct HttpRules {
    pub(super) options: Arc<Options>,
    pub(super) limits: Arc<RuleSet>,
    /// By the rule's index in `limits`, as are the labels.
    pub(super) rules: Box<[Rule]>,
    pub(super) filters: Box<[Filter]>,
    pub(super) labels: Box<[Prerendered]>,
    /// The rules with no route.
    pub(super) everywhere: Box<[usize]>,
    /// For each rule with a route, itself and those, in order.
    pub(super) with_everywhere: Box<[Box<[usize]>]>,
    pub(super) routes: Routes<Routed>,
    /// Whether selecting rules needs the request's `Parts`.
    pub(super) has_closures: bool,
    /// Whether there is just one rule, with no route and no exemption.
    pub(super) has_sole_rule: bool,
    /// Whether any rule counts by address.
    pub(super) uses_address: bool,
    pub(super) warned_of_plan: Once,
}

/// The parts of a rule that choose and name its requests, checked.
pub(super) struct Filter {
    pub(super) key: Option<Arc<Source>>,
    pub(super) except_networks: Networks,
    pub(super) warned_of_missing_key: Once,
    routes: Vec<Pattern>,
    except_routes: Vec<Pattern>,
}

/// What a route pattern leads to.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Routed {
    Rule(usize),
    /// Leaving out this rule.
    Exception(usize),
    Exemption,
}

impl HttpRules {
    /// Takes over the usage of `previous`, which an error leaves untouched.
    pub(super) fn new(
        options: Arc<Options>,
        engine: &Arc<Context>,
        given: Vec<Rule>,
        previous: Option<&RuleSet>,
    ) -> Result<Self, ConfigError> {
        let mut routes = Routes::default();
        for pattern in &options.exempt_routes {
            routes.add_exemption(&options.pattern(None, pattern)?, Routed::Exemption);
        }
        let mut filters = (given.iter())
            .map(|rule| options.filter(rule).map(Some).map_err(|e| e.in_rule(&rule.spec.name)))
            .collect::<Result<Vec<_>, _>>()?;

        let specs = given.iter().map(|rule| (*rule.spec).clone()).collect();
        let limits = RuleSet::new(engine, specs, previous)?;
        let rules: Box<[Rule]> =
            limits.positions().map(|position| given[position].clone()).collect();
        let filters: Box<[Filter]> =
            limits.positions().filter_map(|position| filters[position].take()).collect();
        for (index, filter) in filters.iter().enumerate() {
            for pattern in &filter.routes {
                routes.add_rule(pattern, Routed::Rule(index));
            }
            for pattern in &filter.except_routes {
                routes.add_exemption(pattern, Routed::Exception(index));
            }
        }
        let everywhere: Box<[usize]> =
            (0..rules.len()).filter(|&index| rules[index].routes.is_empty()).collect();
        let with_everywhere = |index| match everywhere.binary_search(&index) {
            Err(place) => [&everywhere[..place], &[index], &everywhere[place..]].concat().into(),
            Ok(_) => Box::default(),
        };
        let has_conditions = !options.exempt_conditions.is_empty();
        let has_exemptions = has_conditions || !options.exempt_networks.is_empty();
        Ok(Self {
            has_closures: has_conditions || rules.iter().any(Rule::has_closure),
            has_sole_rule: rules.len() == 1 && routes.is_empty() && !has_exemptions,
            uses_address: filters
                .iter()
                .flat_map(|filter| &filter.key)
                .any(|key| key.uses_address()),
            options,
            filters,
            labels: (limits.books().iter())
                .map(|book| Prerendered::new(&book.name, &Figures::unused(&book.params)))
                .collect(),
            with_everywhere: (0..rules.len()).map(with_everywhere).collect(),
            everywhere,
            limits,
            rules,
            routes,
            warned_of_plan: Once::default(),
        })
    }

    /// The rules in the order that they were given.
    pub(super) fn given_rules(&self) -> Vec<Rule> {
        let mut rules: Vec<_> = self.limits.positions().zip(&self.rules).collect();
        rules.sort_by_key(|&(position, _)| position);
        rules.into_iter().map(|(_, rule)| rule.clone()).collect()
    }
}

impl Options {
    fn filter(&self, rule: &Rule) -> Result<Filter, ConfigError> {
        let name = Some(&*rule.spec.name);
        let patterns = |texts: &[String]| -> Result<Vec<_>, _> {
            texts.iter().map(|text| self.pattern(name, text)).collect()
        };
        let routes = patterns(&rule.routes)?;
        let key = rule.key.as_ref().map(|key| key.0.bind(&routes)).transpose()?;
        if let Some(mistake) = key.as_ref().and_then(|key| key.likely_mistake()) {
            self.warnings.warn(name, mistake);
        }
        Ok(Filter {
            key,
            routes,
            except_routes: patterns(&rule.except_routes)?,
            except_networks: Networks::parse(&rule.except_networks, "except_networks")?,
            warned_of_missing_key: Once::default(),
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
