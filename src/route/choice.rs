//! One value for a request, from patterns that may overlap.

use http::Method;
use percent_encoding::{CONTROLS, percent_encode};

use super::paths::Paths;
use super::pattern::{Pattern, Segment, SegmentKind};
use super::spelling;
use super::trie::{EmptySegments, Trie};
use crate::support::head::Head;

/// Patterns of which the most specific decides, as in a router.
#[derive(Debug)]
pub(crate) struct RouteChoice<T> {
    /// Each pattern leads to its place in `values`, which go from the least specific to the most.
    trie: Trie<usize>,
    values: Vec<T>,
}

impl<T: Copy + Ord + Default> RouteChoice<T> {
    /// Of two patterns that are as specific, the later decides.
    pub(crate) fn new(mut choices: Vec<(Pattern, T)>) -> Self {
        choices.sort_by_cached_key(|(pattern, _)| {
            let segments: Vec<_> = pattern.decoded.iter().map(specificity).collect();
            (segments, pattern.method.is_some(), pattern.method == Some(Method::HEAD))
        });

        let mut trie = Trie::default();
        for (place, (pattern, _)) in choices.iter().enumerate() {
            let as_sent: Vec<_> = pattern.written.iter().map(encoded).collect();
            for spelling in [&pattern.written, &pattern.decoded, &as_sent] {
                trie.insert(spelling, pattern.required_method(), place);
            }
        }
        Self { trie, values: choices.into_iter().map(|(_, value)| value).collect() }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.values.is_empty()
    }

    /// The least value of any reading of the request, so that no respelling raises it. A path that
    /// matches nothing has the default.
    pub(crate) fn least(&self, request: &Head) -> T {
        let paths = Paths::of(request, |prefix| self.trie.depends_on_parameters_of(prefix));
        let method = request.method;
        let of_path = |path: &str| {
            let written = self.as_written(method, path).unwrap_or_default();
            if spelling::is_usual(path) {
                return written;
            }
            let normalised = self.spelled(method, &spelling::normalised(path), EmptySegments::Keep);
            let decoded = self.spelled(method, &spelling::decoded(path), EmptySegments::MaySkip);
            decoded.into_iter().fold(written.min(normalised.unwrap_or_default()), T::min)
        };

        let least = paths.latest_first().map(of_path).min().unwrap_or_default();
        // The other path to a nested root is only a guess, so it counts only if a pattern names it.
        let other = paths.other_path_to_nested_root();
        let named = other.and_then(|path| self.as_written(method, &path));
        named.filter(|&value| value < T::default()).map_or(least, |value| value.min(least))
    }

    fn as_written(&self, method: &Method, path: &str) -> Option<T> {
        let mut best = None;
        self.trie.match_path(method, path, &mut |place| best = best.max(Some(place)));
        best.map(|place| self.values[place])
    }

    fn spelled(
        &self,
        method: &Method,
        segments: &spelling::Segments,
        empty: EmptySegments,
    ) -> Option<T> {
        let mut best = None;
        self.trie
            .match_segments(method, segments, empty, &mut |place| best = best.max(Some(place)));
        best.map(|place| self.values[place])
    }
}

/// With what is not ASCII escaped, as a browser sends it.
fn encoded(segment: &Segment) -> Segment {
    let text = percent_encode(&segment.text, CONTROLS).to_string().into_bytes();
    Segment { text, kind: segment.kind.clone() }
}

fn specificity(segment: &Segment) -> (u8, usize) {
    let kind = match segment.kind {
        SegmentKind::Rest(_) => 0,
        SegmentKind::Parameter(_) => 1,
        SegmentKind::Literal => 2,
    };
    (kind, segment.text.len())
}
