//! Reads a token, a host, a query parameter or a cookie as the application would, so that no other
//! spelling of the same value starts a new count.

use std::borrow::Cow;
use std::net::Ipv6Addr;

use http::HeaderValue;
use http::header::{AUTHORIZATION, COOKIE, HOST};
use percent_encoding::percent_decode;

use crate::support::head::Head;

pub(super) fn bearer<'a>(request: &Head<'a>) -> Option<&'a [u8]> {
    let value = request.headers.get(AUTHORIZATION)?.as_bytes().trim_ascii();
    let (scheme, token) = value.split_at(value.iter().position(u8::is_ascii_whitespace)?);
    scheme.eq_ignore_ascii_case(b"bearer").then(|| token.trim_ascii())
}

/// HTTP/2 puts the host in the URI and HTTP/1.1 in a header, but a client can send both.
pub(super) fn host<'a>(request: &Head<'a>) -> Option<Cow<'a, [u8]>> {
    let in_uri = request.uri.authority().map(|authority| authority.as_str().as_bytes());
    let in_headers = request.headers.get_all(HOST).into_iter().map(HeaderValue::as_bytes);
    sole(in_uri.into_iter().chain(in_headers).map(host_name))
}

/// An authority's host in lower case, with no user, port or final dot.
pub(super) fn host_name(authority: &[u8]) -> Cow<'_, [u8]> {
    let host = authority.trim_ascii().rsplit(|&byte| byte == b'@').next().unwrap_or_default();
    let (host, end) = host.strip_prefix(b"[").map_or((host, b':'), |address| (address, b']'));
    let host = host.split(|&byte| byte == end).next().unwrap_or_default();
    let host = host.strip_suffix(b".").unwrap_or(host);
    if end == b']'
        && let Ok(Ok(address)) = str::from_utf8(host).map(str::parse::<Ipv6Addr>)
    {
        return address.to_string().into_bytes().into();
    }
    if host.iter().any(u8::is_ascii_uppercase) {
        return host.to_ascii_lowercase().into();
    }
    host.into()
}

pub(super) fn query<'a>(request: &Head<'a>, name: &str) -> Option<Cow<'a, str>> {
    let pairs = form_urlencoded::parse(request.uri.query()?.as_bytes());
    sole(pairs.filter(|(found, _)| found == name).map(|(_, value)| value))
}

/// The cookie crate, which axum's cookie jars use, decodes both names and values.
pub(super) fn cookie<'a>(request: &Head<'a>, name: &str) -> Option<Cow<'a, [u8]>> {
    let decode = |text: &'a [u8]| Cow::from(percent_decode(text));
    let lines = request.headers.get_all(COOKIE).into_iter();
    let pairs = lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b';'));
    sole(pairs.filter_map(|pair| {
        let (found, value) = pair.split_at(pair.iter().position(|&byte| byte == b'=')?);
        let value = value[1..].trim_ascii();
        let unquoted = value.strip_prefix(b"\"").and_then(|inner| inner.strip_suffix(b"\""));
        (*decode(found.trim_ascii()) == *name.as_bytes()).then(|| decode(unquoted.unwrap_or(value)))
    }))
}

/// The one value that all of these have. Where they differ, there is no telling which the
/// application will read, and counting the other would let the client choose its key.
fn sole<T: PartialEq>(mut values: impl Iterator<Item = T>) -> Option<T> {
    let first = values.next()?;
    values.all(|other| other == first).then_some(first)
}
