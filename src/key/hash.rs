//! Turns whatever identifies a client, however long, into a value of one size.

use std::hash::{BuildHasher, Hasher};

/// The digest of an identity. The identity cannot be read back from it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct KeyHash {
    high: u64,
    low: u64,
    /// Sixteen bits, in a whole word because copying a short field with its padding stalls the CPU.
    hash_tag: u64,
}

impl KeyHash {
    /// The one count of a rule with no key, and of requests whose key is missing.
    pub(crate) const SHARED: Self = Self { high: 0, low: 0, hash_tag: 0 };

    #[inline]
    pub(crate) fn new(high: u64, low: u64) -> Self {
        Self { high, low, hash_tag: high >> 48 }
    }

    #[inline]
    pub(crate) fn high(self) -> u64 {
        self.high
    }

    #[inline]
    pub(crate) fn low(self) -> u64 {
        self.low
    }

    #[inline]
    fn bits(self) -> u128 {
        u128::from(self.high) << 64 | u128::from(self.low)
    }

    /// Alike for the keys that one client leads, so a Redis Cluster keeps them in one slot.
    #[cfg(feature = "redis")]
    pub(crate) fn hash_tag(self) -> u16 {
        self.hash_tag as u16
    }

    #[cfg(feature = "redis")]
    pub(crate) fn shared_in(hash_tag: u16) -> Self {
        Self { hash_tag: hash_tag.into(), ..Self::SHARED }
    }

    pub(crate) fn to_bytes(self) -> [u8; 16] {
        self.bits().to_be_bytes()
    }
}

/// The first byte hashed, which keeps different kinds of identity apart. These numbers, and the
/// bytes that follow them, are part of the format stored in Redis.
#[derive(Clone, Copy)]
enum Tag {
    Text = 1,
    Address = 2,
    Both = 3,
    First = 4,
    Second = 5,
}

/// Digests keys: with a secret in memory, or alike on every node for Redis.
#[derive(Clone)]
pub(crate) enum KeyHasher {
    /// Fast, and keyed at random so that no client can aim at a collision. For one process only.
    Keyed([ahash::RandomState; 2]),
    /// The first 128 bits of SHA-256, which is the same on every node and in every release.
    #[cfg(feature = "redis")]
    Portable,
}

pub(crate) fn random_hasher() -> ahash::RandomState {
    // The standard library's hasher is keyed by the operating system.
    let source = std::hash::RandomState::new();
    let seed = |n: u8| source.hash_one(n);
    ahash::RandomState::with_seeds(seed(0), seed(1), seed(2), seed(3))
}

impl KeyHasher {
    pub(crate) fn keyed() -> Self {
        Self::Keyed([random_hasher(), random_hasher()])
    }

    /// Whether two digesters of one store give the same digests.
    #[inline]
    pub(crate) fn is_same(&self, other: &Self) -> bool {
        std::mem::discriminant(self) == std::mem::discriminant(other)
    }

    #[inline]
    pub(crate) fn text(&self, text: &[u8]) -> KeyHash {
        self.digest(Tag::Text, text)
    }

    /// An IPv6 address, or an IPv4 address in its IPv4-mapped form.
    #[inline(always)]
    pub(crate) fn address(&self, bits: u128) -> KeyHash {
        self.number(Tag::Address, bits)
    }

    /// The identity of a pair. It lives with `hash_tag`, which is one of the two.
    pub(crate) fn both(&self, left: KeyHash, right: KeyHash, hash_tag: KeyHash) -> KeyHash {
        let pair = [left.to_bytes(), right.to_bytes()];
        KeyHash { hash_tag: hash_tag.hash_tag, ..self.digest(Tag::Both, pair.as_flattened()) }
    }

    /// An identity as found by the first or the second of two alternatives.
    #[inline]
    pub(crate) fn arm(&self, first: bool, id: KeyHash) -> KeyHash {
        let tag = if first { Tag::First } else { Tag::Second };
        KeyHash { hash_tag: id.hash_tag, ..self.number(tag, id.bits()) }
    }

    #[inline(always)]
    fn digest(&self, tag: Tag, bytes: &[u8]) -> KeyHash {
        match self {
            Self::Keyed(keys) => keyed_hash(keys, tag, |hasher| hasher.write(bytes)),
            #[cfg(feature = "redis")]
            Self::Portable => portable_hash(tag, bytes),
        }
    }

    #[inline(always)]
    fn number(&self, tag: Tag, number: u128) -> KeyHash {
        match self {
            Self::Keyed(keys) => keyed_hash(keys, tag, |hasher| hasher.write_u128(number)),
            #[cfg(feature = "redis")]
            Self::Portable => portable_hash(tag, &number.to_be_bytes()),
        }
    }
}

#[inline(always)]
fn keyed_hash(
    keys: &[ahash::RandomState; 2],
    tag: Tag,
    write: impl Fn(&mut ahash::AHasher),
) -> KeyHash {
    let mut first = keys[0].build_hasher();
    let mut second = keys[1].build_hasher();
    for hasher in [&mut first, &mut second] {
        hasher.write_u8(tag as u8);
        write(hasher);
    }
    KeyHash::new(first.finish(), second.finish())
}

#[cfg(feature = "redis")]
fn portable_hash(tag: Tag, bytes: &[u8]) -> KeyHash {
    use bytes::Buf;
    use sha2::{Digest, Sha256};

    let hash = Sha256::new().chain_update([tag as u8]).chain_update(bytes).finalize();
    let mut hash = &hash[..];
    KeyHash::new(hash.get_u64(), hash.get_u64())
}
