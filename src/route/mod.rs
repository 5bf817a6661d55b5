//! Route patterns in axum's syntax, and finding every one that a request matches.

mod pattern;
mod trie;

pub(crate) use pattern::Pattern;
pub(crate) use trie::Routes;

use crate::head::Head;

impl<T: Copy> Routes<T> {
    /// Shows `found` the value of each pattern that the request matches, perhaps more than once.
    #[inline]
    pub(crate) fn match_request(&self, request: &Head, found: &mut impl FnMut(T)) {
        let path = original_path(request);
        self.match_path(request.method, path, found);
        // A service nested at `/api` sees both `/api` and `/api/` as its own `/`.
        if path.len() > 1 && request.uri.path() == "/" {
            match path.strip_suffix('/') {
                Some(bare) => self.match_path(request.method, bare, found),
                None => self.match_path(request.method, &format!("{path}/"), found),
            }
        }
    }
}

/// The path before any nested router took its prefix off.
#[inline]
fn original_path<'a>(request: &Head<'a>) -> &'a str {
    #[cfg(feature = "axum")]
    if let Some(original) = request.extensions.get::<axum::extract::OriginalUri>() {
        return original.path();
    }
    request.uri.path()
}
