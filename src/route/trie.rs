//! A trie of path segments. Unlike a router's, it takes overlapping patterns and finds them all.
//!
//! The patterns bound the work, whatever the path.

use std::borrow::Cow;
use std::collections::HashMap;

use http::Method;

use super::pattern::{Segment, SegmentKind, covers, holds_parameter, starts_with};

/// Up to this many literals are quicker to compare than to hash.
const FEW: usize = 6;

/// The patterns that go on from one segment of a path.
#[derive(Debug)]
pub(super) struct Trie<T> {
    literals: Vec<(Box<[u8]>, Self)>,
    /// Where each literal is in that list.
    index: HashMap<Box<[u8]>, usize, ahash::RandomState>,
    /// By the prefix before the parameter.
    parameters: Vec<(Box<[u8]>, Self)>,
    rests: Vec<(Box<[u8]>, TrieTarget<T>)>,
    /// The patterns that end here.
    ends: Vec<TrieTarget<T>>,
}

/// What a pattern that ends here leads to, and for which method.
#[derive(Debug)]
struct TrieTarget<T> {
    method: Option<Method>,
    value: T,
}

/// What to do with the empty segment of a doubled slash.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum EmptySegments {
    Keep,
    /// Each one but the last may be matched, or passed over.
    MaySkip,
}

impl<T> Default for Trie<T> {
    fn default() -> Self {
        Self {
            literals: Vec::new(),
            // Only our own patterns are ever inserted, so the seed need not be secret.
            index: HashMap::with_hasher(ahash::RandomState::with_seeds(1, 2, 3, 4)),
            parameters: Vec::new(),
            rests: Vec::new(),
            ends: Vec::new(),
        }
    }
}

impl<T: Copy> Trie<T> {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.literals.is_empty() && self.parameters.is_empty() && self.rests.is_empty()
    }

    pub(super) fn insert(&mut self, segments: &[Segment], method: Option<&Method>, value: T) {
        let target = TrieTarget { method: method.cloned(), value };
        let mut node = self;
        for segment in segments {
            let text: Box<[u8]> = segment.text[..].into();
            let (children, place) = match segment.kind {
                SegmentKind::Literal => {
                    let next = node.literals.len();
                    (&mut node.literals, *node.index.entry(text.clone()).or_insert(next))
                }
                SegmentKind::Parameter(_) => {
                    let others = node.parameters.iter();
                    let place = others.take_while(|(other, _)| *other != text).count();
                    (&mut node.parameters, place)
                }
                SegmentKind::Rest(_) => return node.rests.push((text, target)),
            };
            if place == children.len() {
                children.push((text, Self::default()));
            }
            node = &mut children[place].1;
        }
        node.ends.push(target);
    }

    /// Matches a path as it is written. Each node is visited at most once.
    #[inline]
    pub(super) fn match_path(&self, method: &Method, path: &str, found: &mut impl FnMut(T)) {
        if let Some(path) = path.as_bytes().strip_prefix(b"/") {
            self.walk(method, path, found);
        }
    }

    /// `path` starts just after a slash.
    fn walk(&self, method: &Method, path: &[u8], found: &mut impl FnMut(T)) {
        let (segment, rest) = match path.iter().position(|&byte| byte == b'/') {
            Some(slash) => (&path[..slash], Some(&path[slash + 1..])),
            None => (path, None),
        };
        self.offer_rests(method, segment, rest.is_none(), found);
        if let Some(child) = self.literal(segment) {
            child.enter(method, rest, found);
        }
        for (prefix, child) in &self.parameters {
            if holds_parameter(segment, prefix, rest.is_none()) {
                child.enter(method, rest, found);
            }
        }
    }

    #[inline(always)]
    fn enter(&self, method: &Method, rest: Option<&[u8]>, found: &mut impl FnMut(T)) {
        match rest {
            Some(rest) => self.walk(method, rest, found),
            None => self.offer_ends(method, found),
        }
    }

    /// Matches a list of segments. It follows all the ways through the trie side by side, because
    /// trying each choice of segments to skip in turn would take exponential time.
    pub(super) fn match_segments(
        &self,
        method: &Method,
        segments: &[Cow<[u8]>],
        empty: EmptySegments,
        found: &mut impl FnMut(T),
    ) {
        let mut nodes = vec![self];
        for (index, segment) in segments.iter().enumerate() {
            let is_last = index + 1 == segments.len();
            let mut next = Vec::new();
            for node in &nodes {
                node.offer_rests(method, segment, is_last, found);
                next.extend(node.children(segment, is_last));
            }
            if segment.is_empty() && !is_last && empty == EmptySegments::MaySkip {
                next.append(&mut nodes);
                next.sort_unstable_by_key(|&node| std::ptr::from_ref(node));
                next.dedup_by_key(|node| std::ptr::from_ref(*node));
            }
            if next.is_empty() {
                return;
            }
            nodes = next;
        }
        nodes.iter().for_each(|node| node.offer_ends(method, found));
    }

    /// Whether a pattern asks for a particular value where a nest prefix, such as `/t/{tenant}`,
    /// has a parameter.
    pub(super) fn depends_on_parameters_of(&self, prefix: &str) -> bool {
        let Some(rest) = prefix.strip_prefix('/') else { return false };
        let (segment, rest) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        let depends_here = segment.starts_with('{')
            && (!self.literals.is_empty()
                || self.parameters.iter().any(|(prefix, _)| !prefix.is_empty())
                || self.rests.iter().any(|(prefix, _)| !prefix.is_empty()));
        depends_here
            || self
                .children(segment.as_bytes(), false)
                .any(|child| child.depends_on_parameters_of(rest))
    }

    fn children(&self, segment: &[u8], is_last: bool) -> impl Iterator<Item = &Self> {
        let parameters = self.parameters.iter();
        let parameters =
            parameters.filter(move |(prefix, _)| holds_parameter(segment, prefix, is_last));
        self.literal(segment).into_iter().chain(parameters.map(|(_, child)| child))
    }

    #[inline(always)]
    fn literal(&self, segment: &[u8]) -> Option<&Self> {
        let entry = if self.literals.len() <= FEW {
            let is_same = |text: &[u8]| text.len() == segment.len() && starts_with(segment, text);
            self.literals.iter().find(|(text, _)| is_same(text))
        } else {
            self.literals.get(*self.index.get(segment)?)
        };
        entry.map(|(_, child)| child)
    }

    #[inline]
    fn offer_rests(
        &self,
        method: &Method,
        segment: &[u8],
        is_last: bool,
        found: &mut impl FnMut(T),
    ) {
        for (prefix, target) in &self.rests {
            if holds_parameter(segment, prefix, is_last) {
                target.offer(method, found);
            }
        }
    }

    #[inline]
    fn offer_ends(&self, method: &Method, found: &mut impl FnMut(T)) {
        self.ends.iter().for_each(|target| target.offer(method, found));
    }
}

impl<T: Copy> TrieTarget<T> {
    #[inline]
    fn offer(&self, method: &Method, found: &mut impl FnMut(T)) {
        if covers(self.method.as_ref(), method) {
            found(self.value);
        }
    }
}
