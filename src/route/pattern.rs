//! Reads `"/path"` or `"METHOD /path"`.

use std::borrow::Cow;

use http::Method;
use percent_encoding::percent_decode;

use super::spelling::MAX_SEGMENTS;
use crate::error::{ConfigError, ConfigErrorKind};

/// Any token is a method to HTTP. Keeping to those in use catches a typo, which would otherwise
/// be a rule that never applies.
const METHODS: &str = "GET HEAD POST PUT PATCH DELETE OPTIONS TRACE CONNECT QUERY PURGE SEARCH \
                       LINK UNLINK COPY MOVE LOCK UNLOCK MKCOL MKCALENDAR PROPFIND PROPPATCH \
                       REPORT ACL BIND REBIND UNBIND";

/// A route pattern, parsed.
#[derive(Debug, Clone)]
pub(crate) struct Pattern {
    /// As it was given, without the spaces around it.
    pub(crate) text: Box<str>,
    pub(super) method: Option<Method>,
    pub(super) written: Vec<Segment>,
    /// The same with its escapes decoded, to match a path that has been.
    pub(super) decoded: Vec<Segment>,
    /// Whether it names a gRPC call, which tonic runs whatever its HTTP method.
    pub(super) is_grpc: bool,
}

/// The part of a pattern between two slashes.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Segment {
    /// The whole of a literal, or what comes before a parameter, which is usually nothing.
    pub(super) text: Vec<u8>,
    pub(super) kind: SegmentKind,
}

/// What a segment matches.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum SegmentKind {
    Literal,
    /// `{name}`.
    Parameter(String),
    /// `{*name}`: the rest of the path.
    Rest(String),
}

/// Whether a pattern's method takes in a request's. A router serves HEAD with the GET handler.
#[inline]
pub(super) fn covers(wanted: Option<&Method>, method: &Method) -> bool {
    wanted
        .is_none_or(|wanted| wanted == method || (wanted == Method::GET && method == Method::HEAD))
}

/// Whether a segment has this prefix and then a parameter's value. As in axum, that may be empty
/// anywhere but at the end of the path.
#[inline]
pub(super) fn holds_parameter(segment: &[u8], prefix: &[u8], is_last: bool) -> bool {
    starts_with(segment, prefix) && (segment.len() > prefix.len() || !is_last)
}

/// These are a few bytes or none, for which a call to `memcmp` takes far longer than a loop.
#[inline]
pub(super) fn starts_with(text: &[u8], prefix: &[u8]) -> bool {
    text.len() >= prefix.len() && text.iter().zip(prefix).all(|(a, b)| a == b)
}

impl Pattern {
    pub(crate) fn parse(text: &str) -> Result<Self, ConfigError> {
        Self::read(text.trim()).map_err(|(fault, remedy)| {
            ConfigErrorKind::Route.error(format_args!("pattern {text:?} {fault}"), remedy)
        })
    }

    fn read(text: &str) -> Result<Self, PatternFault> {
        let (method, path) = match text.split_once(char::is_whitespace) {
            Some((method, path)) if !text.starts_with('/') => (Some(method), path.trim_start()),
            _ => (None, text),
        };
        let method = method.map(read_method).transpose()?;
        let Some(path) = path.strip_prefix('/') else {
            return Err(fault(
                "has no path that starts with a slash",
                "write \"/users\" or \"GET /users\"",
            ));
        };
        if path.contains(|c: char| c.is_whitespace() || c.is_control() || "?#".contains(c)) {
            return Err(fault(
                "holds a space, a query or a fragment, which no path does",
                "give the path alone, percent-encoded as clients send it",
            ));
        }

        let segments = path.split('/').map(read_segment).collect::<Result<Vec<_>, _>>()?;
        if segments.len() > MAX_SEGMENTS {
            return Err(fault("has more than 64 segments", "end it sooner with {*rest}"));
        }
        if segments.iter().rev().skip(1).any(Segment::is_rest) {
            return Err(fault(
                "goes on after {*...}",
                "put that last, or use {name} for one segment",
            ));
        }

        let decoded = segments.iter().map(Segment::decoded).collect();
        let is_grpc = method == Some(Method::POST) && has_grpc_shape(&segments);
        Ok(Self { text: text.into(), method, written: segments, decoded, is_grpc })
    }

    /// The method that a request must have to reach its handler, if any.
    pub(super) fn required_method(&self) -> Option<&Method> {
        self.method.as_ref().filter(|_| !self.is_grpc)
    }

    pub(super) fn covers(&self, method: &Method) -> bool {
        covers(self.required_method(), method)
    }

    pub(crate) fn has_parameter(&self, name: &str) -> bool {
        self.written.iter().any(|segment| segment.name() == Some(name))
    }

