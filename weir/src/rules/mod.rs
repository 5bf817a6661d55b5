//! The rules file: TOML that becomes a layer's settings.

mod key;
mod lint;
mod locate;
mod replay;
mod schema;

use std::collections::HashMap;
use std::fmt::Display;
use std::path::Path;
use std::time::Duration;

use anyhow::{Error, Result};
use schema::{Text, items};
use toml::Spanned;
use tower_weir::{
    Ban, ConfigError, Headers, MissingKey, ProxyHeader, Quota, RateLimitBuilder, RateLimitLayer,
    Rule,
};

pub(crate) use self::key::Source;
pub(crate) use self::replay::ReplayedRule;
use crate::config_file::ConfigFile;
use crate::{config_map, environment, yaml};

/// A rules file that has been parsed, with its text for errors.
#[derive(Default)]
pub(crate) struct RulesFile {
    source: ConfigFile,
    file: schema::File,
}

/// What forward-auth needs of a rules file, beside the layer's own settings.
pub(crate) struct AuthSettings {
    /// The first pattern of each rule whose key is a secret part of the path, by the rule's name.
    pub(crate) secret_routes: HashMap<String, String>,
    /// Whether any rule can hold an answer back.
    pub(crate) has_queues: bool,
}

/// Which proxies to believe.
#[derive(Clone, Copy)]
pub(crate) struct Trust<'a> {
    pub(crate) networks: &'a [String],
    pub(crate) hops: usize,
}

impl Trust<'_> {
    fn hops(hops: usize) -> Self {
        Self { networks: &[], hops }
    }
}

impl RulesFile {
    pub(crate) fn read(path: &Path) -> Result<Self> {
        let source = ConfigFile::read(path)?;
        let may_be_a_manifest = source.text.contains("apiVersion");
        let documents = may_be_a_manifest.then(|| yaml::parse(&source).ok()).flatten();
        let Some(mut entries) = documents.and_then(|it| config_map::entries(&source, &it)) else {
            return Self::parse(source);
        };

        entries
            .retain(|entry| entry.key.ends_with(".toml") || entry.file.text.contains("[[rule]]"));
        match entries.pop() {
            Some(entry) if entries.is_empty() => Self::parse(entry.file),
            _ => Err(source.error(
                1,
                "this manifest must hold one rules file; give it a ConfigMap with one .toml key",
            )),
        }
    }

    pub(crate) fn parse(source: ConfigFile) -> Result<Self> {
        let file: schema::File = toml::from_str(&source.text).map_err(|error| {
            let line = source.line_at(error.span().map_or(0, |span| span.start));
            let shown = source.text.lines().nth(line - 1).unwrap_or_default().trim();
            // An override's keys can be secrets.
            let may_hold_keys = source.text.contains("override")
                && (shown.starts_with(['"', '\'']) || shown.contains("keys"));
            if may_hold_keys {
                return source.error(
                    line,
                    "this line cannot be read; write keys = [\"a\", \"b\"], each in quotes",
                );
            }
            let shown: String = shown.chars().filter(|c| !c.is_control()).take(100).collect();
            source.error(line, format_args!("{}; correct the line `{shown}`", error.message()))
        })?;
        // A file that is being rewritten is empty for a moment, and must not lift every limit.
        if file.rule.is_empty() {
            return Err(
                source.error(1, "there are no rules; add a [[rule]] with a name and a quota")
            );
        }
        Ok(Self { source, file })
    }

