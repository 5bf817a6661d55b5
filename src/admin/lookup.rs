//! What one client has used and has left under each rule, and why it is refused.

use std::sync::Arc;

use serde::Serialize;

use super::fault::AdminFault;
use super::id;
use super::layers::{ShownLayer, ShownLayers};
use super::report::ClientReport;
use crate::algorithm::Kind;
use crate::batch::Venue;
use crate::clock::SECOND;
use crate::engine::{Allowance, CompiledRule};
use crate::error::StoreError;
use crate::key::{KeyHash, KeyValue};
use crate::request::HttpRules;
use crate::tracking::{Client, Grounds};

/// The most counts that one look-up reads in a layer, since each can take a round trip.
const MAX_COUNTS: usize = 100;

/// The answer to a look-up. It is the JSON, so its fields are a promise.
#[derive(Default, Serialize)]
pub(super) struct LookupReport {
    /// Those that refuse the client now come first.
    pub(super) counts: Vec<ClientStanding>,
    /// Further counts, which a look-up that names a rule would reach.
    pub(super) left_out: usize,
}

/// One client under one rule.
#[derive(Serialize)]
pub(super) struct ClientStanding {
    pub(super) layer: String,
    pub(super) rule: Arc<str>,
    pub(super) can_ban: bool,
    /// Whether the rule has no key, so that this is everyone's count.
    pub(super) is_everyones: bool,
    #[serde(flatten)]
    pub(super) client: ClientReport,
    /// `None` if the store did not answer.
    pub(super) usage: Option<UsageReport>,
    pub(super) error: Option<String>,
    /// Why its next request would be refused, if the count shows that.
    pub(super) refused_now: Option<Grounds>,
}

/// A count's figures. An unlimited quota has no limit.
#[derive(Serialize)]
pub(super) struct UsageReport {
    pub(super) used: u32,
    pub(super) limit: Option<u32>,
    pub(super) remaining: Option<u32>,
    /// The seconds until there is more, rounded up.
    pub(super) reset: u64,
}

/// How an operator has named a client.
pub(super) enum Subject<'a> {
    Text(&'a str),
    /// A value that one rule had, which others may have too.
    Value {
        value: KeyValue,
        of_rule: &'a str,
    },
}

impl LookupReport {
    /// Looks under every rule, or under the one that is named.
    pub(super) async fn new(
        layers: &ShownLayers,
        layer: Option<&str>,
        rule: Option<&str>,
        subject: &Subject<'_>,
    ) -> Self {
        let mut findings = Self::default();
        for layer in layers.named(layer) {
            findings.add(layer, rule, subject).await;
        }
        findings.counts.sort_by_key(|it| {
            (it.refused_now.is_none(), it.client.is_shadow, it.is_everyones, it.client.refused == 0)
        });
        findings
    }

    async fn add(&mut self, layer: &ShownLayer, only: Option<&str>, subject: &Subject<'_>) {
        let rules = layer.rules();
        let chosen = rules.set.rules.iter().filter(|rule| only.is_none_or(|it| it == &*rule.name));
        let mut found: Vec<_> = chosen.map(|it| (it, candidates(&rules, it, subject))).collect();
        found.sort_by_key(|(rule, clients)| {
            let is_named =
                matches!(subject, Subject::Value { of_rule, .. } if **of_rule == *rule.name);
            (
                !is_named,
                !clients.iter().any(|client| client.requests() > 0),
                rule.config.ban.is_none(),
            )
        });

        let mut reader = CountReader { rules: &rules, failure: None, reads: 0 };
        for (rule, clients) in found {
            let room = MAX_COUNTS.saturating_sub(reader.reads);
            self.left_out += clients.len().saturating_sub(room);

            let mut standings = Vec::new();
            for client in clients.iter().take(room) {
                standings.push(reader.standing(&layer.name, rule, client).await);
            }
            // Of several readings of one text, those that were never used say nothing.
            if standings.iter().any(ClientStanding::is_in_use) {
                standings.retain(ClientStanding::is_in_use);
            } else {
                standings.truncate(1);
                // This rule shows its keys, but what was typed may be another rule's secret.
                if matches!(subject, Subject::Text(text) if !is_an_address(&rules, text)) {
                    let own = standings
                        .iter_mut()
                        .filter(|it| !it.is_everyones && !it.client.label.starts_with('#'));
                    own.for_each(|it| it.client.label = "(as typed)".to_owned());
                }
            }
            self.counts.extend(standings);
        }
    }
}

