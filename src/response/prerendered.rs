//! A rule's name and quota as they go on the wire, worked out once.

use std::fmt::Write;

use bytes::Bytes;
use http::{HeaderValue, StatusCode};

use super::common_values::CommonValues;
use crate::algorithm::Kind;
use crate::clock::{Nanos, SECOND};
use crate::engine::{Figures, Reason};

/// The text that all of one rule's responses have in common.
pub(crate) struct Prerendered {
    /// The name as a structured-field string, with its quotes.
    pub(super) quoted: String,
    /// `RateLimit-Policy`, and the count and period that it states.
    policy: (HeaderValue, u32, Nanos),
    /// `None` for one that is used only once.
    pub(super) common: Option<CommonValues>,
    /// The body of a refusal by this rule alone.
    pub(super) over_quota: Bytes,
}

impl Prerendered {
    /// `usual` has the quota that most requests will be under.
    pub(crate) fn new(name: &str, usual: &Figures) -> Self {
        let quoted = structured_string(name);
        Self {
            policy: (policy_header(&quoted, usual), usual.count, usual.period),
            common: None,
            over_quota: problem(Reason::OverQuota, StatusCode::TOO_MANY_REQUESTS, [name]),
            quoted,
        }
    }

    /// The same, for a rule that will answer many requests in one style of headers.
    pub(crate) fn lasting(self) -> Self {
        Self { common: Some(CommonValues::default()), ..self }
    }

    #[inline]
    pub(super) fn policy(&self, figures: &Figures) -> HeaderValue {
        let (usual, count, period) = &self.policy;
        if (*count, *period) == (figures.count, figures.period) {
            return usual.clone();
        }
        policy_header(&self.quoted, figures)
    }
}

/// Such a string holds printable ASCII only, so any other byte is percent-encoded.
fn structured_string(text: &str) -> String {
    let mut quoted = String::from('"');
    for byte in text.bytes() {
        match byte {
            b'"' | b'\\' => quoted.extend(['\\', byte.into()]),
            b' '..=b'~' => quoted.push(byte.into()),
            _ => _ = write!(quoted, "%{byte:02X}"),
        }
    }
    quoted + "\""
}

/// Joins pieces that are known to be printable ASCII, in one allocation.
#[inline(always)]
pub(super) fn header_value<const N: usize>(pieces: [&str; N]) -> HeaderValue {
    let mut text = String::with_capacity(pieces.iter().map(|piece| piece.len()).sum());
    pieces.iter().for_each(|piece| text.push_str(piece));
    HeaderValue::try_from(text).unwrap_or(const { HeaderValue::from_static("") })
}

fn policy_header(quoted: &str, figures: &Figures) -> HeaderValue {
    let text = if figures.kind == Kind::InFlight {
        format!("{quoted};q={};qu=\"concurrent-requests\"", figures.limit)
    } else {
        // The window must be whole seconds, so any other period is restated at the same rate.
        let window = figures.period.div_ceil(SECOND);
        let quota =
            u128::from(figures.count) * u128::from(window * SECOND) / u128::from(figures.period);
        format!("{quoted};q={quota};w={window}")
    };
    header_value([&text])
}

/// An RFC 9457 problem document.
pub(super) fn problem<'a>(
    reason: Reason,
    status: StatusCode,
    rules: impl IntoIterator<Item = &'a str>,
) -> Bytes {
    const TYPES: &str = "https://iana.org/assignments/http-problem-types";
    let (page, kind) = match reason {
        Reason::OverQuota => (TYPES, "#quota-exceeded"),
        Reason::Banned => (TYPES, "#abnormal-usage-detected"),
        Reason::Overloaded | Reason::StoreUnavailable => (TYPES, "#temporary-reduced-capacity"),
        Reason::MissingKey => ("about:blank", ""),
    };
    let title = status.canonical_reason().unwrap_or("Refused");
    let status = status.as_u16();
    let mut json = format!(r#"{{"type":"{page}{kind}","title":"{title}","status":{status}"#);
    if reason == Reason::MissingKey {
        json.push_str(r#","detail":"The request does not identify its client.""#);
    }

    json.push_str(r#","violated-policies":["#);
    for (index, rule) in rules.into_iter().enumerate() {
        json.push_str(if index == 0 { "\"" } else { ",\"" });
        for character in rule.chars() {
            match character {
                '"' | '\\' => json.extend(['\\', character]),
                ..' ' => _ = write!(json, "\\u{:04x}", u32::from(character)),
                _ => json.push(character),
            }
        }
        json.push('"');
    }
    (json + "]}").into()
}
