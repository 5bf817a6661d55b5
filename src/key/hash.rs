//! Turns whatever identifies a client, however long, into a value of one size.

use std::hash::{BuildHasher, Hasher};

use siphasher::sip128::{Hasher128, SipHasher13};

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

    /// The hash that these 88 bits stand for in a saved store. A shard is chosen by the lowest bits, so
    /// the check is repeated there, and a key's entry says where it belongs under any number of shards.
    #[inline]
    pub(crate) fn from_short(high: u64, [a, b, c]: [u8; 3]) -> Self {
        Self::new(high, u64::from_le_bytes([a, b, c, 0, 0, a, b, c]))
    }

    /// The 24 bits that are kept beside the [high](Self::high) word where the whole hash is not.
    #[inline]
    pub(crate) fn check(self) -> [u8; 3] {
        let [.., a, b, c] = self.low.to_le_bytes();
        [a, b, c]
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

    /// All that it holds, its hash tag included.
    #[cfg(feature = "admin")]
    pub(crate) fn to_parts(self) -> (u128, u16) {
        (self.bits(), self.hash_tag as u16)
    }

    #[cfg(feature = "admin")]
    pub(crate) fn from_parts(bits: u128, hash_tag: u16) -> Self {
        Self { high: (bits >> 64) as u64, low: bits as u64, hash_tag: hash_tag.into() }
    }

    pub(crate) fn to_bytes(self) -> [u8; 16] {
        self.bits().to_be_bytes()
    }
}

/// The first byte hashed, which keeps different kinds of identity apart. These numbers, and the
/// bytes that follow them, are part of the formats of Redis and of a saved file.
#[derive(Clone, Copy)]
enum Tag {
    Text = 1,
    Address = 2,
    Both = 3,
    First = 4,
    Second = 5,
}

/// The key of a saved store's digests, which is in its file.
pub(crate) type Secret = [u8; 16];

/// Digests keys: with a secret in memory, or alike on every node for Redis.
#[derive(Clone)]
pub(crate) enum KeyHasher {
    /// Fast, and keyed at random so that no client can aim at a collision. For one process only.
    Keyed([ahash::RandomState; 2]),
    /// 88 bits of SipHash-1-3, which is keyed too, and is the same on every processor and in every release.
    Saved(Secret),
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

pub(crate) fn random_secret() -> Secret {
    let source = std::hash::RandomState::new();
    (u128::from(source.hash_one(0)) << 64 | u128::from(source.hash_one(1))).to_le_bytes()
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

    /// Alike for hashers that give the same digests, in whatever process, and all but never for others.
    pub(crate) fn mark(&self) -> u32 {
        self.text(b"").high() as u32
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
        self.beside(hash_tag, self.digest(Tag::Both, pair.as_flattened()))
    }

    /// An identity as found by the first or the second of two alternatives.
    #[inline]
    pub(crate) fn arm(&self, first: bool, id: KeyHash) -> KeyHash {
        let tag = if first { Tag::First } else { Tag::Second };
        self.beside(id, self.number(tag, id.bits()))
    }

    /// Gives `key` the hash tag of its `leader`. A file keeps no tag, so there each key has its own.
    #[inline]
    fn beside(&self, leader: KeyHash, key: KeyHash) -> KeyHash {
        if let Self::Saved(_) = self { key } else { KeyHash { hash_tag: leader.hash_tag, ..key } }
    }

    #[inline(always)]
    fn digest(&self, tag: Tag, bytes: &[u8]) -> KeyHash {
        match self {
            Self::Keyed(keys) => keyed_hash(keys, tag, |hasher| hasher.write(bytes)),
            Self::Saved(secret) => saved_hash(secret, tag, bytes),
            #[cfg(feature = "redis")]
            Self::Portable => portable_hash(tag, bytes),
        }
    }

    #[inline(always)]
    fn number(&self, tag: Tag, number: u128) -> KeyHash {
        match self {
            Self::Keyed(keys) => keyed_hash(keys, tag, |hasher| hasher.write_u128(number)),
            Self::Saved(secret) => saved_hash(secret, tag, &number.to_be_bytes()),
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

/// The tag comes last, which leaves the bytes aligned to the hash's blocks.
#[inline(never)]
fn saved_hash(secret: &Secret, tag: Tag, bytes: &[u8]) -> KeyHash {
    let mut hasher = SipHasher13::new_with_key(secret);
    hasher.write(bytes);
    hasher.write_u8(tag as u8);

    let hash = hasher.finish128();
    let [a, b, c, ..] = hash.h2.to_le_bytes();
    KeyHash::from_short(hash.h1, [a, b, c])
}

#[cfg(feature = "redis")]
fn portable_hash(tag: Tag, bytes: &[u8]) -> KeyHash {
    use bytes::Buf;
    use sha2::{Digest, Sha256};

    let hash = Sha256::new().chain_update([tag as u8]).chain_update(bytes).finalize();
    let mut hash = &hash[..];
    KeyHash::new(hash.get_u64(), hash.get_u64())
}
