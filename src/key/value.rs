//! A key's value as an operator gives it, with no request at hand.

use std::fmt;
use std::net::IpAddr;

use smallvec::SmallVec;

use super::client::ClientFinder;
use super::fields::host_name;
use super::hash::{KeyHash, KeyHasher};
use super::source::{KeySource, digest_text};

/// Names one count of a rule, to [look it up](crate::Handle::peek) or
/// [reset it](crate::Handle::reset).
///
/// | the rule's key | the value |
/// |---|---|
/// | any kind of text: a header, a token, an extension, the route | that text, decoded |
/// | [`Key::ip`](crate::Key::ip) | an [`IpAddr`], or one as text |
/// | `a.and(b)` | a pair |
/// | `a.or(b)` | a value for `a`; one that only `b` can have; or [`KeyValue::fallback`] |
/// | none, or missing from the request | [`KeyValue::shared`] |
///
/// ```
/// use tower_weir::KeyValue;
///
/// let user_on_route = KeyValue::from(("ada", "/users/{id}"));
/// ```
#[derive(Clone)]
pub struct KeyValue(Value);

/// The forms that a key's value can take.
#[derive(Clone)]
enum Value {
    Shared,
    Text(SmallVec<[u8; 48]>),
    Address(IpAddr),
    Pair(Box<(Value, Value)>),
    Fallback(Box<Value>),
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

    /// The value as people would read it, as [`KeySource::find_with_text`] writes it.
    pub(crate) fn text(&self) -> String {
        self.0.text()
    }
}

impl Value {
    fn text(&self) -> String {
        match self {
            Self::Shared => String::new(),
            Self::Text(text) => String::from_utf8_lossy(text).into_owned(),
            Self::Address(address) => address.to_string(),
            Self::Pair(pair) => format!("{} {}", pair.0.text(), pair.1.text()),
            Self::Fallback(value) => value.text(),
        }
    }

    fn hash(&self, key: &KeySource, clients: &ClientFinder, hasher: &KeyHasher) -> Option<KeyHash> {
        let hash = |value: &Self, key| value.hash(key, clients, hasher);
        match (key, self) {
            (KeySource::Ip, Self::Address(address)) => {
                Some(clients.identity((*address).into(), hasher))
            }
            (KeySource::Ip, Self::Text(text)) => {
                hash(&Self::Address(str::from_utf8(text).ok()?.trim().parse().ok()?), key)
            }
            (KeySource::Header(_) | KeySource::Bearer, Self::Text(text)) => {
                digest_text(hasher, text.trim_ascii())
            }
            (KeySource::Host, Self::Text(text)) => digest_text(hasher, &host_name(text)),
            (KeySource::And(left, right), Self::Pair(pair)) => {
                Some(left.pair(hasher, hash(&pair.0, left)?, hash(&pair.1, right)?))
            }
            (KeySource::Or(_, second), Self::Fallback(value)) => {
                Some(hasher.arm(false, hash(value, second)?))
            }
            (KeySource::Or(first, second), _) => match hash(self, first) {
                Some(hash) => Some(hasher.arm(true, hash)),
                None => Some(hasher.arm(false, hash(self, second)?)),
            },
            (KeySource::And(..), _) => None,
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
