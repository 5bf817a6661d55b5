//! Where a key's value comes from, and its digest for one request.

use std::fmt;
use std::sync::Arc;

use http::HeaderName;
use smallvec::SmallVec;

use super::client::ClientFinder;
use super::fields;
use super::hash::{KeyHash, KeyHasher};
use super::proxy_header::is_forwarding_header;
use crate::error::{ConfigError, ConfigErrorKind};
use crate::route::{self, Pattern};
use crate::support::head::Head;

/// Writes a request's value for a key that the user defines.
type WriteText = dyn Fn(&Head, &mut Text) -> fmt::Result + Send + Sync;

/// The part of a request that names its client.
pub(crate) enum KeySource {
    Ip,
    Header(HeaderName),
    Bearer,
    Host,
    Query(String),
    Cookie(String),
    /// With the patterns of the rule that uses it, once it is [bound](KeySource::bind) to one.
    PathParam(String, Vec<Pattern>),
    /// Bound in the same way.
    Pattern(Vec<Pattern>),
    /// An extension, by its type's name. An error in writing is a missing key.
    Extension(&'static str, Box<WriteText>),
    Closure(Box<WriteText>),
    Route,
    /// No request has it.
    Given,
    And(Arc<Self>, Arc<Self>),
    Or(Arc<Self>, Arc<Self>),
    /// A key that cannot work. `build()` returns the error.
    Invalid(ConfigError),
}

/// A displayed value, on the stack unless it is unusually long.
#[derive(Default)]
pub(crate) struct Text(SmallVec<[u8; 256]>);

impl fmt::Write for Text {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.0.extend_from_slice(text.as_bytes());
        Ok(())
    }
}

impl KeySource {
    /// The first answer that `ask` has for one of the simple keys that this one is made of.
    fn find_part<T>(&self, ask: &impl Fn(&Self) -> Option<T>) -> Option<T> {
        match self {
            Self::And(a, b) | Self::Or(a, b) => a.find_part(ask).or_else(|| b.find_part(ask)),
            simple => ask(simple),
        }
    }

    fn has_part(&self, is_wanted: impl Fn(&Self) -> bool) -> bool {
        self.find_part(&|part| is_wanted(part).then_some(())).is_some()
    }

    pub(crate) fn check(&self) -> Result<(), ConfigError> {
        let error = self.find_part(&|part| match part {
            Self::Invalid(error) => Some(error.clone()),
            _ => None,
        });
        error.map_or(Ok(()), Err)
    }

    /// Checks the key, and returns it as a rule with these patterns is to use it.
    pub(crate) fn bind(self: &Arc<Self>, patterns: &[Pattern]) -> Result<Arc<Self>, ConfigError> {
        self.check()?;
        if !self.has_part(|part| matches!(part, Self::PathParam(..) | Self::Pattern(_))) {
            return Ok(self.clone());
        }

        Ok(match &**self {
            Self::PathParam(name, _) if patterns.iter().any(|one| one.has_parameter(name)) => {
                Arc::new(Self::PathParam(name.clone(), patterns.to_vec()))
            }
            Self::PathParam(name, _) => {
                return Err(ConfigErrorKind::Key.error(
                    format_args!("the key is the path parameter {name:?}, which no route has"),
                    format_args!("give the rule a route with {{{name}}} in it"),
                ));
            }
            Self::Pattern(_) if patterns.is_empty() => {
                let fault = "the key is the rule's pattern, but it has none";
                return Err(ConfigErrorKind::Key.error(fault, "give the rule a route"));
            }
            Self::Pattern(_) => Arc::new(Self::Pattern(patterns.to_vec())),
            Self::And(a, b) => Arc::new(Self::And(a.bind(patterns)?, b.bind(patterns)?)),
            Self::Or(a, b) => Arc::new(Self::Or(a.bind(patterns)?, b.bind(patterns)?)),
            _ => self.clone(),
        })
    }

    /// Whether a count belongs to one client, and not to all who use a route.
    pub(crate) fn names_a_client(&self) -> bool {
        self.has_part(|part| !matches!(part, Self::Route | Self::Pattern(_)))
    }