/// The client that an id names under `rule`. Its `label` may give its value, if that is not known.
pub(super) fn client_by_id(
    rules: &HttpRules,
    rule: &CompiledRule,
    id: &str,
    label: &str,
) -> Result<Client, AdminFault> {
    let key = id::read(rule, id)?;
    let value =
        readings(rules, rule, label).into_iter().find(|it| rules.hash(rule, it) == Some(key));
    Ok(rules.tracking().client(rule, key, value.as_ref()))
}

/// The one client that `text` is the whole key or label of.
pub(super) async fn client_by_text(
    rules: &HttpRules,
    rule: &CompiledRule,
    text: &str,
) -> Result<Client, AdminFault> {
    let mut clients = labelled(rules, rule, |label| label == text || label == text.trim());
    add_values(&mut clients, rules, rule, readings(rules, rule, text));
    if clients.len() > 1 {
        let mut reader = CountReader { rules, failure: None, reads: 0 };
        let mut in_use = Vec::new();
        for client in &clients {
            if reader.standing("", rule, client).await.is_in_use() {
                in_use.push(client.clone());
            }
        }
        let owner = |client: &Client| owner(rules, rule, client.label()).to_owned();
        if in_use.iter().any(|client| owner(client) != owner(&in_use[0])) {
            return Err(AdminFault::bad(
                "that key fits several clients; look it up, and give an id",
            ));
        }
        if in_use.is_empty() && !is_an_address(rules, text) {
            return Err(AdminFault::bad(
                "that key fits several counts, and none is in use; give it in full",
            ));
        }
        clients.splice(..0, in_use);
    }

    let wrong_key = || AdminFault::bad("the rule's key cannot have that value");
    clients.into_iter().next().ok_or_else(wrong_key)
}

/// The other counts of the same client, where a caller charges it under several quotas.
pub(super) fn other_counts(rules: &HttpRules, rule: &CompiledRule, client: &Client) -> Vec<Client> {
    if rules.tracking().labeller(rule.index).is_none() {
        return Vec::new();
    }
    let name = owner(rules, rule, client.label());
    let mut counts = labelled(rules, rule, |label| owner(rules, rule, label) == name);
    add_values(&mut counts, rules, rule, readings(rules, rule, name));
    // Two clients whose labels were cut to the same text are still two.
    counts.retain(|it| it.label() != client.label() && owner(rules, rule, it.label()) == name);
    counts
}

/// A label without the `per 1s` that a caller's own labels end in for each further quota.
fn owner<'a>(rules: &HttpRules, rule: &CompiledRule, label: &'a str) -> &'a str {
    match label.rsplit_once(" per ") {
        Some((owner, period))
            if rules.tracking().labeller(rule.index).is_some()
                && crate::parse_duration(period).is_ok() =>
        {
            owner
        }
        _ => label,
    }
}

/// The clients of `rule` that an operator may mean.
fn candidates(rules: &HttpRules, rule: &CompiledRule, subject: &Subject) -> Vec<Client> {
    if rules.matcher.rules[rule.index].key.is_none() {
        return vec![rules.tracking().client(rule, KeyHash::SHARED, None)];
    }
    let (mut clients, values) = match subject {
        // A digest of a whole key, or a key that is missing, means nothing under another kind of key.
        Subject::Value { value, of_rule } if **of_rule != *rule.name && !value.is_portable() => {
            let key_of = |rule: &CompiledRule| format!("{:?}", rules.matcher.rules[rule.index].key);
            let is_alike =
                rules.set.find(of_rule).is_some_and(|other| key_of(other) == key_of(rule));
            (Vec::new(), Vec::from_iter(is_alike.then(|| value.clone())))
        }
        Subject::Value { value, .. } => (Vec::new(), vec![value.clone()]),
        Subject::Text(text) => {
            let words = rules.tracking().labeller(rule.index).map(|it| it.words(text));
            let words = words.unwrap_or_default();
            let has_it = |label: &str| words.iter().any(|word| has_part(label, word));
            (labelled(rules, rule, has_it), readings(rules, rule, text))
        }
    };
    add_values(&mut clients, rules, rule, values);
    clients
}

