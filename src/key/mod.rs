//! Who a request is counted against.

mod bounded_map;
mod client;
mod fields;
mod forwarded;
mod hash;
mod hosts;
mod identity;
mod network;
mod proxy_check;
mod proxy_header;
mod source;
mod typed;
mod value;

use std::fmt::{self, Display, Write};
use std::sync::Arc;

pub(crate) use bounded_map::{BoundedMap, Edit, Pairs};
pub(crate) use client::{ClientFinder, ClientSettings};
pub(crate) use hash::{KeyHash, KeyHasher, Secret, random_hasher, random_secret};
pub(crate) use hosts::Hosts;
use http::request::Parts;
pub(crate) use identity::{Identity, KeyDisplay, Labeller};
pub(crate) use network::{ClientNetwork, Networks};
pub use proxy_header::ProxyHeader;
pub(crate) use source::{KeySource, matched_template};
#[cfg(feature = "admin")]
pub(crate) use value::Digest;
pub use value::KeyValue;

use crate::error::ConfigErrorKind;

/// How to tell clients apart. Each value of a rule's key has its own count.
///
/// Different values never share a count, and a value takes the same few bytes however long it is.
/// Only a digest is kept. An empty value is a missing one: see [`MissingKey`].
///
/// ```
/// use tower_weir::Key;
///
/// // The account that an authentication layer has found, or the address of a client with none.
/// # type AccountId = u64;
/// let caller = Key::extension::<AccountId>().or(Key::ip());
/// // A count for each caller on each route.
/// let caller_on_route = caller.and(Key::route());
/// ```
///
/// A client can make up a new header, token, cookie or parameter for each request, and so start a
/// new count each time. Key by something that your authentication has checked, or add a rule on
/// [`Key::ip`] as well.
#[derive(Clone)]
#[must_use]
pub struct Key(pub(crate) Arc<KeySource>);

impl Key {
    /// The client's address. IPv6 addresses are grouped by prefix, /64 unless
    /// [set otherwise](crate::RateLimitBuilder::ipv6_prefix).
    ///
    /// It is the socket's peer, from axum's `ConnectInfo<SocketAddr>`, a plain `SocketAddr`
    /// extension, tonic's connection info with the `tonic` feature, or
    /// [`peer_from`](crate::RateLimitBuilder::peer_from). If the peer is a proxy that is trusted
    /// [by its address](crate::RateLimitBuilder::trusted_proxies) or
    /// [by its position](crate::RateLimitBuilder::trusted_hops), it is the client the proxy names.
    pub fn ip() -> Self {
        Self::new(KeySource::Ip)
    }

    /// The value of a header, or its first value if it is repeated.
    pub fn header(name: &str) -> Self {
        Self::new(
            proxy_header::header_name(name).map_or_else(KeySource::Invalid, KeySource::Header),
        )
    }

    /// The token in `Authorization: Bearer <token>`, whatever the scheme's case and spacing. It is
    /// missing under any other scheme.
    pub fn bearer() -> Self {
        Self::new(KeySource::Bearer)
    }

    /// The host that the request is for, on any version of HTTP, whatever its case, port or final
    /// dot. It is missing if the request names two different hosts.
    pub fn host() -> Self {
        Self::new(KeySource::Host)
    }

    /// A query parameter, decoded as a form is. It is missing if the name comes twice with different
    /// values, since the application might read either.
    pub fn query(name: &str) -> Self {
        Self::named("query parameter", name, KeySource::Query)
    }

    /// A cookie, percent-decoded and without quotes. It is missing if the name comes twice with
    /// different values, since the application might read either.
    pub fn cookie(name: &str) -> Self {
        if name.contains([';', '=']) {
            let fault = format_args!("{name:?} is not a cookie's name");
            return Self::new(KeySource::Invalid(
                ConfigErrorKind::Key.error(fault, "give the name alone"),
            ));
        }
        Self::named("cookie", name.trim(), KeySource::Cookie)
    }

    /// A parameter of the rule's own [route](crate::Rule::route), percent-decoded. It is compared as
    /// text, so `7` and `07` are two values.
    ///
    /// ```
    /// use tower_weir::{Key, Quota, Rule};
    ///
    /// // Three reset mails an hour for each account, whoever asks.
    /// let resets = Rule::new("resets", Quota::per_hour(3))
    ///     .route("POST /accounts/{name}/reset")
    ///     .key(Key::path_param("name"));
    /// ```
    pub fn path_param(name: &str) -> Self {
        let name = name.trim().trim_start_matches(['{', '*']).trim_end_matches('}');
        Self::named("path parameter", name, |name| KeySource::PathParam(name, Vec::new()))
    }

    /// A request extension, such as the user that an authentication layer has put there. That layer
    /// must run before this one.
    pub fn extension<T: Display + Send + Sync + 'static>() -> Self {
        Self::new(KeySource::Extension(
            std::any::type_name::<T>(),
            Box::new(|request, text| {
                write!(text, "{}", request.extensions.get::<T>().ok_or(fmt::Error)?)
            }),
        ))
    }

    /// The route template that axum matched, such as `/users/{id}`, and never the raw path. It is
    /// missing under `nest_service`, around a whole router and for a path with no route.
    pub fn route() -> Self {
        Self::new(KeySource::Route)
    }

    /// The first of the rule's own [patterns](crate::Rule::route) that the request matches, so that each
    /// has its own count. Unlike [`route`](Self::route), it needs no router.
    pub fn pattern() -> Self {
        Self::new(KeySource::Pattern(Vec::new()))
    }

    /// Whatever `find` makes of the request.
    ///
    /// ```
    /// use tower_weir::Key;
    ///
    /// // What an authentication layer has put in the request's extensions.
    /// #[derive(Clone)]
    /// struct Session {
    ///     team_id: u64,
    /// }
    ///
    /// let team = Key::from_fn(|request| Some(request.extensions.get::<Session>()?.team_id));
    /// ```
    pub fn from_fn<T: Display>(find: impl Fn(&Parts) -> Option<T> + Send + Sync + 'static) -> Self {
        Self::new(KeySource::Closure(Box::new(move |request, text| {
            write!(text, "{}", request.parts.and_then(&find).ok_or(fmt::Error)?)
        })))
    }

    /// Whatever text or bytes the caller puts in a [`Charge`](crate::Charge). No request has a value for
    /// it, so a rule with this key is charged only by [`Handle::check`](crate::Handle::check).
    pub fn given() -> Self {
        Self::new(KeySource::Given)
    }

    /// A count for each pair of values. It is missing if either is.
    pub fn and(self, other: Self) -> Self {
        Self::new(KeySource::And(self.0, other.0))
    }

    /// This key, or `other` where this one is missing. The two never share a count, even if their
    /// values are spelled alike.
    pub fn or(self, other: Self) -> Self {
        Self::new(KeySource::Or(self.0, other.0))
    }

    fn new(source: KeySource) -> Self {
        Self(Arc::new(source))
    }

    fn named(what: &str, name: &str, source: impl FnOnce(String) -> KeySource) -> Self {
        if name.is_empty() {
            let fault = format_args!("the key's {what} has no name");
            return Self::new(KeySource::Invalid(ConfigErrorKind::Key.error(fault, "give one")));
        }
        Self::new(source(name.to_owned()))
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&self.0, f)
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
