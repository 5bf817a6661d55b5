//! Any text format, by the server's own `log_format` or `LogFormat` string.

mod syntax;

use anyhow::{Context, Result, ensure};
use regex::bytes::{Regex, RegexBuilder};

use self::syntax::Piece;
use super::fields::{address_at_end, unescape};
use super::named::{Names, Part, Slot, Values, normalised};
use super::{Skip, time};

const MAX_BYTES: usize = 4_096;

/// A format as a pattern. It is tied to the line's end only, so that a wrapper may come first.
pub(super) struct Template {
    pattern: Regex,
    /// For each group of the pattern.
    fields: Vec<Field>,
    is_json: bool,
}

/// A variable whose value is wanted.
struct Field {
    slot: Slot,
    /// The `strftime` pattern of a time that has one.
    time_pattern: Option<String>,
}

impl Template {
    pub(super) fn new(text: &str, names: &Names) -> Result<Self> {
        ensure!(text.len() <= MAX_BYTES, "--log-format is longer than 4 KiB");
        let pieces = syntax::parse(text).context("--log-format")?;
        let mut pattern = String::new();
        let mut fields = Vec::new();
        for (index, piece) in pieces.iter().enumerate() {
            let (name, shape, time_pattern) = match piece {
                Piece::Text(text) => {
                    pattern += &format!("(?u:{})", regex::escape(text));
                    continue;
                }
                Piece::Time(it) => ("time_local", time_shape(it), Some(it.clone())),
                Piece::Variable(name) => (&**name, shape(name, &pieces, index), None),
            };
            match names.slot(&normalised(name).collect::<String>()) {
                Some(slot) => {
                    pattern += &format!("({shape})");
                    fields.push(Field { slot, time_pattern });
                }
                None => pattern += &format!("(?:{shape})"),
            }
        }
        ensure!(
            fields.iter().any(|field| field.slot.is(Part::Time)),
            "--log-format has no time; it needs $time_local, $time_iso8601, $msec or %t"
        );

        let pattern = RegexBuilder::new(&format!(r"{pattern}\s*$")).unicode(false).build();
        let pattern = pattern.context("--log-format is too complex")?;
        let is_json = matches!(pieces.first(), Some(Piece::Text(text)) if text.starts_with('{'));
        Ok(Self { pattern, fields, is_json })
    }

    pub(super) fn is_json(&self) -> bool {
        self.is_json
    }

    /// `None` if the line does not have this form.
    pub(super) fn read(&self, line: &[u8], names: &Names) -> Option<Result<Values, Skip>> {
        let groups = self.pattern.captures(line)?;
        let mut values = names.no_values();
        for (field, group) in self.fields.iter().zip(groups.iter().skip(1)) {
            let text = group?.as_bytes();
            let text = match &field.time_pattern {
                Some(pattern) => match time::by_pattern(pattern, text) {
                    Ok(micros) => micros.to_string().into_bytes(),
                    Err(cause) => return Some(Err(cause)),
                },
                None if field.slot.is(Part::Client) => {
                    address_at_end(text).map_or(Vec::new(), |it| it.to_string().into_bytes())
                }
                None => unescape(text).into_owned(),
            };
            names.offer(&mut values, field.slot, || text);
        }
        Some(Ok(values))
    }
}

/// What the variable at `index` can hold.
fn shape(name: &str, pieces: &[Piece], index: usize) -> String {
    let next = match pieces.get(index + 1) {
        Some(Piece::Text(text)) => text.chars().next(),
        Some(_) => Some('?'),
        None => None,
    };
    let is_text =
        name.starts_with("http_") && !name.ends_with("forwarded_for") || name == "remote_user";
    match (name, next) {
        ("time_local", _) => r"\d\d/\w{3}/\d{4}:\d\d:\d\d:\d\d [-+]\d{4}",
        ("time_iso8601", _) => r"\d{4}-\d\d-\d\dT[\d:.]+(?:Z|[-+][\d:]+)",
        ("msec", _) => r"\d{10,}(?:\.\d+)?",
        ("status", _) => r"\d{1,3}|-",
        ("request_method", _) => r"[A-Z_-]*",
        ("host" | "http_host" | "server_name", Some('?')) => r"[^ /]*",
        ("is_args", _) => r"\??",
        ("query", _) => r"(?:\?\S*)?",
        (_, Some('"')) => r#"(?:[^"\\]|\\.)*"#,
        ("request", Some(' ') | None) => r"[A-Z]+ \S+(?: HTTP/[\d.]+)?|-|",
        ("remote_addr", Some(' ' | ':') | None) => r"\S+",
        (_, Some(' ') | None) if is_text && index > 0 => ".*?",
        // nginx joins the values of several upstreams with these.
        (_, Some(' ') | None) => r"(?:\S*(?:, | : ))*\S*",
        (_, Some(stop)) if stop.is_ascii() => {
            let spaces = if index == 0 || stop == '?' { " " } else { "" };
            let shape = format!(r"[^{spaces}\x{:02X}]*", stop as u8);
            // A client's text can hold the separator too.
            return if is_text || name.starts_with("request") { ".*?".to_owned() } else { shape };
        }
        _ => ".*?",
    }
    .to_owned()
}

fn time_shape(pattern: &str) -> String {
    let word = r"[\w:/.,+-]+";
    vec![word; pattern.split_whitespace().count().max(1)].join(" +")
}
