//! All that a replay has found. This is also the JSON, so its field names are a promise.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use serde::{Serialize, Serializer};
use tower_weir::Stats;

use super::choose::{self, Distribution, Suggestion};
use super::clients::Client;
use super::format::Format;
use super::read::{Reading, Skipped};
use super::record::SECOND;
use super::routes::RouteCounts;
use super::tally::{Results, Tally};
use super::words::{Time, count, length, number, share};
use super::{notes, warnings};
use crate::rules::ReplayedRule;

/// How many of the busiest or worst hit are listed.
const LISTED: usize = 10;

/// All that a replay found. Its JSON form is a promise.
#[derive(Serialize)]
pub(super) struct Report {
    pub(super) lines: u64,
    pub(super) skipped: u64,
    pub(super) requests: u64,
    pub(super) refused: u64,
    pub(super) delayed: u64,
    pub(super) clients: usize,
    pub(super) clients_refused: usize,
    pub(super) start: Time,
    pub(super) end: Time,
    pub(super) formats: BTreeSet<Format>,
    pub(super) rules: Vec<RuleReport>,
    pub(super) notes: Vec<String>,
    pub(super) warnings: Vec<String>,
    pub(super) skipped_by_cause: Vec<Skipped>,
    pub(super) suggestions: Vec<Suggestion>,
    pub(super) peak: Peaks,
    pub(super) busiest_routes: Vec<Route>,
    pub(super) interval_seconds: u64,
    pub(super) timeline: Vec<Interval>,
    /// Every client, the busiest first.
    #[serde(serialize_with = "serialize_clients")]
    pub(super) client_peaks: Vec<Client>,
    #[serde(skip)]
    pub(super) distribution: Distribution,
    /// The suggestions for a minute, as Rust and as TOML.
    #[serde(skip)]
    pub(super) snippets: [String; 2],
}

/// What one rule did.
#[derive(Serialize)]
pub(super) struct RuleReport {
    pub(super) name: String,
    pub(super) quota: Option<String>,
    pub(super) replayed: bool,
    pub(super) shadow: bool,
    pub(super) requests: u64,
    pub(super) refused: u64,
    pub(super) delayed: u64,
    pub(super) clients_refused: usize,
    pub(super) clients_delayed: usize,
    pub(super) longest_delay_ms: u64,
    /// The first and the last request that it refused or delayed, and the interval with most of them.
    pub(super) first: Option<Time>,
    pub(super) last: Option<Time>,
    pub(super) worst_interval: Option<Time>,
    pub(super) worst_clients: Vec<HitClient>,
    pub(super) worst_routes: Vec<Route>,
}

/// A client that was refused or delayed.
#[derive(Serialize)]
pub(super) struct HitClient {
    pub(super) client: String,
    pub(super) requests: u64,
    pub(super) refused: u64,
    pub(super) delayed: u64,
}

/// A route, and how many requests it had.
#[derive(Serialize)]
pub(super) struct Route {
    pub(super) route: String,
    pub(super) requests: u64,
}

/// The most requests in any second, minute and hour.
#[derive(Serialize)]
pub(super) struct Peaks {
    pub(super) second: u64,
    pub(super) minute: u64,
    pub(super) hour: u64,
}

/// One bar of the plot over time.
#[derive(Serialize)]
pub(super) struct Interval {
    pub(super) start: Time,
    pub(super) served: u64,
    pub(super) refused: u64,
}

impl Report {
    /// `routes` are those that the log was narrowed to.
    pub(super) fn new(
        reading: Reading,
        rules: &[ReplayedRule],
        results: Results,
        stats: &Stats,
        routes: &[String],
    ) -> Self {
        let reports = rules
            .iter()
            .zip(&results.rules)
            .map(|(rule, tally)| RuleReport::new(rule, tally, &results));
        let reports: Vec<_> = reports.collect();
        let Results { intervals, total, mut clients, .. } = results;
        let timeline = results.requests_by_interval.iter().enumerate().map(|(index, requests)| {
            let refused = total.by_interval.get(index).map_or(0, |harm| harm.refused);
            let start = Time(intervals.start + index as u64 * intervals.length);
            Interval { start, served: requests - refused, refused }
        });
        clients.sort_unstable_by(|a, b| (b.requests, &a.name).cmp(&(a.requests, &b.name)));
        let distribution = Distribution::of(&clients);
        let suggestions = distribution.suggestions(&clients, routes);

        Self {
            lines: reading.lines,
            skipped: reading.skipped.values().map(|cause| cause.lines).sum(),
            requests: reading.requests,
            refused: total.refused,
            delayed: total.delayed,
            clients: clients.len(),
            clients_refused: total.clients.values().filter(|harm| harm.refused > 0).count(),
            start: Time(reading.first),
            end: Time(reading.last),
            warnings: warnings::all(&reading, rules, &reports, &clients, stats),
            rules: reports,
            notes: notes::all(&reading, rules, &clients),
            formats: reading.formats,
            skipped_by_cause: reading.skipped.into_values().collect(),
            snippets: choose::snippets(&suggestions, routes),
            suggestions,
            peak: results.peaks.into(),
            busiest_routes: busiest(&results.routes),
            interval_seconds: intervals.length / SECOND,
            timeline: timeline.collect(),
            client_peaks: clients,
            distribution,
        }
    }

    pub(super) fn traffic_in_words(&self) -> String {
        let requests = count(self.requests, "request");
        let clients = count(self.clients, "client");
        format!("{requests} from {clients}, {}", self.start.until(self.end))
    }

    /// Each client's name, requests and three peaks.
    pub(super) fn busiest_clients(&self) -> impl Iterator<Item = [String; 5]> {
        self.client_peaks.iter().map(|client| {
            let [second, minute, hour] = client.peaks.map(number);
            [client.name.to_string(), number(client.requests), second, minute, hour]
        })
    }

