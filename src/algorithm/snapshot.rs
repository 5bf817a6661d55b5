//! Rebuilds a key's state from what a shared store said of it, as one node's share.

use super::boxed::BoxedState;
use super::contract::Usage;
use super::fixed_window;
use super::params::{Kind, Params};
use super::scale::Scale;
use super::sliding::Entries;
use crate::clock::Nanos;

/// A key as another store saw it.
pub(crate) struct Snapshot {
    pub(crate) usage: Usage,
    /// The time until all its units are free.
    pub(crate) lifetime: Nanos,
    /// The share of the quota that was in force.
    pub(crate) scale: Scale,
    pub(crate) now: Nanos,
}

impl Snapshot {
    /// The state that has one of `parts` equal parts of what was left, rounded down, when it is read
    /// under that part of the quota. A list's units are taken to last as long as they could.
    pub(crate) fn share(&self, params: &Params, parts: u32) -> BoxedState {
        let Self { usage, lifetime, scale, now } = *self;
        if usage.used == 0 {
            return BoxedState::new(*params, 0);
        }
        let whole = params.scaled(scale);
        let share = scale.divided_by(parts).of(params.limit);
        let left = whole.limit.saturating_sub(usage.used);
        let used_with = |left: u32| share.saturating_sub(left / parts);
        let used = used_with(left);
        match params.kind {
            Kind::TokenBucket | Kind::LeakyBucket => {
                // The lifetime was rounded up, which must not make it a unit more.
                let most =
                    if usage.used == u32::MAX { u128::MAX } else { whole.refill_ticks(usage.used) };
                let debt = whole.ticks(lifetime).min(most);
                let in_no_share = whole.limit.saturating_sub(share.saturating_mul(parts));
                let debt = debt.saturating_sub(whole.refill_ticks(in_no_share));
                BoxedState::new(*params, whole.ticks(now) + debt)
            }
            Kind::FixedWindow => BoxedState::new(*params, fixed_window::pack(now + lifetime, used)),
            Kind::SlidingWindow | Kind::SlidingLog => {
                let lasting = used_with(left.saturating_add(1));
                let mut list = Entries::new();
                for (units, time) in [(used - lasting, usage.next), (lasting, lifetime)] {
                    if units > 0 {
                        list.push(now + time, units);
                    }
                }
                BoxedState::with_list(*params, list)
            }
            Kind::InFlight | Kind::Blocked | Kind::Unlimited => {
                BoxedState::new(*params, used.into())
            }
        }
    }
}
