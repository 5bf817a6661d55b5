//! The W3C extended format: fields that a `#Fields:` line names. CloudFront puts tabs between them, and IIS spaces.

use std::borrow::Cow;

use memchr::memmem;
use percent_encoding::percent_decode;
use smallvec::SmallVec;

use super::fields::{address_at_end, number, request};
use super::{Format, Found, Kept, Skip, time};
use crate::replay::record::Peer;

/// How the fields start when a file does not name them.
const USUAL: &str = "date time x-edge-location sc-bytes c-ip cs-method cs(Host) cs-uri-stem sc-status \
    cs(Referer) cs(User-Agent) cs-uri-query cs(Cookie) x-edge-result-type x-edge-request-id x-host-header \
    cs-protocol cs-bytes time-taken x-forwarded-for";
const MAX_COLUMNS: usize = 200;

/// The names of one file's fields, in lower case.
pub(super) struct Columns {
    names: Vec<Vec<u8>>,
    are_given: bool,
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

    /// The row's values, without the words of a wrapper.
    fn values<'a>(&self, line: &'a [u8], separator: u8) -> Result<Row<'a>, Skip> {
        let mut values: Row = line.split(|&byte| byte == separator).take(2 * MAX_COLUMNS).collect();
        let is_start = |at: &usize| values.get(at + 1).is_some_and(|clock| is_clock(clock));
        let surplus = values.len().checked_sub(self.names.len());
        let start = match surplus {
            // CloudFront adds fields at the end.
            _ if separator == b'\t' && self.names.get(1).is_some_and(|name| name == b"time") => {
                (0..values.len()).find(is_start).ok_or(Skip::Unrecognised)?
            }
            _ if !self.are_given || values.len() == 1 => return Err(Skip::Unrecognised),
            None if separator == b' ' && !(0..values.len()).any(|at| is_start(&at)) => {
                return Err(Skip::Unrecognised);
            }
            surplus => surplus.ok_or(Skip::CutOff)?,
        };
        values.drain(..start);
        if let Some(first) = values.first_mut() {
            *first = first.rsplit(|&byte| byte == b' ').next().unwrap_or_default();
        }
        if values.len() < self.names.len() { Err(Skip::CutOff) } else { Ok(values) }
    }
}

type Row<'a> = SmallVec<[&'a [u8]; 40]>;

fn is_clock(text: &[u8]) -> bool {
    matches!(text, [_, _, b':', _, _, b':', _, _, ..])
}

pub(super) fn parse<'a>(
    line: &'a [u8],
    columns: &mut Columns,
    kept: &Kept,
) -> Result<Found<'a>, Skip> {
    // rsyslog writes a tab as `#011`.
    let result = if !line.contains(&b'\t') && memmem::find(line, b"#011").is_some() {
        let line = String::from_utf8_lossy(line).replace("#011", "\t");
        row(line.as_bytes(), columns, kept).map(Found::into_owned)
    } else {
        row(line, columns, kept)
    };
    if result.is_ok() {
        return result;
    }

    if let Some(at) = memmem::find(line, b"#Fields:") {
        *columns = Columns::new(&line[at + b"#Fields:".len()..]);
        return Err(Skip::Header);
    }
    let mut directives = ["#Version:", "#Software:", "#Date:", "#Remark:"].into_iter();
    if directives.any(|it| memmem::find(line, it.as_bytes()).is_some()) {
        Err(Skip::Header)
    } else {
        result
    }
}

fn row<'a>(line: &'a [u8], columns: &Columns, kept: &Kept) -> Result<Found<'a>, Skip> {
    let has_tabs = memchr::memchr_iter(b'\t', line).nth(1).is_some();
    let values = columns.values(line, if has_tabs { b'\t' } else { b' ' })?;
    let given =
        |name: &str| Some(values[columns.names.iter().position(|it| it == name.as_bytes())?]);
    let field = |name: &str| given(name).unwrap_or(b"-");

    let date = field("date").last_chunk::<10>().ok_or(Skip::BadTime)?;
    let time = time::parse(&[date, &b"T"[..], field("time"), b"Z"].concat())?;
    let (method, path) = (given("cs-method"), given("cs-uri-stem").or_else(|| given("cs-uri")));
    let target = match (path.unwrap_or(b"/"), field("cs-uri-query")) {
        (path, b"-" | b"") => path.to_vec(),
        (path, query) => [path, query].join(&b'?'),
    };
    // CloudFront percent-encodes what it logs, over any encoding of the client's.
    let target = if has_tabs { decoded_once(&target) } else { target };

    let mut record = request(method.unwrap_or(b"GET").into(), target.into())?;
    record.time = time;
    record.status = number(field("sc-status")).unwrap_or(0);
    record.peer = address_at_end(field("c-ip")).map_or(Peer::Unknown, Peer::Address);
    for (header, names) in [
        ("x-forwarded-for", &["x-forwarded-for", "cs(x-forwarded-for)"][..]),
        ("host", &["x-host-header", "cs(host)", "cs-host"]),
        ("referer", &["cs(referer)"]),
        ("user-agent", &["cs(user-agent)"]),
        ("cookie", &["cs(cookie)"]),
    ] {
        kept.offer(&mut record, header, || {
            let value =
                names.iter().map(|name| field(name)).find(|it| *it != b"-").unwrap_or_default();
            // IIS writes a space as a plus.
            let spaced = value.iter().map(|&byte| if byte == b'+' { b' ' } else { byte });
            if has_tabs { Cow::from(percent_decode(value)) } else { spaced.collect() }
        });
    }
    let format = if has_tabs { Format::Cloudfront } else { Format::W3c };
    Ok(Found { format, record, lacks_method: method.is_none(), lacks_path: path.is_none() })
}

/// Undoes only the encoding of `%`, which leaves the client's own escapes as they were.
pub(super) fn decoded_once(text: &[u8]) -> Vec<u8> {
    let mut pieces = text.split(|&byte| byte == b'%');
    let first = pieces.next().into_iter();
    first
        .chain(pieces.map(|piece| piece.strip_prefix(b"25").unwrap_or(piece)))
        .collect::<Vec<_>>()
        .join(&b'%')
}
