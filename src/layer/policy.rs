//! A layer's rules in the form that requests use.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use arc_swap::ArcSwap;
use axum_core::response::Response;
use parking_lot::Mutex;

use super::headers::Headers;
use super::label::Label;
use crate::error::ConfigError;
use crate::key::{ClientFinder, Key, Networks};
use crate::limiter::{Engine, Limits, Refusal};
use crate::route::{Pattern, Routes};
use crate::rule::{OnRequest, Rule};

pub(super) type RefusalHook = Arc<dyn Fn(&Refusal) -> Response + Send + Sync>;

/// What a layer, its services and its handles have in common.
pub(super) struct Shared {
    pub(super) policy: ArcSwap<Policy>,
    /// Orders changes among themselves. Requests never take it.
    pub(super) changing: Mutex<()>,
}

impl Shared {
    pub(super) fn new(policy: Policy) -> Self {
        Self { policy: ArcSwap::from_pointee(policy), changing: Mutex::new(()) }
    }
}

impl fmt::Debug for Shared {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.policy.load().given_rules().fmt(f)
    }
}

/// The settings that stay when the rules are replaced.
#[derive(Clone)]
pub(super) struct Options {
    pub(super) clients: ClientFinder,
    pub(super) exempt_routes: Vec<String>,
    pub(super) exempt_networks: Networks,
    pub(super) exempt_conditions: Vec<OnRequest<bool>>,
    pub(super) headers: Headers,
    pub(super) expose_allowance: bool,
    pub(super) refusal_body: Option<RefusalHook>,
}

/// Never changes, so a request sees one set of rules from start to end.
pub(super) struct Policy {
    pub(super) options: Options,
    pub(super) limits: Arc<Limits>,
    /// By the rule's index in `limits`, as are the labels.
    pub(super) rules: Box<[Rule]>,
    pub(super) labels: Box<[Label]>,
    /// The rules with no route.
    pub(super) everywhere: Box<[usize]>,
    /// For each rule with a route, itself and those, in order.
    pub(super) with_everywhere: Box<[Box<[usize]>]>,
    pub(super) routes: Routes<Routed>,
    /// Whether selecting rules needs the request's `Parts`.
    pub(super) has_closures: bool,
    /// Whether there is just one rule, with no route and no exemption.
    pub(super) has_sole_rule: bool,
    pub(super) warned_of_plan: AtomicBool,
}

/// What a route pattern leads to.
#[derive(Debug, Clone, Copy)]
pub(super) enum Routed {
    Rule(usize),
    Exemption,
}

impl Policy {
    /// Takes over the usage of `previous`, which an error leaves untouched.
    pub(super) fn new(
        options: Options,
        engine: &Arc<Engine>,
        given: Vec<Rule>,
        previous: Option<&Limits>,
    ) -> Result<Self, ConfigError> {
        let mut routes = Routes::default();
        for pattern in &options.exempt_routes {
            routes.insert(Pattern::parse(pattern)?, Routed::Exemption);
        }
        let mut patterns = (given.iter())
            .map(|rule| check(rule).map_err(|error| error.in_rule(&rule.spec.name)))
            .collect::<Result<Vec<_>, _>>()?;

        let specs = given.iter().map(|rule| (*rule.spec).clone()).collect();
        let limits = Limits::new(engine, specs, previous)?;
        let rules: Box<[Rule]> =
            limits.positions().map(|position| given[position].clone()).collect();
        for (index, position) in limits.positions().enumerate() {
            for pattern in patterns[position].drain(..) {
                routes.insert(pattern, Routed::Rule(index));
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
            options,
            labels: limits.books().iter().map(Label::new).collect(),
            with_everywhere: (0..rules.len()).map(with_everywhere).collect(),
            everywhere,
            limits,
            rules,
            routes,
            warned_of_plan: AtomicBool::new(false),
        })
    }

    /// The rules in the order that they were given.
    pub(super) fn given_rules(&self) -> Vec<Rule> {
        let mut rules: Vec<_> = self.limits.positions().zip(&self.rules).collect();
        rules.sort_by_key(|&(position, _)| position);
        rules.into_iter().map(|(_, rule)| rule.clone()).collect()
    }
}

/// Checks the parts of a rule that concern requests, and returns its patterns.
fn check(rule: &Rule) -> Result<Vec<Pattern>, ConfigError> {
    rule.key.as_ref().map_or(Ok(()), Key::check)?;
    rule.routes.iter().map(|text| Pattern::parse(text)).collect()
}
