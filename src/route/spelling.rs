//! The ways to read one path as a list of segments.

use std::borrow::Cow;
use std::fmt::Write;

use percent_encoding::{AsciiSet, CONTROLS, percent_decode, percent_encode};
use smallvec::SmallVec;

/// The most segments in a pattern.
pub(super) const MAX_SEGMENTS: usize = 64;

/// What lies between a path's slashes. It is empty for a target that is no path, such as `*`.
pub(super) type Segments<'a> = SmallVec<[Cow<'a, [u8]>; 8]>;

/// Whether the path has no escape, doubled slash or dot segment, so that all its readings agree.
/// A name that starts with a dot also counts as unusual, which only costs time.
#[inline]
pub(super) fn is_usual(path: &str) -> bool {
    let bytes = path.as_bytes();
    // No early exit and no branches, so that the compiler checks many bytes at a time.
    let mut unusual = false;
    for (&previous, &byte) in bytes.iter().zip(bytes.get(1..).unwrap_or_default()) {
        unusual |= (byte == b'%') | ((previous == b'/') & ((byte == b'/') | (byte == b'.')));
    }
    !unusual
}

fn split(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    path.strip_prefix(b"/").into_iter().flat_map(|rest| rest.split(|&byte| byte == b'/'))
}

/// As axum reads it: split at the slashes, and then each segment decoded.
pub(super) fn decoded(path: &str) -> Segments<'_> {
    let mut segments = Segments::new();
    let mut empty_run = 0;
    for segment in split(path.as_bytes()) {
        empty_run = if segment.is_empty() { empty_run + 1 } else { 0 };
        // No pattern can tell a longer run of slashes from this one.
        if empty_run <= MAX_SEGMENTS + 1 {
            segments.push(percent_decode(segment).into());
        }
    }
    segments
}

/// As [`decoded`], with each run of slashes taken as one.
pub(super) fn with_slashes_merged(path: &str) -> Segments<'_> {
    let mut segments = decoded(path);
    let last = segments.pop();
    segments.retain(|segment| !segment.is_empty());
    segments.extend(last);
    segments
}

/// As nginx or a file server reads it: decoded first, so that `%2F` is a slash, and then with
/// slashes merged and dot segments resolved. A trailing slash stays.
pub(super) fn normalised(path: &str) -> Segments<'_> {
    let text: Cow<[u8]> = percent_decode(path.as_bytes()).into();
    let (mut kept, ends_in_slash) = resolve(&text);
    if ends_in_slash {
        kept.push(b"");
    }
    // One segment beyond the longest pattern is enough to show that the path goes on.
    kept.truncate(MAX_SEGMENTS + 1);
    kept.into_iter().map(|segment| Cow::Owned(segment.to_vec())).collect()
}

/// One text for all the spellings of a path, for a key that is the path itself.
///
/// The path is read as a proxy routes it: decoded, with slashes merged, dot segments resolved and no
/// trailing slash. It is then encoded again, so that different paths stay different.
///
/// ```
/// use tower_weir::{Key, normalised_path};
///
/// assert_eq!(normalised_path("//files/./old/../%61%25/"), "/files/a%25");
/// let each_path = Key::from_fn(|request| Some(normalised_path(request.uri.path())));
/// ```
pub fn normalised_path(path: &str) -> String {
    const ESCAPED: &AsciiSet = &CONTROLS.add(b'%');
    let decoded: Vec<u8> = b"/".iter().copied().chain(percent_decode(path.as_bytes())).collect();

    let mut normalised = String::new();
    for segment in resolve(&decoded).0 {
        _ = write!(normalised, "/{}", percent_encode(segment, ESCAPED));
    }
    if normalised.is_empty() { "/".to_owned() } else { normalised }
}

/// A decoded path's segments with slashes merged and dots resolved, and whether it then ends in a slash.
fn resolve(path: &[u8]) -> (Vec<&[u8]>, bool) {
    let mut kept = Vec::new();
    let mut ends_in_slash = false;
    for segment in split(path) {
        ends_in_slash = matches!(segment, b"" | b"." | b"..");
        if segment == b".." {
            kept.pop();
        } else if !ends_in_slash {
            kept.push(segment);
        }
    }
    (kept, ends_in_slash)
}
