//! How each proxy describes a request, and what it makes of an answer.
//!
//! The route chooses the dialect, and each reads only its own headers. A fallback from one header to
//! another would let the client name its own path.

use std::sync::Once;

use axum::body::Body;
use axum::response::Response;
use http::header::{CONTENT_TYPE, HOST};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, StatusCode, Uri};

use crate::{notices, text};

/// What Envoy's ext_authz is to put before a request's own path.
pub(in crate::serve) const ENVOY_PREFIX: &str = "/auth/envoy";

/// The ways in which a proxy can ask.
#[derive(Clone, Copy)]
pub(in crate::serve) enum Dialect {
    /// `X-Forwarded-Method`, `-Uri` and `-Host`, as from Caddy and Traefik.
    Plain,
    Nginx,
    /// `X-Original-Method` and `X-Original-URL`.
    IngressNginx,
    Envoy,
    /// The call has the request's own method and host, and its path after a prefix.
    EnvoyByPrefix,
}

/// A header that a proxy must set, and what a call without it counts as.
struct Required {
    name: &'static str,
    stand_in: &'static str,
    warning: Once,
}

static FORWARDED_METHOD: Required =
    Required::new("X-Forwarded-Method", "GET, and meets no rule for POST");
static FORWARDED_URI: Required = Required::new("X-Forwarded-Uri", "/");
static ORIGINAL_METHOD: Required =
    Required::new("X-Original-Method", "GET, and meets no rule for POST");
static ORIGINAL_URL: Required = Required::new("X-Original-URL", "/");

impl Required {
    const fn new(name: &'static str, stand_in: &'static str) -> Self {
        Self { name, stand_in, warning: Once::new() }
    }

    fn read(&self, call: &Parts) -> Option<HeaderValue> {
        let Self { name, stand_in, warning } = self;
        let value = last(call, name);
        if value.is_none() {
            warning.call_once(|| {
                notices::warn(
                    name,
                    format!(
                        "a call has no {name}, so it counts as {stand_in}; have the proxy set it"
                    ),
                );
            });
        }
        value
    }
}

impl Dialect {
    /// Turns a call into the request that it describes.
    pub(super) fn describe(self, call: &mut Parts) -> Result<(), &'static str> {
        let host = match self {
            Self::Plain | Self::Nginx | Self::Envoy => {
                call.method = method(FORWARDED_METHOD.read(call))?;
                call.uri =
                    target(FORWARDED_URI.read(call).as_ref().map_or(b"/", HeaderValue::as_bytes))?;
                last(call, "x-forwarded-host")
            }
            Self::IngressNginx => {
                let url = ORIGINAL_URL.read(call);
                let (host, path) = split_url(url.as_ref().map_or(b"/", HeaderValue::as_bytes));
                call.method = method(ORIGINAL_METHOD.read(call))?;
                call.uri = target(path)?;
                HeaderValue::from_bytes(host).ok()
            }
            Self::EnvoyByPrefix => {
                let whole = call.uri.path_and_query().map_or("", |it| it.as_str());
                call.uri = target(whole.strip_prefix(ENVOY_PREFIX).unwrap_or(whole).as_bytes())?;
                None
            }
        };
        if matches!(self, Self::Envoy | Self::EnvoyByPrefix) {
            part_joined_lines(&mut call.headers);
        }
        if let Some(host) = host {
            _ = call.headers.try_insert(HOST, host);
        }
        Ok(())
    }

    /// Puts a refusal in a form that the proxy takes for one.
    pub(super) fn translate(self, mut response: Response) -> Response {
        let status = response.status();
        let stand_in = match self {
            // nginx turns any refusal but 401 and 403 into 500.
            Self::Nginx | Self::IngressNginx if status != StatusCode::OK => StatusCode::FORBIDDEN,
            // Envoy takes a 5xx for a failure of ours, and so lets the request pass.
            Self::Envoy | Self::EnvoyByPrefix if status.is_server_error() => {
                StatusCode::TOO_MANY_REQUESTS
            }
            _ => return response,
        };

        // The body states the real status, and would end nginx's connection to us.
        *response.status_mut() = stand_in;
        response.headers_mut().insert("weir-status", status.as_u16().into());
        response.headers_mut().remove(CONTENT_TYPE);
        response.map(|_| Body::empty())
    }
}

/// Envoy joins the lines of a header with a bare comma. Left so, a second line would make a new key.
fn part_joined_lines(headers: &mut HeaderMap) {
    const MAX_LINES: usize = 8;
    let joined = headers.iter().filter(|(_, value)| value.as_bytes().contains(&b','));
    let joined: Vec<_> = joined.map(|(name, value)| (name.clone(), value.clone())).collect();
    for (name, value) in joined {
        if headers.get_all(&name).iter().nth(1).is_some() {
            continue;
        }
        let text = value.as_bytes();
        let joints = memchr::memchr_iter(b',', text).filter(|at| text.get(at + 1) != Some(&b' '));
        let mut start = 0;
        headers.remove(&name);
        for end in joints.take(MAX_LINES - 1).chain([text.len()]) {
            if let Ok(line) = HeaderValue::from_bytes(&text[start..end]) {
                _ = headers.try_append(&name, line);
            }
            start = end + 1;
        }
    }
}

/// If a proxy adds to a client's header and does not replace it, its own is the last.
fn last(call: &Parts, name: &str) -> Option<HeaderValue> {
    call.headers.get_all(name).into_iter().next_back().cloned()
}

fn method(name: Option<HeaderValue>) -> Result<Method, &'static str> {
    let Some(name) = name else { return Ok(Method::GET) };
    Method::from_bytes(&name.as_bytes().to_ascii_uppercase())
        .map_err(|_| "the request's method is not a method")
}

fn target(bytes: &[u8]) -> Result<Uri, &'static str> {
    text::target(bytes).ok_or("the request's target is not a path of up to 64 KiB")
}

/// The host and the target. The host is the client's own text, so a `?` or `#` in it must not end it.
fn split_url(url: &[u8]) -> (&[u8], &[u8]) {
    let scheme_end =
        url.iter().position(|&byte| byte == b'/').filter(|&at| url[..at].ends_with(b":"));
    let rest = scheme_end.and_then(|at| url[at..].strip_prefix(b"//")).unwrap_or(url);
    rest.iter().position(|&byte| byte == b'/').map_or((rest, b"/"), |at| rest.split_at(at))
}
