//! One JSON object on each line. No field names are standard, so each part of a request has several.
//!
//! A nested field is named by its path, as `request.uri` is. Case does not count, and `-` is `_`.

use std::borrow::Cow;
use std::fmt::Write;

use anyhow::{Result, bail};
use http::HeaderName;

use super::fields::{last_address, number, request, request_line};
use super::json_fields::{Slot, Slots, normalised, read_object};
use super::{Kept, Skip, time};
use crate::replay::record::{Peer, Record};

/// Each part of a request, and its fields with the most trusted first.
const PARTS: [(&str, &str); 8] = [
    (
        "time",
        "startutc start_time msec ts time_iso8601 time_local @timestamp timestamp time datetime date",
    ),
    (
        "client",
        "request.client_ip request.remote_ip request.remote_addr clienthost remote_addr remote_ip \
         client_ip clientip client_addr clientaddr remote_address downstream_remote_address client remote ip",
    ),
    ("method", "request.method requestmethod request_method method http_method verb"),
    ("path", "request.uri requestpath request_uri uri path request_path url"),
    ("query", "args query_string"),
    ("request", "request request_line"),
    ("status", "status downstreamstatus response_code status_code response_status"),
    ("logger", "logger"),
];

/// Where each field's value goes: one of the parts, or after them one of the headers that are kept.
pub(super) struct Names(Slots);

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

impl Names {
    pub(super) fn new(headers: &[HeaderName], choices: &[(String, String)]) -> Result<Self> {
        let mut slots: Vec<(String, String)> =
            PARTS.map(|(part, fields)| (part.into(), fields.into())).into();
        for header in headers {
            let name: String = normalised(header.as_str()).collect();
            let more = match name.as_str() {
                "host" => "request.host requesthost authority vhost server_name",
                "x_forwarded_for" => "forwarded_for xff",
                _ => "",
            };
            let fields = format!(
                "request.headers.{name} http_{name} request_{name} headers.{name} {name} {more}"
            );
            slots.push((name, fields));
        }

        let mut names = Slots::default();
        for (index, (_, fields)) in slots.iter().enumerate() {
            for (field, rank) in fields.split_whitespace().zip(1..) {
                names.entry(field.to_owned()).or_insert(Slot { index, rank });
            }
        }

        for (part, field) in choices {
            match slots.iter().position(|(it, _)| it == part) {
                Some(index) => {
                    names.retain(|_, slot| slot.index != index);
                    names.insert(field.clone(), Slot { index, rank: 0 });
                }
                None if part == "host" => {}
                None => bail!(
                    "--field {part:?} is nothing that is read; choose time, client, method, path, query, \
                     request, status, host, x-forwarded-for, or a header in a rule's key"
                ),
            }
        }
        Ok(Self(names))
    }
}

pub(super) fn parse(line: &[u8], names: &Names, kept: &Kept) -> Result<Record<'static>, Skip> {
    let read = |text: &str| read_object(text, &names.0, PARTS.len() + kept.0.len());
    let values = match str::from_utf8(line).ok().map(read) {
        Some(Ok(values)) => values,
        _ => read(&repaired(line))?,
    };
    let mut values = values.into_iter().map(|value| value.map(|(_, text)| text.into_bytes()));
    let [time, client, method, path, query, line, status, logger] =
        PARTS.map(|_| values.next().flatten());

    // Caddy describes a request again when it logs an error about it.
    let is_caddys_other =
        logger.is_some_and(|it| it.starts_with(b"http.") && !it.starts_with(b"http.log.access"));
    let has_request = path.is_some() || line.is_some() || (client.is_some() && status.is_some());
    let time = time.filter(|_| has_request && !is_caddys_other).ok_or(Skip::OtherMessage)?;
    // nginx's `$uri` has been rewritten, so a whole request line comes first.
    let (method, target) = match &line {
        Some(line) if line.contains(&b' ') || path.is_none() => {
            request_line(line).map(|(method, target)| (method.to_vec(), target.to_vec()))?
        }
        _ => (method.unwrap_or_else(|| b"GET".to_vec()), target(path, query)),
    };
    let mut record = request(method.into(), target.into())?;
    record.time = time::parse(&time)?;
    record.peer = client.and_then(|it| last_address(&it)).map_or(Peer::Unknown, Peer::Address);
    record.status = status.and_then(|it| number(&it)).unwrap_or(0);
    for (name, value) in kept.0.iter().zip(values) {
        // Caddy and Traefik hide credentials behind this word.
        let value = value.filter(|value| value != b"REDACTED");
        kept.offer(&mut record, name.as_str(), || Cow::Owned(value.unwrap_or_default()));
    }
    Ok(record)
}

fn target(path: Option<Vec<u8>>, query: Option<Vec<u8>>) -> Vec<u8> {
    let path = path.unwrap_or_else(|| b"/".to_vec());
    match query {
        Some(query) if !path.contains(&b'?') && query != b"-" => [path, query].join(&b'?'),
        _ => path,
    }
}

/// nginx writes a client's bytes as they came, or as `\xFF`, and JSON allows neither. Both become `%FF`.
fn repaired(line: &[u8]) -> String {
    let mut text = String::new();
    for chunk in line.utf8_chunks() {
        let pieces: Vec<_> =
            chunk.valid().split("\\\\").map(|piece| piece.replace("\\x", "%")).collect();
        text += &pieces.join("\\\\");
        chunk.invalid().iter().for_each(|byte| _ = write!(text, "%{byte:02X}"));
    }
    text
}
