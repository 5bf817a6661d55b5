//! A rule's fullest recent key, as far as this node has seen in Redis's answers.

use parking_lot::Mutex;

use super::wire::Answer;
use crate::algorithm::Params;
use crate::clock::Nanos;
use crate::key_hash::KeyHash;

#[derive(Default)]
pub(super) struct Peak(Mutex<Option<Sighting>>);

struct Sighting {
    id: KeyHash,
    fullness: f64,
    limit: u32,
    drains_evenly: bool,
    at: Nanos,
    lifetime: Nanos,
}

impl Peak {
    pub(super) fn observe(&self, id: KeyHash, params: &Params, answer: &Answer, now: Nanos) {
        // As in memory, a bucket is measured against its size now and a window against its count.
        let whole = if params.is_bucket() { answer.limit } else { params.limit };
        let sighting = Sighting {
            id,
            fullness: f64::from(answer.usage.used) / f64::from(whole),
            limit: params.limit,
            drains_evenly: params.is_bucket(),
            at: now,
            lifetime: answer.lifetime,
        };
        let mut peak = self.0.lock();
        if peak.as_ref().is_none_or(|old| old.id == id || old.fullness_at(now) <= sighting.fullness)
        {
            *peak = Some(sighting);
        }
    }

    pub(super) fn forget(&self, id: KeyHash) {
        self.0.lock().take_if(|sighting| sighting.id == id);
    }

    /// The key's share of its limit, and that limit.
    pub(super) fn get(&self, now: Nanos) -> Option<(f64, u32)> {
        self.0.lock().as_ref().map(|sighting| (sighting.fullness_at(now), sighting.limit))
    }
}

impl Sighting {
    fn fullness_at(&self, now: Nanos) -> f64 {
        match self.lifetime.saturating_sub(now.saturating_sub(self.at)) {
            0 => 0.0,
            left if self.drains_evenly => self.fullness * left as f64 / self.lifetime as f64,
            _ => self.fullness,
        }
    }
}
