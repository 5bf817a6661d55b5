//! Requests from fields that have names, as in JSON, CSV and a `log_format`. No names are standard, so
//! each part of a request has several.
//!
//! A nested field is named by its path, as `request.uri` is. Case does not count, and `-` or a space is `_`.

use std::borrow::Cow;
use std::cell::Cell;

use anyhow::{Result, bail};
use http::HeaderName;

use super::fields::{self, address, last_address, number, request, request_line};
use super::spans::Stage;
use super::{Format, Found, Kept, Skip, time, w3c};
use crate::replay::record::Peer;

/// The parts of a request, in the order of [`PARTS`].
#[derive(Clone, Copy)]
pub(super) enum Part {
    Time,
    Date,
    Client,
    Method,
    Path,
    /// As CloudFront logs it, with one more layer of percent-encoding.
    EncodedPath,
    Query,
    Request,
    Status,
    Logger,
    Span,
    Message,
}

/// Each part's name for `--field`, and its fields with the most trusted first.
const PARTS: [(&str, &str); 12] = [
    (
        "time",
        "startutc start_time msec ts time_iso8601 time_local edgestarttimestamp requesttimeepoch requesttime \
         timestamp(ms) @timestamp timestamp time datetime date_time",
    ),
    ("date", "date"),
    (
        "client",
        "request.client_ip request.remote_ip request.remote_addr httprequest.remoteip clienthost remote_addr \
         remote_ip client_ip clientip client_addr clientaddr remote_address downstream_remote_address c_ip \
         client.ip source.ip source_ip sourceip span.client_ip span.client span.client.address span.remote_addr \
         span.peer span.peer_addr span.ip client remote ip ip_address",
    ),
    (
        "method",
        "request.method requestmethod request_method method http_method httpmethod clientrequestmethod \
         httprequest.requestmethod cs_method http.request.method verb span.method span.http.method \
         span.http.request.method spans.method",
    ),
    (
        "path",
        "request.uri requestpath request_uri x_envoy_origin_path clientrequesturi httprequest.requesturl uri path \
         request_path url request_url url.original url.path clientrequestpath resourcepath span.uri span.path \
         span.http.target span.url.path span.matched_path spans.uri routekey",
    ),
    ("", "cs_uri_stem"),
    ("query", "args query_string query cs_uri_query url.query"),
    ("request", "request request_line"),
    (
        "status",
        "status downstreamstatus response_code status_code response_status edgeresponsestatus \
         httprequest.status sc_status elb_status_code http.response.status_code fields.status",
    ),
    ("logger", "logger"),
    ("", "span.name spans.name"),
    ("", "fields.message message log"),
];

/// Where a field's value goes, and its rank among the fields that could fill that place.
#[derive(Clone, Copy)]
pub(super) struct Slot {
    index: usize,
    /// Of two fields for one slot, the lower wins. That of `--field` is 0.
    rank: usize,
}

/// Each field's slot: one of the parts, or after them one of the headers that are kept.
pub(super) struct Names {
    slots: foldhash::HashMap<String, Slot>,
    count: usize,
    /// Each `--field`, with its slot's index and whether any line has had it.
    choices: Vec<(String, usize, Cell<bool>)>,
}

/// For each slot, the best field's rank and text.
pub(super) struct Values(Vec<Option<(usize, Vec<u8>)>>);

/// Either is `None` if no field has it.
type MethodAndTarget<'a> = (Option<&'a [u8]>, Option<Vec<u8>>);

pub(super) fn normalised(name: &str) -> impl Iterator<Item = char> {
    name.chars().map(|it| if matches!(it, '-' | ' ') { '_' } else { it.to_ascii_lowercase() })
}

/// Reads the argument of `--field`.
pub(in crate::replay) fn field_choice(text: &str) -> Result<(String, String), &'static str> {
    let (part, field) =
        text.split_once('=').ok_or("write it as WHAT=FIELD, such as client=peer.ip")?;
    let part = match normalised(part.trim()).collect::<String>().as_str() {
        "ip" | "address" | "peer" => "client".to_owned(),
        "uri" | "url" => "path".to_owned(),
        "forwarded_for" => "x_forwarded_for".to_owned(),
        other => other.trim_start_matches("header:").to_owned(),
    };
    Ok((part, normalised(field.trim()).collect()))
}

