//! Envoy's default format, and Istio's, which adds fields in the middle and at the end.
//!
//! ```text
//! [time] "request" status flags bytes bytes ms ms "forwarded for" "agent" "id" "host" "upstream"
//! ```
//!
//! Envoy does not escape quotes, so the fields are found by their spaces and from both ends.

use memchr::{memmem, memrchr};

use super::fields::{address, number, request, request_line, word};
use super::{Format, Found, Kept, Skip, time};
use crate::replay::record::{Peer, Record};

const BETWEEN: &[u8] = b"\" \"";

/// Whether the record whose request `quote` opens is Envoy's. Its time starts with the year, and after its
/// status come flags and figures where a combined log has a size and quotes.
pub(super) fn is_at(line: &[u8], quote: usize) -> bool {
    let Some(bracket) = memrchr(b'[', &line[..quote]) else { return false };
    let has_flags = || {
        let (_, rest) = request_text(&line[quote + 1..])?;
        let (flags, next) = word(word(rest).1);
        Some(!flags.first()?.is_ascii_digit() && *next.first()? != b'"')
    };
    line.get(bracket + 5) == Some(&b'-') && (bracket == 0 || has_flags() == Some(true))
}

/// The request, and what follows it. The target may end in a quote, so the closing one is looked for after it.
fn request_text(text: &[u8]) -> Option<(&[u8], &[u8])> {
    let after_target = text.len() - word(word(text).1).1.len();
    let closing = after_target + memmem::find(&text[after_target..], b"\" ")?;
    Some((&text[..closing], &text[closing + 2..]))
}

pub(super) fn parse<'a>(line: &'a [u8], quote: usize, kept: &Kept) -> Result<Found<'a>, Skip> {
    let bracket = memrchr(b'[', &line[..quote]).ok_or(Skip::Unrecognised)?;
    let time = time::parse(&line[bracket + 1..quote - 2])?;
    let (request_text, rest) = request_text(&line[quote + 1..]).ok_or(Skip::CutOff)?;
    let status = number(word(rest).0).unwrap_or(0);
    let (method, target) = request_line(request_text, status)?;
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
    Ok(Found::whole(Format::Envoy, record))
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
