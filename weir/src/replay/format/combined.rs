//! The common and combined formats of Apache and nginx, and their usual additions.
//!
//! ```text
//! [vhost] peer ident user [time] "request" status bytes ["referer" "agent" ["forwarded for"]]
//! ```

use std::net::{IpAddr, SocketAddr};

use memchr::{memchr, memmem, memrchr};

use super::fields::{
    address, last_address, number, request, request_line, unescape, until_quote, word,
};
use super::{Format, Found, Kept, Skip, combined_client, time};
use crate::replay::record::{FORWARDED_FOR, Record};

/// Applications listen below this port, and clients connect from above it.
const LOWEST_CLIENT_PORT: u16 = 10_000;

/// `quote` opens the request. A user's name may hold spaces and brackets, but its quotes are escaped.
pub(super) fn parse<'a>(line: &'a [u8], quote: usize, kept: &Kept) -> Result<Found<'a>, Skip> {
    let bracket = memrchr(b'[', &line[..quote]).ok_or(Skip::Unrecognised)?;
    let time = &line[bracket + 1..quote - 2];
    // The bracket is a wrapper's.
    if !time.iter().take(4).any(u8::is_ascii_digit) && !time.contains(&b':') {
        return Err(Skip::Unrecognised);
    }
    let time = time::parse(time)?;
    let (request_text, rest) = request_text(&line[quote + 1..])?;
    let (status, rest) = word(rest.trim_ascii_start());
    if rest.is_empty() {
        return Err(Skip::CutOff);
    }

    let status = number(status).unwrap_or(0);
    let (method, target) = request_line(request_text, status)?;
    let mut record = Record { time, status, ..request(method.into(), unescape(target))? };
    combined_client::read(&line[..bracket], &mut record, kept);
    match before_traefiks_end(rest) {
        Some(rest) => read_unescaped_headers(rest, &mut record, kept),
        None => read_headers(rest, &mut record, kept)?,
    }
    Ok(Found::whole(Format::Combined, record))
}

/// Why a line that has no request is none.
pub(super) fn cause_with_no_request(line: &[u8]) -> Skip {
    let (first, rest) = word(line.trim_ascii_end());
    let has_begun = address(first).is_some() && (rest.is_empty() || rest.starts_with(b"-"));
    if has_begun && !line.contains(&b'"') { Skip::CutOff } else { Skip::Unrecognised }
}

/// The request, and what follows it. Traefik does not escape a quote in a query.
fn request_text(text: &[u8]) -> Result<(&[u8], &[u8]), Skip> {
    let (request, rest) = until_quote(text)?;
    if matches!(rest, [] | [b' ', b'0'..=b'9' | b'-', ..]) {
        return Ok((request, rest));
    }
    let version = memmem::find(rest, b" HTTP/").map(|at| text.len() - rest.len() + at);
    let closing = version.and_then(|at| Some(at + memchr(b'"', &text[at..])?));
    Ok(closing.map_or((request, rest), |at| (&text[..at], &text[at + 1..])))
}

fn read_headers<'a>(mut rest: &'a [u8], record: &mut Record<'a>, kept: &Kept) -> Result<(), Skip> {
    let mut names = ["referer", "user-agent"].into_iter();
    while let Some(opening) = memchr(b'"', rest) {
        let value;
        (value, rest) = until_quote(&rest[opening + 1..])?;
        match names.next() {
            Some(name) => kept.offer(record, name, || unescape(value)),
            None if record.header(FORWARDED_FOR).is_none() && is_a_trail(value) => {
                record.headers.push((FORWARDED_FOR, unescape(value)));
            }
            None => {}
        }
    }
    Ok(())
}

/// Whether this is `X-Forwarded-For`, and not the upstream that nginx-proxy logs in its place.
fn is_a_trail(value: &[u8]) -> bool {
    let is_upstream = |socket: SocketAddr| {
        socket.port() < LOWEST_CLIENT_PORT
            || matches!(socket.ip(), IpAddr::V4(it) if it.is_private() || it.is_loopback())
    };
    let last = value.rsplit(|&byte| byte == b',').next().unwrap_or_default().trim_ascii();
    let socket = || str::from_utf8(last).ok()?.parse().ok();
    last_address(value).is_some() && !socket().is_some_and(is_upstream)
}

/// Traefik ends a line with `count "router" "server" 3ms`.
fn before_traefiks_end(rest: &[u8]) -> Option<&[u8]> {
    let mut words = rest.strip_suffix(b"ms")?.rsplitn(5, |&byte| byte == b' ');
    let count = words.nth(3)?;
    words.next().filter(|it| it.ends_with(b"\"") && count.iter().all(u8::is_ascii_digit))
}

fn read_unescaped_headers<'a>(rest: &'a [u8], record: &mut Record<'a>, kept: &Kept) {
    let inside = memchr(b'"', rest).and_then(|opening| rest.get(opening + 1..rest.len() - 1));
    if let Some(inside) = inside
        && let Some(between) = memmem::find(inside, b"\" \"")
    {
        kept.offer(record, "referer", || inside[..between].into());
        kept.offer(record, "user-agent", || inside[between + 3..].into());
    }
}
