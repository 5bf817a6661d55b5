//! A rules file, as far as an access log can drive it.

use std::ops::RangeInclusive;

use anyhow::Result;
use tower_weir::{RateLimitBuilder, Rule};

use super::schema;
use super::{RulesFile, Source, Trust};

/// What a rule gives back, and for which responses.
pub(crate) struct Refund {
    pub(crate) statuses: Vec<RangeInclusive<u16>>,
    pub(crate) cost: u32,
}

/// A rule as a replay applies it.
pub(crate) struct ReplayedRule {
    pub(crate) name: String,
    /// `None` if the log cannot drive it.
    pub(crate) rule: Option<Rule>,
    /// What the log cannot tell about it.
    pub(crate) notes: Vec<String>,
    pub(crate) refund: Option<Refund>,
}

impl RulesFile {
    /// The settings with no rules. A log's own peer is the client, unless the flags or the file say not.
    pub(crate) fn for_replay(&self, flags: Option<Trust>) -> Result<RateLimitBuilder> {
        self.settings(self.trust_in_replay(flags))
    }

    /// Only the settings that find a request's client.
    pub(crate) fn for_finding_clients(&self, flags: Option<Trust>) -> RateLimitBuilder {
        self.client_settings(self.trust_in_replay(flags))
    }

    fn trust_in_replay<'a>(&'a self, flags: Option<Trust<'a>>) -> Trust<'a> {
        flags.or(self.trust()).unwrap_or(Trust::hops(self.file.proxy_header.is_some().into()))
    }

    pub(crate) fn has_proxy_header(&self) -> bool {
        self.file.proxy_header.is_some()
    }

    pub(crate) fn ipv6_prefix(&self) -> u8 {
        self.file.ipv6_prefix.as_ref().map_or(64, |bits| *bits.get_ref())
    }

    /// The names of the headers that the rules read, in lower case.
    pub(crate) fn headers_read(&self) -> Result<Vec<String>> {
        let proxy_header = self.file.proxy_header.iter();
        let mut names: Vec<_> = proxy_header.map(|it| it.get_ref().trim().to_lowercase()).collect();
        for rule in &self.file.rule {
            names.extend(rule.hosts.is_some().then(|| "host".to_owned()));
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
            Ok(ReplayedRule { name: name.clone(), rule: None, notes, refund: None })
        };
        if given.in_flight.is_some() {
            return left_out("a cap in flight depends on latency, which a log cannot replay.");
        }

        if given.hosts.is_some() && !is_logged(&Source::Header("host".to_owned())) {
            return left_out("it is for some hosts only, and the log has none.");
        }

        let rule = self.rule(given)?;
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
        if rule.quota().is_some_and(|quota| quota.can_wait()) {
            notes.push(note(
                "has a queue. Each request was taken to arrive at its logged time, and to wait for its turn \
                 however long that was. In production, one that gives up frees its place.",
            ));
        }

        let refund = self.refund(given)?;
        if refund.is_some() {
            notes
                .push(note("refunds by the logged status, as if each response had taken no time."));
        }
        Ok(ReplayedRule { name, rule: Some(rule), notes, refund })
    }

    fn refund(&self, given: &schema::Rule) -> Result<Option<Refund>> {
        let Some(list) = &given.refund_when else { return Ok(None) };
        let remedy = "refund_when takes statuses; write them as [\"2xx\", \"404\"]";
        let statuses: Option<_> = list.get_ref().0.iter().map(|it| statuses(it)).collect();
        let statuses = statuses.ok_or_else(|| self.error(list, remedy))?;
        Ok(Some(Refund { statuses, cost: given.cost.unwrap_or(1) }))
    }
}

/// `404`, or a class such as `2xx`.
fn statuses(text: &str) -> Option<RangeInclusive<u16>> {
    let text = text.trim().to_lowercase();
    let low = text.replace('x', "0").parse().ok()?;
    let high = text.replace('x', "9").parse().ok()?;
    (100..600).contains(&low).then_some(low..=high)
}
