//! The logs of an AWS Application Load Balancer: fields between spaces, some in quotes.

use smallvec::SmallVec;

use super::fields::{address, number, request, request_line, unescape, until_quote, word};
use super::{Kept, Skip, time};
use crate::replay::record::{Peer, Record};
use crate::text;

// The places of the fields, from zero. AWS adds new ones at the end.
const CLIENT: usize = 3;
const STATUS: usize = 8;
const REQUEST: usize = 12;
const USER_AGENT: usize = 13;
const ARRIVAL: usize = 21;

pub(super) fn starts_a_line(line: &[u8]) -> bool {
    matches!(line.first(), Some(b'h' | b'g' | b'w'))
        && matches!(
            word(line),
            (b"http" | b"https" | b"h2" | b"grpcs" | b"ws" | b"wss", [_, _, _, _, b'-', ..])
        )
}

pub(super) fn parse<'a>(line: &'a [u8], kept: &Kept) -> Result<Record<'a>, Skip> {
    if !starts_a_line(line) {
        return Err(Skip::Unrecognised);
    }
    let mut fields = SmallVec::<[&[u8]; 22]>::new();
    let mut rest = line;
    while fields.len() <= ARRIVAL {
        let field;
        (field, rest) = match rest.trim_ascii_start() {
            [] => return Err(Skip::CutOff),
            [b'"', quoted @ ..] => until_quote(quoted)?,
            plain => word(plain),
        };
        fields.push(field);
    }

    let (method, url) = request_line(fields[REQUEST])?;
    let mut record = request(method.into(), unescape(url))?;
    record.time = time::parse(fields[ARRIVAL])?;
    record.status = number(fields[STATUS]).unwrap_or(0);

    // An IPv6 address may have no brackets before its port.
    let client = fields[CLIENT].rsplitn(2, |&byte| byte == b':').nth(1).and_then(address);
    record.peer = client.map_or(Peer::Unknown, Peer::Address);
    kept.offer(&mut record, "user-agent", || unescape(fields[USER_AGENT]));
    kept.offer(&mut record, "host", || {
        let authority = text::target(url).and_then(|uri| Some(uri.authority()?.to_string()));
        authority.unwrap_or_default().into_bytes().into()
    });
    Ok(record)
}
