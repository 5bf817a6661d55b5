//! The paths that a request has had: the one that it came with, and the one that it has now.

use std::borrow::Cow;

use crate::support::head::Head;

/// A request's path before and after any rewriting.
pub(super) struct Paths<'a> {
    /// As the outermost axum router saw it.
    pub(super) original: &'a str,
    /// The path now, with its nest prefix restored, if a rewrite has made that a different one.
    /// The stripped path is never used alone, or `/login` would match `/admin/login`.
    pub(super) present: Option<String>,
    is_nested_root: bool,
}

impl<'a> Paths<'a> {
    /// `needs_values` is asked about a nest prefix that has parameters. If their values make no
    /// difference to the caller, that saves fetching them.
    #[inline]
    #[cfg_attr(not(feature = "axum"), expect(unused_variables))]
    pub(super) fn of(request: &Head<'a>, needs_values: impl FnOnce(&str) -> bool) -> Self {
        let path = request.uri.path();
        #[cfg(feature = "axum")]
        if let Some(original) = request.extensions.get::<axum::extract::OriginalUri>() {
            // A URI that nothing has touched still shares its bytes with the original.
            if path == "/" || !std::ptr::eq(original.path(), path) {
                return nested::paths(original.path(), request, needs_values);
            }
        }
        Self { original: path, present: None, is_nested_root: false }
    }

    pub(super) fn latest_first(&self) -> impl Iterator<Item = &str> {
        self.present.as_deref().into_iter().chain([self.original])
    }

    /// A service nested at `/api` sees both `/api` and `/api/` as its own `/`.
    #[inline]
    pub(super) fn other_path_to_nested_root(&self) -> Option<Cow<'_, str>> {
        if !self.is_nested_root {
            return None;
        }
        let path = self.present.as_deref().unwrap_or(self.original);
        Some(path.strip_suffix('/').map_or_else(|| format!("{path}/").into(), Cow::Borrowed))
    }
}

#[cfg(feature = "axum")]
mod nested {
    use std::pin::pin;
    use std::task::{Context, Poll, Waker};

    use axum::extract::{FromRequestParts, NestedPath, RawPathParams};
    use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

    use super::{Head, Paths};

    pub(super) fn paths<'a>(
        original: &'a str,
        request: &Head<'a>,
        needs_values: impl FnOnce(&str) -> bool,
    ) -> Paths<'a> {
        let path = request.uri.path();
        let Some(prefix) = request.extensions.get::<NestedPath>() else {
            let present = (path != original).then(|| path.to_owned());
            return Paths { original, present, is_nested_root: false };
        };
        let prefix = prefix.as_str().trim_end_matches('/');
        let is_nested_root = path == "/";
        let stripped = original.strip_suffix(path).or(is_nested_root.then_some(original));
        let is_unchanged = stripped.is_some_and(|stripped| {
            stripped == prefix || (fits(prefix, stripped) && !needs_values(prefix))
        });
        let mut present = None;
        if !is_unchanged {
            let restored = fill(prefix, request) + path;
            let is_bare_root = is_nested_root && restored.strip_suffix('/') == Some(original);
            present = (restored != original && !is_bare_root).then_some(restored);
        }
        Paths { original, present, is_nested_root }
    }

    fn parameter_name(segment: &str) -> Option<&str> {
        segment.strip_prefix('{')?.strip_suffix('}')
    }

    /// Whether `path` is the template with some values for its parameters.
    fn fits(template: &str, path: &str) -> bool {
        let mut segments = path.split('/');
        let all_fit = template.split('/').all(|wanted| {
            segments.next().is_some_and(|found| found == wanted || parameter_name(wanted).is_some())
        });
        all_fit && segments.next().is_none()
    }

    /// The template with the values that the router matched. One that is not UTF-8 is unknown, and
    /// keeps its `{name}`, which still matches a pattern's own parameter.
    fn fill(template: &str, request: &Head) -> String {
        const STRUCTURE: &AsciiSet = &CONTROLS.add(b'/').add(b'%');
        let matched = if template.contains('{') { matched_parameters(request) } else { None };
        let mut values = matched.iter().flatten();
        let mut path = String::new();
        for segment in template.split('/').skip(1) {
            path.push('/');
            match parameter_name(segment).and_then(|name| values.find(|found| found.0 == name)) {
                Some((_, value)) => path.extend(utf8_percent_encode(value, STRUCTURE)),
                None => path.push_str(segment),
            }
        }
        path
    }

    /// axum gives these only through an extractor, which is ready at once.
    fn matched_parameters(request: &Head) -> Option<RawPathParams> {
        let (mut parts, ()) = http::Request::new(()).into_parts();
        parts.extensions = request.extensions.clone();
        let extraction = pin!(RawPathParams::from_request_parts(&mut parts, &()));
        match extraction.poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(parameters) => parameters.ok(),
            Poll::Pending => None,
        }
    }
}