    /// A share of the clients, and the three limits that touch no more than it.
    pub(super) fn lowest_limits(&self, share: &str) -> [String; 4] {
        let [second, minute, hour] =
            self.touching(share).map(|it| number(it.map_or(0, |it| it.limit)));
        [format!("{share} of the clients"), second, minute, hour]
    }

    /// The same, with the client that sets each limit.
    pub(super) fn setters(&self, share: &str) -> [String; 4] {
        let setter = |it: Option<&Suggestion>| it?.set_by.first().cloned();
        let [second, minute, hour] = self.touching(share).map(|it| setter(it).unwrap_or_default());
        [share.to_owned(), second, minute, hour]
    }

    /// The suggestions for a second, a minute and an hour that touch this share of the clients.
    fn touching(&self, share: &str) -> [Option<&Suggestion>; 3] {
        let mut suggestions = self.suggestions.iter().filter(|it| it.touches == share);
        [(); 3].map(|()| suggestions.next())
    }

    /// A number of requests and of clients, each with its share of the whole.
    pub(super) fn harm_in_words(&self, requests: u64, clients: usize) -> String {
        format!(
            "{} ({}) from {} ({})",
            count(requests, "request"),
            share(requests, self.requests),
            count(clients, "client"),
            share(clients as u64, self.clients as u64)
        )
    }

    /// What a rule did, as labelled phrases.
    pub(super) fn rule_in_words(&self, rule: &RuleReport) -> Vec<(&'static str, String)> {
        if !rule.replayed {
            return vec![("not replayed", "see the notes".to_owned())];
        }
        let label = if rule.shadow { "would refuse" } else { "refused" };
        let mut phrases = vec![(label, self.harm_in_words(rule.refused, rule.clients_refused))];
        if rule.delayed > 0 {
            let mut harm = self.harm_in_words(rule.delayed, rule.clients_delayed);
            if !rule.shadow {
                harm += &format!(", for up to {:.1} s", rule.longest_delay_ms as f64 / 1e3);
            }
            phrases.push((if rule.shadow { "would delay" } else { "delayed" }, harm));
        }

        if let (Some(first), Some(last), Some(worst)) = (rule.first, rule.last, rule.worst_interval)
        {
            let pattern = if first.format("%F") == last.format("%F") { "%T" } else { "%F %T" };
            let interval = length(self.interval_seconds);
            let worst = worst.format(pattern);
            phrases.push((
                "when",
                format!("{}, most in the {interval} from {worst}", first.until(last)),
            ));
        }
        phrases
    }
}

impl RuleReport {
    fn new(given: &ReplayedRule, tally: &Tally, results: &Results) -> Self {
        let clients = tally.clients.iter().map(|(&id, harm)| (&results.clients[id as usize], harm));
        let mut clients: Vec<_> = clients.collect();
        clients.sort_unstable_by_key(|(client, harm)| {
            (Reverse((harm.refused, harm.delayed)), &client.name)
        });
        let worst_clients = clients.iter().take(LISTED).map(|(client, harm)| HitClient {
            client: client.name.to_string(),
            requests: client.requests,
            refused: harm.refused,
            delayed: harm.delayed,
        });
        let intervals = tally.by_interval.iter().zip(0..);
        let worst = intervals.min_by_key(|(harm, _)| Reverse(harm.refused + harm.delayed));
        let start = |index: u64| Time(results.intervals.start + index * results.intervals.length);
        let rule = given.rule.as_ref();

        Self {
            name: given.name.clone(),
            quota: rule.and_then(|rule| rule.quota()).map(|quota| quota.to_string()),
            replayed: rule.is_some(),
            shadow: rule.is_some_and(|rule| rule.is_shadow()),
            requests: tally.requests,
            refused: tally.refused,
            delayed: tally.delayed,
            clients_refused: clients.iter().filter(|(_, harm)| harm.refused > 0).count(),
            clients_delayed: clients.iter().filter(|(_, harm)| harm.delayed > 0).count(),
            longest_delay_ms: tally.longest_delay.as_millis() as u64,
            first: tally.span.map(|(first, _)| Time(first)),
            last: tally.span.map(|(_, last)| Time(last)),
            worst_interval: worst.map(|(_, index)| start(index)),
            worst_clients: worst_clients.collect(),
            worst_routes: busiest(&tally.routes),
        }
    }

    /// Its name, and its quota unless the name says that.
    pub(super) fn title(&self) -> String {
        let name = self.name.replace(char::is_control, " ");
        let is_named_by_quota = self.name.parse::<tower_weir::Quota>().is_ok();
        match &self.quota {
            Some(quota) if !is_named_by_quota => format!("{name}: {quota}"),
            _ => name,
        }
    }
}

fn busiest(counts: &RouteCounts) -> Vec<Route> {
    let mut routes: Vec<_> =
        counts.counts().map(|(route, requests)| Route { route, requests }).collect();
    routes.sort_unstable_by(|a, b| (b.requests, &a.route).cmp(&(a.requests, &b.route)));
    routes.truncate(LISTED);
    routes
}

impl From<[u64; 3]> for Peaks {
    fn from([second, minute, hour]: [u64; 3]) -> Self {
        Self { second, minute, hour }
    }
}

fn serialize_clients<S: Serializer>(clients: &[Client], serializer: S) -> Result<S::Ok, S::Error> {
    #[derive(Serialize)]
    struct Entry {
        client: String,
        requests: u64,
        #[serde(flatten)]
        peaks: Peaks,
    }
    serializer.collect_seq(clients.iter().map(|client| Entry {
        client: client.name.to_string(),
        requests: client.requests,
        peaks: client.peaks.map(u64::from).into(),
    }))
}