    pub(super) fn matches(&self, path: &[Cow<[u8]>]) -> bool {
        let length = self.decoded.len();
        let takes_more = self.decoded.last().is_some_and(Segment::is_rest);
        if path.len() < length || (path.len() > length && !takes_more) {
            return false;
        }
        self.decoded.iter().zip(path).enumerate().all(|(index, (wanted, found))| {
            match wanted.kind {
                SegmentKind::Literal => wanted.text == **found,
                _ => holds_parameter(found, &wanted.text, index + 1 == path.len()),
            }
        })
    }

    /// The bytes of the parameter `name`, if the pattern has one and matches these segments.
    pub(super) fn parameter<'a>(
        &self,
        name: &str,
        path: &'a [Cow<[u8]>],
    ) -> Option<impl Iterator<Item = u8> + use<'a>> {
        if !self.matches(path) {
            return None;
        }
        let index = self.decoded.iter().position(|segment| segment.name() == Some(name))?;
        let segment = &self.decoded[index];
        let further = if segment.is_rest() { &path[index + 1..] } else { &[] };
        let further = further.iter().flat_map(|next| b"/".iter().chain(next.iter()));
        Some(path[index][segment.text.len()..].iter().chain(further).copied())
    }
}

impl Segment {
    fn is_rest(&self) -> bool {
        matches!(self.kind, SegmentKind::Rest(_))
    }

    fn name(&self) -> Option<&str> {
        match &self.kind {
            SegmentKind::Literal => None,
            SegmentKind::Parameter(name) | SegmentKind::Rest(name) => Some(name),
        }
    }

    fn decoded(&self) -> Self {
        Self { text: percent_decode(&self.text).collect(), kind: self.kind.clone() }
    }
}

/// Whether this is `/package.Service/Method`, or all the methods of such a service. Asking for a
/// capital letter keeps out the likes of `/index.php/login`.
fn has_grpc_shape(segments: &[Segment]) -> bool {
    let is_name = |text: &[u8]| {
        text.first().is_some_and(|first| !first.is_ascii_digit())
            && text.iter().all(|&byte| byte.is_ascii_alphanumeric() || byte == b'_')
    };
    let is_capitalised = |text: &[u8]| text.first().is_some_and(u8::is_ascii_uppercase);
    let [service, method] = segments else { return false };
    let names: Vec<&[u8]> = service.text.split(|&byte| byte == b'.').collect();
    let [_, .., service_name] = names[..] else { return false };
    names.iter().all(|name| is_name(name))
        && (is_name(&method.text) || method.kind != SegmentKind::Literal)
        && (is_capitalised(service_name) || is_capitalised(&method.text))
}

/// What is wrong with a pattern, and the remedy.
type PatternFault = (String, String);

fn fault(fault: impl Into<String>, remedy: impl Into<String>) -> PatternFault {
    (fault.into(), remedy.into())
}

fn read_method(text: &str) -> Result<Method, PatternFault> {
    (METHODS.split_whitespace())
        .find(|known| known.eq_ignore_ascii_case(text))
        .and_then(|known| known.parse().ok())
        .ok_or_else(|| {
            fault(
                format!("starts with {text:?}, which is not a known method"),
                "give one method such as GET or POST, or none to match all; for a custom method use Rule::when",
            )
        })
}

fn read_segment(text: &str) -> Result<Segment, PatternFault> {
    if let Some(name) = text.strip_prefix(':') {
        return Err(fault("uses the :name syntax of axum 0.7", format!("write {{{name}}}")));
    }
    if text.starts_with('*') {
        return Err(fault("uses * for a wildcard", "write {*rest}, or {name} for one segment"));
    }

    let mut literal = String::new();
    let mut rest = text;
    while let Some(brace) = rest.find(['{', '}']) {
        literal.push_str(&rest[..brace]);
        rest = &rest[brace..];
        if !rest.starts_with("{{") && !rest.starts_with("}}") {
            return read_parameter(literal, rest);
        }
        literal.push_str(&rest[..1]);
        rest = &rest[2..];
    }
    Ok(Segment { text: (literal + rest).into_bytes(), kind: SegmentKind::Literal })
}

fn read_parameter(prefix: String, text: &str) -> Result<Segment, PatternFault> {
    let is_name = |name: &str| !name.is_empty() && !name.contains(['{', '}', '*']);
    let inner = text.strip_prefix('{').and_then(|text| text.strip_suffix('}')).unwrap_or_default();
    let kind = match inner.strip_prefix('*') {
        Some(name) if is_name(name) => SegmentKind::Rest(name.to_owned()),
        None if is_name(inner) => SegmentKind::Parameter(inner.to_owned()),
        _ => {
            return Err(fault(
                format!("has a malformed parameter at {text:?}"),
                "end the segment with {name} or {*name}, and write {{ or }} for a plain brace",
            ));
        }
    };
    Ok(Segment { text: prefix.into_bytes(), kind })
}