fn is_an_address(rules: &HttpRules, text: &str) -> bool {
    rules.matcher.settings.clients.network(text).is_some()
}

/// Whether `part` stands in `label` between spaces, or as the value of one of its entries.
fn has_part(label: &str, part: &str) -> bool {
    label.match_indices(part).any(|(start, _)| {
        let before = label[..start].chars().next_back();
        let after = label[start + part.len()..].chars().next();
        matches!(before, None | Some(' ' | '=')) && matches!(after, None | Some(' '))
    })
}

fn readings(rules: &HttpRules, rule: &CompiledRule, text: &str) -> Vec<KeyValue> {
    rules.tracking().labeller(rule.index).map_or_else(Vec::new, |it| it.readings(text))
}

/// The tracked and the banned clients whose labels are wanted.
fn labelled(
    rules: &HttpRules,
    rule: &CompiledRule,
    is_wanted: impl Fn(&str) -> bool,
) -> Vec<Client> {
    let tracker = rules.tracking().tracker(rule.index);
    tracker.map_or_else(Vec::new, |it| it.search(is_wanted, MAX_COUNTS, rules.set.clock().now()))
}

fn add_values(
    clients: &mut Vec<Client>,
    rules: &HttpRules,
    rule: &CompiledRule,
    values: Vec<KeyValue>,
) {
    for value in values {
        if let Some(key) = rules.hash(rule, &value)
            && !clients.iter().any(|client| client.hash == key)
        {
            clients.push(rules.tracking().client(rule, key, Some(&value)));
        }
    }
}

/// Reads counts, and spares a shared store once that has failed.
struct CountReader<'a> {
    rules: &'a HttpRules,
    failure: Option<StoreError>,
    reads: usize,
}

impl CountReader<'_> {
    async fn standing(
        &mut self,
        layer: &str,
        rule: &CompiledRule,
        client: &Client,
    ) -> ClientStanding {
        self.reads += 1;
        let read = match &self.failure {
            Some(error) if rule.claim.venue == Venue::Redis => Err(error.clone()),
            _ => self.rules.peek(rule, client.hash, &client.identity.value).await,
        };
        if let Err(error) = &read {
            self.failure = Some(error.clone());
        }

        let allowance = read.as_ref().ok();
        let known_ban =
            || rule.store.bans.as_ref()?.list.find(client.hash, 0, self.rules.set.clock().now());
        let ban =
            allowance.map_or_else(|| known_ban().map_or(0, |it| it.time_left), |it| it.figures.ban);
        ClientStanding {
            layer: layer.to_owned(),
            rule: rule.name.clone(),
            can_ban: rule.config.ban.is_some() && client.hash != KeyHash::SHARED,
            is_everyones: self.rules.matcher.rules[rule.index].key.is_none(),
            client: ClientReport {
                banned_for: (ban > 0).then(|| ban.div_ceil(SECOND)),
                ..ClientReport::new(rule, client)
            },
            usage: allowance.map(UsageReport::new),
            refused_now: if ban > 0 {
                Some(Grounds::Banned)
            } else {
                allowance.and_then(|it| lack(it, client))
            },
            error: read.err().map(|error| error.to_string()),
        }
    }
}

/// A client's next request is taken to cost as much as the last that was too much for its count.
fn lack(allowance: &Allowance, client: &Client) -> Option<Grounds> {
    let last = client.last_refusal.filter(|it| it.grounds == Grounds::OverQuota);
    let cost = last.map_or(1, |it| it.cost.max(1));
    match allowance.figures.kind {
        Kind::Blocked => Some(Grounds::Blocked),
        _ => (allowance.remaining() < cost).then_some(Grounds::OverQuota),
    }
}

impl ClientStanding {
    pub(super) fn is_in_use(&self) -> bool {
        self.client.requests > 0
            || self.client.banned_for.is_some()
            || self.usage.as_ref().is_some_and(|usage| usage.used > 0)
    }
}

impl UsageReport {
    fn new(allowance: &Allowance) -> Self {
        let is_limited = allowance.figures.kind != Kind::Unlimited;
        Self {
            used: allowance.used(),
            limit: is_limited.then(|| allowance.limit()),
            remaining: is_limited.then(|| allowance.remaining()),
            reset: allowance.figures.next.div_ceil(SECOND),
        }
    }
}
