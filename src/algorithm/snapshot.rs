//! Rebuilds a key's state from what a shared store said of it.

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
    /// The state, with `extra` units charged on top. A list's units are taken to last as long as
    /// they could.
    pub(crate) fn state(&self, params: &Params, extra: u32) -> BoxedState {
        let Self { usage, lifetime, scale, now } = *self;
        let used = usage.used.saturating_add(extra);
        let in_force = params.scaled(scale);
        if used == 0 {
            return BoxedState::new(*params, 0);
        }

        match params.kind {
            Kind::TokenBucket | Kind::LeakyBucket => {
                // The lifetime was rounded up, which must not make it a unit more.
                let is_saturated = usage.used == u32::MAX;
                let most = if is_saturated { u128::MAX } else { in_force.refill_ticks(usage.used) };
                let debt = in_force.ticks(lifetime).min(most) + in_force.refill_ticks(extra);
                BoxedState::new(*params, in_force.tick_of(now) + debt)
            }
            Kind::FixedWindow => {
                let end = if usage.used > 0 { now + lifetime } else { params.window_end(now) };
                BoxedState::new(*params, fixed_window::pack(end, used))
            }
            Kind::SlidingWindow | Kind::SlidingLog => {
                // Those that must go before one more is free.
                let first = usage.used.min(usage.used.saturating_sub(in_force.limit) + 1);
                let entries = [
                    (first, now + usage.next),
                    (usage.used - first, now + lifetime),
                    (used - usage.used, params.window_end(now)),
                ];
                let mut list = Entries::new();
                for (units, expiry) in entries.into_iter().filter(|&(units, _)| units > 0) {
                    list.push(expiry, units);
                }
                BoxedState::with_list(*params, list)
            }
            Kind::InFlight | Kind::Blocked | Kind::Unlimited => {
                BoxedState::new(*params, used.into())
            }
        }
    }
}
