//! One key and its state, in 24 bytes.

use crate::algorithm::{BoxedState, PackedState, Params};
use crate::clock::Nanos;
use crate::key_hash::KeyHash;

/// 88 bits of a keyed digest. The choice of shard adds a few more.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Fingerprint {
    pub(super) hash: u64,
    check: [u8; 3],
}

impl From<KeyHash> for Fingerprint {
    #[inline]
    fn from(id: KeyHash) -> Self {
        let [.., a, b, c] = id.low.to_le_bytes();
        Self { hash: id.high, check: [a, b, c] }
    }
}

/// The fingerprint is spread over the variants because as a field its padding would not be reused.
#[derive(Debug)]
pub(super) enum Entry {
    /// A word of 96 bits, in the params of the shard that holds it.
    Slim { check: [u8; 3], low: u32, hash: u64, high: u64 },
    /// A sliding window or log, or state in params of its own.
    Wide { check: [u8; 3], hash: u64, account: Box<BoxedState> },
}

const _: () = assert!(size_of::<Entry>() <= 24);
const SLIM_BITS: u32 = 96;

impl Entry {
    /// A word made by charging always fits: its time is at most a few decades from now.
    #[inline]
    pub(super) fn slim(key: Fingerprint, word: PackedState) -> Self {
        debug_assert_eq!(word >> SLIM_BITS, 0);
        Self::Slim { check: key.check, hash: key.hash, low: word as u32, high: (word >> 32) as u64 }
    }

    #[inline]
    pub(super) fn key(&self) -> Fingerprint {
        let (Self::Slim { hash, check, .. } | Self::Wide { hash, check, .. }) = *self;
        Fingerprint { hash, check }
    }

    #[inline]
    pub(super) fn word(&self) -> Option<PackedState> {
        match *self {
            Self::Slim { low, high, .. } => {
                Some(PackedState::from(high) << 32 | PackedState::from(low))
            }
            Self::Wide { .. } => None,
        }
    }

    /// Replaces a slim entry's word with one made by charging.
    #[inline]
    pub(super) fn set_word(&mut self, word: PackedState) {
        if let Self::Slim { low, high, .. } = self {
            (*low, *high) = (word as u32, (word >> 32) as u64);
        }
    }

    /// The smallest entry for `account` in a shard with these params.
    pub(super) fn new(key: Fingerprint, account: BoxedState, shard: &Params) -> Self {
        Self::try_slim(key, &account, shard).unwrap_or_else(|| Self::Wide {
            check: key.check,
            hash: key.hash,
            account: Box::new(account),
        })
    }

    fn try_slim(key: Fingerprint, account: &BoxedState, shard: &Params) -> Option<Self> {
        let word = account.as_word()?;
        (word >> SLIM_BITS == 0 && account.params() == shard).then(|| Self::slim(key, word))
    }

    /// Works on the entry as an account, read in the `old` params of its shard and kept for the `new`.
    pub(super) fn edit<T>(
        &mut self,
        (old, new): (&Params, &Params),
        now: Nanos,
        edit: impl FnOnce(&mut BoxedState) -> T,
    ) -> T {
        let key = self.key();
        if let Self::Wide { account, .. } = self {
            account.advance(now);
            let result = edit(account);
            if let Some(slim) = Self::try_slim(key, account, new) {
                *self = slim;
            }
            return result;
        }
        let mut account = BoxedState::new(*old, self.word().unwrap_or(0));
        let result = edit(&mut account);
        *self = Self::new(key, account, new);
        result
    }

    #[inline]
    pub(super) fn expiry(&self, shard: &Params) -> Nanos {
        match self {
            Self::Wide { account, .. } => account.expiry(),
            slim => shard.expiry(slim.word().unwrap_or(0)),
        }
    }

    /// The share of its limit that the key uses, and that limit.
    pub(super) fn fullness(&mut self, shard: &Params, now: Nanos) -> (f64, u32) {
        match self {
            Self::Wide { account, .. } => {
                account.advance(now);
                (account.fullness(now), account.params().limit)
            }
            slim => (shard.fullness(slim.word().unwrap_or(0), now), shard.limit),
        }
    }
}
