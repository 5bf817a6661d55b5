//! Warm-up: a third of the quota when cold, rising to all of it while there is demand.
//!
//! Demand is measured in spells. A spell starts with a request and ends with the first request
//! after it has run its length, so evenly spaced requests measure exactly, however slow they are.

use crate::algorithm::Params;
use crate::clock::{Nanos, SECOND};

const COLD_DIVISOR: u32 = 3;

/// How warm a rule is, and its recent demand.
#[derive(Debug, Clone, Default)]
pub(crate) struct WarmUp {
    /// From 0 when cold to 1 when warm, as of the start of the spell.
    warmth: f64,
    spell_start: Nanos,
    /// Units asked for in this spell, refused ones included.
    demand: u64,
    last_spell_was_busy: bool,
    /// When a request last met less than the whole quota.
    last_cold: Option<Nanos>,
}

impl WarmUp {
    /// Counts a request, and returns the factor that applies to it.
    pub(crate) fn record(&mut self, params: &Params, ramp: Nanos, cost: u32, now: Nanos) -> f64 {
        let elapsed = now.saturating_sub(self.spell_start);
        if cost > 0 && elapsed >= spell_length(params, ramp) {
            let warmth = self.warmth_at(params, ramp, now);
            *self = Self {
                warmth,
                spell_start: now,
                demand: 0,
                last_spell_was_busy: warmth > self.warmth || warmth == 1.0,
                last_cold: self.last_cold,
            };
        } else if self.demand == 0 {
            self.spell_start = now;
        }
        self.demand = self.demand.saturating_add(cost.into());

        let factor = self.factor(params, ramp, now);
        if cost > 0 && factor < 1.0 {
            self.last_cold = Some(now);
        }
        factor
    }

    pub(crate) fn last_cold(&self) -> Option<Nanos> {
        self.last_cold
    }

    fn factor(&self, params: &Params, ramp: Nanos, now: Nanos) -> f64 {
        let cold = 1.0 / f64::from(COLD_DIVISOR);
        cold + (1.0 - cold) * self.warmth_at(params, ramp, now)
    }

    fn warmth_at(&self, params: &Params, ramp: Nanos, now: Nanos) -> f64 {
        let elapsed = now.saturating_sub(self.spell_start);
        let length = spell_length(params, ramp);
        let reaches_cold_rate = |time| time_at_cold_rate(params, self.demand) >= time;
        let busy = if elapsed < length {
            // Until the spell is over, it is taken to go the way of the last.
            let busy = self.last_spell_was_busy || reaches_cold_rate(length);
            if busy { elapsed } else { 0 }
        } else if elapsed <= length.saturating_mul(2) && reaches_cold_rate(elapsed) {
            elapsed
        } else if reaches_cold_rate(length) {
            // However large a burst, the silence after it is not demand.
            length
        } else {
            0
        };
        let share = |time: Nanos| time as f64 / ramp as f64;
        ((self.warmth + share(busy)).min(1.0) - share(elapsed - busy)).max(0.0)
    }
}

fn time_at_cold_rate(params: &Params, units: u64) -> Nanos {
    let time = u128::from(units) * u128::from(params.period * Nanos::from(COLD_DIVISOR));
    Nanos::try_from(time / u128::from(params.count)).unwrap_or(Nanos::MAX)
}

/// The quota's period if the ramp has room for several, and never too short to expect a request.
fn spell_length(params: &Params, ramp: Nanos) -> Nanos {
    let length = params.period.min(ramp / 4).max(SECOND);
    length.max(time_at_cold_rate(params, 1))
}
