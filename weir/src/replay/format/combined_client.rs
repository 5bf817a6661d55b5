//! The client of a combined log's record, from what stands before its time.
//!
//! ```text
//! [anything] [vhost | "forwarded for"] peer ident user
//! ```
//!
//! A wrapper can put any words first, addresses among them, so this reads from the right.

use memchr::{memmem, memrchr};

use super::Kept;
use super::fields::{address, address_at_end, last_address, word};
use crate::replay::record::{Peer, Record};

/// A user's name of more words than this is not looked past.
const MAX_USER_WORDS: usize = 32;

pub(super) fn read<'a>(text: &'a [u8], record: &mut Record<'a>, kept: &Kept) {
    let (before, peer) = split_at_peer(text.trim_ascii_end());
    record.peer = match address_at_end(peer) {
        Some(address) => Peer::Address(address),
        None if matches!(peer, b"" | b"-") || memmem::find(peer, b"unix:").is_some() => {
            Peer::Unknown
        }
        None => Peer::Name(peer.rsplit(|&byte| byte == b':').next().unwrap_or(peer).into()),
    };

    if let Some(inside) = before.strip_suffix(b"\"") {
        let trail = &inside[memrchr(b'"', inside).map_or(0, |quote| quote + 1)..];
        if last_address(trail).is_some() {
            kept.offer(record, "x-forwarded-for", || trail.into());
        }
    } else if let Some(list) = before.strip_suffix(b",") {
        // Some servers log X-Forwarded-For in the peer's place, and its last entry has been taken for that.
        let is_start = |at: usize| list[at] == b' ' && !list[..at].ends_with(b",");
        let start = (0..list.len()).rfind(|&at| is_start(at)).map_or(0, |at| at + 1);
        kept.offer(record, "x-forwarded-for", || list[start..].into());
    } else if !before.is_empty() {
        kept.offer(record, "host", || host(before).into());
    }
}

/// What comes before the peer, and the peer's word.
fn split_at_peer(text: &[u8]) -> (&[u8], &[u8]) {
    // With no wrapper, a user's name that looks like a record's start cannot pass for one.
    let (first, rest) = word(text);
    let starts_with_peer = address(first).is_some();
    if starts_with_peer && rest.starts_with(b"- ") && !rest[2..].ends_with(b" - -") {
        return (b"", first);
    }

    let (with_ident, user) = last_word(text);
    let (with_peer, ident) = last_word(with_ident);
    let third = last_word(with_peer);
    if (ident, user) == (b"-", b"-") || address_at_end(third.1).is_some() {
        return third;
    }

    // The user's name has spaces, or the format has no ident or user.
    let (mut rest, mut next) = (text, &b""[..]);
    for place in 0..MAX_USER_WORDS {
        let (before, candidate) = last_word(rest);
        if (next == b"-" || place == 0) && address_at_end(candidate).is_some() {
            return (before, candidate);
        }
        (rest, next) = (before, candidate);
    }
    if starts_with_peer || ident != b"-" || third.1.is_empty() { (b"", first) } else { third }
}

fn last_word(text: &[u8]) -> (&[u8], &[u8]) {
    match text.iter().rposition(|byte| matches!(byte, b' ' | b'\t')) {
        Some(space) => (text[..space].trim_ascii_end(), &text[space + 1..]),
        None => (b"", text),
    }
}

/// The last word, if it is a virtual host and not a wrapper's tag, time or pod.
fn host(before: &[u8]) -> &[u8] {
    let (others, last) = last_word(before);
    let (name, has_port) = match memrchr(b':', last) {
        Some(colon)
            if last.len() > colon + 1 && last[colon + 1..].iter().all(u8::is_ascii_digit) =>
        {
            (&last[..colon], true)
        }
        _ => (last, false),
    };
    // grep joins a file's name to it.
    let joint = memrchr(b':', name).map_or(0, |colon| colon + 1);
    let (name, last) = (&name[joint..], &last[joint..]);
    let is_name = name.iter().all(|&byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte));
    let is_host = if name.last().is_some_and(u8::is_ascii_alphabetic) {
        has_port || name.contains(&b'.') || others.is_empty() && !name.contains(&b'-')
    } else {
        others.is_empty() && address(name).is_some()
    };
    if is_name && is_host { last } else { b"" }
}
