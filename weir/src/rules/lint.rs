//! What is allowed in a rules file, and is most likely a mistake.

use std::net::Ipv6Addr;

use anyhow::Result;
use toml::Spanned;
use tower_weir::Quota;

use super::schema::{self, List};
use super::{RulesFile, key};

impl RulesFile {
    /// Each has its file and line.
    pub(crate) fn warnings(&self) -> Result<Vec<String>> {
        let mut warnings = Vec::from_iter(self.prefix_warnings(&self.file.exempt_routes));
        for (routes, _) in self.file.priorities() {
            warnings.extend(self.prefix_warnings(routes));
        }
        for rule in &self.file.rule {
            warnings.extend(self.ban_warning(rule)?);
            warnings.extend(self.cost_warning(rule));
            warnings.extend(rule.overrides.iter().filter_map(|it| self.ipv6_warning(it)));
            warnings.extend(self.prefix_warnings(&rule.routes));
            warnings.extend(self.prefix_warnings(&rule.except_routes));
        }
        Ok(warnings)
    }

    /// In nginx, `/api/` is every path under that. Here it is one path.
    fn prefix_warnings(&self, routes: &Option<Spanned<List>>) -> Vec<String> {
        let Some(list) = routes else { return Vec::new() };
        let is_like_a_prefix = |route: &&String| {
            let path = route.split_whitespace().last().unwrap_or_default();
            path.len() > 1 && path.ends_with('/')
        };
        let warn = |route: &String| {
            let route = route.trim();
            let message = format_args!(
                "{route:?} matches that one path; for every path under it, write \"{route}{{*rest}}\""
            );
            self.error(list, message).to_string()
        };
        list.get_ref().0.iter().filter(is_like_a_prefix).map(warn).collect()
    }

    /// Why a rule's ban is left out, if it is. Under `routes`, the key `route` alone is an error instead.
    pub(super) fn ban_warning(&self, rule: &schema::Rule) -> Result<Option<String>> {
        let is_shared = |key: &key::ParsedKey| {
            key.may_be_path_alone && (rule.routes.is_none() || key.alternatives.len() > 1)
        };
        let Some(ban) = rule.ban.as_ref() else { return Ok(None) };
        let message = "this ban is left out, since the key can be a path alone and one client could get it \
                       banned for all; write key = \"ip and route\"";
        Ok(self.key(rule)?.filter(is_shared).map(|_| self.error(&ban.lasting, message).to_string()))
    }

    /// A client is an IPv6 network, so an override for one address is its neighbours' too.
    fn ipv6_warning(&self, given: &schema::Override) -> Option<String> {
        let bits = self.ipv6_prefix();
        let is_one_address =
            |key: &&String| key.parse::<Ipv6Addr>().is_ok_and(|it| it.to_ipv4_mapped().is_none());
        let address = given.keys.get_ref().0.iter().find(is_one_address).filter(|_| bits < 128)?;
        let message = format_args!(
            "the override for {address} covers its whole /{bits}, which is one client; write it as that \
             network, or raise ipv6_prefix"
        );
        Some(self.error(&given.keys, message).to_string())
    }

    /// Says so if a rule's cost can never fit its quota, or the part of that outside its reserve.
    fn cost_warning(&self, rule: &schema::Rule) -> Option<String> {
        let (cost, text) = rule.cost.zip(rule.quota.as_ref())?;
        let quota: Quota = text.get_ref().parse().ok()?;
        let whole = f64::from(quota.capacity());
        let share = rule.reserve.as_ref().map_or(0.0, |share| *share.get_ref());
        let who = match f64::from(cost) {
            _ if quota == Quota::blocked() || quota == Quota::unlimited() => return None,
            cost if cost > whole => "no request",
            // The margin absorbs rounding.
            cost if cost > whole * (1.0 - share) + 1e-6 => "only critical requests",
            _ => return None,
        };
        let message = format_args!(
            "at a cost of {cost}, {who} can ever pass; lower the cost, or raise the quota"
        );
        Some(self.error(text, message).to_string())
    }
}
