//! From a line of a log to a record. Each line is recognised by itself, so a file may mix formats.

mod aws;
mod combined;
mod combined_client;
mod csv;
mod envoy;
mod fields;
mod haproxy;
mod heroku;
mod json;
mod json_fields;
mod named;
mod parser;
mod pieces;
mod spans;
mod template;
#[cfg(test)]
mod tests;
mod time;
mod w3c;
mod wrapper;

use std::borrow::Cow;

use http::HeaderName;
use serde::Serialize;

pub(super) use self::fields::last_address;
pub(super) use self::named::field_choice;
pub(super) use self::parser::{Choices, Parser};
pub(super) use self::time::parse as parse_time;
use super::record::Record;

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
    /// AWS Classic Load Balancer
    Elb,
    /// The W3C extended format, as from IIS
    #[value(alias = "iis")]
    W3c,
    /// HAProxy's httplog
    Haproxy,
    /// Heroku's router
    Heroku,
    /// A table with a header row
    Csv,
    /// What `--log-format` describes.
    #[value(skip)]
    Custom,
}

/// A request that a line holds, and what the line does not say of it.
pub(super) struct Found<'a> {
    pub(super) format: Format,
    pub(super) record: Record<'a>,
    pub(super) lacks_method: bool,
    pub(super) lacks_path: bool,
}

impl<'a> Found<'a> {
    fn whole(format: Format, record: Record<'a>) -> Self {
        Self { format, record, lacks_method: false, lacks_path: false }
    }

    fn into_owned(self) -> Found<'static> {
        let Self { format, record, lacks_method, lacks_path } = self;
        Found { format, record: record.into_owned(), lacks_method, lacks_path }
    }
}

/// Why a line is no request.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Skip {
    NotHttp,
    CutOff,
    BadTime,
    /// The server took it for a request, or does not say.
    BadRequest,
    BadJson,
    TooLong,
    Unrecognised,
    /// JSON that is about something other than a request.
    OtherMessage,
    /// The first of the two lines that `TraceLayer` writes for a request.
    Start,
    Header,
    Blank,
    /// A request that `--route` or the like leaves out.
    NotChosen,
    /// Part of a longer line, or several lines in one. Each is counted when it is whole and alone.
    Piece,
}

impl Skip {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::NotHttp => "not an HTTP request",
            Self::CutOff => "cut off",
            Self::BadTime => "unreadable time",
            Self::BadRequest => "unreadable method or path",
            Self::BadJson => "damaged JSON",
            Self::TooLong => "longer than 1 MiB",
            Self::Unrecognised => "in no known format",
            Self::OtherMessage => "another kind of message",
            Self::Header => "a header line",
            Self::Blank => "blank",
            Self::Start => "the start of a request that was counted at its end",
            Self::NotChosen => "left out by a flag",
            Self::Piece => "part of a longer line",
        }
    }

    /// Whether only an access log would have such a line.
    pub(super) fn shows_a_log(self) -> bool {
        matches!(self, Self::NotHttp | Self::Header | Self::Start | Self::NotChosen)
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
