//! One key and its state, in 24 bytes. The state has three forms, which only this file tells apart.

use crate::algorithm::{
    BoxedState, Carried, Checked, Conversion, Demand, Entries, Move, PackedState, Params, Refund,
    SkewChange, State, Usage,
};
use crate::clock::Nanos;
use crate::key::KeyHash;

/// 88 bits of a key's hash. The choice of shard adds a few more.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Fingerprint {
    pub(super) hash: u64,
    check: [u8; 3],
}

impl From<KeyHash> for Fingerprint {
    #[inline]
    fn from(key: KeyHash) -> Self {
        Self { hash: key.high(), check: key.check() }
    }
}

/// Only a saved store's hashes can be had back.
impl From<Fingerprint> for KeyHash {
    fn from(key: Fingerprint) -> Self {
        Self::from_short(key.hash, key.check)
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
    /// A sliding window or log, in the shard's params.
    List { check: [u8; 3], hash: u64, list: Box<Entries> },
    /// Any state, with params of its own. The rarer changes are all made in this form.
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
        if params != shard {
            Self::boxed(key, BoxedState::new(*params, packed))
        } else if params.kind.keeps_a_list() {
            Self::list(key, Entries::default())
        } else {
            Self::inline(key, packed)
        }
    }

    /// An entry with this state, in its smallest form.
    pub(super) fn holding(key: Fingerprint, mut state: BoxedState, shard: &Params) -> Self {
        Self::smaller(key, &mut state, shard).unwrap_or_else(|| Self::boxed(key, state))
    }

    /// The state in a smaller form, if it has one. Any list is then taken from it.
    #[inline]
    fn smaller(key: Fingerprint, state: &mut BoxedState, shard: &Params) -> Option<Self> {
        if state.params() != shard {
            return None;
        }
        match state.as_packed() {
            Some(packed) => (packed >> INLINE_BITS == 0).then(|| Self::inline(key, packed)),
            None => state.take_list().map(|list| Self::list(key, list)),
        }
    }

    #[inline]
    fn inline(key: Fingerprint, packed: PackedState) -> Self {
        let (high, low) = split(packed);
        Self::Inline { check: key.check, hash: key.hash, low, high }
    }

    fn list(key: Fingerprint, list: Entries) -> Self {
        Self::List { check: key.check, hash: key.hash, list: Box::new(list) }
    }

    fn boxed(key: Fingerprint, state: BoxedState) -> Self {
        Self::Boxed { check: key.check, hash: key.hash, state: Box::new(state) }
    }

    #[inline]
    pub(super) fn key(&self) -> Fingerprint {
        let (Self::Inline { hash, check, .. }
        | Self::List { hash, check, .. }
        | Self::Boxed { hash, check, .. }) = *self;
        Fingerprint { hash, check }
    }

    #[inline]
    pub(super) fn as_inline(&self) -> Option<PackedState> {
        if let Self::Inline { high, low, .. } = *self { Some(join(high, low)) } else { None }
    }

    /// The params that it is counted in.
    #[inline]
    pub(super) fn params<'a>(&'a self, shard: &'a Params) -> &'a Params {
        match self {
            Self::Inline { .. } | Self::List { .. } => shard,
            Self::Boxed { state, .. } => state.params(),
        }
    }

    /// Lets go of what has run out by `now`.
    #[inline]
    pub(super) fn advance(&mut self, now: Nanos) {
        match self {
            Self::Inline { .. } => {}
            Self::List { list, .. } => list.advance(now),
            Self::Boxed { state, .. } => state.advance(now),
        }
    }

    /// Moves it to other params, and tells `moved` how.
    #[cold]
    pub(super) fn convert(
        &mut self,
        to: &Params,
        shard: &Params,
        at: Conversion,
        moved: impl FnOnce(Move),
    ) {
        self.edit(shard, shard, |state| convert(state, to, at, moved));
    }

    /// Moves it to a shard whose params are `new`, converting it if it was counted in the `old`.
    pub(super) fn change_shard_params(
        &mut self,
        old: &Params,
        new: &Params,
        at: Conversion,
        moved: impl FnOnce(Move),
    ) {
        self.edit(old, new, |state| {
            state.advance(at.now);
            if state.params() == old {
                convert(state, new, at, moved);
                state.simplify();
            }
        });
    }

    pub(super) fn realign(&mut self, shard: &Params, now: Nanos, change: SkewChange) {
        self.edit(shard, shard, |state| state.realign(now, change));
    }

