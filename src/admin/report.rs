//! What is said of layers, rules and clients. These types are the JSON, so their fields are a promise.

use std::cmp::Reverse;
use std::sync::Arc;

use serde::Serialize;

use super::history::{Results, STEP, Timeline};
use super::layers::ShownLayer;
use super::store::{self, StoreReport};
use super::{id, words};
use crate::batch::Venue;
use crate::clock::{SECOND, nanos};
use crate::engine::{CompiledRule, Lookup, RuleTotals};
use crate::key::Key;
use crate::request::HttpRules;
use crate::rule::Limit;
use crate::support::warnings::Warning;
use crate::tracking::{Client, Grounds};

/// The most bans that one view asks Redis about.
const MAX_CHECKED_BANS: usize = 100;

/// The whole state of things.
#[derive(Serialize)]
pub(super) struct Overview {
    /// The length of each step of a rule's history.
    pub(super) step_seconds: u64,
    pub(super) allows_changes: bool,
    /// The application's own.
    pub(super) warnings: Vec<String>,
    pub(super) layers: Vec<LayerReport>,
}

/// One layer, with those of its rules that were asked for.
#[derive(Serialize)]
pub(super) struct LayerReport {
    pub(super) name: String,
    pub(super) tracks_clients: bool,
    pub(super) store: StoreReport,
    pub(super) warnings: Vec<Warning>,
    /// Of all its rules. A request that two rules refused is counted twice.
    pub(super) recent: Results,
    pub(super) rule_count: usize,
    pub(super) never_matched: Vec<Arc<str>>,
    /// The one that has refused most first.
    pub(super) rules: Vec<RuleReport>,
}

/// One rule's settings, figures and clients.
#[derive(Serialize)]
pub(super) struct RuleReport {
    pub(super) name: Arc<str>,
    pub(super) quota: Option<String>,
    pub(super) in_flight: Option<u32>,
    pub(super) has_plans: bool,
    pub(super) key: Option<String>,
    pub(super) routes: Vec<String>,
    pub(super) is_shadow: bool,
    /// Whether its counts and bans are those of all nodes.
    pub(super) is_shared: bool,
    pub(super) can_ban: bool,
    pub(super) bans_everywhere: bool,
    pub(super) has_matched: bool,
    pub(super) recent: Results,
    pub(super) total: Results,
    pub(super) history: Timeline,
    pub(super) top: Vec<ClientReport>,
    pub(super) ban_count: usize,
    pub(super) bans: Vec<ClientReport>,
}

/// One of a rule's clients.
#[derive(Serialize)]
pub(super) struct ClientReport {
    pub(super) label: String,
    pub(super) id: String,
    pub(super) requests: u64,
    pub(super) refused: u64,
    pub(super) last_refusal: Option<Grounds>,
    /// Whether its refusals hold nothing up.
    pub(super) is_shadow: bool,
    /// In seconds, rounded up.
    pub(super) banned_for: Option<u64>,
}

/// Which rules to describe, and at what length.
pub(super) struct RuleChoice<'a> {
    /// A rule's whole name.
    pub(super) rule: Option<&'a str>,
    /// A part of one, in lower case.
    pub(super) filter: &'a str,
    pub(super) most_rules: usize,
    pub(super) most_clients: usize,
    pub(super) most_bans: usize,
}

impl Overview {
    pub(super) fn new(allows_changes: bool, warnings: Vec<String>) -> Self {
        Self { step_seconds: STEP / SECOND, allows_changes, warnings, layers: Vec::new() }
    }
}

impl LayerReport {
    pub(super) async fn new(layer: &ShownLayer, selection: &RuleChoice<'_>) -> Self {
        let rules = layer.rules();
        let store = StoreReport::new(&rules.set).await;
        let series = layer.series(&rules);
        let recent: Vec<Results> = series.iter().map(|it| it.iter().copied().sum()).collect();
        let totals: Vec<_> = rules.set.rules.iter().map(CompiledRule::totals).collect();

        let mut chosen: Vec<_> = rules.set.rules.iter().filter(|it| selection.has(it)).collect();
        chosen.sort_by_key(|rule| {
            let recent = recent[rule.index];
            Reverse((recent.turned_away(), recent.shadow, recent.all() > 0))
        });
        chosen.truncate(selection.most_rules);
        if store.problems.is_empty() {
            check_bans(&rules, &chosen, selection.most_bans).await;
        }

        let report = |rule: &CompiledRule| {
            RuleReport::new(&rules, rule, series[rule.index], totals[rule.index], selection)
        };
        let unmatched = rules.set.rules.iter().filter(|rule| !totals[rule.index].has_matched);
        Self {
            name: layer.name.clone(),
            tracks_clients: rules.tracks_clients,
            store,
            warnings: warnings(&rules, &totals),
            recent: recent.iter().copied().sum(),
            rule_count: rules.set.rules.len(),
            never_matched: unmatched.map(|rule| rule.name.clone()).collect(),
            rules: chosen.into_iter().map(report).collect(),
        }
    }
}

