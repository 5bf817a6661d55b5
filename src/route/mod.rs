//! Route patterns in axum's syntax, and finding every one that a request matches.
//!
//! A client can spell one path in many ways, and routers and middleware change it on the way to a
//! handler. So a request has several *readings*. It has up to two paths (`paths.rs`): the original,
//! and the present one with its nest prefix restored. Each is read as written, with its escapes
//! decoded, and normalised (`spelling.rs`).
//!
//! A rule applies if any reading matches, and an exemption only if every one does. A respelling can
//! therefore add rules, but never remove one. Nearly every request has one path in its usual
//! spelling, and takes one walk of the trie (`trie.rs`) with no allocation.

mod choice;
mod lint;
mod paths;
mod pattern;
mod spelling;
mod trie;

pub(crate) use choice::RouteChoice;
use http::Method;
pub(crate) use lint::likely_mistake;
use paths::Paths;
pub(crate) use pattern::Pattern;
pub use spelling::normalised_path;
use trie::{EmptySegments, Trie};

use crate::support::head::Head;

/// Patterns, each leading to a value.
#[derive(Debug)]
pub(crate) struct Routes<T> {
    trie: Trie<RouteEntry<T>>,
}

/// What a pattern leads to, and whether that is an exemption.
#[derive(Debug, Clone, Copy)]
struct RouteEntry<T> {
    value: T,
    is_exemption: bool,
}

impl<T> Default for Routes<T> {
    fn default() -> Self {
        Self { trie: Trie::default() }
    }
}

impl<T: Copy + Ord> Routes<T> {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.trie.is_empty()
    }

    /// Adds a pattern that is found if any reading of a request matches it.
    pub(crate) fn add_rule(&mut self, pattern: &Pattern, value: T) {
        self.add(pattern, pattern.required_method(), RouteEntry { value, is_exemption: false });
    }

    /// Adds a pattern whose value is found only if every reading of a request leads to that value.
    pub(crate) fn add_exemption(&mut self, pattern: &Pattern, value: T) {
        self.add(pattern, pattern.method.as_ref(), RouteEntry { value, is_exemption: true });
    }

    fn add(&mut self, pattern: &Pattern, method: Option<&Method>, entry: RouteEntry<T>) {
        self.trie.insert(&pattern.written, method, entry);
        if pattern.decoded != pattern.written {
            self.trie.insert(&pattern.decoded, method, entry);
        }
    }

    /// Shows `found` each value that the request leads to, perhaps more than once.
    #[inline]
    pub(crate) fn find(&self, request: &Head, found: &mut impl FnMut(T)) {
        let paths = Paths::of(request, |prefix| self.trie.depends_on_parameters_of(prefix));
        let method = request.method;
        let path = paths.original;
        if paths.present.is_some() || !spelling::is_usual(path) {
            return self.find_respelled(method, &paths, found);
        }
        self.trie.match_path(method, path, &mut |entry| found(entry.value));
        if let Some(other) = paths.other_path_to_nested_root() {
            self.match_rules(method, &other, found);
        }
    }

    fn match_rules(&self, method: &Method, path: &str, found: &mut impl FnMut(T)) {
        let mut found_rule = |entry: RouteEntry<T>| {
            if !entry.is_exemption {
                found(entry.value);
            }
        };
        self.trie.match_path(method, path, &mut found_rule);
        if !spelling::is_usual(path) {
            // `nest_service` drops a doubled slash after its prefix, wherever that prefix ends.
            let decoded = spelling::decoded(path);
            self.trie.match_segments(method, &decoded, EmptySegments::MaySkip, &mut found_rule);
            let normalised = spelling::normalised(path);
            self.trie.match_segments(method, &normalised, EmptySegments::Keep, &mut found_rule);
        }
    }

    /// The exemptions that `path` has both as written and normalised.
    fn exemptions(&self, method: &Method, path: &str) -> Vec<T> {
        let mut as_written = Vec::new();
        self.trie.match_path(method, path, &mut |entry| {
            if entry.is_exemption {
                as_written.push(entry.value);
            }
        });
        let mut both = Vec::new();
        if !as_written.is_empty() {
            let normalised = spelling::normalised(path);
            self.trie.match_segments(method, &normalised, EmptySegments::Keep, &mut |entry| {
                if as_written.contains(&entry.value) {
                    both.push(entry.value);
                }
            });
        }
        both
    }

    #[cold]
    fn find_respelled(&self, method: &Method, paths: &Paths, found: &mut impl FnMut(T)) {
        let mut values = self.exemptions(method, paths.original);
        if let Some(present) = &paths.present {
            let also_present = self.exemptions(method, present);
            values.retain(|value| also_present.contains(value));
        }
        let other = paths.other_path_to_nested_root();
        for path in paths.latest_first().chain(other.as_deref()) {
            self.match_rules(method, path, &mut |value| values.push(value));
        }
        values.sort_unstable();
        values.dedup();
        values.into_iter().for_each(found);
    }
}

/// Appends to `value` the parameter `name` of the first of `patterns` that the request matches, as
/// its handler would read it. `None` if there is no such match.
pub(crate) fn read_parameter(
    patterns: &[Pattern],
    name: &str,
    request: &Head,
    value: &mut impl Extend<u8>,
) -> Option<()> {
    try_patterns(patterns, request, |pattern, path| {
        value.extend(pattern.parameter(name, path)?);
        Some(())
    })
}

/// The first of `patterns` that the request matches.
pub(crate) fn first_match<'a>(patterns: &'a [Pattern], request: &Head) -> Option<&'a Pattern> {
    try_patterns(patterns, request, |pattern, path| pattern.matches(path).then_some(pattern))
}

/// The first answer of `read`, over each reading of the path and each pattern for the method.
fn try_patterns<'a, T>(
    patterns: &'a [Pattern],
    request: &Head,
    mut read: impl FnMut(&'a Pattern, &spelling::Segments) -> Option<T>,
) -> Option<T> {
    let paths = Paths::of(request, |_| true);
    // Merged slashes come first, or `/api//ada/x` would give `/api/{user}/{*rest}` an empty user
    // where a service nested at `/api` reads `ada`.
    let spellings = [spelling::with_slashes_merged, spelling::decoded, spelling::normalised];
    let other = paths.other_path_to_nested_root();
    for path in paths.latest_first().chain(other.as_deref()) {
        for spell in spellings {
            let segments = spell(path);
            let mut candidates = patterns.iter().filter(|pattern| pattern.covers(request.method));
            if let Some(found) = candidates.find_map(|pattern| read(pattern, &segments)) {
                return Some(found);
            }
        }
    }
    None
}
