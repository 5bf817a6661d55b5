//! The common and combined formats of Apache and nginx, and their usual additions.
//!
//! ```text
//! [vhost] peer ident user [time] "request" status bytes ["referer" "agent" ["forwarded for"]]
//! ```

use memchr::{memchr, memchr_iter, memrchr};

use super::fields::{
    address, last_address, number, request, request_line, unescape, until_quote, word,
};
use super::{Kept, Skip, time};
use crate::replay::record::{FORWARDED_FOR, Peer, Record};

pub(super) fn parse<'a>(line: &'a [u8], kept: &Kept) -> Result<Record<'a>, Skip> {
    // A user's name may hold spaces and brackets, but its quotes are escaped.
    let Some(quote) = memchr_iter(b'"', line).find(|&at| line[..at].ends_with(b"] ")) else {
        let (first, rest) = word(line);
        let has_begun = address(first).is_some() && (rest.is_empty() || rest.starts_with(b"-"));
        return Err(if has_begun { Skip::CutOff } else { Skip::Unrecognised });
    };
    let bracket = memrchr(b'[', &line[..quote]).ok_or(Skip::Unrecognised)?;
    let time = time::parse(&line[bracket + 1..quote - 2])?;
    let (request_text, rest) = until_quote(&line[quote + 1..])?;
    let (status, mut rest) = word(rest.trim_ascii_start());
    if rest.is_empty() {
        return Err(Skip::CutOff);
    }
    let (method, target) = request_line(request_text)?;
    let status = number(status).unwrap_or(0);
    let mut record = Record { time, status, ..request(method.into(), unescape(target))? };
    read_client(&line[..bracket], &mut record, kept);

    let mut names = ["referer", "user-agent"].into_iter();
    while let Some(opening) = memchr(b'"', rest) {
        let value;
        (value, rest) = until_quote(&rest[opening + 1..])?;
        match names.next() {
            Some(name) => kept.offer(&mut record, name, || unescape(value)),
            None if record.header(FORWARDED_FOR).is_none() && last_address(value).is_some() => {
                record.headers.push((FORWARDED_FOR, unescape(value)));
            }
            None => {}
        }
    }
    Ok(record)
}

/// Reads what comes before the time.
fn read_client<'a>(text: &'a [u8], record: &mut Record<'a>, kept: &Kept) {
    let (first, rest) = word(text);
    let (second, after_second) = word(rest);
    let mut peer = first;
    if first.ends_with(b",") {
        // Some servers log X-Forwarded-For in the peer's place.
        let mut words = text.split(|&byte| byte == b' ');
        peer = words.find(|word| !word.ends_with(b",")).unwrap_or_default();
    } else if second != b"-"
        && (address(second).is_some()
            || after_second.starts_with(b"- ") && address(first).is_none())
    {
        kept.offer(record, "host", || first.into());
        peer = second;
    }

    record.peer = match address(peer) {
        Some(address) => Peer::Address(address),
        None if matches!(peer, b"" | b"-") || peer.starts_with(b"unix:") => Peer::Unknown,
        None => Peer::Name(peer),
    };
}
