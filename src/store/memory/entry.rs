//! One key and its state, in 24 bytes. The state is inline or boxed, and no other file knows which.

use crate::algorithm::{
    BoxedState, Checked, Conversion, Demand, PackedState, Params, Refund, State, Usage,
};
use crate::clock::Nanos;
use crate::key_hash::KeyHash;

/// 88 bits of a key's hash. The choice of shard adds a few more.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Fingerprint {
    pub(super) hash: u64,
    check: [u8; 3],
}

impl From<KeyHash> for Fingerprint {
    #[inline]
    fn from(key: KeyHash) -> Self {
        let [.., a, b, c] = key.low().to_le_bytes();
        Self { hash: key.high(), check: [a, b, c] }
    }
}

/// What would be lost by dropping a key.
#[derive(Debug, Clone, Copy)]
pub(super) struct Standing {
    pub(super) expiry: Nanos,
    /// The share of its limit in use, in whole units, so that a key which is refused is full.
    pub(super) fullness: f64,
}

/// The fingerprint is spread over the variants because as a field its padding would not be reused.
///
/// In the methods, `shard` is the params of the shard that holds the entry, and `in_force` is the
/// entry's own params, perhaps scaled.
#[derive(Debug)]
pub(super) enum Entry {
    /// A packed state of 96 bits, in the shard's params.
    Inline { check: [u8; 3], low: u32, hash: u64, high: u64 },
    /// A sliding window or log, or state in params of its own.
    Boxed { check: [u8; 3], hash: u64, state: Box<BoxedState> },
}

const _: () = assert!(size_of::<Entry>() <= 24);
const INLINE_BITS: u32 = 96;

#[inline]
fn join(high: u64, low: u32) -> PackedState {
    PackedState::from(high) << 32 | PackedState::from(low)
}

/// A state made by a commit always fits: its time is at most a few decades from now.
#[inline]
fn split(packed: PackedState) -> (u64, u32) {
    debug_assert_eq!(packed >> INLINE_BITS, 0);
    ((packed >> 32) as u64, packed as u32)
}

impl Entry {
    /// An entry with this packed state, counted in `params`.
    #[inline]
    pub(super) fn new(
        key: Fingerprint,
        params: &Params,
        packed: PackedState,
        shard: &Params,
    ) -> Self {
        if params == shard && !params.kind.keeps_a_list() {
            return Self::inline(key, packed);
        }
        Self::boxed(key, BoxedState::new(*params, packed))
    }

    /// An entry with this state, in its smallest form.
    #[cfg(feature = "redis")]
    pub(super) fn holding(key: Fingerprint, state: BoxedState, shard: &Params) -> Self {
        match state.as_packed() {
            Some(packed) if packed >> INLINE_BITS == 0 => {
                Self::new(key, state.params(), packed, shard)
            }
            _ => Self::boxed(key, state),
        }
    }

    #[inline]
    fn inline(key: Fingerprint, packed: PackedState) -> Self {
        let (high, low) = split(packed);
        Self::Inline { check: key.check, hash: key.hash, low, high }
    }

    fn boxed(key: Fingerprint, state: BoxedState) -> Self {
        Self::Boxed { check: key.check, hash: key.hash, state: Box::new(state) }
    }

    #[inline]
    pub(super) fn key(&self) -> Fingerprint {
        let (Self::Inline { hash, check, .. } | Self::Boxed { hash, check, .. }) = *self;
        Fingerprint { hash, check }
    }

    /// The params that it is counted in.
    #[inline]
    pub(super) fn params<'a>(&'a self, shard: &'a Params) -> &'a Params {
        match self {
            Self::Inline { .. } => shard,
            Self::Boxed { state, .. } => state.params(),
        }
    }

    /// Brings it up to `now`, and into the params that a charge wants: its `own`, or the shard's.
    #[inline]
    pub(super) fn prepare(&mut self, own: Option<&Params>, shard: &Params, at: Conversion) {
        let is_in_other_params = match self {
            Self::Inline { .. } => own.is_some_and(|own| own != shard),
            Self::Boxed { state, .. } => {
                state.advance(at.now);
                state.params() != own.unwrap_or(shard)
            }
        };
        if is_in_other_params {
            self.convert(own.unwrap_or(shard), shard, at);
        }
    }

    #[cold]
    fn convert(&mut self, to: &Params, shard: &Params, at: Conversion) {
        self.edit(shard, shard, |state| state.convert(to, at));
    }

