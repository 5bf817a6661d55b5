//! Turns whatever identifies a client, however long, into a value of one size.

use std::hash::{BuildHasher, Hasher};
use std::net::IpAddr;

/// The digest of an identity. The identity cannot be read back from it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Id {
    pub(crate) digest: [u64; 2],
    /// Alike for the keys that one client leads, so a Redis Cluster keeps them in one slot.
    pub(crate) home: u16,
}

impl Id {
    /// The one count of a rule with no key, and of requests whose key is missing.
    pub(crate) const SHARED: Self = Self { digest: [0, 0], home: 0 };

    pub(crate) fn to_bytes(self) -> [u8; 16] {
        (u128::from(self.digest[0]) << 64 | u128::from(self.digest[1])).to_be_bytes()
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

#[derive(Clone)]
pub(crate) enum Digester {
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

impl Digester {
    pub(crate) fn keyed() -> Self {
        Self::Keyed([random_hasher(), random_hasher()])
    }

    /// Whether two digesters of one store give the same digests.
    #[inline]
    pub(crate) fn is_same(&self, other: &Self) -> bool {
        std::mem::discriminant(self) == std::mem::discriminant(other)
    }

    #[inline]
    pub(crate) fn text(&self, text: &[u8]) -> Id {
        self.digest(Tag::Text, text)
    }

    #[inline]
    pub(crate) fn address(&self, address: IpAddr) -> Id {
        let address = match address {
            IpAddr::V4(address) => address.to_ipv6_mapped(),
            IpAddr::V6(address) => address,
        };
        self.digest(Tag::Address, &address.octets())
    }

    /// The identity of a pair. It lives with `home`, which is one of the two.
    pub(crate) fn both(&self, left: Id, right: Id, home: Id) -> Id {
        let pair = [left.to_bytes(), right.to_bytes()];
        Id { home: home.home, ..self.digest(Tag::Both, pair.as_flattened()) }
    }

    /// An identity as found by the first or the second of two alternatives.
    #[inline]
    pub(crate) fn arm(&self, first: bool, id: Id) -> Id {
        let tag = if first { Tag::First } else { Tag::Second };
        Id { home: id.home, ..self.digest(tag, &id.to_bytes()) }
    }

    #[inline(always)]
    fn digest(&self, tag: Tag, bytes: &[u8]) -> Id {
        let digest = match self {
            Self::Keyed([first, second]) => {
                [keyed_hash(first, tag, bytes), keyed_hash(second, tag, bytes)]
            }
            #[cfg(feature = "redis")]
            Self::Portable => portable_hash(tag, bytes),
        };
        Id { digest, home: (digest[0] >> 48) as u16 }
    }
}

#[inline(always)]
fn keyed_hash(key: &ahash::RandomState, tag: Tag, bytes: &[u8]) -> u64 {
    let mut hasher = key.build_hasher();
    hasher.write_u8(tag as u8);
    hasher.write(bytes);
    hasher.finish()
}

#[cfg(feature = "redis")]
fn portable_hash(tag: Tag, bytes: &[u8]) -> [u64; 2] {
    use bytes::Buf;
    use sha2::{Digest, Sha256};

    let hash = Sha256::new().chain_update([tag as u8]).chain_update(bytes).finalize();
    let mut hash = &hash[..];
    [hash.get_u64(), hash.get_u64()]
}
