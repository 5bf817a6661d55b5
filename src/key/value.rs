//! A key's value as an operator gives it, with no request at hand.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV4, SocketAddrV6};

use smallvec::SmallVec;

use super::client::ClientFinder;
use super::fields::host_name;
use super::hash::{KeyHash, KeyHasher};
use super::source::{KeySource, digest_text};
use crate::support::head::Head;

/// Names one count of a rule, to [look it up](crate::Handle::peek) or
/// [reset it](crate::Handle::reset).
///
/// | the rule's key | the value |
/// |---|---|
/// | any kind of text: a header, a token, an extension, the route | that text, decoded |
/// | [`Key::ip`](crate::Key::ip) | an [`IpAddr`], or one as text; for IPv6 also its network, such as `2001:db8::/64` |
/// | `a.and(b)` | a pair |
/// | `a.or(b)` | a value for `a`; one that only `b` can have; or [`KeyValue::fallback`] |
/// | none, or missing from the request | [`KeyValue::shared`] |
///
/// ```
/// use tower_weir::KeyValue;
///
/// let user_on_route = KeyValue::from(("ada", "/users/{id}"));
/// ```
///
/// An integer is its decimal text. Two values are equal if they were given in the same form, so an address
/// differs from its text, though both name one count.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct KeyValue(pub(super) Value);

/// The forms that a key's value can take.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum Value {
    Shared,
    Text(SmallVec<[u8; 48]>),
    Address(IpAddr),
    Pair(Box<(Value, Value)>),
    /// For the first key of an `or`, where that is an `or` too.
    First(Box<Value>),
    Fallback(Box<Value>),
    /// A text that is secret or long, of which only the digests are kept.
    Hidden(Box<[Digest]>),
    /// A whole key that is known only by its digest.
    Unnamed(Digest),
}

/// A hash, with the [mark](KeyHasher::mark) of the hasher that made it.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Digest {
    pub(crate) mark: u32,
    pub(crate) hash: KeyHash,
}

impl Digest {
    pub(crate) fn new(hasher: &KeyHasher, hash: KeyHash) -> Self {
        Self { mark: hasher.mark(), hash }
    }

    /// `None` if another hasher made it.
    pub(crate) fn under(&self, hasher: &KeyHasher) -> Option<KeyHash> {
        (self.mark == hasher.mark()).then_some(self.hash)
    }
}

impl KeyValue {
    /// The one count of a rule with no key, or the count shared by requests whose key is missing.
    pub fn shared() -> Self {
        Self(Value::Shared)
    }

    /// A value for the second key of `a.or(b)`, where it could also be read as one for the first.
    pub fn fallback(value: impl Into<Self>) -> Self {
        Self(Value::Fallback(Box::new(value.into().0)))
    }

    /// A request's value for `key`, unless that is missing.
    pub(crate) fn of(key: &KeySource, request: &Head, clients: &ClientFinder) -> Option<Self> {
        Value::of(key, request, clients).map(Self)
    }

    /// The digest that a request with this value has, or `None` if `key` cannot have this value.
    pub(crate) fn hash(
        &self,
        key: Option<&KeySource>,
        clients: &ClientFinder,
        hasher: &KeyHasher,
    ) -> Option<KeyHash> {
        match self.0 {
            Value::Shared => Some(KeyHash::SHARED),
            _ => self.0.hash(key?, clients, hasher),
        }
    }

    /// The client's address, if `key` takes that from this value.
    pub(crate) fn address(&self, key: &KeySource, clients: &ClientFinder) -> Option<IpAddr> {
        self.0.address(key, clients)
    }

    /// The value as people would read it, as [`KeySource::find_with_text`] writes it.
    pub(crate) fn text(&self) -> String {
        self.0.text()
    }
}

impl Value {
    fn of(key: &KeySource, request: &Head, clients: &ClientFinder) -> Option<Self> {
        let of = |key| Self::of(key, request, clients);
        match key {
            KeySource::Ip => clients.address(request).map(Self::Address),
            KeySource::And(left, right) => Some(Self::Pair(Box::new((of(left)?, of(right)?)))),
            KeySource::Or(first, second) => match of(first) {
                Some(value) => Some(Self::First(Box::new(value))),
                None => Some(Self::Fallback(Box::new(of(second)?))),
            },
            _ => key.with_text(request, |text| (!text.is_empty()).then(|| Self::Text(text.into()))),
        }
    }

