//! How much each client has lately been served, in fixed memory: a count-min sketch that decays.

use super::work::Work;
use crate::clock::{Nanos, SECOND};

const ROW_BITS: u32 = 11;
const ROW: usize = 1 << ROW_BITS;
const HALF_LIFE: Nanos = SECOND;

/// An estimate of each client's recent share of the service.
#[derive(Debug, Clone, Default)]
pub(super) struct Fairness {
    /// Two rows, once a request has named a client. A client's use is the less of its two counters.
    counters: Vec<f32>,
    /// The use of the heaviest client.
    most: f32,
    halved_at: Nanos,
}

impl Fairness {
    pub(super) fn record(&mut self, work: Work, now: Nanos) {
        let Some(client) = work.client else { return };
        self.counters.resize(2 * ROW, 0.0);
        let halvings = now.saturating_sub(self.halved_at) / HALF_LIFE;
        if halvings > 0 {
            let factor = (-(halvings as f32)).exp2();
            self.counters.iter_mut().for_each(|counter| *counter *= factor);
            self.most *= factor;
            self.halved_at = now;
        }
        let used = self.used(client) + work.cost as f32;
        for index in places(client) {
            self.counters[index] = self.counters[index].max(used);
        }
        self.most = self.most.max(used);
    }

    /// From 0 for the heaviest client to 1 for one that has had nothing.
    pub(super) fn priority(&self, work: Work) -> f64 {
        match work.client {
            Some(client) if self.most > 0.0 => f64::from(1.0 - self.used(client) / self.most),
            _ => 0.0,
        }
    }

    fn used(&self, client: u32) -> f32 {
        let [first, second] = places(client).map(|index| self.counters[index]);
        first.min(second)
    }
}

fn places(client: u32) -> [usize; 2] {
    [client as usize % ROW, ROW + (client >> ROW_BITS) as usize % ROW]
}