impl Slot {
    pub(super) fn is(self, part: Part) -> bool {
        self.index == part as usize
    }
}

impl Names {
    pub(super) fn new(headers: &[HeaderName], choices: &[(String, String)]) -> Result<Self> {
        let mut places: Vec<(String, String)> =
            PARTS.map(|(part, fields)| (part.into(), fields.into())).into();
        for header in headers {
            let name: String = normalised(header.as_str()).collect();
            let more = match name.as_str() {
                "host" => {
                    "request.host requesthost authority :authority clientrequesthost x_host_header cs(host) \
                     domainname vhost server_name"
                }
                "x_forwarded_for" => "forwarded_for xff",
                "user_agent" => {
                    "useragent clientrequestuseragent httprequest.useragent cs(user_agent)"
                }
                _ => "",
            };
            let fields = format!(
                "request.headers.{name} http_{name} request_{name} headers.{name} {name} span.{name} {more}"
            );
            places.push((name, fields));
        }

        let mut names =
            Self { slots: Default::default(), count: places.len(), choices: Vec::new() };
        for (index, (_, fields)) in places.iter().enumerate() {
            for (field, rank) in fields.split_whitespace().zip(1..) {
                names.slots.entry(field.to_owned()).or_insert(Slot { index, rank });
            }
        }

        for (part, field) in choices {
            match places.iter().position(|(it, _)| it == part && !it.is_empty()) {
                Some(index) => {
                    names.slots.retain(|_, slot| slot.index != index);
                    names.slots.insert(field.clone(), Slot { index, rank: 0 });
                    names.choices.push((field.clone(), index, Cell::new(false)));
                }
                None if part == "host" => {}
                None => bail!(
                    "--field {part:?} is nothing that is read; choose time, date, client, method, path, query, \
                     request, status, host, x-forwarded-for, or a header in a rule's key"
                ),
            }
        }
        Ok(names)
    }

    /// `name` has been normalised.
    pub(super) fn slot(&self, name: &str) -> Option<Slot> {
        self.slots.get(name).copied()
    }

    pub(super) fn no_values(&self) -> Values {
        Values(vec![None; self.count])
    }

    /// Keeps a field's text, unless a better field has some.
    pub(super) fn offer(&self, values: &mut Values, slot: Slot, text: impl FnOnce() -> Vec<u8>) {
        if slot.rank == 0 {
            let chosen = self.choices.iter().filter(|(_, index, _)| *index == slot.index);
            chosen.for_each(|(.., is_seen)| is_seen.set(true));
        }
        let value = &mut values.0[slot.index];
        if value.as_ref().is_none_or(|(best, text)| slot.rank < *best || text.is_empty()) {
            let text = text();
            if !text.is_empty() || value.is_none() {
                *value = Some((slot.rank, text));
            }
        }
    }

    pub(super) fn missing_choice(&self) -> Option<&str> {
        self.choices.iter().find(|(.., is_seen)| !is_seen.get()).map(|(field, ..)| &**field)
    }
}

impl Values {
    fn get(&self, part: Part) -> Option<&[u8]> {
        self.0[part as usize].as_ref().map(|(_, text)| &text[..])
    }

    fn has_any(&self, parts: &[Part]) -> bool {
        parts.iter().any(|&part| self.get(part).is_some())
    }

    /// A shipper's object can have a time and a file's `path`, but has no method or status beside them.
    pub(super) fn is_surely_a_request(&self) -> bool {
        self.has_any(&[Part::Time, Part::Date])
            && (self.has_any(&[Part::Request])
                || self.has_any(&[Part::Path, Part::EncodedPath])
                    && self.has_any(&[Part::Method, Part::Status]))
    }

    /// Whether its message, and not its other fields, must be the record.
    pub(super) fn is_a_wrapper(&self) -> bool {
        !self.is_surely_a_request() && self.get(Part::Message).is_some_and(|it| it.contains(&b'"'))
    }

    pub(super) fn stage(&self) -> Stage {
        match self.get(Part::Message) {
            Some(b"started processing request") => Stage::Started,
            Some(b"finished processing request") => Stage::Finished,
            _ if !self.has_any(&[Part::Span]) => Stage::Whole,
            _ if self.has_any(&[Part::Status]) => Stage::Answered,
            _ => Stage::During,
        }
    }

