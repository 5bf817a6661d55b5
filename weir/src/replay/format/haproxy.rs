//! HAProxy's `option httplog`.
//!
//! ```text
//! peer:port [time] frontend backend/server 0/0/1/2/3 status bytes - - ---- 1/1/0/0/0 0/0 [{captures}] "request"
//! ```

use memchr::{memchr, memchr_iter};

use super::fields::{address_at_end, last_address, number, request, request_line, without_port};
use super::{Format, Found, Kept, Skip, time};
use crate::replay::record::{Peer, Record};

/// A wrapper's own brackets come first, and are few.
const MAX_BRACKETS: usize = 8;

/// `quote` opens the request.
pub(super) fn parse<'a>(line: &'a [u8], quote: usize, kept: &Kept) -> Result<Found<'a>, Skip> {
    let mut brackets = memchr_iter(b'[', &line[..quote]).take(MAX_BRACKETS);
    let (bracket, time, status) = brackets
        .find_map(|bracket| {
            let mut words = line[bracket + 1..quote].split(|&byte| byte == b' ');
            let time = words.next()?.strip_suffix(b"]")?;
            let (timers, status) = (words.nth(2)?, words.next()?);
            let has_timers = memchr_iter(b'/', timers).count() == 4;
            (has_timers && time.get(2) == Some(&b'/')).then_some((bracket, time, status))
        })
        .ok_or(Skip::Unrecognised)?;
    let status = number(status).unwrap_or(0);

    let rest = &line[quote + 1..];
    let (method, target) = request_line(&rest[..memchr(b'"', rest).ok_or(Skip::CutOff)?], status)?;
    // HAProxy escapes a byte as `#22`.
    let target = match memchr(b'#', target) {
        Some(_) => target.iter().map(|&byte| if byte == b'#' { b'%' } else { byte }).collect(),
        None => target.into(),
    };

    let socket = line[..bracket].trim_ascii_end().rsplit(u8::is_ascii_whitespace).next();
    let peer = socket.and_then(without_port).and_then(address_at_end);
    let peer = peer.map_or(Peer::Unknown, Peer::Address);
    let mut record =
        Record { time: time::parse(time)?, status, peer, ..request(method.into(), target)? };
    // Captured headers have no names, but only one is likely to hold addresses.
    let captures = line[bracket..quote].split(|byte| matches!(byte, b'{' | b'}')).nth(1);
    let mut captures = captures.unwrap_or_default().rsplit(|&byte| byte == b'|');
    if let Some(trail) = captures.find(|it| last_address(it).is_some()) {
        kept.offer(&mut record, "x-forwarded-for", || trail.into());
    }
    Ok(Found::whole(Format::Haproxy, record))
}
