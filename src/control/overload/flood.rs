//! Takes its priority from a client that asks for far more than its share.
//!
//! Clients are judged by what they ask for. What they are served would fall as soon as they had lost
//! their priority, and so give it back.

use super::sketch::Sketch;
use super::work::Work;
use crate::clock::Nanos;
use crate::control::priority::{ByPriority, Priority};

/// Nobody loses a priority while that level and those above it ask for less than this share of what
/// is served. One busy client is then no harm, and may well be the payment provider.
const CROWDED: f32 = 0.75;
/// A flood is this many times an equal share of what is served, among at least this many clients.
const SHARES: f32 = 4.0;
const FEWEST_CLIENTS: f32 = 16.0;
/// It is also this many times the mean of the other clients, and more units than chance would give.
const TIMES_OTHERS: f32 = 2.0;
const LEAST_UNITS: f32 = 8.0;
/// A client whose count has decayed below this has left.
const PRESENT: f32 = 0.25;

/// What clients have lately asked of one rule, above the low priority.
#[derive(Debug, Default)]
pub(super) struct Floods {
    asked: Sketch,
    clients: f32,
    totals: ByPriority<f32>,
    served: f32,
}

impl Floods {
    pub(super) fn count_asked(&mut self, work: Work, now: Nanos) {
        if let Some(factor) = self.asked.decay(now) {
            self.totals.values_mut().for_each(|total| *total *= factor);
            self.served *= factor;
            self.clients = self.asked.clients(PRESENT) as f32;
        }
        if let Some(client) = work.client.filter(|_| work.priority > Priority::Low) {
            self.clients += f32::from(self.asked.of(client) < PRESENT);
            self.asked.add(client, work.cost);
            self.totals[work.priority] += work.cost as f32;
        }
    }

    pub(super) fn count_served(&mut self, work: Work) {
        self.served += work.cost as f32;
    }

    /// The request, with the priority that its client has earned.
    pub(super) fn judge(&self, work: Work) -> Work {
        let Some(asked) = work.client.map(|client| self.asked.of(client)) else { return work };
        let ahead = self.totals[work.priority] + self.totals.total(work.priority.above());
        let others = (self.totals.total(Priority::ALL) - asked) / (self.clients - 1.0).max(1.0);
        let share = self.served / self.clients.max(FEWEST_CLIENTS);

        let is_flood = asked > (SHARES * share).max(TIMES_OTHERS * others).max(LEAST_UNITS);
        if is_flood && ahead > CROWDED * self.served {
            return Work { priority: Priority::Low, ..work };
        }
        work
    }
}
