//! A count for each client, in fixed memory: a count-min sketch that decays.

use crate::clock::{Nanos, SECOND};

const ROW_BITS: u32 = 11;
const ROW: usize = 1 << ROW_BITS;
const HALF_LIFE: Nanos = SECOND;

/// An estimate of each client's recent units. It is never too low.
#[derive(Debug, Clone, Default)]
pub(super) struct Sketch {
    /// Two rows, once a client has been added. A client's count is the less of its two counters.
    counters: Vec<f32>,
    halved_at: Nanos,
}

impl Sketch {
    /// Lets the counts decay, if that is due. Returns the factor by which they did.
    pub(super) fn decay(&mut self, now: Nanos) -> Option<f32> {
        let halvings = now.saturating_sub(self.halved_at) / HALF_LIFE;
        let factor = (halvings > 0).then(|| (-(halvings as f32)).exp2())?;
        self.counters.iter_mut().for_each(|counter| *counter *= factor);
        self.halved_at = now;
        Some(factor)
    }

    /// Returns the client's new count.
    pub(super) fn add(&mut self, client: u32, units: u32) -> f32 {
        self.counters.resize(2 * ROW, 0.0);
        let count = self.of(client) + units as f32;
        for index in places(client) {
            self.counters[index] = self.counters[index].max(count);
        }
        count
    }

    pub(super) fn of(&self, client: u32) -> f32 {
        let [first, second] = places(client).map(|index| self.counters.get(index).copied());
        first.zip(second).map_or(0.0, |(first, second)| first.min(second))
    }

    /// About how many clients have a count of `least` or more. It is at most 2,048.
    pub(super) fn clients(&self, least: f32) -> usize {
        self.counters.iter().take(ROW).filter(|&&count| count >= least).count()
    }
}

fn places(client: u32) -> [usize; 2] {
    [client as usize % ROW, ROW + (client >> ROW_BITS) as usize % ROW]
}
