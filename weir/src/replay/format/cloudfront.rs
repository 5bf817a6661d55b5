//! CloudFront's standard logs: fields between tabs, which a `#Fields:` line names.

use std::borrow::Cow;

use percent_encoding::percent_decode;
use smallvec::SmallVec;

use super::fields::{address, number, request};
use super::{Kept, Skip, time};
use crate::replay::record::{Peer, Record};

/// How the fields start when a file does not name them.
const USUAL: &str = "date time x-edge-location sc-bytes c-ip cs-method cs(Host) cs-uri-stem sc-status \
    cs(Referer) cs(User-Agent) cs-uri-query cs(Cookie) x-edge-result-type x-edge-request-id x-host-header \
    cs-protocol cs-bytes time-taken x-forwarded-for";
const MAX_COLUMNS: usize = 200;

/// The names of one file's fields, in lower case.
pub(in crate::replay) struct Columns {
    names: Vec<Vec<u8>>,
    pub(super) are_given: bool,
}

impl Default for Columns {
    fn default() -> Self {
        Self { names: Self::new(USUAL.as_bytes()).names, are_given: false }
    }
}

impl Columns {
    fn new(names: &[u8]) -> Self {
        let names = names.split(u8::is_ascii_whitespace).filter(|name| !name.is_empty());
        Self {
            names: names.take(MAX_COLUMNS).map(<[u8]>::to_ascii_lowercase).collect(),
            are_given: true,
        }
    }
}

pub(super) fn parse<'a>(
    line: &'a [u8],
    columns: &mut Columns,
    kept: &Kept,
) -> Result<Record<'a>, Skip> {
    if let Some(names) = line.strip_prefix(b"#Fields:") {
        *columns = Columns::new(names);
        return Err(Skip::Header);
    }
    if line.starts_with(b"#Version:") {
        return Err(Skip::Header);
    }

    let values = line.split(|&byte| byte == b'\t').take(columns.names.len());
    let values: SmallVec<[&[u8]; 40]> = values.collect();
    if values.len() < columns.names.len() {
        return Err(if values.len() > 1 { Skip::CutOff } else { Skip::Unrecognised });
    }

    let field = |name: &str| {
        let index = columns.names.iter().position(|it| it == name.as_bytes());
        index.map_or(&b"-"[..], |index| values[index])
    };

    // CloudFront percent-encodes what it logs, over any encoding of the client's.
    let decoded = |name| Cow::from(percent_decode(field(name)));
    let target = match field("cs-uri-query") {
        b"-" | b"" => decoded_once(field("cs-uri-stem")),
        query => [decoded_once(field("cs-uri-stem")), decoded_once(query)].join(&b'?'),
    };
    let mut record = request(field("cs-method").into(), target.into())?;
    record.time = time::parse(&[field("date"), b"T", field("time"), b"Z"].concat())?;
    record.status = number(field("sc-status")).unwrap_or(0);
    record.peer = address(field("c-ip")).map_or(Peer::Unknown, Peer::Address);
    let host = if field("x-host-header") == b"-" { "cs(host)" } else { "x-host-header" };

    for (header, name) in [
        ("x-forwarded-for", "x-forwarded-for"),
        ("host", host),
        ("referer", "cs(referer)"),
        ("user-agent", "cs(user-agent)"),
        ("cookie", "cs(cookie)"),
    ] {
        kept.offer(&mut record, header, || decoded(name));
    }
    Ok(record)
}

/// Undoes only the encoding of `%`, which leaves the client's own escapes as they were.
fn decoded_once(text: &[u8]) -> Vec<u8> {
    let mut pieces = text.split(|&byte| byte == b'%');
    let first = pieces.next().into_iter();
    first
        .chain(pieces.map(|piece| piece.strip_prefix(b"25").unwrap_or(piece)))
        .collect::<Vec<_>>()
        .join(&b'%')
}
