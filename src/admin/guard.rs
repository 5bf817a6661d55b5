//! Keeps other sites from making changes, and from reading or framing the page.
//!
//! A browser says where each POST comes from, in `Sec-Fetch-Site` or at least in `Origin`, and no page
//! can forge either. That needs no token, so a form still works after a restart, or on another node.

use http::header::{self, HeaderName, HeaderValue};
use http::request::Parts;
use http::{HeaderMap, StatusCode};

use super::fault::AdminFault;

const POLICY: &str = "default-src 'none'; style-src 'self'; script-src 'self'; connect-src 'self'; \
                      img-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'";

/// What a request says of the page that sent it.
#[derive(PartialEq, Eq)]
enum Sender {
    ThisPage,
    AnotherSite,
    /// No browser sent it, or a very old one did.
    Unknown,
}

/// A form must show that it comes from this page. JSON need not, since no other site can post that
/// without saying who it is.
pub(super) fn check_sender(request: &Parts, is_json: bool) -> Result<(), AdminFault> {
    let message = match sender(request) {
        Sender::ThisPage => return Ok(()),
        Sender::Unknown if is_json => return Ok(()),
        Sender::Unknown => {
            "this form does not say which site sent it; a script can post JSON to api/"
        }
        Sender::AnotherSite => {
            "this request comes from another site; if a proxy of yours is in between, have it pass on \
             Host as it is, or serve the page over HTTPS"
        }
    };
    Err(AdminFault::new(StatusCode::FORBIDDEN, message))
}

fn sender(request: &Parts) -> Sender {
    let text = |name| request.headers.get(name).map(|value| value.to_str().unwrap_or_default());
    let is_this_page = match (text("sec-fetch-site"), text("origin")) {
        (Some(site), _) => site == "same-origin",
        (None, Some(origin)) => {
            let authority = request.uri.authority().map(|it| it.as_str());
            text("host").or(authority).is_some_and(|host| is_on(origin, host))
        }
        (None, None) => return Sender::Unknown,
    };
    if is_this_page { Sender::ThisPage } else { Sender::AnotherSite }
}

fn is_on(origin: &str, host: &str) -> bool {
    origin.split_once("://").is_some_and(|(_, authority)| authority.eq_ignore_ascii_case(host))
}

pub(super) fn add_headers(headers: &mut HeaderMap) {
    // Under `no-referrer`, a browser would send its own forms with no origin.
    let all: [(HeaderName, _); 5] = [
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::X_FRAME_OPTIONS, "DENY"),
        (header::REFERRER_POLICY, "same-origin"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    headers.extend(all.map(|(name, value)| (name, HeaderValue::from_static(value))));
}
