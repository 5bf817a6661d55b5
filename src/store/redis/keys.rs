//! Key names: `<prefix>:v1:{<hash_tag>}:<rule>:<digest>`.

use std::fmt::Write;

use crate::key::KeyHash;

/// Changes with the names, the digests or the stored values, so that releases never misread each other.
const FORMAT: &str = "v1";
const CLUSTER_SLOTS: u16 = 16_384;

/// The names of one rule's keys.
#[derive(Debug, Clone)]
pub(super) struct KeyNames {
    head: String,
    middle: String,
    tail: &'static str,
}

impl KeyNames {
    pub(super) fn new(prefix: &str, rule: &str) -> Self {
        Self {
            head: format!("{}:{FORMAT}:{{", escape(prefix)),
            middle: format!("}}:{}:", escape(rule)),
            tail: "",
        }
    }

    /// A cap's keys have names of their own, so that none is ever read as a count.
    pub(super) fn for_slots(self) -> Self {
        Self { tail: ":slots", ..self }
    }

    pub(super) fn of(&self, key: KeyHash) -> Vec<u8> {
        let mut name =
            Vec::with_capacity(self.head.len() + self.middle.len() + 36 + self.tail.len());
        name.extend(self.head.as_bytes());
        name.extend(hex(key.hash_tag().to_be_bytes()));
        name.extend(self.middle.as_bytes());
        name.extend(hex(key.to_bytes()));
        name.extend(self.tail.as_bytes());
        name
    }

    /// The key of a ban on `key`. A shadow rule's has another name, so that it never takes effect.
    pub(super) fn ban(&self, key: KeyHash, is_shadow: bool) -> Vec<u8> {
        self.beside(key, if is_shadow { ":shadow-ban" } else { ":ban" })
    }

    /// The key that says when `key` was last reset, and how it has changed quota.
    pub(super) fn history(&self, key: KeyHash) -> Vec<u8> {
        self.beside(key, ":history")
    }

    /// The key that lists the units of `key` which count towards no ban.
    pub(super) fn excuses(&self, key: KeyHash) -> Vec<u8> {
        self.beside(key, ":excuses")
    }

    /// The key that lists the alerts which have fired on `key`.
    pub(super) fn alerts(&self, key: KeyHash) -> Vec<u8> {
        self.beside(key, ":alerts")
    }

    fn beside(&self, key: KeyHash, suffix: &str) -> Vec<u8> {
        let mut name = self.of(key);
        name.extend(suffix.as_bytes());
        name
    }

    /// The key that says how much of one node's journal has been charged to `key`.
    pub(super) fn marker(&self, key: KeyHash, node: u64) -> Vec<u8> {
        let mut name = self.of(key);
        name.push(b':');
        name.extend(hex(node.to_be_bytes()));
        name
    }
}

/// The Cluster slot of every key with this hash_tag, which is the part between the braces.
pub(super) fn slot(hash_tag: u16) -> u16 {
    let mut checksum = crc16::State::<crc16::XMODEM>::new();
    hex(hash_tag.to_be_bytes()).for_each(|digit| checksum.update(&[digit]));
    checksum.get() % CLUSTER_SLOTS
}

fn hex(bytes: impl IntoIterator<Item = u8>) -> impl Iterator<Item = u8> {
    let digit = |nibble: u8| b"0123456789abcdef"[usize::from(nibble)];
    bytes.into_iter().flat_map(move |byte| [digit(byte >> 4), digit(byte & 15)])
}

/// Percent-encodes braces, which would choose the slot, and anything unprintable.
fn escape(text: &str) -> String {
    let mut escaped = String::new();
    for byte in text.bytes() {
        match byte {
            b' '..=b'~' if !b"{}%".contains(&byte) => escaped.push(byte.into()),
            _ => _ = write!(escaped, "%{byte:02X}"),
        }
    }
    escaped
}

/// The keys beside a count that a job may need. They follow the count's, because a proxy sends a
/// call to where its first key is.
#[derive(Default)]
pub(super) struct Sides {
    pub(super) history: Option<Vec<u8>>,
    pub(super) excuses: Option<Vec<u8>>,
    pub(super) ban: Option<Vec<u8>>,
    /// Only a job that claims alerts has it, so it needs no bit.
    pub(super) alerts: Option<Vec<u8>>,
}

impl Sides {
    pub(super) fn bits(&self) -> u8 {
        let Self { history, excuses, ban, .. } = self;
        u8::from(history.is_some())
            | u8::from(excuses.is_some()) << 1
            | u8::from(ban.is_some()) << 2
    }

    pub(super) fn into_keys(self) -> impl Iterator<Item = Vec<u8>> {
        [self.history, self.excuses, self.ban, self.alerts].into_iter().flatten()
    }
}
