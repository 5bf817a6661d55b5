//! The layer's own settings for matching, and the checks of each rule against them.

use std::sync::Arc;

use super::overrides::Overrides;
use super::priorities::PrioritySettings;
use super::rule::{RequestRule, Routed, RuleRef};
use crate::error::{ConfigError, ConfigErrorKind};
use crate::key::{ClientFinder, Hosts, Key, KeyHasher, KeySource, Networks};
use crate::route::{Pattern, Routes, likely_mistake};
use crate::rule::{OnRequest, Rule};
use crate::support::warnings::{Once, Warnings};

/// The settings that stay when the rules are replaced.
pub(crate) struct MatcherSettings {
    pub(crate) clients: ClientFinder,
    pub(crate) exempt_routes: Vec<String>,
    pub(crate) exempt_networks: Networks,
    pub(crate) exempt_conditions: Vec<OnRequest<bool>>,
    pub(crate) priorities: PrioritySettings,
    /// What has been logged. Each matcher has a successor of this, with the warnings about its own rules.
    pub(crate) warnings: Warnings,
    pub(crate) tracks_clients: bool,
    /// For `fair_by` keys, which never leave this node.
    pub(crate) fair_hasher: KeyHasher,
}

impl MatcherSettings {
    /// Checks a rule, and adds its patterns to `routes`.
    pub(super) fn compile(
        &self,
        given: Rule,
        index: usize,
        routes: &mut Routes<Routed>,
        warnings: &Warnings,
    ) -> Result<RequestRule, ConfigError> {
        if given.is_for_charges() && !given.routes.is_empty() {
            let fault = "only a caller's charges are counted under this rule, so its route would be ignored";
            let remedy = "remove the route, or use Rule::new with a key that requests have";
            return Err(ConfigErrorKind::Key.error(fault, remedy).in_setting("key"));
        }

        let name = Some(given.name());
        let mut patterns = Vec::new();
        for text in &given.routes {
            let pattern = parse_pattern(name, "route", text, warnings)?;
            routes.add_rule(&pattern, Routed::Rule(RuleRef::new(&given, index)));
            patterns.push(pattern);
        }
        for text in &given.except_routes {
            routes.add_exemption(
                &parse_pattern(name, "except_route", text, warnings)?,
                Routed::Exception(index),
            );
        }

        let bind = |key: &Option<Key>, setting| {
            let bound = key.as_ref().map(|key| key.0.bind(&patterns));
            bound.transpose().map_err(|error| error.in_setting(setting))
        };
        let key = bind(&given.key, "key")?;
        let fair_key = bind(&given.fair_key, "fair_by")?;

        for mistake in key.iter().chain(&fair_key).filter_map(|key| key.likely_mistake()) {
            warnings.warn(name, mistake);
        }
        let is_shared_at_times =
            |key: &Arc<KeySource>| key.names_a_client() && key.may_name_no_client();
        if given.config.ban.is_some() && key.as_ref().is_some_and(is_shared_at_times) {
            let message = "the key can fall back on the route alone, so one client could get a route \
                           banned for all; fall back on Key::ip() instead";
            warnings.warn(name, message.to_owned());
        }
        if given.config.bans_everywhere()
            && key.as_ref().is_some_and(|key| key.depends_on_route() || key.is_given())
        {
            let fault = "the ban is to hold everywhere, but requests to other routes would not have its key";
            let remedy = "key the rule by something such as Key::ip(), or remove everywhere";
            return Err(ConfigErrorKind::Key.error(fault, remedy).in_setting("ban"));
        }
        if given.config.reserve.is_some()
            && !self.priorities.has_critical()
            && !given.is_for_charges()
        {
            let message = "the rule has a reserve, but no request is ever critical; give some route that priority";
            warnings.warn(name, message.to_owned());
        }

        for (list, setting) in [(&given.networks, "networks"), (&given.hosts, "hosts")] {
            if list.as_ref().is_some_and(Vec::is_empty) {
                let fault = format_args!("{setting} is empty, so the rule would meet no request");
                return Err(ConfigErrorKind::Rule
                    .error(fault, "list some, or leave it out")
                    .in_setting(setting));
            }
        }

        Ok(RequestRule {
            networks: given
                .networks
                .as_ref()
                .map(|it| Networks::parse(it, "networks"))
                .transpose()?,
            hosts: given.hosts.as_deref().map(Hosts::parse).transpose()?,
            overrides: Overrides::new(&given, key.as_deref(), &self.clients)?,
            key,
            fair_key,
            except_networks: Networks::parse(&given.except_networks, "except_networks")?,
            is_plain: false,
            warned_of_missing_key: Once::default(),
            warned_of_plan: Once::default(),
            given,
        })
    }
}

/// Parses one of the patterns given to `setting`, and warns if it is in another router's syntax.
pub(super) fn parse_pattern(
    rule: Option<&str>,
    setting: &'static str,
    text: &str,
    warnings: &Warnings,
) -> Result<Pattern, ConfigError> {
    let pattern =
        Pattern::parse(text).map_err(|error| error.in_setting(setting).with_value(text))?;
    if let Some(advice) = likely_mistake(text) {
        let message = format!(
            "pattern {text:?} is read in axum's syntax, so it may miss the paths meant; {advice}"
        );
        warnings.warn(rule, message);
    }
    Ok(pattern)
}
