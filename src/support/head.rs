//! A request's head, borrowed.

use std::mem::swap;

use http::request::Parts;
use http::{Extensions, HeaderMap, Method, Request, Uri, Version};

/// Users' closures take `&Parts`, which can only be had by taking a request apart and moving it
/// twice. Everything else reads this, so a layer with no closures leaves the request where it is.
#[derive(Clone, Copy)]
pub(crate) struct Head<'a> {
    pub(crate) method: &'a Method,
    pub(crate) uri: &'a Uri,
    pub(crate) version: Version,
    pub(crate) headers: &'a HeaderMap,
    pub(crate) extensions: &'a Extensions,
    /// Present whenever there is a closure to call.
    pub(crate) parts: Option<&'a Parts>,
}

impl<'a, B> From<&'a Request<B>> for Head<'a> {
    #[inline]
    fn from(request: &'a Request<B>) -> Self {
        Self {
            method: request.method(),
            uri: request.uri(),
            version: request.version(),
            headers: request.headers(),
            extensions: request.extensions(),
            parts: None,
        }
    }
}

impl<'a> From<&'a Parts> for Head<'a> {
    #[inline]
    fn from(parts: &'a Parts) -> Self {
        let Parts { method, uri, version, headers, extensions, .. } = parts;
        Self { method, uri, version: *version, headers, extensions, parts: Some(parts) }
    }
}

/// Shows `see` the parts of a request that is only borrowed.
pub(crate) fn with_parts<B, T>(request: &mut Request<B>, see: impl FnOnce(&Parts) -> T) -> T {
    let mut parts = Request::new(()).into_parts().0;
    let mut exchange = |parts: &mut Parts| {
        swap(request.method_mut(), &mut parts.method);
        swap(request.uri_mut(), &mut parts.uri);
        swap(request.version_mut(), &mut parts.version);
        swap(request.headers_mut(), &mut parts.headers);
        swap(request.extensions_mut(), &mut parts.extensions);
    };

    exchange(&mut parts);
    let seen = see(&parts);
    exchange(&mut parts);
    seen
}