impl RuleChoice<'_> {
    fn has(&self, rule: &CompiledRule) -> bool {
        self.rule.is_none_or(|name| name == &*rule.name)
            && (self.filter.is_empty() || rule.name.to_lowercase().contains(self.filter))
    }
}

/// Reads the bans that are about to be shown from Redis, where another node may have lifted them.
async fn check_bans(rules: &HttpRules, chosen: &[&CompiledRule], most: usize) {
    let shared = chosen.iter().filter(|rule| rule.claim.venue == Venue::Redis);
    let lookups = shared.flat_map(|&rule| {
        let banned = rules.tracking().banned(rule, most.min(MAX_CHECKED_BANS)).0;
        banned.into_iter().map(move |it| Lookup { rule, key: it.hash, params: *rule.params() })
    });
    let lookups: Vec<_> = lookups.take(MAX_CHECKED_BANS).collect();
    if !lookups.is_empty() {
        _ = rules.set.usage(&lookups).await;
    }
}

fn warnings(rules: &HttpRules, totals: &[RuleTotals]) -> Vec<Warning> {
    let mut warnings = rules.matcher.settings.clients.warnings().standing();
    let harms = store::past_harm(&rules.set.store_stats());
    warnings.extend(harms.into_iter().map(|message| Warning { rule: None, message }));
    warnings.extend(rules.matcher.warnings.standing());

    for (rule, totals) in rules.set.rules.iter().zip(totals) {
        let mut warn =
            |message| warnings.push(Warning { rule: Some(rule.name.to_string()), message });
        if totals.bans_dropped > 0 {
            warn(format!("bans dropped for lack of room: {}", words::count(&totals.bans_dropped)));
        }
        if let Some(other) = rule.store.clash() {
            warn(format!(
                "another limiter counts the same Redis keys at {other}, and each erases the other's \
                 counts; give each its own prefix"
            ));
        }
    }
    warnings
}

impl RuleReport {
    fn new(
        rules: &HttpRules,
        rule: &CompiledRule,
        history: Timeline,
        totals: RuleTotals,
        selection: &RuleChoice,
    ) -> Self {
        let given = &rules.matcher.rules[rule.index].given;
        let top = rules.tracking().top(rule, selection.most_clients);
        let (bans, ban_count) = rules.tracking().banned(rule, selection.most_bans);
        let report = |client| ClientReport::new(rule, &client);
        Self {
            name: rule.name.clone(),
            quota: given.quota().map(|quota| quota.to_string()),
            in_flight: if let Limit::InFlight(cap) = rule.config.limit { Some(cap) } else { None },
            has_plans: rule.has_own_quotas(),
            key: given.key.as_ref().map(describe),
            routes: given.routes.clone(),
            is_shadow: rule.config.shadow,
            is_shared: rule.claim.venue == Venue::Redis,
            can_ban: rule.config.ban.is_some(),
            bans_everywhere: rule.config.bans_everywhere(),
            has_matched: totals.has_matched,
            recent: history.iter().copied().sum(),
            total: Results::between(RuleTotals::default(), totals),
            history,
            top: top.into_iter().map(report).collect(),
            ban_count,
            bans: bans.into_iter().map(report).collect(),
        }
    }
}

impl ClientReport {
    pub(super) fn new(rule: &CompiledRule, client: &Client) -> Self {
        Self {
            label: client.label().to_owned(),
            id: id::write(rule, client.hash),
            requests: client.requests(),
            refused: client.refused(),
            last_refusal: client.last_refusal.map(|it| it.grounds),
            is_shadow: client.last_refusal.map_or(rule.config.shadow, |it| it.is_shadow),
            banned_for: client.banned_for().map(|time| nanos(time).div_ceil(SECOND)),
        }
    }
}

/// A key's `Debug`, without the brackets around the whole.
fn describe(key: &Key) -> String {
    let text = format!("{key:?}");
    text.strip_prefix('(').and_then(|inner| inner.strip_suffix(')')).unwrap_or(&text).to_owned()
}
