//! The configured descriptors: a tree for each domain.

use std::fmt::Write;
use std::sync::OnceLock;

use foldhash::HashMap;
use memchr::memmem;

use super::metrics::Counters;
use super::unit::Rate;

/// Every domain's tree of descriptors.
#[derive(Default)]
pub(crate) struct Config {
    domains: HashMap<Box<str>, Level>,
}

/// The children of a domain or of a node.
#[derive(Default)]
pub(super) struct Level {
    /// In the files' order.
    pub(super) nodes: Vec<Node>,
    by_key: HashMap<Box<[u8]>, Siblings>,
}

/// The nodes of one level that have one key, by their place in it.
#[derive(Default)]
struct Siblings {
    /// Wildcards are here too, by their text. So is the node with no value.
    by_value: HashMap<Box<[u8]>, usize>,
    wildcards: Vec<usize>,
    any_value: Option<usize>,
}

/// One descriptor of a YAML file, with those below it.
pub(super) struct Node {
    pub(super) key: Box<str>,
    /// Empty if it takes any value.
    pub(super) value: Box<str>,
    pub(super) limit: Option<Box<Limit>>,
    pub(super) children: Level,
    pub(super) is_shadow: bool,
    pub(super) is_quota_mode: bool,
    pub(super) has_detailed_metric: bool,
    pub(super) has_value_in_metric: bool,
    pub(super) shows_keys: bool,
    /// A descriptor's own cost is part of the all-or-nothing decision.
    pub(super) charges_if_admitted: bool,
    /// All the values that its wildcard matches have one count.
    pub(super) shares_count: bool,
}

/// A node's `rate_limit`.
pub(super) struct Limit {
    /// The one with the longest period. `None` if it is unlimited.
    pub(super) rate: Option<Rate>,
    pub(super) shorter_rates: Box<[Rate]>,
    /// It was given as one of our quotas, and not by a unit.
    pub(super) is_quota_text: bool,
    pub(super) name: Box<str>,
    pub(super) replaces: Box<[Box<str>]>,
    /// Registered at its first hit, so that idle nodes take no room in the metrics.
    pub(super) counters: OnceLock<Counters>,
}

impl Config {
    pub(crate) fn domains(&self) -> impl ExactSizeIterator<Item = &str> {
        self.domains.keys().map(|name| &**name)
    }

    pub(super) fn domain(&self, name: &[u8]) -> Option<(&str, &Level)> {
        let (name, level) = self.domains.get_key_value(str::from_utf8(name).ok()?)?;
        Some((name, level))
    }

    pub(super) fn add_domain(&mut self, name: &str) -> &mut Level {
        self.domains.entry(name.into()).or_default()
    }

    pub(crate) fn limit_count(&self) -> usize {
        self.domains.values().map(Level::limit_count).sum()
    }

    /// A line for each limit, in the form of envoyproxy/ratelimit's `/rlconfig`.
    pub(crate) fn describe(&self) -> String {
        let mut domains: Vec<_> = self.domains.iter().collect();
        domains.sort_by_key(|(name, _)| *name);
        let mut lines = String::new();
        for (name, level) in domains {
            level.describe(name, &mut lines);
        }
        lines
    }
}

impl Level {
    /// Returns the node if the level has its like already.
    pub(super) fn insert(&mut self, node: Node) -> Result<(), Box<Node>> {
        let siblings = self.by_key.entry(node.key.as_bytes().into()).or_default();
        let index = self.nodes.len();
        if siblings.by_value.insert(node.value.as_bytes().into(), index).is_some() {
            return Err(Box::new(node));
        }
        if node.is_wildcard() {
            siblings.wildcards.push(index);
        } else if node.value.is_empty() {
            siblings.any_value = Some(index);
        }
        self.nodes.push(node);
        Ok(())
    }

    /// The node with this value, else the first wildcard that matches it, else the one with no value.
    pub(super) fn find(&self, key: &[u8], value: &[u8]) -> Option<&Node> {
        let siblings = self.by_key.get(key)?;
        let matches = |index: &usize| matches_wildcard(&self.nodes[*index].value, value);
        let exact = if value.is_empty() { None } else { siblings.by_value.get(value).copied() };
        let wildcard = || siblings.wildcards.iter().copied().find(matches);
        Some(&self.nodes[exact.or_else(wildcard).or(siblings.any_value)?])
    }

    fn limit_count(&self) -> usize {
        let count = |node: &Node| usize::from(node.limit.is_some()) + node.children.limit_count();
        self.nodes.iter().map(count).sum()
    }

    fn describe(&self, parent: &str, lines: &mut String) {
        for node in &self.nodes {
            let path = format!("{parent}.{}", node.label().replace(char::is_control, " "));
            if let Some(limit) = &node.limit {
                let unit = limit.rate.map_or("UNKNOWN", |rate| rate.unit.name());
                let count = limit.rate.map_or(0, |rate| rate.requests_per_unit);
                _ = write!(lines, "{path}: unit={unit} requests_per_unit={count}");
                _ = write!(lines, ", shadow_mode: {}", node.is_shadow);
                _ = write!(lines, ", quota_mode: {}", node.is_quota_mode);
                _ = match limit.rate {
                    None => writeln!(lines, ", unlimited: true"),
                    Some(rate) if limit.is_quota_text => {
                        let shorter: String = limit
                            .shorter_rates
                            .iter()
                            .map(|it| format!("{} and ", it.quota))
                            .collect();
                        writeln!(lines, ", quota: {shorter}{}", rate.quota)
                    }
                    Some(_) => writeln!(lines),
                };
            }
            node.children.describe(&path, lines);
        }
    }
}

impl Node {
    pub(super) fn is_wildcard(&self) -> bool {
        self.value.contains('*')
    }

    pub(super) fn label(&self) -> String {
        if self.value.is_empty() {
            self.key.to_string()
        } else {
            format!("{}_{}", self.key, self.value)
        }
    }
}

/// `*` is any run of bytes. Each piece is taken at its first place, so there is no backtracking.
fn matches_wildcard(pattern: &str, value: &[u8]) -> bool {
    let mut pieces = pattern.as_bytes().split(|&byte| byte == b'*');
    let first = pieces.next().unwrap_or_default();
    let last = pieces.next_back().unwrap_or_default();
    let middle = value.strip_prefix(first).and_then(|rest| rest.strip_suffix(last));
    let after = |rest: &'_ [u8], piece: &[u8]| Some(memmem::find(rest, piece)? + piece.len());
    middle
        .and_then(|rest| pieces.try_fold(rest, |rest, piece| Some(&rest[after(rest, piece)?..])))
        .is_some()
}
