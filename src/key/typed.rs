//! The values that an operator may mean by the text that they have typed.

use super::identity::{KeyDisplay, Labeller};
use super::source::KeySource;
use super::value::{KeyValue, Value};

/// The most values that one text is read as, and the most places at which it is split in two.
const MAX_READINGS: usize = 16;

impl Labeller<'_> {
    /// Under `a.or(b)`, a text can be a value of either. The parts of `a.and(b)` have a space between them.
    pub(crate) fn readings(&self, text: &str) -> Vec<KeyValue> {
        let mut values = self.read(self.key, text);
        // What looks like an address most likely is one.
        values.sort_by_key(|value| value.address(self.key, self.clients).is_none());
        values.into_iter().map(KeyValue).collect()
    }

    /// The words that would stand for `text` in the label of a key that it is one part of.
    #[cfg(feature = "admin")]
    pub(crate) fn words(&self, text: &str) -> Vec<String> {
        let text = text.trim();
        let mut words =
            vec![text.to_owned(), super::identity::fingerprint(self.hasher.text(text.as_bytes()))];
        if let Some(Value::Address(address)) = self.read_address(text) {
            let mut label = String::new();
            self.address(address, &mut label);
            words.push(label);
        }
        words
    }

    fn read(&self, key: &KeySource, text: &str) -> Vec<Value> {
        let exact = text;
        let text = text.trim();
        let mut values = match (key, self.display) {
            _ if text.is_empty() || is_fingerprint(text) => Vec::new(),
            (KeySource::Ip, _) => Vec::from_iter(self.read_address(text)),
            (KeySource::Or(first, second), _) => {
                let firsts = self.read(first, exact).into_iter().map(Box::new).map(Value::First);
                let others =
                    self.read(second, exact).into_iter().map(Box::new).map(Value::Fallback);
                firsts.chain(others).collect()
            }
            (KeySource::And(left, right), _) => self.read_pairs(left, right, text),
            (_, KeyDisplay::Notation(notation)) => {
                notation.read(text).into_iter().map(|key| Value::Text(key.into())).collect()
            }
            // A token is often copied with its scheme.
            (KeySource::Bearer, _) => {
                let token =
                    text.split_once(' ').filter(|(it, _)| it.eq_ignore_ascii_case("bearer"));
                vec![Value::Text(token.map_or(text, |(_, token)| token).as_bytes().into())]
            }
            // A space at either end is most likely from copying, but can be part of the key.
            _ if exact != text => [text, exact].map(|it| Value::Text(it.as_bytes().into())).into(),
            _ => vec![Value::Text(text.as_bytes().into())],
        };
        values.truncate(MAX_READINGS);
        values
    }

    /// An address is often copied from a log, with its port or its brackets.
    fn read_address(&self, text: &str) -> Option<Value> {
        let with_port = text.parse().ok().map(|socket: std::net::SocketAddr| socket.ip());
        let bare = || self.clients.parse(text.trim_matches(['[', ']']).as_bytes());
        with_port.or_else(bare).map(Value::Address)
    }

    fn read_pairs(&self, left: &KeySource, right: &KeySource, text: &str) -> Vec<Value> {
        let mut pairs = Vec::new();
        for (at, _) in text.match_indices(' ').take(MAX_READINGS) {
            for first in self.read(left, &text[..at]) {
                let pair = |second| Value::Pair(Box::new((first.clone(), second)));
                pairs.extend(self.read(right, &text[at + 1..]).into_iter().map(pair));
            }
            if pairs.len() >= MAX_READINGS {
                break;
            }
        }
        pairs
    }
}

#[cfg(feature = "admin")]
impl KeyValue {
    /// Whether it can name the same client under a rule with another kind of key.
    pub(crate) fn is_portable(&self) -> bool {
        !matches!(self.0, Value::Shared | Value::Unnamed(_))
    }
}

/// A fingerprint names a client only through its label. Read as a value, it would name a stranger.
fn is_fingerprint(text: &str) -> bool {
    let digits = text.strip_prefix('#').unwrap_or_default();
    digits.len() == 8 && digits.bytes().all(|byte| byte.is_ascii_hexdigit())
}
