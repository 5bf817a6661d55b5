//! A trie of path segments. Unlike a router's, it takes overlapping patterns and finds them all.
//!
//! Each node is visited at most once, so the patterns bound the work, whatever the path.

use std::collections::HashMap;

use http::Method;

use super::pattern::{Pattern, Segment};

/// Up to this many literals are quicker to compare than to hash.
const FEW: usize = 6;

#[derive(Debug)]
pub(crate) struct Routes<T> {
    literals: Vec<(Box<[u8]>, Self)>,
    /// Where each literal is in that list.
    index: HashMap<Box<[u8]>, usize, ahash::RandomState>,
    /// By the prefix before the parameter.
    parameters: Vec<(Box<[u8]>, Self)>,
    rests: Vec<(Box<[u8]>, Target<T>)>,
    /// The patterns that end here.
    ends: Vec<Target<T>>,
}

#[derive(Debug)]
struct Target<T> {
    method: Option<Method>,
    value: T,
}

impl<T> Default for Routes<T> {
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

impl<T: Copy> Routes<T> {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.literals.is_empty() && self.parameters.is_empty() && self.rests.is_empty()
    }

    pub(crate) fn insert(&mut self, Pattern { method, segments }: Pattern, value: T) {
        let target = Target { method, value };
        let mut node = self;
        for segment in segments {
            let (children, text, place) = match segment {
                Segment::Literal(text) => {
                    let next = node.literals.len();
                    let place = *node.index.entry(text.as_bytes().into()).or_insert(next);
                    (&mut node.literals, text, place)
                }
                Segment::Parameter(prefix) => {
                    let others = node.parameters.iter();
                    let place =
                        others.take_while(|(other, _)| **other != *prefix.as_bytes()).count();
                    (&mut node.parameters, prefix, place)
                }
                Segment::Rest(prefix) => {
                    return node.rests.push((prefix.as_bytes().into(), target));
                }
            };
            if place == children.len() {
                children.push((text.as_bytes().into(), Self::default()));
            }
            node = &mut children[place].1;
        }
        node.ends.push(target);
    }

    #[inline]
    pub(super) fn match_path(&self, method: &Method, path: &str, found: &mut impl FnMut(T)) {
        if let Some(path) = path.as_bytes().strip_prefix(b"/") {
            self.walk(method, path, found);
        }
    }

    /// `path` starts just after a slash.
    fn walk(&self, method: &Method, path: &[u8], found: &mut impl FnMut(T)) {
        for (prefix, target) in &self.rests {
            if path.len() > prefix.len() && starts_with(path, prefix) {
                target.offer(method, found);
            }
        }
        let (segment, rest) = match path.iter().position(|&byte| byte == b'/') {
            Some(slash) => (&path[..slash], Some(&path[slash + 1..])),
            None => (path, None),
        };
        let mut enter = |child: &Self| match rest {
            Some(rest) => child.walk(method, rest, found),
            None => child.ends.iter().for_each(|target| target.offer(method, found)),
        };
        if let Some(child) = self.literal(segment) {
            enter(child);
        }
        for (prefix, child) in &self.parameters {
            // As in axum, a parameter may be empty anywhere but at the end of the path.
            if starts_with(segment, prefix) && (segment.len() > prefix.len() || rest.is_some()) {
                enter(child);
            }
        }
    }

    #[inline]
    fn literal(&self, segment: &[u8]) -> Option<&Self> {
        let entry = match self.literals.len() <= FEW {
            true => self
                .literals
                .iter()
                .find(|(text, _)| text.len() == segment.len() && starts_with(segment, text)),
            false => self.literals.get(*self.index.get(segment)?),
        };
        entry.map(|(_, child)| child)
    }
}

impl<T: Copy> Target<T> {
    #[inline]
    fn offer(&self, method: &Method, found: &mut impl FnMut(T)) {
        // A router serves HEAD with the GET handler.
        let covers =
            |wanted: &Method| wanted == method || (wanted == Method::GET && method == Method::HEAD);
        if self.method.as_ref().is_none_or(covers) {
            found(self.value);
        }
    }
}

/// These are a few bytes or none, for which a call to `memcmp` takes far longer than a loop.
#[inline]
fn starts_with(text: &[u8], prefix: &[u8]) -> bool {
    text.len() >= prefix.len() && text.iter().zip(prefix).all(|(a, b)| a == b)
}
