//! Finds the line of a rules file that one of the library's errors is about.

use std::ops::Range;

use anyhow::Error;
use toml::Spanned;
use tower_weir::{ConfigError, ConfigErrorKind};

use super::RulesFile;
use super::schema::{self, List};

impl RulesFile {
    pub(crate) fn locate(&self, error: &ConfigError) -> Error {
        if error.kind() == ConfigErrorKind::Store {
            return error.clone().into();
        }
        // Of two rules with one name, the second is the mistake.
        let rule = self.file.rule.iter().rfind(|it| Some(&**it.name.get_ref()) == error.rule());
        let offset = match rule {
            Some(rule) => self.find_in_rule(rule, error).unwrap_or(rule.name.span().start),
            None => self.find_in_settings(error).unwrap_or(0),
        };
        self.source.error(self.source.line_at(offset), error)
    }

    fn find_in_rule(&self, rule: &schema::Rule, error: &ConfigError) -> Option<usize> {
        match error.setting()? {
            "quota" => start(&rule.quota),
            "key" => start(&rule.key),
            "ban" => Some(rule.ban.as_ref()?.lasting.span().start),
            "reserve" => start(&rule.reserve),
            "warm_up" => start(&rule.warm_up),
            "time_zone" => start(&rule.time_zone),
            "route" => self.find_item(&rule.routes, error),
            "except_route" => self.find_item(&rule.except_routes, error),
            "networks" => self.find_item(&rule.networks, error).or(start(&rule.networks)),
            "hosts" => self.find_item(&rule.hosts, error).or(start(&rule.hosts)),
            "quota_for" => Some(rule.overrides.first()?.keys.span().start),
            "except_networks" => self.find_item(&rule.except_networks, error),
            _ => None,
        }
    }

    fn find_in_settings(&self, error: &ConfigError) -> Option<usize> {
        let file = &self.file;
        match error.setting()? {
            "ipv6_prefix" => start(&file.ipv6_prefix),
            "trusted_hops" => start(&file.trusted_hops),
            "proxy_header" => start(&file.proxy_header),
            "trusted_proxies" => self.find_item(&file.trusted_proxies, error),
            "exempt_networks" => self.find_item(&file.exempt_networks, error),
            "exempt_route" => self.find_item(&file.exempt_routes, error),
            "route_priority" => {
                let has_it =
                    |list: &&_| schema::items(list).iter().any(|it| Some(&**it) == error.value());
                let list = file.priorities().into_iter().map(|(list, _)| list).find(has_it)?;
                self.find_item(list, error)
            }
            _ => None,
        }
    }

    /// The item of a list that the error is about, or else the list's start.
    fn find_item(&self, list: &Option<Spanned<List>>, error: &ConfigError) -> Option<usize> {
        let Range { start, end } = list.as_ref()?.span();
        let quoted = format!("{:?}", error.value()?);
        Some(start + self.source.text[start..end].find(&quoted).unwrap_or(0))
    }
}

fn start<T>(value: &Option<Spanned<T>>) -> Option<usize> {
    Some(value.as_ref()?.span().start)
}
