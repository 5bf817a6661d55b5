//! The kinds of field that several formats have.

use std::borrow::Cow;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use memchr::{memchr, memchr2, memrchr};

use super::Skip;
use crate::replay::record::Record;
use crate::text;

const MAX_METHOD_BYTES: usize = 32;
const MAX_ADDRESS_BYTES: usize = 54;
/// Anything up to this long is a target even once all of it is percent-encoded.
const SHORT_TARGET: usize = 20_000;

/// What comes before the first space, and what comes after it.
pub(super) fn word(text: &[u8]) -> (&[u8], &[u8]) {
    match text.iter().position(|&byte| byte == b' ') {
        Some(space) => (&text[..space], &text[space + 1..]),
        None => (text, &[]),
    }
}

/// What comes before a closing quote, still escaped, and what comes after it.
pub(super) fn until_quote(text: &[u8]) -> Result<(&[u8], &[u8]), Skip> {
    let mut at = 0;
    loop {
        at += text.get(at..).and_then(|rest| memchr2(b'"', b'\\', rest)).ok_or(Skip::CutOff)?;
        if text[at] == b'"' {
            return Ok((&text[..at], &text[at + 1..]));
        }
        at += 2;
    }
}

/// Undoes the escapes of Apache and nginx.
pub(super) fn unescape(text: &[u8]) -> Cow<'_, [u8]> {
    if memchr(b'\\', text).is_none() {
        return text.into();
    }
    let hex = |digit: u8| char::from(digit).to_digit(16).map(|value| value as u8);
    let mut plain = Vec::with_capacity(text.len());
    let mut rest = text;
    while let [first, after_first @ ..] = rest {
        let escaped = match rest {
            [b'\\', b'x', high, low, more @ ..] => {
                hex(*high).zip(hex(*low)).map(|(h, l)| (h << 4 | l, more))
            }
            [b'\\', byte @ (b'"' | b'\\'), more @ ..] => Some((*byte, more)),
            [b'\\', b'n', more @ ..] => Some((b'\n', more)),
            [b'\\', b'r', more @ ..] => Some((b'\r', more)),
            [b'\\', b't', more @ ..] => Some((b'\t', more)),
            _ => None,
        };
        let byte;
        (byte, rest) = escaped.unwrap_or((*first, after_first));
        plain.push(byte);
    }
    plain.into()
}

/// An address, with or without brackets and a port.
pub(super) fn address(text: &[u8]) -> Option<IpAddr> {
    if let Some(address) = ipv4(text) {
        return Some(address.into());
    }
    if text.len() < 2 {
        return None;
    }
    let text = str::from_utf8(text).ok()?.trim();
    let bare = || text.strip_prefix('[')?.strip_suffix(']')?.parse().ok();
    let with_port = || text.parse::<SocketAddr>().ok().map(|socket| socket.ip());
    text.parse().ok().or_else(with_port).or_else(bare)
}

/// The usual case, which the standard library reads only from checked text and several times slower.
fn ipv4(text: &[u8]) -> Option<Ipv4Addr> {
    let mut numbers =
        text.split(|&byte| byte == b'.').map(|digits| u8::try_from(number(digits)?).ok());
    let octets = [numbers.next()??, numbers.next()??, numbers.next()??, numbers.next()??];
    numbers.next().is_none().then(|| octets.into())
}

/// The last of a list such as `X-Forwarded-For`.
pub(in crate::replay) fn last_address(list: &[u8]) -> Option<IpAddr> {
    address(list.rsplit(|&byte| byte == b',').next()?.trim_ascii())
}

/// One to four digits.
pub(super) fn number(digits: &[u8]) -> Option<u16> {
    let add =
        |sum: u16, digit: &u8| digit.is_ascii_digit().then(|| sum * 10 + u16::from(digit - b'0'));
    if (1..=4).contains(&digits.len()) { digits.iter().try_fold(0, add) } else { None }
}

/// A socket's text without its port. Some servers put no brackets round an IPv6 address there.
pub(super) fn without_port(socket: &[u8]) -> Option<&[u8]> {
    Some(&socket[..memrchr(b':', socket)?])
}

/// The address that a word ends in, after whatever `grep` or a tailer has put before it with no space.
pub(super) fn address_at_end(word: &[u8]) -> Option<IpAddr> {
    if let Some(address) = ipv4(word) {
        return Some(address.into());
    }
    let is_joint =
        |at: usize| at == 0 || !word[at - 1].is_ascii_alphanumeric() && word[at - 1] != b'.';
    let starts =
        (word.len().saturating_sub(MAX_ADDRESS_BYTES)..word.len()).filter(|&at| is_joint(at));
    let mut readings = starts.filter_map(|at| Some((at, address(&word[at..]).filter(is_in_use)?)));
    match readings.next() {
        // In `log:2345:2001:db8::1` the first number is the line's.
        Some((at @ 1.., first)) if word[at..].iter().take(4).all(u8::is_ascii_digit) => {
            Some(readings.next().filter(|(next, _)| *next == at + 5).map_or(first, |(_, it)| it))
        }
        Some((_, first)) => Some(first),
        None => address(word),
    }
}

/// Whether the address is in a range that clients have.
fn is_in_use(address: &IpAddr) -> bool {
    match address {
        IpAddr::V4(_) => true,
        IpAddr::V6(address) => {
            matches!(address.segments()[0], 0 | 0x64 | 0x2000..0x3000 | 0xfc00..)
        }
    }
}

/// The host of an absolute URL, or nothing.
pub(super) fn host(url: &[u8]) -> Vec<u8> {
    let authority = text::target(url).and_then(|uri| Some(uri.authority()?.to_string()));
    authority.unwrap_or_default().into_bytes()
}

/// The method and the target of `GET /path HTTP/1.1`. A target with spaces counts if it was not refused.
pub(super) fn request_line(line: &[u8], status: u16) -> Result<(&[u8], &[u8]), Skip> {
    let (method, rest) = word(line);
    let (target, version) = rest.split_at(memrchr(b' ', rest).unwrap_or(rest.len()));
    let has_version = matches!(
        version,
        [b' ', b'H', b'T', b'T', b'P', b'/', _] | [b' ', b'H', b'T', b'T', b'P', b'/', _, b'.', _]
    );
    let was_taken = status != 400 && rest.starts_with(b"/");
    if has_version && (status != 400 || !target.contains(&b' ')) {
        Ok((method, target))
    } else if version.is_empty() || was_taken {
        Ok((method, rest))
    } else {
        Err(Skip::NotHttp)
    }
}

/// A record with this method and target, if a server would have taken them for a request.
pub(super) fn request<'a>(
    method: Cow<'a, [u8]>,
    target: Cow<'a, [u8]>,
) -> Result<Record<'a>, Skip> {
    let is_method = method.first().is_some_and(u8::is_ascii_uppercase)
        && method.len() <= MAX_METHOD_BYTES
        && method.iter().all(|&byte| byte.is_ascii_uppercase() || byte == b'-' || byte == b'_');
    let is_target = match &*target {
        [b'/', ..] if target.len() <= SHORT_TARGET => true,
        // `PRI *` is how HTTP/2 starts.
        b"*" => &*method == b"OPTIONS",
        _ => text::target(&target)
            .is_some_and(|uri| uri.path().starts_with('/') || &*method == b"CONNECT"),
    };
    if is_method && is_target {
        Ok(Record { method, target, ..Record::default() })
    } else {
        Err(Skip::NotHttp)
    }
}