    pub(super) fn address(&self, key: &KeySource, clients: &ClientFinder) -> Option<IpAddr> {
        match (key, self) {
            (_, Self::Address(address)) => Some(*address),
            (KeySource::Ip, Self::Text(text)) => clients.parse(text),
            (KeySource::And(left, right), Self::Pair(pair)) => {
                pair.0.address(left, clients).or_else(|| pair.1.address(right, clients))
            }
            (KeySource::Or(_, second), Self::Fallback(value)) => value.address(second, clients),
            (KeySource::Or(first, _), Self::First(value)) => value.address(first, clients),
            (KeySource::Or(first, _), _) => self.address(first, clients),
            _ => None,
        }
    }

    fn text(&self) -> String {
        match self {
            Self::Shared | Self::Hidden(_) | Self::Unnamed(_) => String::new(),
            Self::Text(text) => String::from_utf8_lossy(text).into_owned(),
            Self::Address(address) => address.to_string(),
            Self::Pair(pair) => format!("{} {}", pair.0.text(), pair.1.text()),
            Self::First(value) | Self::Fallback(value) => value.text(),
        }
    }

    pub(super) fn hash(
        &self,
        key: &KeySource,
        clients: &ClientFinder,
        hasher: &KeyHasher,
    ) -> Option<KeyHash> {
        let hash = |value: &Self, key| value.hash(key, clients, hasher);
        match (key, self) {
            (_, Self::Unnamed(digest)) => digest.under(hasher),
            (KeySource::Ip, Self::Address(address)) => {
                Some(clients.identity((*address).into(), hasher))
            }
            (KeySource::Ip, Self::Text(text)) => hash(&Self::Address(clients.parse(text)?), key),
            (KeySource::Header(_) | KeySource::Bearer, Self::Text(text)) => {
                digest_text(hasher, text.trim_ascii())
            }
            (KeySource::Host, Self::Text(text)) => digest_text(hasher, &host_name(text)),
            (KeySource::And(left, right), Self::Pair(pair)) => {
                Some(left.pair(hasher, hash(&pair.0, left)?, hash(&pair.1, right)?))
            }
            (KeySource::Or(first, _), Self::First(value)) => {
                Some(hasher.arm(true, hash(value, first)?))
            }
            (KeySource::Or(_, second), Self::Fallback(value)) => {
                Some(hasher.arm(false, hash(value, second)?))
            }
            (KeySource::Or(first, second), _) => match hash(self, first) {
                Some(hash) => Some(hasher.arm(true, hash)),
                None => Some(hasher.arm(false, hash(self, second)?)),
            },
            (KeySource::And(..) | KeySource::Ip, _) => None,
            (_, Self::Hidden(digests)) => digests.iter().find_map(|digest| digest.under(hasher)),
            (_, Self::Text(text)) => digest_text(hasher, text),
            _ => None,
        }
    }
}

impl From<&str> for KeyValue {
    fn from(text: &str) -> Self {
        text.as_bytes().into()
    }
}

impl From<String> for KeyValue {
    fn from(text: String) -> Self {
        Self(Value::Text(text.into_bytes().into()))
    }
}

impl From<&[u8]> for KeyValue {
    fn from(bytes: &[u8]) -> Self {
        Self(Value::Text(SmallVec::from_slice(bytes)))
    }
}

impl From<IpAddr> for KeyValue {
    fn from(address: IpAddr) -> Self {
        Self(Value::Address(address))
    }
}

impl From<&String> for KeyValue {
    fn from(text: &String) -> Self {
        text.as_str().into()
    }
}

impl From<Ipv4Addr> for KeyValue {
    fn from(address: Ipv4Addr) -> Self {
        IpAddr::from(address).into()
    }
}

impl From<Ipv6Addr> for KeyValue {
    fn from(address: Ipv6Addr) -> Self {
        IpAddr::from(address).into()
    }
}

macro_rules! from_sockets {
    ($($socket:ty),*) => {$(
        /// The port plays no part.
        impl From<$socket> for KeyValue {
            fn from(socket: $socket) -> Self {
                SocketAddr::from(socket).ip().into()
            }
        }
    )*};
}

from_sockets!(SocketAddr, SocketAddrV4, SocketAddrV6);

macro_rules! from_integers {
    ($($integer:ty),*) => {$(
        impl From<$integer> for KeyValue {
            fn from(number: $integer) -> Self {
                itoa::Buffer::new().format(number).into()
            }
        }
    )*};
}

from_integers!(u8, u16, u32, u64, u128, usize, i8, i16, i32, i64, i128, isize);

impl<A: Into<Self>, B: Into<Self>> From<(A, B)> for KeyValue {
    fn from((left, right): (A, B)) -> Self {
        Self(Value::Pair(Box::new((left.into().0, right.into().0))))
    }
}

/// The value may be an API key, so it is not shown.
impl fmt::Debug for KeyValue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("KeyValue").finish_non_exhaustive()
    }
}
