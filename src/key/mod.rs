//! Who a request is counted against.

mod client;
mod forwarded;
mod network;
mod source;
mod value;

use std::fmt::{self, Display, Write};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use http::request::Parts;

pub(crate) use client::ClientFinder;
pub use client::ProxyHeader;
pub(crate) use network::Networks;
use source::{Source, Text};
pub use value::KeyValue;

use crate::head::Head;

/// How to tell clients apart. Each value of a rule's key has its own count.
///
/// Different values never share a count, and a value takes the same few bytes however long it is.
/// Only a digest is kept. An empty value is a missing one: see [`MissingKey`].
///
/// ```
/// use tower_weir::Key;
///
/// // The API key, or the address of a client that has none.
/// let caller = Key::header("x-api-key").or(Key::ip());
/// // A count for each caller on each route.
/// let caller_on_route = caller.and(Key::route());
/// ```
///
/// A client can send a new header value with each request, and so start a new count each time. Key
/// by something that your authentication has checked, or add a rule on [`Key::ip`] as well.
#[derive(Clone)]
#[must_use]
pub struct Key(Arc<Inner>);

struct Inner {
    source: Source,
    warned: AtomicBool,
}

impl Key {
    /// The client's address. IPv6 addresses are grouped by prefix, /64 unless
    /// [set otherwise](crate::RateLimitBuilder::ipv6_prefix).
    ///
    /// It is the socket's peer, from axum's `ConnectInfo<SocketAddr>`, a plain `SocketAddr`
    /// extension, or tonic's connection info with the `tonic` feature. If the peer is a
    /// [trusted proxy](crate::RateLimitBuilder::trusted_proxies), it is the client the proxy names.
    pub fn ip() -> Self {
        Self::new(Source::Ip)
    }

    /// The value of a header, or its first value if it is repeated.
    pub fn header(name: &str) -> Self {
        Self::new(Source::Header(client::header_name(name)))
    }

    /// A request extension, such as the user that an authentication layer has put there. That layer
    /// must run before this one.
    pub fn extension<T: Display + Send + Sync + 'static>() -> Self {
        Self::text(Some(std::any::type_name::<T>()), |request, text| {
            write!(text, "{}", request.extensions.get::<T>().ok_or(fmt::Error)?)
        })
    }

    /// The route template that axum matched, such as `/users/{id}`, and never the raw path. It is
    /// missing under `nest_service`, around a whole router and for a path with no route.
    pub fn route() -> Self {
        Self::new(Source::Route)
    }

    /// Whatever `find` makes of the request.
    ///
    /// ```
    /// use tower_weir::Key;
    ///
    /// let tenant = Key::from_fn(|request| Some(request.uri.host()?.to_ascii_lowercase()));
    /// ```
    pub fn from_fn<T: Display>(find: impl Fn(&Parts) -> Option<T> + Send + Sync + 'static) -> Self {
        Self::text(None, move |request, text| {
            write!(text, "{}", request.parts.and_then(&find).ok_or(fmt::Error)?)
        })
    }

    /// A count for each pair of values. It is missing if either is.
    pub fn and(self, other: Self) -> Self {
        Self::new(Source::And(self, other))
    }

    /// This key, or `other` where this one is missing. The two never share a count, even if their
    /// values are spelled alike.
    pub fn or(self, other: Self) -> Self {
        Self::new(Source::Or(self, other))
    }

    fn new(source: Source) -> Self {
        let warned = AtomicBool::new(false);
        Self(Arc::new(Inner { source, warned }))
    }

    fn text(
        extension: Option<&'static str>,
        write: impl Fn(&Head, &mut Text) -> fmt::Result + Send + Sync + 'static,
    ) -> Self {
        Self::new(Source::Text(extension, Box::new(write)))
    }

    #[inline]
    pub(crate) fn is_same(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    /// Says once, however many rules use this key, that requests are sharing a count.
    pub(crate) fn warn_missing(&self, rule: &str) {
        if !self.0.warned.load(Relaxed) && !self.0.warned.swap(true, Relaxed) {
            tracing::warn!(
                ?rule,
                key = ?self,
                "a request has no key, and all such requests share one count; {}, or choose \
                 otherwise with Rule::on_missing_key",
                self.remedy()
            );
        }
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0.source {
            Source::Ip => f.write_str("ip"),
            Source::Header(Ok(name)) => write!(f, "header({name})"),
            Source::Header(Err(_)) => f.write_str("header(invalid)"),
            Source::Text(Some(extension), _) => write!(f, "extension({extension})"),
            Source::Text(None, _) => f.write_str("closure"),
            Source::Route => f.write_str("route"),
            Source::And(left, right) => write!(f, "({left:?} and {right:?})"),
            Source::Or(first, second) => write!(f, "({first:?} or {second:?})"),
        }
    }
}

/// What a rule does with a request that has no value for its [`Key`].
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum MissingKey {
    /// All such requests share one count, and one warning says how to supply the key.
    #[default]
    Share,
    /// The rule does not apply to them.
    Skip,
    /// They are refused with 400.
    Reject,
}
