//! Finds the line of a rules file that one of the library's errors is about.

use std::ops::Range;

use anyhow::Error;
use toml::Spanned;
use tower_weir::{ConfigError, ConfigErrorKind};

use super::RulesFile;
use super::schema::{self, List, items};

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
        match error.kind() {
            ConfigErrorKind::Quota => start(&rule.quota),
            ConfigErrorKind::Key => start(&rule.key),
            ConfigErrorKind::Route => self.find_item([&rule.routes, &rule.except_routes], error),
            ConfigErrorKind::Address => self.find_item([&rule.except_networks], error),
            _ if error.to_string().contains("zone") => start(&rule.time_zone),
            _ => None,
        }
    }

    fn find_in_settings(&self, error: &ConfigError) -> Option<usize> {
        let file = &self.file;
        let lists = [&file.trusted_proxies, &file.exempt_networks, &file.exempt_routes];
        let message = error.to_string();
        self.find_item(lists, error).or_else(|| match error.kind() {
            _ if message.starts_with("ipv6_prefix") => start(&file.ipv6_prefix),
            _ if message.contains("trusted_hops") && file.trusted_hops.is_some() => {
                start(&file.trusted_hops)
            }
            ConfigErrorKind::Key | ConfigErrorKind::Address => start(&file.proxy_header),
            _ => None,
        })
    }

    /// The item of these lists that the error quotes.
    fn find_item<const N: usize>(
        &self,
        lists: [&Option<Spanned<List>>; N],
        error: &ConfigError,
    ) -> Option<usize> {
        let message = error.to_string();
        lists.into_iter().find_map(|list| {
            let item = items(list).iter().find(|item| message.contains(&format!("{item:?}")))?;
            let Range { start, end } = list.as_ref()?.span();
            Some(start + self.source.text[start..end].find(&format!("{item:?}")).unwrap_or(0))
        })
    }
}

fn start<T>(value: &Option<Spanned<T>>) -> Option<usize> {
    Some(value.as_ref()?.span().start)
}