    /// Moves it to a shard whose params are `new`, converting it if it was counted in the `old`.
    pub(super) fn change_shard_params(&mut self, old: &Params, new: &Params, at: Conversion) {
        self.edit(old, new, |state| {
            state.advance(at.now);
            if state.params() == old {
                state.convert(new, at);
                state.simplify();
            }
        });
    }

    pub(super) fn realign(&mut self, shard: &Params, now: Nanos, skew: Nanos) {
        self.edit(shard, shard, |state| state.realign(now, skew));
    }

    /// Edits the state as read under a shard's `old` params, and keeps it in its smallest form under
    /// the `new`.
    fn edit(&mut self, old: &Params, new: &Params, edit: impl FnOnce(&mut BoxedState)) {
        let key = self.key();
        let as_inline = |state: &BoxedState| {
            let packed = state.as_packed()?;
            (packed >> INLINE_BITS == 0 && state.params() == new).then(|| Self::inline(key, packed))
        };
        match self {
            Self::Inline { high, low, .. } => {
                let mut state = BoxedState::new(*old, join(*high, *low));
                edit(&mut state);
                *self = as_inline(&state).unwrap_or_else(|| Self::boxed(key, state));
            }
            Self::Boxed { state, .. } => {
                edit(state);
                if let Some(inline) = as_inline(state) {
                    *self = inline;
                }
            }
        }
    }

    #[inline(always)]
    pub(super) fn check(&self, in_force: &Params, demand: Demand) -> Checked {
        match self {
            Self::Inline { high, low, .. } => {
                in_force.check(State::packed(join(*high, *low)), demand)
            }
            Self::Boxed { state, .. } => state.check(in_force, demand),
        }
    }

    #[inline(always)]
    pub(super) fn commit(&mut self, next: PackedState, shard: &Params, now: Nanos, cost: u32) {
        match self {
            Self::Inline { high, low, .. } => (*high, *low) = split(next),
            Self::Boxed { .. } => self.commit_boxed(next, shard, now, cost),
        }
    }

    #[inline(never)]
    fn commit_boxed(&mut self, next: PackedState, shard: &Params, now: Nanos, cost: u32) {
        self.edit(shard, shard, |state| state.commit(next, now, cost));
    }

    pub(super) fn overdraw(&mut self, shard: &Params, in_force: &Params, demand: Demand) {
        self.edit(shard, shard, |state| state.overdraw(in_force, demand));
    }

    pub(super) fn give_back(&mut self, shard: &Params, in_force: &Params, units: u32) {
        self.edit(shard, shard, |state| state.give_back(in_force, units));
    }

    /// `changed_at` is when the shard's params last changed.
    pub(super) fn refund(&mut self, shard: &Params, changed_at: Nanos, now: Nanos, refund: Refund) {
        match self {
            Self::Inline { high, low, .. } => {
                let mut packed = join(*high, *low);
                if let Some(refund) = refund.converted_to(shard, changed_at, now) {
                    shard.refund_packed(&mut packed, now, refund);
                }
                (*high, *low) = split(packed);
            }
            Self::Boxed { state, .. } => {
                state.advance(now);
                state.refund(changed_at, now, refund);
            }
        }
    }

    #[inline]
    pub(super) fn usage(&self, in_force: &Params, now: Nanos) -> Usage {
        match self {
            Self::Inline { high, low, .. } => in_force.usage(State::packed(join(*high, *low)), now),
            Self::Boxed { state, .. } => state.usage(in_force, now),
        }
    }

    #[inline]
    pub(super) fn expiry(&self, shard: &Params) -> Nanos {
        match self {
            Self::Inline { high, low, .. } => shard.expiry(State::packed(join(*high, *low))),
            Self::Boxed { state, .. } => state.expiry(),
        }
    }

    pub(super) fn standing(&mut self, shard: &Params, now: Nanos) -> Standing {
        if let Self::Boxed { state, .. } = self {
            state.advance(now);
        }
        let params = self.params(shard);
        let fullness = f64::from(self.usage(params, now).used) / f64::from(params.limit);
        Standing { expiry: self.expiry(shard), fullness }
    }

    /// The share of its limit that the key uses, fractions of a unit included.
    pub(super) fn fullness(&mut self, shard: &Params, now: Nanos) -> f64 {
        match self {
            Self::Inline { high, low, .. } => shard.fullness(State::packed(join(*high, *low)), now),
            Self::Boxed { state, .. } => {
                state.advance(now);
                state.fullness(now)
            }
        }
    }
}