    /// Whether a request can fall back on its route alone, which is no one client's.
    pub(crate) fn may_name_no_client(&self) -> bool {
        match self {
            Self::Or(first, second) => first.may_name_no_client() || second.may_name_no_client(),
            Self::And(left, right) => left.may_name_no_client() && right.may_name_no_client(),
            _ => !self.names_a_client(),
        }
    }

    /// Whether only a caller can give it a value.
    pub(crate) fn is_given(&self) -> bool {
        match self {
            Self::And(left, right) => left.is_given() || right.is_given(),
            Self::Or(first, second) => first.is_given() && second.is_given(),
            _ => matches!(self, Self::Given),
        }
    }

    /// Whether a client's value can be another, or be missing, on another route.
    pub(crate) fn depends_on_route(&self) -> bool {
        self.has_part(|part| matches!(part, Self::Route | Self::Pattern(_) | Self::PathParam(..)))
    }

    pub(crate) fn has_closure(&self) -> bool {
        self.has_part(|part| matches!(part, Self::Closure(_)))
    }

    /// Whether clients behind a proxy that is not trusted could end up sharing one count.
    pub(crate) fn uses_address(&self) -> bool {
        self.has_address() && self.likely_mistake().is_none()
    }

    pub(crate) fn has_address(&self) -> bool {
        self.has_part(|part| matches!(part, Self::Ip))
    }

    /// A warning, if this takes a forwarding header at the client's word.
    pub(crate) fn likely_mistake(&self) -> Option<String> {
        self.find_part(&|part| match part {
            Self::Header(name) if is_forwarding_header(name.as_str()) => Some(format!(
                "the key is the text of {name}, which a client can choose unless a proxy overwrites \
                 it, and which does not group IPv6 addresses; use Key::ip() with trusted_hops or \
                 trusted_proxies"
            )),
            _ => None,
        })
    }

    /// The warning for requests that share a count because they lack this key.
    pub(crate) fn missing_warning(&self) -> String {
        format!(
            "a request has no value for the key {self:?}, and all such requests share one count; \
             {}, or choose otherwise with Rule::on_missing_key",
            self.remedy()
        )
    }

    fn remedy(&self) -> String {
        let remedy = match self {
            Self::Ip => {
                "serve the router with into_make_service_with_connect_info::<SocketAddr>() so that \
                 requests carry ConnectInfo (behind a proxy on a Unix socket set trusted_hops; on \
                 tonic enable the tonic feature; on any other server set peer_from)"
            }
            Self::Extension(..) | Self::Closure(_) => {
                "put the layer that supplies it outside this one, or fall back with .or(Key::ip())"
            }
            Self::Route => "add the layer with Router::route_layer, outside any nest_service",
            Self::And(a, b) => return format!("{}, and {}", a.remedy(), b.remedy()),
            Self::Or(_, last) => return last.remedy(),
            _ => "fall back with .or(Key::ip())",
        };
        remedy.to_owned()
    }

    /// The digest of the request's value, unless that is missing.
    #[inline(always)]
    pub(crate) fn find(
        &self,
        request: &Head,
        clients: &ClientFinder,
        hasher: &KeyHasher,
    ) -> Option<KeyHash> {
        // The two commonest keys are inlined into the caller.
        match self {
            Self::Ip => clients.identify(request, hasher),
            Self::Header(name) => {
                digest_text(hasher, request.headers.get(name)?.as_bytes().trim_ascii())
            }
            _ => self.find_other(request, clients, hasher),
        }
    }

    fn find_other(
        &self,
        request: &Head,
        clients: &ClientFinder,
        hasher: &KeyHasher,
    ) -> Option<KeyHash> {
        let find = |source: &Self| source.find(request, clients, hasher);
        match self {
            Self::Ip | Self::Header(_) => find(self),
            Self::And(left, right) => Some(left.pair(hasher, find(left)?, find(right)?)),
            Self::Or(first, second) => match find(first) {
                Some(id) => Some(hasher.arm(true, id)),
                None => Some(hasher.arm(false, find(second)?)),
            },
            _ => self.with_text(request, |text| digest_text(hasher, text)),
        }
    }

