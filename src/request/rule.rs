//! A rule as requests meet it: its keys and closures, and what its patterns lead to.

use std::sync::Arc;

use http::request::Parts;

use super::overrides::Overrides;
use crate::algorithm::{Params, Scale};
use crate::batch::KeyCharge;
use crate::engine::CompiledRule;
use crate::key::{ClientFinder, Hosts, KeyHash, KeySource, KeyValue, Networks};
use crate::quota::Quota;
use crate::rule::Rule;
use crate::support::warnings::{Once, Warnings};

/// The parts of a rule that choose and name its requests, checked.
pub(crate) struct RequestRule {
    pub(crate) key: Option<Arc<KeySource>>,
    pub(super) fair_key: Option<Arc<KeySource>>,
    pub(super) except_networks: Networks,
    pub(super) networks: Option<Networks>,
    pub(super) hosts: Option<Hosts>,
    pub(super) overrides: Overrides,
    /// Whether each request on its routes is one [`Claim`], and needs nothing else of it.
    pub(super) is_plain: bool,
    pub(super) warned_of_missing_key: Once,
    pub(super) warned_of_plan: Once,
    /// As the user gave it.
    pub(crate) given: Rule,
}

/// A rule's index, with the top bit set if it has no key. These sort in the order that memory usually
/// locks in, which saves it sorting.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct RuleRef(u32);

impl RuleRef {
    const NO_KEY: u32 = 1 << 31;

    pub(super) fn new(rule: &Rule, index: usize) -> Self {
        Self(index as u32 | if rule.key.is_none() { Self::NO_KEY } else { 0 })
    }

    #[inline]
    pub(super) fn index(self) -> usize {
        (self.0 & !Self::NO_KEY) as usize
    }
}

/// What a route pattern leads to.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Routed {
    Rule(RuleRef),
    /// Leaving out this rule.
    Exception(usize),
    Exemption,
}

impl RequestRule {
    /// Whether the request meets all that the rule asks of it, beside its routes.
    #[inline]
    pub(super) fn takes_in(&self, request: &Parts, clients: &ClientFinder) -> bool {
        self.networks.as_ref().is_none_or(|it| clients.may_be_within(it, &request.into()))
            && self.hosts.as_ref().is_none_or(|it| it.may_include(&request.into()))
            && self.given.conditions.iter().all(|holds| holds(request))
    }

    /// The quota that the rule has for this key, if it is one of its overrides.
    pub(super) fn override_for(
        &self,
        key: KeyHash,
        value: &KeyValue,
        clients: &ClientFinder,
    ) -> Option<Params> {
        self.overrides.find(key, || value.address(self.key.as_ref()?, clients))
    }

    /// Gives a charge the request's own quota, and marks an estimate as one.
    pub(super) fn customise(
        &self,
        compiled: &CompiledRule,
        request: &Parts,
        charge: &mut KeyCharge,
        clients: &ClientFinder,
        warnings: &Warnings,
    ) {
        if let Some(params) = self.plan(request, charge.key, clients, warnings)
            && params != *compiled.params()
        {
            charge.set_params(params, Scale::WHOLE);
        }
        if compiled.config.has_estimate {
            charge.estimate(compiled.params());
        }
    }

    /// The params of a request's own quota or cap, if it has one that can work.
    pub(super) fn plan(
        &self,
        request: &Parts,
        key: KeyHash,
        clients: &ClientFinder,
        warnings: &Warnings,
    ) -> Option<Params> {
        let address = || {
            let source = self.key.as_ref()?;
            KeyValue::of(source, &request.into(), clients)?.address(source, clients)
        };
        if let Some(params) = self.overrides.find(key, address) {
            return Some(params);
        }

        if let Some(choose) = &self.given.cap {
            return match choose(request)? {
                0 => Params::new(Quota::blocked()).ok(),
                cap => Some(Params::in_flight(cap)),
            };
        }

        let quota = self.given.plan.as_ref()?(request)?;
        let params = self.given.config.params_of(quota);
        if let Err(error) = &params
            && self.warned_of_plan.is_first()
        {
            let rule = self.given.name();
            let message = format!(
                "a quota chosen for a request cannot work, so the rule's own applies: {error}"
            );
            tracing::warn!(?rule, %quota, "{message}");
            warnings.keep(Some(rule), message);
        }
        params.ok()
    }
}