    /// The settings of `weir serve`, whose caller is a proxy unless the file says otherwise.
    pub(crate) fn for_forward_auth(&self) -> Result<RateLimitBuilder> {
        let is_shadow = environment::flag("SHADOW_MODE")?;
        let mut builder = self.settings(self.trust().unwrap_or(Trust::hops(1)))?;
        for rule in &self.file.rule {
            let needs_the_response = [
                ("refund_when", rule.refund_when.as_ref().map(Spanned::span)),
                ("in_flight", rule.in_flight.as_ref().map(Spanned::span)),
                ("adaptive", rule.adaptive.as_ref().map(Spanned::span)),
                ("estimate", rule.estimate.as_ref().map(Spanned::span)),
            ];
            if let Some((option, Some(span))) = needs_the_response.iter().find(|it| it.1.is_some())
            {
                let message = format_args!(
                    "{option} needs the response, which forward-auth never sees; remove it, or use \
                     the library's layer"
                );
                return Err(self.source.error(self.source.line_at(span.start), message));
            }

            let rule = self.rule(rule)?;
            builder = builder.rule(if is_shadow { rule.shadow() } else { rule });
        }
        self.warnings()?.iter().for_each(|warning| tracing::warn!("{warning}"));
        Ok(builder)
    }

    pub(crate) fn auth_settings(&self) -> Result<AuthSettings> {
        let mut secret_routes = HashMap::new();
        for rule in self.file.rule.iter().filter(|rule| !rule.show_keys) {
            if self.key(rule)?.is_some_and(|key| key.reads_a_path_param)
                && let Some(pattern) = items(&rule.routes).first()
            {
                secret_routes.insert(rule.name.get_ref().clone(), pattern.clone());
            }
        }

        let overrides = self.file.rule.iter().flat_map(|rule| &rule.overrides).map(|it| &it.quota);
        let mut quotas = self.file.rule.iter().flat_map(|rule| &rule.quota).chain(overrides);
        let has_queues = quotas.any(|text| self.quota(text).is_ok_and(|quota| quota.can_wait()));
        Ok(AuthSettings { secret_routes, has_queues })
    }

