//! Reads `"/path"` or `"METHOD /path"`.

use http::Method;

use crate::error::ConfigError;

const MAX_SEGMENTS: usize = 64;

/// Any token is a method to HTTP. Keeping to those in use catches a typo, which would otherwise
/// be a rule that never applies.
const METHODS: &str = "GET HEAD POST PUT PATCH DELETE OPTIONS TRACE CONNECT QUERY PURGE SEARCH \
                       LINK UNLINK COPY MOVE LOCK UNLOCK MKCOL MKCALENDAR PROPFIND PROPPATCH \
                       REPORT ACL BIND REBIND UNBIND";

#[derive(Debug)]
pub(crate) struct Pattern {
    pub(super) method: Option<Method>,
    pub(super) segments: Vec<Segment>,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Segment {
    Literal(String),
    /// `{name}` after this prefix, which is usually empty.
    Parameter(String),
    /// `{*name}` after this prefix: the rest of the path.
    Rest(String),
}

impl Pattern {
    pub(crate) fn parse(text: &str) -> Result<Self, ConfigError> {
        Self::read(text.trim()).map_err(|(fault, remedy)| {
            ConfigError::new(format_args!("pattern {text:?} {fault}"), remedy)
        })
    }

    fn read(text: &str) -> Result<Self, Fault> {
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
        if segments.iter().rev().skip(1).any(|segment| matches!(segment, Segment::Rest(_))) {
            return Err(fault(
                "goes on after {*...}",
                "put that last, or use {name} for one segment",
            ));
        }
        Ok(Self { method, segments })
    }
}

/// What is wrong with a pattern, and the remedy.
type Fault = (String, String);

fn fault(fault: impl Into<String>, remedy: impl Into<String>) -> Fault {
    (fault.into(), remedy.into())
}

fn read_method(text: &str) -> Result<Method, Fault> {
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

fn read_segment(text: &str) -> Result<Segment, Fault> {
    if let Some(name) = text.strip_prefix(':') {
        return Err(fault("uses the :name syntax of axum 0.7", format!("write {{{name}}}")));
    }
    if text.starts_with('*') {
        return Err(fault("uses * for a wildcard", "write {*rest}, or {name} for one segment"));
    }
    let (mut literal, mut rest) = (String::new(), text);
    while let Some(brace) = rest.find(['{', '}']) {
        literal.push_str(&rest[..brace]);
        rest = &rest[brace..];
        if !rest.starts_with("{{") && !rest.starts_with("}}") {
            return read_parameter(literal, rest);
        }
        literal.push_str(&rest[..1]);
        rest = &rest[2..];
    }
    Ok(Segment::Literal(literal + rest))
}

fn read_parameter(prefix: String, text: &str) -> Result<Segment, Fault> {
    let is_name = |name: &str| !name.is_empty() && !name.contains(['{', '}', '*']);
    match text.strip_prefix('{').and_then(|text| text.strip_suffix('}')) {
        Some(name) if is_name(name) => Ok(Segment::Parameter(prefix)),
        Some(name) if name.strip_prefix('*').is_some_and(is_name) => Ok(Segment::Rest(prefix)),
        _ => Err(fault(
            format!("has a malformed parameter at {text:?}"),
            "end the segment with {name} or {*name}, and write {{ or }} for a plain brace",
        )),
    }
}
