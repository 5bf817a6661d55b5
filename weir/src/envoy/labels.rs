//! Which counters a hit belongs to.

use tower_weir::{Outcome, Status};

use super::matching::{Cost, Hit, Place};
use super::metrics::{Counters, Labels, Metrics, Sample};
use super::tree::Node;
use super::wire::Entry;
use crate::text::printable;

impl Metrics {
    /// An unlimited hit has no status.
    pub(super) fn count(&self, domain: &str, hit: &Hit, status: Option<&Status>) {
        let allowance = status.and_then(Status::allowance);
        let is_over = status.is_some_and(|status| status.outcome() == Outcome::Refused);
        let units = match hit.cost {
            Cost::Ordinary(units) | Cost::Own(units) => units,
            // Under a token budget, these are the only refusals that a client meets.
            Cost::Check => is_over.into(),
            Cost::Refund(_) => return,
        };
        let figures = allowance.map(|left| (left.limit(), left.remaining()));
        let sample = Sample { units, is_over, is_shadow: hit.is_shadow(), figures };

        let detailed = detailed_labels(domain, hit).and_then(|labels| self.detailed(labels));
        match (detailed, hit.place) {
            (Some(counters), _) => self.record(&counters, &sample),
            (None, Some(place)) => {
                let register = || Counters::register(&node_labels(domain, place));
                self.record(place.limit.counters.get_or_init(register), &sample);
            }
            (None, None) => {
                self.record(&Counters::register(&labels(domain, ["override".to_owned()])), &sample);
            }
        }
    }
}

fn labels(domain: &str, levels: impl IntoIterator<Item = String>) -> Labels {
    Labels([printable(domain.as_bytes())].into_iter().chain(levels).collect())
}

fn node_labels(domain: &str, place: Place) -> Labels {
    labels(domain, place.leading.into_iter().flatten().map(node_label))
}

/// The labels with the request's own values, if its node asks for any or it is an override.
fn detailed_labels(domain: &str, hit: &Hit) -> Option<Labels> {
    let entries = hit.descriptor.entries.iter().take(2);
    let Some(place) = hit.place else {
        return Some(labels(domain, entries.map(entry_label)));
    };
    let shows_value = |node: &Node| {
        !node.shares_count && (node.has_value_in_metric || place.node.has_detailed_metric)
    };
    let nodes = place.leading.into_iter().flatten();
    let label =
        |(node, entry)| if shows_value(node) { entry_label(entry) } else { node_label(node) };
    nodes.clone().any(shows_value).then(|| labels(domain, nodes.zip(entries).map(label)))
}

fn node_label(node: &Node) -> String {
    printable(node.label().as_bytes())
}

fn entry_label(entry: &Entry) -> String {
    let key = printable(&entry.key);
    if entry.value.is_empty() { key } else { format!("{key}_{}", printable(&entry.value)) }
}