    /// Shows `see` the request's text for a key that is one.
    #[inline(always)]
    pub(super) fn with_text<T>(
        &self,
        request: &Head,
        see: impl FnOnce(&[u8]) -> Option<T>,
    ) -> Option<T> {
        match self {
            Self::Header(name) => see(request.headers.get(name)?.as_bytes().trim_ascii()),
            Self::Bearer => see(fields::bearer(request)?),
            Self::Host => see(&fields::host(request)?),
            Self::Query(name) => see(fields::query(request, name)?.as_bytes()),
            Self::Cookie(name) => see(&fields::cookie(request, name)?),
            Self::PathParam(name, patterns) => {
                let mut text = Text::default();
                route::read_parameter(patterns, name, request, &mut text.0)?;
                see(&text.0)
            }
            Self::Pattern(patterns) => see(route::first_match(patterns, request)?.text.as_bytes()),
            Self::Extension(_, write) | Self::Closure(write) => {
                let mut text = Text::default();
                write(request, &mut text).ok()?;
                see(&text.0)
            }
            Self::Route => see(matched_template(request)?.as_bytes()),
            Self::Ip | Self::And(..) | Self::Or(..) | Self::Given | Self::Invalid(_) => None,
        }
    }

    /// As [`find`](Self::find), and also writes the value as people would read it.
    pub(crate) fn find_with_text(
        &self,
        request: &Head,
        clients: &ClientFinder,
        hasher: &KeyHasher,
        text: &mut String,
    ) -> Option<KeyHash> {
        let find = |source: &Self, text: &mut String| {
            source.find_with_text(request, clients, hasher, text)
        };
        match self {
            Self::Ip => {
                text.push_str(&clients.address(request)?.to_string());
                clients.identify(request, hasher)
            }
            Self::And(left, right) => {
                let first = find(left, text)?;
                text.push(' ');
                Some(left.pair(hasher, first, find(right, text)?))
            }
            Self::Or(first, second) => {
                let start = text.len();
                if let Some(id) = find(first, text) {
                    return Some(hasher.arm(true, id));
                }
                text.truncate(start);
                Some(hasher.arm(false, find(second, text)?))
            }
            _ => self.with_text(request, |value| {
                text.push_str(&String::from_utf8_lossy(value));
                digest_text(hasher, value)
            }),
        }
    }

    /// The identity of `self.and(..)`, which lives with whichever side names the client.
    pub(super) fn pair(&self, hasher: &KeyHasher, left: KeyHash, right: KeyHash) -> KeyHash {
        hasher.both(left, right, if self.names_a_client() { left } else { right })
    }
}

impl fmt::Debug for KeySource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ip => f.write_str("ip"),
            Self::Header(name) => write!(f, "header({name})"),
            Self::Bearer => f.write_str("bearer"),
            Self::Host => f.write_str("host"),
            Self::Query(name) => write!(f, "query({name:?})"),
            Self::Cookie(name) => write!(f, "cookie({name:?})"),
            Self::PathParam(name, _) => write!(f, "path_param({name:?})"),
            Self::Pattern(_) => f.write_str("pattern"),
            Self::Extension(name, _) => write!(f, "extension({name})"),
            Self::Closure(_) => f.write_str("closure"),
            Self::Route => f.write_str("route"),
            Self::Given => f.write_str("given"),
            Self::And(left, right) => write!(f, "({left:?} and {right:?})"),
            Self::Or(first, second) => write!(f, "({first:?} or {second:?})"),
            Self::Invalid(_) => f.write_str("invalid"),
        }
    }
}

#[inline(always)]
pub(super) fn digest_text(hasher: &KeyHasher, text: &[u8]) -> Option<KeyHash> {
    (!text.is_empty()).then(|| hasher.text(text))
}

#[cfg(feature = "axum")]
pub(crate) fn matched_template<'a>(request: &Head<'a>) -> Option<&'a str> {
    Some(request.extensions.get::<axum::extract::MatchedPath>()?.as_str())
}

#[cfg(not(feature = "axum"))]
pub(crate) fn matched_template<'a>(_: &Head<'a>) -> Option<&'a str> {
    None
}
