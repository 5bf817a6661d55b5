//! Adds rate limit headers to a response that may have an inner limiter's already.
//!
//! The client hears of whichever has least left, and of equals whichever takes longer to get more.
//! A header map that is full goes without.

use std::cmp::Reverse;

use http::{HeaderMap, HeaderName, HeaderValue};

const STATE: HeaderName = HeaderName::from_static("ratelimit");
const POLICY: HeaderName = HeaderName::from_static("ratelimit-policy");
const LIMIT: HeaderName = HeaderName::from_static("x-ratelimit-limit");
const REMAINING: HeaderName = HeaderName::from_static("x-ratelimit-remaining");
const RESET: HeaderName = HeaderName::from_static("x-ratelimit-reset");

/// What is left, and the reset. The lesser of two is the tighter limit.
type Tightness = (u64, Reverse<u64>);

#[inline]
pub(super) fn add_legacy(headers: &mut HeaderMap, limit: u32, remaining: u32, reset: u64) {
    if let Some(present) = headers.get(REMAINING).and_then(|value| number(value.as_bytes())) {
        let its_reset = headers.get(RESET).and_then(|value| number(value.as_bytes()));
        if (present, Reverse(its_reset.unwrap_or(0))) <= (remaining.into(), Reverse(reset)) {
            return;
        }
    }
    _ = headers.try_insert(LIMIT, limit.into());
    _ = headers.try_insert(REMAINING, remaining.into());
    _ = headers.try_insert(RESET, reset.into());
}

/// These fields are lists, with one item for each name.
#[inline]
pub(super) fn add_ietf(headers: &mut HeaderMap, state: HeaderValue, policy: HeaderValue) {
    if headers.contains_key(STATE) && !make_way_for(state.as_bytes(), headers) {
        return;
    }
    _ = headers.try_append(STATE, state);
    _ = headers.try_append(POLICY, policy);
}

/// Puts each list on one line, since many clients and proxies read only a field's first.
pub(super) fn join_ietf(headers: &mut HeaderMap) {
    for field in [STATE, POLICY] {
        let lines: Vec<_> = headers.get_all(&field).iter().map(HeaderValue::as_bytes).collect();
        if lines.len() > 1
            && let Ok(joined) = HeaderValue::from_bytes(&lines.join(&b", "[..]))
        {
            _ = headers.try_insert(field, joined);
        }
    }
}

/// Removes any items with the name of `ours`. False if one is as tight, and so stays instead.
#[cold]
fn make_way_for(ours: &[u8], headers: &mut HeaderMap) -> bool {
    let is_namesake = |item: &&[u8]| name(item).eq_ignore_ascii_case(name(ours));
    match items(headers, &STATE).filter(is_namesake).map(tightness).min() {
        None => return true,
        Some(theirs) if theirs <= tightness(ours) => return false,
        Some(_) => {}
    }
    for field in [STATE, POLICY] {
        let others = items(headers, &field).filter(|item| !is_namesake(item));
        let others: Vec<_> = others.flat_map(HeaderValue::from_bytes).collect();
        headers.remove(&field);
        for item in others {
            _ = headers.try_append(&field, item);
        }
    }
    true
}

fn items<'a>(headers: &'a HeaderMap, field: &HeaderName) -> impl Iterator<Item = &'a [u8]> {
    let lines = headers.get_all(field).into_iter();
    lines.flat_map(|line| split_unquoted(line.as_bytes(), b',')).filter(|item| !item.is_empty())
}

fn name(item: &[u8]) -> &[u8] {
    split_unquoted(item, b';').next().unwrap_or_default()
}

/// Reads the parameters of either draft.
fn tightness(item: &[u8]) -> Tightness {
    let mut left = u64::MAX;
    let mut reset = 0;
    for parameter in split_unquoted(item, b';').skip(1) {
        match parameter {
            [b'r' | b'a', b'=', digits @ ..] => left = number(digits).unwrap_or(left),
            [b't' | b'w', b'=', digits @ ..] => reset = number(digits).unwrap_or(reset),
            _ => {}
        }
    }
    (left, Reverse(reset))
}

fn number(digits: &[u8]) -> Option<u64> {
    str::from_utf8(digits).ok()?.trim().parse().ok()
}

/// Splits at each `separator` outside a quoted string.
fn split_unquoted(text: &[u8], separator: u8) -> impl Iterator<Item = &[u8]> {
    let mut quoted = false;
    let mut escaped = false;
    let is_boundary = move |&byte: &u8| {
        if escaped {
            escaped = false;
        } else if byte == b'"' {
            quoted = !quoted;
        } else {
            escaped = quoted && byte == b'\\';
        }
        byte == separator && !quoted
    };
    text.split(is_boundary).map(<[u8]>::trim_ascii)
}
