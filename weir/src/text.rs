//! Small conversions between bytes, text and values.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use http::Uri;
use http::uri::PathAndQuery;
use percent_encoding::{AsciiSet, CONTROLS, percent_encode};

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
