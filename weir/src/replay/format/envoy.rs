//! Envoy's default format, and Istio's, which adds fields in the middle and at the end.
//!
//! ```text
//! [time] "request" status flags bytes bytes ms ms "forwarded for" "agent" "id" "host" "upstream"
//! ```
//!
//! Envoy does not escape quotes, so the fields are found by their spaces and from both ends.

use memchr::{memmem, memrchr};

use super::fields::{address, number, request, request_line, word};
use super::{Kept, Skip, time};
use crate::replay::record::{Peer, Record};

const BETWEEN: &[u8] = b"\" \"";

pub(super) fn parse<'a>(line: &'a [u8], kept: &Kept) -> Result<Record<'a>, Skip> {
    let (time, rest) = word(line);
    let time = time.strip_prefix(b"[").and_then(|time| time.strip_suffix(b"]"));
    let (time, rest) = time.zip(rest.strip_prefix(b"\"")).ok_or(Skip::Unrecognised)?;
    let time = time::parse(time)?;

    // The target may end in a quote, so the closing one is looked for after it.
    let after_target = rest.len() - word(word(rest).1).1.len();
    let closing = after_target + memmem::find(&rest[after_target..], b"\" ").ok_or(Skip::CutOff)?;
    let (method, target) = request_line(&rest[..closing])?;
    let rest = &rest[closing + 2..];
    let status = number(word(rest).0).unwrap_or(0);
    let mut record = Record { time, status, ..request(method.into(), target.into())? };

    let quoted = after_figures(rest).ok_or(Skip::CutOff)?;
    let (quoted, istios) = quoted.split_at(memrchr(b'"', quoted).ok_or(Skip::CutOff)?);
    let breaks: Vec<usize> = memmem::find_iter(quoted, BETWEEN).collect();
    let &[first, .., before_id, before_host, before_upstream] = &breaks[..] else {
        return Err(Skip::CutOff);
    };
    let between = |start: usize, end: usize| quoted[start + BETWEEN.len()..end].into();
    kept.offer(&mut record, "x-forwarded-for", || quoted[..first].into());
    kept.offer(&mut record, "user-agent", || between(first, before_id));
    kept.offer(&mut record, "host", || between(before_host, before_upstream));

    // After the quote come Istio's cluster, two local addresses, and the peer.
    let peer = istios.split(|&byte| byte == b' ').nth(4).and_then(address);
    record.peer = peer.map_or(Peer::Unknown, Peer::Address);
    Ok(record)
}

/// What follows the first quote after four figures in a row, not counting the status and the flags.
fn after_figures(text: &[u8]) -> Option<&[u8]> {
    let mut rest = word(word(text).1).1;
    let mut figures = 0;
    while !rest.is_empty() {
        if figures >= 4 && rest.starts_with(b"\"") {
            return Some(&rest[1..]);
        }
        let next;
        (next, rest) = word(rest);
        let is_figure = next == b"-" || next.iter().all(u8::is_ascii_digit);
        figures = if is_figure { figures + 1 } else { 0 };
    }
    None
}
