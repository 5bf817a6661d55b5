//! From a line of a log to a record. A line's first bytes show its format, so a file may mix several.

mod alb;
mod cloudfront;
mod combined;
mod envoy;
mod fields;
mod json;
mod json_fields;
#[cfg(test)]
mod tests;
mod time;

use std::borrow::Cow;

use anyhow::{Result, ensure};
use http::HeaderName;
use serde::Serialize;

pub(super) use self::cloudfront::Columns;
pub(super) use self::fields::last_address;
pub(super) use self::json::field_choice;
use super::record::{FORWARDED_FOR, Peer, Record};

const MAX_HEADERS: usize = 64;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(super) enum Format {
    /// Apache's and nginx's common and combined formats
    #[value(aliases = ["common", "apache", "nginx"])]
    Combined,
    /// One object on each line, from nginx, Caddy, Traefik or others
    #[value(aliases = ["caddy", "traefik", "nginx-json"])]
    Json,
    /// Envoy's default, and Istio's
    #[value(alias = "istio")]
    Envoy,
    /// AWS Application Load Balancer
    Alb,
    /// CloudFront's standard logs
    Cloudfront,
}

/// Why a line is no request.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Skip {
    NotHttp,
    CutOff,
    BadTime,
    TooLong,
    Unrecognised,
    /// JSON that is about something other than a request.
    OtherMessage,
    Header,
    Blank,
}

impl Skip {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::NotHttp => "not an HTTP request",
            Self::CutOff => "cut off",
            Self::BadTime => "unreadable time",
            Self::TooLong => "longer than 1 MiB",
            Self::Unrecognised => "in no known format",
            Self::OtherMessage => "another kind of message",
            Self::Header => "a header line",
            Self::Blank => "blank",
        }
    }

    /// Whether only an access log would have such a line.
    pub(super) fn shows_a_log(self) -> bool {
        matches!(self, Self::NotHttp | Self::Header)
    }
}

/// The headers that are kept: `X-Forwarded-For`, and then those that the rules read.
struct Kept(Vec<HeaderName>);

impl Kept {
    /// Adds a header to the record if it is kept. Logs write `-` for one that is absent.
    fn offer<'a>(
        &self,
        record: &mut Record<'a>,
        name: &str,
        value: impl FnOnce() -> Cow<'a, [u8]>,
    ) {
        if let Some(index) = self.0.iter().position(|kept| kept.as_str() == name) {
            let value = value();
            if !matches!(&*value, b"" | b"-") {
                record.headers.push((index as u8, value));
            }
        }
    }
}

pub(super) struct Parser {
    only: Option<Format>,
    kept: Kept,
    json: json::Names,
}

impl Parser {
    pub(super) fn new(
        only: Option<Format>,
        headers: &[String],
        fields: &[(String, String)],
    ) -> Result<Self> {
        let mut kept = vec![HeaderName::from_static("x-forwarded-for")];
        for name in headers {
            let name = HeaderName::try_from(name)?;
            if !kept.contains(&name) {
                kept.push(name);
            }
        }
        ensure!(
            kept.len() <= MAX_HEADERS,
            "the rules read more than 63 headers; replay fewer at once"
        );
        Ok(Self { only, json: json::Names::new(&kept, fields)?, kept: Kept(kept) })
    }

    pub(super) fn headers(&self) -> &[HeaderName] {
        &self.kept.0
    }

    pub(super) fn parse<'a>(
        &self,
        line: &'a [u8],
        columns: &mut Columns,
    ) -> Result<(Format, Record<'a>), Skip> {
        let line = without_prefix(line);
        if line.is_empty() {
            return Err(Skip::Blank);
        }
        let format = self.only.unwrap_or_else(|| recognise(line, columns));
        let mut record = match format {
            Format::Combined => combined::parse(line, &self.kept),
            Format::Json => json::parse(line, &self.json, &self.kept),
            Format::Envoy => envoy::parse(line, &self.kept),
            Format::Alb => alb::parse(line, &self.kept),
            Format::Cloudfront => cloudfront::parse(line, columns, &self.kept),
        }?;
        // Envoy logs no peer, and a Unix socket has none. The proxy has put it last in the header.
        if record.peer == Peer::Unknown {
            let last = record.header(FORWARDED_FOR).and_then(fields::last_address);
            record.peer = last.map_or(Peer::Unknown, Peer::Address);
        }
        Ok((format, record))
    }
}

fn recognise(line: &[u8], columns: &Columns) -> Format {
    match line {
        [b'{', ..] => Format::Json,
        [b'[', _, _, _, _, b'-', ..] => Format::Envoy,
        [b'#', ..] | [_, _, _, _, b'-', _, _, b'-', _, _, b'\t', ..] => Format::Cloudfront,
        _ if columns.are_given && line.contains(&b'\t') => Format::Cloudfront,
        _ if alb::starts_a_line(line) => Format::Alb,
        _ => Format::Combined,
    }
}

/// Takes off what `docker compose logs` adds: a name and a bar, perhaps in colour, and perhaps a time.
fn without_prefix(line: &[u8]) -> &[u8] {
    // A file that was emptied under its writer has zero bytes up to the next line.
    let mut line = &line[line.iter().take_while(|&&byte| matches!(byte, 0 | b' ')).count()..];
    let (name, rest) = fields::word(line);
    if let Some(rest) = rest.trim_ascii_start().strip_prefix(b"|")
        && !name.starts_with(b"{")
    {
        let rest = rest.trim_ascii_start();
        line = rest.strip_prefix(b"\x1b[0m").unwrap_or(rest).trim_ascii_start();
    }
    match line {
        [_, _, _, _, b'-', _, _, b'-', _, _, b'T', ..] => fields::word(line).1,
        _ => line,
    }
}
