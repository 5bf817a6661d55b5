//! Whether a layer's store is well.

use serde::Serialize;

use super::words;
use crate::batch::Venue;
use crate::engine::{RuleSet, Stats};
use crate::key::KeyHash;

/// What is said of a layer's store.
#[derive(Serialize)]
pub(super) struct StoreReport {
    pub(super) kind: StoreKind,
    /// What is wrong with it now. Empty if it is well.
    pub(super) problems: Vec<String>,
    pub(super) keys_held: usize,
}

/// Where a layer keeps its counts.
#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum StoreKind {
    Memory,
    Saved,
    #[cfg(feature = "redis")]
    Redis,
}

impl StoreReport {
    /// Asks a shared store, since a node with no traffic would not have noticed that it has gone.
    pub(super) async fn new(set: &RuleSet) -> Self {
        let mut problems = Vec::new();
        if let Some(rule) = set.rules.iter().find(|rule| rule.claim.venue == Venue::Redis)
            && let Err(error) = set.probe(rule, KeyHash::SHARED).await
        {
            problems.push(format!("{error}. The outage policy decides until it answers"));
        }

        let stats = set.store_stats();
        let kind = if stats.saved.is_some() { StoreKind::Saved } else { StoreKind::Memory };
        #[cfg(feature = "redis")]
        let kind = if stats.redis.is_some() { StoreKind::Redis } else { kind };
        #[cfg(feature = "redis")]
        if problems.is_empty() && stats.redis.is_some_and(|redis| redis.in_outage) {
            problems.push("Redis has failed lately, and the outage policy decides until it takes a charge again".to_owned());
        }

        if stats.saved.is_some_and(|saved| saved.is_failing) {
            problems.push(
                "the counts cannot be saved, though limits still hold; the log has the cause"
                    .to_owned(),
            );
        }
        if stats.saved.is_some_and(|saved| saved.is_waiting) {
            problems.push(
                "another process has the file, so nothing is saved until it has gone".to_owned(),
            );
        }
        Self { kind, problems, keys_held: stats.keys_held }
    }
}

/// What the store has lost or turned away since the start.
pub(super) fn past_harm(stats: &Stats) -> Vec<String> {
    let harms = [
        (
            stats.keys_evicted,
            "Keys dropped at the cap while they still counted",
            "Raise the memory store's cap",
        ),
        #[cfg(feature = "redis")]
        (
            stats.redis.map_or(0, |it| it.lost_writes),
            "Charges lost in an outage of Redis",
            "The node had no room to keep them",
        ),
        #[cfg(feature = "redis")]
        (
            stats.redis.map_or(0, |it| it.overflows),
            "Requests refused because this node could not ask Redis in time",
            "Raise the timeout, or add nodes",
        ),
    ];
    let harms = harms.into_iter().filter(|(count, ..)| *count > 0);
    harms
        .map(|(count, what, remedy)| format!("{what}: {}. {remedy}", words::count(&count)))
        .collect()
}
