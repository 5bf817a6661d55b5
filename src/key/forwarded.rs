//! Reads forwarding headers from the right. The client writes their left part, in any bytes it
//! likes, so nothing there may change how the right part is read.

use std::net::{IpAddr, Ipv6Addr};

use super::network::CanonicalIp;

/// The longest address with brackets, a zone, a port and quotes is well under this.
const MAX_NODE_BYTES: usize = 128;

/// The entries of an `X-Forwarded-For` line, last first. `None` is one that is not an address.
pub(super) fn x_forwarded_for(line: &[u8]) -> impl Iterator<Item = Option<CanonicalIp>> {
    non_empty(line.rsplit(|&byte| byte == b',')).map(node)
}

/// The `for` parameter of each element of a `Forwarded` line (RFC 7239), last first.
pub(super) fn forwarded(line: &[u8]) -> impl Iterator<Item = Option<CanonicalIp>> {
    non_empty(rsplit_unquoted(line, b',')).map(|element| {
        let mut values = rsplit_unquoted(element, b';').filter_map(|pair| {
            let (name, value) = pair.trim_ascii().split_at_checked(4)?;
            name.eq_ignore_ascii_case(b"for=").then_some(value)
        });
        // With two there is no telling which the proxy wrote.
        node(values.next().filter(|_| values.next().is_none())?)
    })
}

/// The last entry of a line of `address:port`. Taken for an IPv6 address's last group, the port
/// would shift the others, and a client could then choose its own /64.
pub(super) fn with_port(line: &[u8]) -> Option<CanonicalIp> {
    let entry = non_empty(line.rsplit(|&byte| byte == b',')).next()?;
    let address = entry.iter().rposition(|&byte| byte == b':').map(|colon| &entry[..colon]);
    address.and_then(node).or_else(|| node(entry))
}

fn non_empty<'a>(items: impl Iterator<Item = &'a [u8]>) -> impl Iterator<Item = &'a [u8]> {
    items.map(<[u8]>::trim_ascii).filter(|item| !item.is_empty())
}

/// Splits at each `separator` outside a quoted string, last part first.
fn rsplit_unquoted(text: &[u8], separator: u8) -> impl Iterator<Item = &[u8]> {
    let mut rest = Some(text);
    std::iter::from_fn(move || {
        let text = rest.take()?;
        let mut quoted = false;
        for (at, &byte) in text.iter().enumerate().rev() {
            // Going backwards, the first quote closes a string, and the first unescaped one opens it.
            if byte == b'"' && !(quoted && text[..at].ends_with(b"\\")) {
                quoted = !quoted;
            } else if byte == separator && !quoted {
                rest = Some(&text[..at]);
                return Some(&text[at + 1..]);
            }
        }
        Some(text)
    })
}

/// An address, without any quotes, brackets, zone or port around it.
fn node(text: &[u8]) -> Option<CanonicalIp> {
    if text.len() > MAX_NODE_BYTES {
        return None;
    }
    let text = str::from_utf8(text).ok()?.trim_matches('"');
    let host = match (text.strip_prefix('['), text.split_once(':')) {
        (Some(bracketed), _) => bracketed.split_once(']')?.0,
        (None, Some((v4, port))) if !port.contains(':') => v4,
        _ => text,
    };
    let address = host.split_once('%').map_or(host, |(address, _zone)| address);
    // Some proxies write a port after an IPv6 address with no brackets.
    let without_port = || {
        let (address, port) = address.rsplit_once(':')?;
        port.parse::<u16>().ok().and(address.parse::<Ipv6Addr>().ok()).map(IpAddr::from)
    };
    address.parse::<IpAddr>().ok().or_else(without_port).map(CanonicalIp::from)
}
