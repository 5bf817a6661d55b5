//! The token bucket of a rule with no key, from which a request can take with no lock.
//!
//! While the gate is open, the bucket is here and its entry in the shard is out of date. Whoever locks
//! the shard closes the gate first, and so finds the entry as if there were no gate. The next claim that
//! passes opens it again. New params get a new gate, so the old one stays closed for good.

use portable_atomic::AtomicU128;
use portable_atomic::Ordering::{AcqRel, Acquire, Release};

use crate::algorithm::{Gcra, Kind, PackedState, Params, State, Usage};
use crate::clock::Nanos;

const CLOSED: u128 = u128::MAX;

/// The latest time that the bucket has seen, and its debt in ticks at that time. It has a cache line of
/// its own, since every request writes it.
#[derive(Debug)]
#[repr(align(64))]
struct GateWord(AtomicU128);

/// One shared token bucket, outside its shard.
#[derive(Debug)]
pub(crate) struct Gate {
    word: GateWord,
    params: Params,
    gcra: Gcra,
}

impl Gate {
    /// `None` unless the params are a token bucket's.
    pub(super) fn new(params: Params) -> Option<Self> {
        let gcra = Gcra::new(&params).filter(|_| params.kind == Kind::TokenBucket)?;
        Some(Self { word: GateWord(AtomicU128::new(CLOSED)), params, gcra })
    }

    /// Whether one unit passes, which commits it. `None` if the gate is closed.
    #[inline(always)]
    pub(super) fn take_one(&self, now: Nanos, usage: Option<&mut Usage>) -> Option<bool> {
        let mut word = self.word.0.load(Acquire);
        loop {
            let (latest, state) = self.unpack(word)?;
            let now = now.max(latest);
            let Some(next) = self.gcra.take_one(&self.params, state, now) else {
                return Some(false);
            };
            let swapped =
                self.word.0.compare_exchange_weak(word, self.pack(now, next), AcqRel, Acquire);
            if let Err(newer) = swapped {
                word = newer;
                continue;
            }

            if let Some(usage) = usage {
                *usage = self.params.usage(State::packed(next), now);
            }
            return Some(true);
        }
    }

    /// With the shard locked, just after a claim has passed at `now` and left this state.
    pub(super) fn open(&self, now: Nanos, state: PackedState) {
        self.word.0.store(self.pack(now, state), Release);
    }

    /// With the shard locked. Returns the latest time and the state, if it was open.
    #[inline]
    pub(super) fn close(&self) -> Option<(Nanos, PackedState)> {
        // A gate that is closed already is only read, which costs far less.
        self.unpack(self.word.0.load(Acquire))?;
        self.unpack(self.word.0.swap(CLOSED, AcqRel))
    }

    /// A claim that passes leaves a debt of at most one burst, which is under 2^53 ticks.
    #[inline(always)]
    fn pack(&self, now: Nanos, state: PackedState) -> u128 {
        u128::from(now) << 64 | u128::from((state - self.params.tick_of(now)) as u64)
    }

    #[inline(always)]
    fn unpack(&self, word: u128) -> Option<(Nanos, PackedState)> {
        let latest = (word >> 64) as Nanos;
        (word != CLOSED).then(|| (latest, self.params.tick_of(latest) + u128::from(word as u64)))
    }
}
