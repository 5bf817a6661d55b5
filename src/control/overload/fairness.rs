//! How much each client has lately been served, beside the others of its priority.

use super::sketch::Sketch;
use super::work::Work;
use crate::clock::Nanos;
use crate::control::priority::ByPriority;

/// An estimate of each client's recent share of the service.
#[derive(Debug, Clone, Default)]
pub(super) struct Fairness {
    served: Sketch,
    /// The use of the heaviest client at each priority.
    most: ByPriority<f32>,
}

impl Fairness {
    pub(super) fn record(&mut self, work: Work, now: Nanos) {
        let Some(client) = work.client else { return };
        if let Some(factor) = self.served.decay(now) {
            self.most.values_mut().for_each(|most| *most *= factor);
        }
        let most = &mut self.most[work.priority];
        *most = most.max(self.served.add(client, work.cost));
    }

    /// From 0 for the heaviest client to 1 for one that has had nothing.
    pub(super) fn lightness(&self, work: Work) -> f64 {
        let most = self.most[work.priority];
        match work.client {
            Some(client) if most > 0.0 => f64::from(1.0 - self.served.of(client) / most).max(0.0),
            _ => 0.0,
        }
    }
}
