//! `/json`: the same messages in proto3's JSON form.

use std::fmt;

use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::StatusCode;
use http::header::{CONTENT_TYPE, RETRY_AFTER};
use serde::de::{self, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::{Value, json};

use super::body::{self, BodyFault};
use super::decide::Service;
use super::grpc::Decide;
use super::unit::Unit;
use super::wire;
use crate::text::printable;

const MAX_JSON_BYTES: usize = 1 << 20;

// In proto3's JSON a field may be null or have either spelling, and a number may be in quotes.
/// A `RateLimitRequest` in protobuf's JSON form.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Request {
    domain: Option<Text>,
    descriptors: Option<Vec<Descriptor>>,
    #[serde(alias = "hitsAddend")]
    hits_addend: Option<Value>,
}

/// One of its descriptors.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Descriptor {
    entries: Option<Vec<Entry>>,
    limit: Option<Box<Override>>,
    #[serde(alias = "hitsAddend")]
    hits_addend: Option<Value>,
    #[serde(alias = "isNegativeHits")]
    is_negative_hits: Option<bool>,
}

/// One key and value of a descriptor.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Entry {
    key: Option<Text>,
    value: Option<Text>,
}

/// A limit that a descriptor brings in the place of its node's.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Override {
    #[serde(alias = "requestsPerUnit")]
    requests_per_unit: Option<Value>,
    unit: Option<Value>,
}

/// A string, whether or not its bytes are UTF-8.
#[derive(Default)]
struct Text(Bytes);

impl<'de> Deserialize<'de> for Text {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_bytes(Self::default())
    }
}

impl Visitor<'_> for Text {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a string")
    }

    fn visit_bytes<E: de::Error>(self, bytes: &[u8]) -> Result<Self, E> {
        Ok(Self(Bytes::copy_from_slice(bytes)))
    }
}

pub(crate) async fn answer(service: &Service, body: axum::body::Body) -> Response {
    let body = match body::read(body, MAX_JSON_BYTES).await {
        Ok(body) => body,
        Err(BodyFault::TooLarge) => {
            return (StatusCode::PAYLOAD_TOO_LARGE, "the body is larger than 1 MiB\n")
                .into_response();
        }
        Err(BodyFault::NoRoom) => {
            return (StatusCode::TOO_MANY_REQUESTS, [(RETRY_AFTER, "1")]).into_response();
        }
        Err(BodyFault::Unfinished) => return StatusCode::REQUEST_TIMEOUT.into_response(),
    };

    let bad_request = |cause: &str| (StatusCode::BAD_REQUEST, format!("{cause}\n")).into_response();
    let request = match read(&body) {
        Ok(request) => request,
        Err(cause) => return bad_request(&printable(cause.as_bytes()).replace("%22", "\"")),
    };
    let reply = match service.decide(request).await {
        Ok(reply) => reply,
        Err(error) if error.code() == tonic::Code::Unavailable => {
            return (StatusCode::SERVICE_UNAVAILABLE, format!("{}\n", error.message()))
                .into_response();
        }
        Err(error) => return bad_request(error.message()),
    };
    let status =
        if reply.overall_code == wire::OK { StatusCode::OK } else { StatusCode::TOO_MANY_REQUESTS };
    let wait =
        reply.response_headers_to_add.iter().find(|header| header.key == RETRY_AFTER.as_str());
    let wait = wait.map(|header| [(RETRY_AFTER, header.value.as_str())]);
    (status, [(CONTENT_TYPE, "application/json")], wait, write(&reply).to_string()).into_response()
}

fn read(body: &[u8]) -> Result<wire::Request, String> {
    let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body);
    let request: Request = serde_json::from_slice(body).map_err(|error| error.to_string())?;
    let descriptors = request.descriptors.into_iter().flatten().map(read_descriptor);
    Ok(wire::Request {
        domain: request.domain.unwrap_or_default().0,
        descriptors: descriptors.collect::<Result<_, _>>()?,
        hits_addend: number(request.hits_addend, "hitsAddend")?.unwrap_or(0),
    })
}

fn read_descriptor(given: Descriptor) -> Result<wire::Descriptor, String> {
    let entry = |entry: Entry| wire::Entry {
        key: entry.key.unwrap_or_default().0,
        value: entry.value.unwrap_or_default().0,
    };
    Ok(wire::Descriptor {
        entries: given.entries.into_iter().flatten().map(entry).collect(),
        limit: given.limit.map(|limit| read_override(*limit)).transpose()?,
        hits_addend: number(given.hits_addend, "hitsAddend")?,
        is_negative_hits: given.is_negative_hits.unwrap_or(false),
    })
}

fn read_override(given: Override) -> Result<wire::Override, String> {
    let unit = match given.unit {
        Some(Value::String(name)) => Unit::from_name(&name),
        other => number(other, "unit")?.and_then(Unit::from_number),
    };
    Ok(wire::Override {
        requests_per_unit: number(given.requests_per_unit, "requestsPerUnit")?.unwrap_or(0),
        unit: unit.ok_or("the limit has no unit such as SECOND or MINUTE")? as i32,
    })
}

fn number<T: TryFrom<u64>>(given: Option<Value>, name: &str) -> Result<Option<T>, String> {
    let whole = |real: f64| (real.fract() == 0.0 && real >= 0.0).then_some(real as u64);
    let number = match given {
        None => return Ok(None),
        Some(Value::String(text)) => text.parse().ok(),
        Some(other) => other.as_u64().or_else(|| whole(other.as_f64()?)),
    };
    let number = number.and_then(|number| T::try_from(number).ok());
    number.map(Some).ok_or_else(|| format!("{name} is not a whole number in range"))
}

fn write(reply: &wire::Response) -> Value {
    let code = |code| if code == wire::OK { "OK" } else { "OVER_LIMIT" };
    let status = |status: &wire::Status| {
        let limit = status.current_limit.as_ref().map(|limit| {
            let unit = Unit::from_number(limit.unit).map(Unit::name);
            json!({ "name": limit.name, "requestsPerUnit": limit.requests_per_unit, "unit": unit })
        });
        without_defaults(json!({
            "code": code(status.code),
            "currentLimit": limit.map(without_defaults),
            "limitRemaining": status.limit_remaining,
            "durationUntilReset": status.duration_until_reset.map(|it| format!("{}s", it.seconds)),
        }))
    };
    let header = |header: &wire::Header| json!({ "key": header.key, "value": header.value });

    // The refusal's body is left out.
    without_defaults(json!({
        "overallCode": code(reply.overall_code),
        "statuses": reply.statuses.iter().map(status).collect::<Value>(),
        "responseHeadersToAdd": reply.response_headers_to_add.iter().map(header).collect::<Value>(),
    }))
}

/// proto3's JSON leaves out a field that has its default value.
fn without_defaults(mut message: Value) -> Value {
    if let Value::Object(fields) = &mut message {
        fields.retain(|_, value| ![json!(null), json!(0), json!(""), json!([])].contains(value));
    }
    message
}