    fn trust(&self) -> Option<Trust<'_>> {
        let schema::File { trusted_proxies, trusted_hops, .. } = &self.file;
        let hops = trusted_hops.as_ref().map_or(0, |hops| *hops.get_ref());
        (trusted_proxies.is_some() || trusted_hops.is_some())
            .then(|| Trust { networks: items(trusted_proxies), hops })
    }

    fn client_settings(&self, trust: Trust) -> RateLimitBuilder {
        let file = &self.file;
        let mut builder =
            RateLimitLayer::builder().trusted_proxies(trust.networks).trusted_hops(trust.hops);
        if let Some(bits) = &file.ipv6_prefix {
            builder = builder.ipv6_prefix(*bits.get_ref());
        }
        if let Some(name) = &file.proxy_header {
            builder = builder.proxy_header(match name.get_ref().trim().to_lowercase().as_str() {
                "x-forwarded-for" => ProxyHeader::x_forwarded_for(),
                "forwarded" => ProxyHeader::forwarded(),
                name => ProxyHeader::single(name),
            });
        }
        builder
    }

    /// All but the rules.
    fn settings(&self, trust: Trust) -> Result<RateLimitBuilder> {
        let file = &self.file;
        let mut builder = self.client_settings(trust).exempt_networks(items(&file.exempt_networks));
        for pattern in items(&file.exempt_routes) {
            builder = builder.exempt_route(pattern);
        }
        for (patterns, priority) in file.priorities() {
            for pattern in items(patterns) {
                builder = builder.route_priority(pattern, priority);
            }
        }

        if let Some(style) = &file.headers {
            let styles = [
                ("ietf", Headers::Ietf),
                ("draft12", Headers::Draft12),
                ("legacy", Headers::Legacy),
                ("none", Headers::None),
            ];
            builder = builder.headers(self.choice(style, &styles)?);
        }
        Ok(builder)
    }

    fn rule(&self, given: &schema::Rule) -> Result<Rule> {
        let Some(quota) = &given.quota else {
            return Err(self.error(&given.name, "the rule has no quota; add quota = \"10/s\""));
        };
        let mut rule = Rule::new(given.name.get_ref(), self.quota(quota)?)
            .except_networks(items(&given.except_networks));
        if let Some(routes) = given.routes.as_ref().filter(|routes| routes.get_ref().0.is_empty()) {
            let message = "routes is empty; add a pattern, or remove the line to cover every route";
            return Err(self.error(routes, message));
        }

        for pattern in items(&given.routes) {
            rule = rule.route(pattern);
        }
        for pattern in items(&given.except_routes) {
            rule = rule.except_route(pattern);
        }

        if given.networks.is_some() {
            rule = rule.networks(items(&given.networks));
        }
        if given.hosts.is_some() {
            rule = rule.hosts(items(&given.hosts));
        }
        for schema::Override { keys, quota } in &given.overrides {
            if keys.get_ref().0.is_empty() {
                return Err(self.error(keys, "keys is empty; list some, or remove the override"));
            }
            rule = rule.quota_for(&keys.get_ref().0, self.quota(quota)?);
        }

        if let Some(parsed) = self.key(given)? {
            rule = rule.key(parsed.key);
            if given.show_keys || parsed.is_public {
                rule = rule.show_keys();
            }
        }
        if let Some(choice) = &given.on_missing_key {
            let choices = [
                ("share", MissingKey::Share),
                ("skip", MissingKey::Skip),
                ("reject", MissingKey::Reject),
            ];
            rule = rule.on_missing_key(self.choice(choice, &choices)?);
        }

        if let Some(cost) = given.cost {
            rule = rule.cost(move |_| cost);
        }
        if let Some(share) = &given.reserve {
            rule = rule.reserve(*share.get_ref());
        }
        if let Some(ramp) = &given.warm_up {
            rule = rule.warm_up(self.duration(ramp)?);
        }
        if let Some(zone) = &given.time_zone {
            rule = rule.time_zone(zone.get_ref());
        }
        if let Some(ban) = given.ban.as_ref().map(|ban| self.ban(ban)).transpose()?
            && self.ban_warning(given)?.is_none()
        {
            rule = rule.ban(ban);
        }
        Ok(if given.shadow { rule.shadow() } else { rule })
    }

    fn key(&self, rule: &schema::Rule) -> Result<Option<key::ParsedKey>> {
        let Some(text) = &rule.key else { return Ok(None) };
        let parsed = key::parse(text.get_ref(), rule.routes.is_some());
        parsed.map(Some).map_err(|error| self.error(text, error))
    }

    fn ban(&self, given: &schema::Ban) -> Result<Ban> {
        let mut ban = Ban::lasting(self.duration(&given.lasting)?);
        match (given.after, &given.within) {
            (Some(refusals), Some(within)) => ban = ban.after(refusals, self.duration(within)?),
            (None, None) => {}
            _ => return Err(self.error(&given.lasting, "after and within go together; give both")),
        }
        if let Some(longest) = &given.doubling_up_to {
            ban = ban.doubling_up_to(self.duration(longest)?);
        }
        Ok(if given.everywhere { ban.everywhere() } else { ban })
    }

    fn quota(&self, given: &Text) -> Result<Quota> {
        given.get_ref().parse().map_err(|error: ConfigError| self.error(given, error))
    }

    fn duration(&self, given: &Text) -> Result<Duration> {
        tower_weir::parse_duration(given.get_ref()).map_err(|error| self.error(given, error))
    }

    fn choice<T: Copy>(&self, given: &Text, choices: &[(&str, T)]) -> Result<T> {
        let word = given.get_ref().trim();
        let found = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(word));
        found.map(|&(_, choice)| choice).ok_or_else(|| {
            let names: Vec<&str> = choices.iter().map(|&(name, _)| name).collect();
            self.error(
                given,
                format_args!("{word:?} is no choice; use one of {}", names.join(", ")),
            )
        })
    }

    fn error<T>(&self, at: &Spanned<T>, message: impl Display) -> Error {
        self.source.error(self.source.line_at(at.span().start), message)
    }
}
