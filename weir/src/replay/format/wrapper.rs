//! Wrappers that change a line's text, and must be undone before a record can be seen in it.

use std::cmp::Reverse;

use memchr::memmem::{self, Finder};
use memchr::{memchr, memchr_iter, memchr2};
use serde_json::Value;

use super::fields::{unescape, word};
use super::json::repaired;

/// No record is shorter than this.
const SHORTEST_RECORD: usize = 16;
const MAX_CONTENTS: usize = 6;
const MAX_REPEATS: u32 = 1_000_000;

/// The line without a terminal's colours, if it has any. rsyslog writes the escape byte as `#033`.
pub(super) fn without_colour(line: &[u8]) -> Option<Vec<u8>> {
    let mut plain = Vec::new();
    let mut copied = 0;
    for at in memchr::memchr2_iter(0x1b, b'#', line) {
        let rest = &line[at..];
        let Some(code) = rest.strip_prefix(b"\x1b[").or_else(|| rest.strip_prefix(b"#033[")) else {
            continue;
        };
        let digits = code.iter().take_while(|byte| matches!(byte, b'0'..=b'9' | b';')).count();
        if matches!(code.get(digits), Some(b'm' | b'K')) {
            plain.reserve(line.len() - copied);
            plain.extend_from_slice(&line[copied..at]);
            copied = line.len() - code.len() + digits + 1;
        }
    }
    (copied > 0).then(|| {
        plain.extend_from_slice(&line[copied..]);
        plain
    })
}

/// The lines in a message that stands for several, each with how often it came.
pub(super) fn several(message: &[u8]) -> Option<Vec<(Vec<u8>, u32)>> {
    let message = message.trim_ascii_end();
    if memchr2(b'\n', b'#', message).is_some() && !message.starts_with(b"{\n") {
        // rsyslog writes a line end as `#012`. After a bare quote or a brace, it is not a client's text.
        let escaped = memmem::find_iter(message, b"#012")
            .filter(|&at| matches!(message[..at], [.., b'"' | b'}']));
        let mut ends: Vec<_> = escaped.map(|at| at..at + 4).collect();
        ends.extend(memchr_iter(b'\n', message).map(|at| at..at + 1));
        ends.sort_by_key(|end| end.start);
        if !ends.is_empty() {
            let starts = [0].into_iter().chain(ends.iter().map(|end| end.end));
            let stops = ends.iter().map(|end| end.start).chain([message.len()]);
            let lines = starts.zip(stops).filter(|(start, stop)| start < stop);
            return Some(lines.map(|(start, stop)| (message[start..stop].to_vec(), 1)).collect());
        }
    }

    const REPEATED: &[u8] = b" message repeated ";
    let inside = message.strip_suffix(b"]")?;
    let head = &inside[..memchr(b'"', inside).unwrap_or(inside.len())];
    let (times, rest) = word(&inside[memmem::find(head, REPEATED)? + REPEATED.len()..]);
    let times = str::from_utf8(times).ok()?.parse().ok().filter(|&it| it <= MAX_REPEATS)?;
    Some(vec![(rest.strip_prefix(b"times: [")?.to_vec(), times)])
}

pub(super) fn ends_as_json(line: &[u8]) -> bool {
    line.ends_with(b"}") && memchr_iter(b'{', line).any(|at| line[at + 1..].starts_with(b"\""))
}

/// The first quoted text that has quotes inside it, escaped as in logfmt or doubled as in CSV.
pub(super) fn quoted(line: &[u8]) -> Option<Vec<u8>> {
    let mut rest = line;
    loop {
        rest = &rest[memchr(b'"', rest)? + 1..];
        let (mut end, mut is_escaped, mut is_doubled) = (0, false, false);
        loop {
            end += memchr2(b'"', b'\\', rest.get(end..)?)?;
            match rest[end..] {
                [b'"', b'"', ..] => is_doubled = true,
                [b'"', ..] => break,
                _ if is_doubled => end -= 1,
                _ => is_escaped |= rest.get(end + 1) == Some(&b'"'),
            }
            end += 2;
        }
        if is_doubled {
            return Some(super::csv::undoubled(&rest[..end]));
        }
        if is_escaped {
            return Some(unescape(&rest[..end]).into_owned());
        }
        rest = &rest[end + 1..];
    }
}

/// The field in which a file's JSON objects have their line, which is far quicker to read than the whole.
pub(super) struct Envelope(Finder<'static>);

/// Docker's.
impl Default for Envelope {
    fn default() -> Self {
        Self::new("log")
    }
}

impl Envelope {
    pub(super) fn new(field: &str) -> Self {
        Self(Finder::new(&format!("\"{field}\":")).into_owned())
    }

    pub(super) fn open(&self, object: &[u8]) -> Option<Vec<u8>> {
        let value = &object[self.0.find(object)? + self.0.needle().len()..];
        let string = value.trim_ascii_start();
        let mut rest = string.strip_prefix(b"\"")?;
        let mut text = Vec::with_capacity(rest.len());
        loop {
            let stop = memchr2(b'"', b'\\', rest)?;
            text.extend_from_slice(&rest[..stop]);
            match rest[stop..] {
                [b'"', ..] => return Some(text),
                [_, byte @ (b'"' | b'\\' | b'/'), ..] => text.push(byte),
                [_, b'n', ..] => text.push(b'\n'),
                [_, b't', ..] => text.push(b'\t'),
                _ => return with_rare_escapes(string),
            }
            rest = &rest[stop + 2..];
        }
    }
}

fn with_rare_escapes(string: &[u8]) -> Option<Vec<u8>> {
    let mut strings = serde_json::Deserializer::from_slice(string).into_iter::<String>();
    Some(strings.next()?.ok()?.into_bytes())
}

/// The values of an object that could be a record, longest first. Each text comes with its field's name.
pub(super) fn contents(object: &[u8]) -> Vec<(Option<String>, Vec<u8>)> {
    let Ok(Value::Object(fields)) = serde_json::from_str(&repaired(object)) else {
        return Vec::new();
    };
    let content = |(name, value): (String, Value)| match value {
        Value::String(text) => Some((Some(name), text.into_bytes())),
        Value::Object(_) => Some((None, value.to_string().into_bytes())),
        // journald writes a line that is not plain text as a list of its bytes.
        Value::Array(_) => Some((Some(name), serde_json::from_value(value).ok()?)),
        _ => None,
    };
    let mut contents: Vec<_> = fields.into_iter().filter_map(content).collect();
    let is_usual = |name: &str| ["message", "msg"].iter().any(|it| name.eq_ignore_ascii_case(it));
    contents.retain(|(_, text)| text.len() >= SHORTEST_RECORD);
    contents
        .sort_by_key(|(name, text)| Reverse((name.as_deref().is_some_and(is_usual), text.len())));
    contents.truncate(MAX_CONTENTS);
    contents
}
