//! A rule's fullest recent key, as far as this node has seen in Redis's answers.

use parking_lot::Mutex;

use super::answer::ScriptAnswer;
use crate::algorithm::{Params, Scale};
use crate::clock::Nanos;
use crate::key::KeyHash;
use crate::store::memory::Fullest;

/// The fullest key that has been seen lately.
#[derive(Default)]
pub(super) struct Peak(Mutex<Option<Sighting>>);

/// How full one key was when Redis last answered for it.
struct Sighting {
    key: KeyHash,
    fullness: f64,
    limit: u32,
    drains_evenly: bool,
    at: Nanos,
    lifetime: Nanos,
}

impl Peak {
    pub(super) fn observe(
        &self,
        key: KeyHash,
        (params, scale): (&Params, Scale),
        answer: &ScriptAnswer,
        now: Nanos,
    ) {
        // As in memory, a bucket is measured against its size now and a window against its count.
        let whole = if params.kind.is_bucket() { scale.of(params.limit) } else { params.limit };
        let sighting = Sighting {
            key,
            fullness: f64::from(answer.usage.used) / f64::from(whole),
            limit: params.limit,
            drains_evenly: params.kind.is_bucket(),
            at: now,
            lifetime: answer.lifetime,
        };
        let mut peak = self.0.lock();
        if peak
            .as_ref()
            .is_none_or(|old| old.key == key || old.fullness_at(now) <= sighting.fullness)
        {
            *peak = Some(sighting);
        }
    }

    pub(super) fn forget(&self, key: KeyHash) {
        self.0.lock().take_if(|sighting| sighting.key == key);
    }

    pub(super) fn fullness_of(&self, key: KeyHash, now: Nanos) -> f64 {
        self.0
            .lock()
            .as_ref()
            .filter(|seen| seen.key == key)
            .map_or(0.0, |seen| seen.fullness_at(now))
    }

    pub(super) fn get(&self, now: Nanos) -> Option<Fullest> {
        let peak = self.0.lock();
        peak.as_ref().map(|seen| Fullest { fullness: seen.fullness_at(now), limit: seen.limit })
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
