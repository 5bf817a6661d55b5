//! What is kept of a key so that people can be shown it: a label, and a value with no secret in it.

use std::fmt::Write;
use std::net::IpAddr;
use std::sync::Arc;

use super::client::ClientFinder;
use super::fields::host_name;
use super::hash::{KeyHash, KeyHasher};
use super::source::KeySource;
use super::value::{Digest, KeyValue, Value};

/// The most characters of one text in a label. A longer one is cut, and kept only as digests.
const MAX_SHOWN: usize = 100;

/// A key as people are shown it, and the value that finds its count again.
pub(crate) struct Identity {
    pub(crate) label: Box<str>,
    pub(crate) value: KeyValue,
}

/// How much of a rule's keys may be shown.
#[derive(Clone, Default)]
pub(crate) enum KeyDisplay {
    /// Addresses, hosts and routes. The rest are fingerprints.
    #[default]
    Guarded,
    Open,
    Notation(Arc<dyn Notation>),
}

/// A user's way to write keys of their own making as text, and to read that back.
pub(crate) trait Notation: Send + Sync {
    fn write(&self, key: &[u8]) -> String;
    fn read(&self, text: &str) -> Vec<Vec<u8>>;
}

impl<W, R> Notation for (W, R)
where
    W: Fn(&[u8]) -> String + Send + Sync,
    R: Fn(&str) -> Vec<Vec<u8>> + Send + Sync,
{
    fn write(&self, key: &[u8]) -> String {
        self.0(key)
    }

    fn read(&self, text: &str) -> Vec<Vec<u8>> {
        self.1(text)
    }
}

/// Makes the identities of one rule's keys.
pub(crate) struct Labeller<'a> {
    pub(crate) key: &'a KeySource,
    pub(crate) display: &'a KeyDisplay,
    pub(crate) clients: &'a ClientFinder,
    pub(crate) hasher: &'a KeyHasher,
    /// Those of all the layer's rules, so that a hidden value finds its count under any of them.
    pub(crate) all_hashers: &'a [KeyHasher],
}

impl Identity {
    /// For a key whose value is not at hand.
    pub(crate) fn unnamed(hasher: &KeyHasher, hash: KeyHash) -> Self {
        if hash == KeyHash::SHARED {
            return Self { label: "(no key)".into(), value: KeyValue::shared() };
        }
        let value = KeyValue(Value::Unnamed(Digest::new(hasher, hash)));
        Self { label: fingerprint(hash).into(), value }
    }
}

impl Labeller<'_> {
    /// The identity of the key with this `hash`. A user's closure may give another value the second
    /// time, and that must not become the label.
    pub(crate) fn identify(&self, hash: KeyHash, value: Option<&KeyValue>) -> Identity {
        let is_its_value =
            |value: &&KeyValue| value.0.hash(self.key, self.clients, self.hasher) == Some(hash);
        let mut label = String::new();
        match value.filter(is_its_value).and_then(|it| self.describe(self.key, &it.0, &mut label)) {
            Some(value) => Identity { label: label.into(), value: KeyValue(value) },
            None => Identity::unnamed(self.hasher, hash),
        }
    }

    /// Adds a value to `label`, and returns what may be kept of it.
    fn describe(&self, key: &KeySource, value: &Value, label: &mut String) -> Option<Value> {
        let fits = |value: &Value, key| value.hash(key, self.clients, self.hasher).is_some();
        match (key, value) {
            (_, Value::Unnamed(_)) => None,
            (KeySource::And(left, right), Value::Pair(pair)) => {
                let first = self.describe(left, &pair.0, label)?;
                label.push(' ');
                Some(Value::Pair(Box::new((first, self.describe(right, &pair.1, label)?))))
            }
            (KeySource::Or(first, second), _) => {
                let (is_first, value) = match value {
                    Value::First(value) => (true, &**value),
                    Value::Fallback(value) => (false, &**value),
                    _ => (fits(value, first), value),
                };
                let kept = self.describe(if is_first { first } else { second }, value, label)?;

                // A bare value also serves other rules, so its side is stated only where it must be.
                let is_bare = !matches!(kept, Value::First(_) | Value::Fallback(_));
                Some(match is_first {
                    _ if is_bare && fits(&kept, first) == is_first => kept,
                    true => Value::First(Box::new(kept)),
                    false => Value::Fallback(Box::new(kept)),
                })
            }
            (KeySource::Ip, Value::Address(address)) => Some(self.address(*address, label)),
            (KeySource::Ip, Value::Text(text)) => {
                Some(self.address(self.clients.parse(text)?, label))
            }
            (KeySource::Host, Value::Text(text)) => self.text(key, &host_name(text), label),
            (_, Value::Text(text)) => self.text(key, text, label),
            _ => {
                label.push_str(&fingerprint(value.hash(key, self.clients, self.hasher)?));
                Some(value.clone())
            }
        }
    }

    pub(super) fn address(&self, address: IpAddr, label: &mut String) -> Value {
        let first = self.clients.first_of_group(address);
        _ = match self.clients.ipv6_prefix() {
            bits @ ..128 if first.is_ipv6() => write!(label, "{first}/{bits}"),
            _ => write!(label, "{first}"),
        };
        Value::Address(first)
    }

    fn text(&self, key: &KeySource, text: &[u8], label: &mut String) -> Option<Value> {
        let plain = Value::Text(text.into());
        let is_public = matches!(key, KeySource::Host | KeySource::Route | KeySource::Pattern(_));
        match self.display {
            KeyDisplay::Guarded if !is_public => {
                label.push_str(&fingerprint(plain.hash(key, self.clients, self.hasher)?));
            }
            KeyDisplay::Notation(notation) if !is_public => {
                push_printable(label, &notation.write(text));
            }
            _ => {
                push_printable(label, &String::from_utf8_lossy(text));
                if text.len() <= MAX_SHOWN {
                    return Some(plain);
                }
            }
        }

        let digest = |hasher| Some(Digest::new(hasher, plain.hash(key, self.clients, hasher)?));
        self.all_hashers.iter().map(digest).collect::<Option<_>>().map(Value::Hidden)
    }
}

/// Eight hex digits of a digest. A client's own text can never begin with this mark in a label.
pub(super) fn fingerprint(hash: KeyHash) -> String {
    format!("#{:08x}", hash.high() >> 32)
}

/// Escapes what could break a line, hide or reorder text, or pass for a fingerprint.
fn push_printable(label: &mut String, text: &str) {
    let mut length = 0;
    for (index, character) in text.chars().enumerate() {
        let is_plain = match character {
            '#' => index > 0,
            '\'' | '"' | '\\' => true,
            _ => character.escape_debug().len() == 1,
        };
        length += if is_plain { 1 } else { character.escape_unicode().len() };
        if length > MAX_SHOWN {
            return label.push('…');
        }

        if is_plain {
            label.push(character);
        } else {
            label.extend(character.escape_unicode());
        }
    }
}