    fn describes_a_request(&self) -> bool {
        // Caddy describes a request again when it logs an error about it.
        let is_caddys_other = (self.get(Part::Logger))
            .is_some_and(|it| it.starts_with(b"http.") && !it.starts_with(b"http.log.access"));
        let is_only_a_message = self.has_any(&[Part::Message])
            && !self.has_any(&[Part::Client, Part::Method, Part::Status, Part::Request]);
        let has_request = self.has_any(&[Part::Path, Part::EncodedPath, Part::Request])
            || self.has_any(&[Part::Client]) && self.has_any(&[Part::Status, Part::Method]);
        has_request && !is_caddys_other && !is_only_a_message
    }

    pub(super) fn request(self, format: Format, kept: &Kept) -> Result<Found<'static>, Skip> {
        let time = match (self.get(Part::Date), self.get(Part::Time)) {
            _ if !self.describes_a_request() => return Err(Skip::OtherMessage),
            (None, None) => return Err(Skip::OtherMessage),
            (Some(date), Some(clock)) => {
                time::parse(clock).or_else(|_| time::parse(&[date, clock].join(&b' ')))
            }
            (Some(time), None) | (None, Some(time)) => time::parse(time),
        };
        let status = self.get(Part::Status).and_then(number).unwrap_or(0);
        let (method, target) = self.method_and_target(status)?;
        let (lacks_method, lacks_path) = (method.is_none(), target.is_none());
        let method = method.unwrap_or(b"GET").trim_ascii().to_ascii_uppercase();
        let target = target.as_deref().unwrap_or(b"/").trim_ascii().to_vec();
        // nginx has no method for what it refused, and Envoy none for plain TCP.
        let is_none = status == 400 || method == b"-";
        let cause = if is_none { Skip::NotHttp } else { Skip::BadRequest };
        let mut record = request(method.into(), target.into()).or(Err(cause))?;
        record.time = time?;
        record.status = status;
        record.peer = self.get(Part::Client).map_or(Peer::Unknown, peer);

        for (name, value) in kept.0.iter().zip(self.0.into_iter().skip(PARTS.len())) {
            // Caddy and Traefik hide credentials behind this word.
            let value = value.map(|(_, text)| text).filter(|text| text != b"REDACTED");
            let value = value.or_else(|| (name == "host").then(|| fields::host(&record.target)));
            kept.offer(&mut record, name.as_str(), || Cow::Owned(value.unwrap_or_default()));
        }
        Ok(Found { format, record, lacks_method, lacks_path })
    }

    fn method_and_target(&self, status: u16) -> Result<MethodAndTarget<'_>, Skip> {
        let method = self.get(Part::Method);
        let encoded = || self.get(Part::EncodedPath).map(w3c::decoded_once);
        let path = self.get(Part::Path).map(<[u8]>::to_vec).or_else(encoded);
        match (self.get(Part::Request), path) {
            // nginx's `$uri` has been rewritten, so a whole request line comes first.
            (Some(line), path)
                if line.contains(&b' ') && !line.starts_with(b"/") || path.is_none() =>
            {
                if line.starts_with(b"/") {
                    return Ok((method, Some(line.to_vec())));
                }
                request_line(line, status)
                    .map(|(method, target)| (Some(method), Some(target.to_vec())))
            }
            (_, None) => Ok((method, None)),
            (_, Some(mut path)) => {
                // API Gateway's `routeKey` has the method first.
                if let (_, route @ [b'/', ..]) = fields::word(&path)
                    && path[0].is_ascii_uppercase()
                {
                    path = route.to_vec();
                }
                let query = self.get(Part::Query).filter(|it| !matches!(*it, b"" | b"-"));
                if let Some(query) = query.filter(|_| !path.contains(&b'?')) {
                    path = [&path, query.strip_prefix(b"?").unwrap_or(query)].join(&b'?');
                }
                Ok((method, Some(path)))
            }
        }
    }
}

fn peer(text: &[u8]) -> Peer<'static> {
    let before_port = || fields::without_port(text).and_then(address);
    last_address(text).or_else(before_port).map_or(Peer::Unknown, Peer::Address)
}
