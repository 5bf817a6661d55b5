//! A rules file, as far as an access log can drive it.

use std::ops::RangeInclusive;

use anyhow::Result;
use tower_weir::{RateLimitBuilder, Rule};

use super::schema::{self, items};
use super::{RulesFile, Source, Trust};

/// A request extension: the status that the log has for it.
#[derive(Clone, Copy)]
pub(crate) struct LoggedStatus(pub(crate) u16);

/// A rule as a replay applies it.
pub(crate) struct ReplayedRule {
    pub(crate) name: String,
    /// `None` if the log cannot drive it.
    pub(crate) rule: Option<Rule>,
    /// What the log cannot tell about it.
    pub(crate) notes: Vec<String>,
}

impl RulesFile {
    /// The settings with no rules. A log's own peer is the client, unless the flags or the file say not.
    pub(crate) fn for_replay(&self, flags: Option<Trust>) -> Result<RateLimitBuilder> {
        let default = Trust::hops(self.file.proxy_header.is_some().into());
        self.settings(flags.or(self.trust()).unwrap_or(default))
    }

    pub(crate) fn ipv6_prefix(&self) -> u8 {
        self.file.ipv6_prefix.as_ref().map_or(64, |bits| *bits.get_ref())
    }

    /// The names of the headers that the rules read, in lower case.
    pub(crate) fn headers_read(&self) -> Result<Vec<String>> {
        let proxy_header = self.file.proxy_header.iter();
        let mut names: Vec<_> = proxy_header.map(|it| it.get_ref().trim().to_lowercase()).collect();
        for rule in &self.file.rule {
            let sources = self.key(rule)?.into_iter().flat_map(|key| key.alternatives).flatten();
            names.extend(sources.filter_map(|source| match source {
                Source::Header(name) => Some(name),
                _ => None,
            }));
        }
        Ok(names)
    }

    pub(crate) fn replayed_rules(
        &self,
        is_logged: &dyn Fn(&Source) -> bool,
    ) -> Result<Vec<ReplayedRule>> {
        self.file.rule.iter().map(|rule| self.replayed_rule(rule, is_logged)).collect()
    }

    fn replayed_rule(
        &self,
        given: &schema::Rule,
        is_logged: &dyn Fn(&Source) -> bool,
    ) -> Result<ReplayedRule> {
        let name = given.name.get_ref().clone();
        let note = |text: &str| format!("Rule {name:?} {text}");
        let left_out = |cause: &str| {
            let notes = vec![note(&format!("was not replayed: {cause}"))];
            Ok(ReplayedRule { name: name.clone(), rule: None, notes })
        };
        if given.in_flight.is_some() {
            return left_out("a cap in flight depends on latency, which a log cannot replay.");
        }

        let mut rule = self.rule(given)?;
        let mut notes = Vec::new();
        if let Some((key, text)) = self.key(given)?.zip(given.key.as_ref()) {
            let usable = key.alternatives.iter().filter(|it| it.iter().all(is_logged)).count();
            if usable == 0 {
                return left_out(&format!("the log lacks its key, {:?}.", text.get_ref()));
            }
            if usable < key.alternatives.len() {
                let text = text.get_ref();
                notes.push(note(&format!(
                    "uses a fallback: the log lacks part of its key, {text:?}."
                )));
            }
        }

        if self.ban_warning(given)?.is_some() {
            notes.push(note(
                "has its ban left out, since one client could get a path banned for all.",
            ));
        }
        if given.adaptive.is_some() {
            notes.push(note(
                "adapts to latency, which a log cannot replay. Only its quota was applied.",
            ));
        }

        if given.estimate.is_some() {
            notes.push(note(
                "learns its costs from responses. Each request was given the usual cost.",
            ));
        }
        if let Some(list) = &given.refund_when {
            let remedy = "refund_when takes statuses; write them as [\"2xx\", \"404\"]";
            let free: Option<Vec<_>> =
                items(&given.refund_when).iter().map(|it| statuses(it)).collect();
            let free = free.ok_or_else(|| self.error(list, remedy))?;
            let cost = given.cost.unwrap_or(1);
            // An estimate of nothing needs room and takes none, like a charge that is refunded at once.
            rule = rule.estimate(move |request| {
                let status = request.extensions.get::<LoggedStatus>().map_or(0, |it| it.0);
                if free.iter().any(|range| range.contains(&status)) { 0 } else { cost }
            });
            notes
                .push(note("refunds by the logged status, as if each response had taken no time."));
        }
        Ok(ReplayedRule { name, rule: Some(rule), notes })
    }
}

/// `404`, or a class such as `2xx`.
fn statuses(text: &str) -> Option<RangeInclusive<u16>> {
    let text = text.trim().to_lowercase();
    let low = text.replace('x', "0").parse().ok()?;
    let high = text.replace('x', "9").parse().ok()?;
    (100..600).contains(&low).then_some(low..=high)
}