    /// See [`BoxedState::parts`].
    pub(super) fn parts(&self) -> (State<'_>, Option<Carried>) {
        match self {
            Self::Inline { high, low, .. } => (State::packed(join(*high, *low)), None),
            Self::List { list, .. } => (State::list(list), None),
            Self::Boxed { state, .. } => state.parts(),
        }
    }

    /// Edits the state as read under a shard's `old` params, and keeps it in its smallest form under
    /// the `new`.
    pub(super) fn edit<T>(
        &mut self,
        old: &Params,
        new: &Params,
        edit: impl FnOnce(&mut BoxedState) -> T,
    ) -> T {
        let key = self.key();
        let mut state = match self {
            Self::Inline { high, low, .. } => BoxedState::new(*old, join(*high, *low)),
            Self::List { list, .. } => BoxedState::with_list(*old, std::mem::take(list)),
            Self::Boxed { state, .. } => {
                let result = edit(state);
                if let Some(smaller) = Self::smaller(key, state, new) {
                    *self = smaller;
                }
                return result;
            }
        };
        let result = edit(&mut state);
        *self = Self::holding(key, state, new);
        result
    }

    #[inline(always)]
    pub(super) fn check(&self, in_force: &Params, demand: Demand) -> Checked {
        match self {
            Self::Inline { high, low, .. } => {
                in_force.check(State::packed(join(*high, *low)), demand)
            }
            Self::List { list, .. } => in_force.check(State::list(list), demand),
            Self::Boxed { state, .. } => state.check(in_force, demand),
        }
    }

    #[inline(always)]
    pub(super) fn commit(&mut self, next: PackedState, shard: &Params, now: Nanos, cost: u32) {
        match self {
            Self::Inline { high, low, .. } => (*high, *low) = split(next),
            _ => self.commit_on_heap(next, shard, now, cost),
        }
    }

    #[inline(never)]
    fn commit_on_heap(&mut self, next: PackedState, shard: &Params, now: Nanos, cost: u32) {
        match self {
            Self::List { list, .. } => list.commit(shard, now, cost),
            _ => self.edit(shard, shard, |state| state.commit(next, now, cost)),
        }
    }

    pub(super) fn refund(&mut self, shard: &Params, now: Nanos, refund: Refund) {
        self.advance(now);
        match self {
            Self::Inline { high, low, .. } => {
                let mut packed = join(*high, *low);
                shard.refund(&mut packed, &mut Entries::default(), now, refund);
                (*high, *low) = split(packed);
            }
            Self::List { list, .. } => shard.refund(&mut 0, list, now, refund),
            Self::Boxed { state, .. } => state.refund(now, refund),
        }
    }

    #[inline]
    pub(super) fn usage(&self, in_force: &Params, now: Nanos) -> Usage {
        match self {
            Self::Inline { high, low, .. } => in_force.usage(State::packed(join(*high, *low)), now),
            Self::List { list, .. } => in_force.usage(State::list(list), now),
            Self::Boxed { state, .. } => state.usage(in_force, now),
        }
    }

    #[inline]
    pub(super) fn expiry(&self, shard: &Params) -> Nanos {
        match self {
            Self::Inline { high, low, .. } => shard.expiry(State::packed(join(*high, *low))),
            Self::List { list, .. } => shard.expiry(State::list(list)),
            Self::Boxed { state, .. } => state.expiry(),
        }
    }

    pub(super) fn standing(&mut self, shard: &Params, now: Nanos) -> Standing {
        self.advance(now);
        let params = self.params(shard);
        let fullness = f64::from(self.usage(params, now).used) / f64::from(params.limit);
        Standing { expiry: self.expiry(shard), fullness }
    }

    /// The share of its limit that the key uses, fractions of a unit included.
    pub(super) fn fullness(&mut self, shard: &Params, now: Nanos) -> f64 {
        self.advance(now);
        match self {
            Self::Inline { high, low, .. } => shard.fullness(State::packed(join(*high, *low)), now),
            Self::List { list, .. } => shard.fullness(State::list(list), now),
            Self::Boxed { state, .. } => state.fullness(now),
        }
    }
}

fn convert(state: &mut BoxedState, to: &Params, at: Conversion, moved: impl FnOnce(Move)) {
    let from = *state.params();
    state.convert(to, at);
    moved(Move { from: &from, to, now: at.now, ends: state.natural_expiry() });
}
