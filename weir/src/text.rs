//! Small conversions between bytes, text and values.

use std::fmt::Write;
use std::time::Duration;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use http::Uri;
use http::uri::PathAndQuery;
use percent_encoding::{AsciiSet, CONTROLS, percent_decode, percent_encode};
use tower_weir::Quota;

/// The most bytes of a client's text that are shown.
const MAX_SHOWN: usize = 120;

/// A client's bytes as printable ASCII of bounded length, with the rest percent-encoded.
pub(crate) fn printable(bytes: &[u8]) -> String {
    const ESCAPED: &AsciiSet = &CONTROLS.add(b'"').add(b'\\');
    let shown = percent_encode(&bytes[..bytes.len().min(MAX_SHOWN)], ESCAPED).to_string();
    if bytes.len() > MAX_SHOWN { shown + "..." } else { shown }
}

/// The encoding of a file that starts with these bytes. UTF-16 with no byte-order mark shows by its
/// zero bytes.
pub(crate) fn encoding(start: &[u8]) -> &'static Encoding {
    match (Encoding::for_bom(start), start) {
        (Some((encoding, _)), _) => encoding,
        (None, [1..=255, 0, 1..=255, 0, ..]) => UTF_16LE,
        (None, [0, 1..=255, 0, 1..=255, ..]) => UTF_16BE,
        (None, _) => UTF_8,
    }
}

/// A length of time, in the spellings of a quota's period.
pub(crate) fn duration(text: &str) -> Result<Duration, String> {
    if matches!(text.trim(), "0" | "0s" | "0ms") {
        return Ok(Duration::ZERO);
    }
    let quota = format!("1/{text}").parse::<Quota>().ok();
    let is_bare = |quota: &Quota| *quota == Quota::new(1, quota.period());
    quota.filter(is_bare).map(|quota| quota.period()).ok_or_else(|| {
        format!("{text:?} is not a length of time; write it as 250ms, 30s, 10min or 1h30m")
    })
}

/// A request's target as a proxy reports it. Proxies pass on bytes that a `Uri` refuses, so those are
/// percent-encoded. `None` if it is no target, or is longer than 64 KiB.
pub(crate) fn target(bytes: &[u8]) -> Option<Uri> {
    const REFUSED: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`');
    let parse = |bytes: &[u8]| match bytes {
        [b'/', ..] | b"*" => PathAndQuery::try_from(bytes).ok().map(Uri::from),
        _ => Uri::try_from(bytes).ok(),
    };
    parse(bytes).or_else(|| parse(percent_encode(bytes, REFUSED).to_string().as_bytes()))
}

/// A path as a proxy routes it: decoded, with slashes merged and dot segments resolved. It is encoded
/// again, so that different paths stay different.
pub(crate) fn normalised_path(path: &str) -> String {
    const ESCAPED: &AsciiSet = &CONTROLS.add(b'%');
    let decoded: Vec<u8> = percent_decode(path.as_bytes()).collect();
    let mut segments = Vec::new();
    for segment in decoded.split(|&byte| byte == b'/') {
        match segment {
            b"" | b"." => {}
            b".." => _ = segments.pop(),
            _ => segments.push(segment),
        }
    }
    let mut normalised = String::new();
    for segment in segments {
        _ = write!(normalised, "/{}", percent_encode(segment, ESCAPED));
    }
    if normalised.is_empty() { "/".to_owned() } else { normalised }
}
