//! One change to a key, on its way to Redis.

use std::sync::{Arc, OnceLock};

use crate::algorithm::Params;
use crate::batch::HoldId;
use crate::clock::Nanos;
use crate::store::redis::over_limit::RuleKey;

/// One numbered change to a key.
#[derive(Clone)]
pub(in crate::store::redis) struct Write {
    /// Zero for one that is sent only once, and so needs none.
    pub(in crate::store::redis) number: u64,
    /// When it was made on this node.
    pub(in crate::store::redis) at: Nanos,
    /// When units were last added to it. Only a reset that came after that ends it.
    pub(in crate::store::redis) grown_at: Nanos,
    pub(in crate::store::redis) deed: Deed,
}

/// What a write does. A `stretch` is how many times as long a bucket's unit took under warm-up.
#[derive(Clone)]
pub(in crate::store::redis) enum Deed {
    Charge(Box<LateCharge>),
    /// Gives back units of one charge, as far as they still count.
    Refund {
        units: u32,
        stretch: f64,
        origin: Origin,
    },
    /// Frees the newest units, whoever took them.
    GiveBack {
        units: u32,
        stretch: f64,
    },
    /// Says how many of an open request's units count towards no ban.
    Excuse {
        hold: HoldId,
        units: u32,
        /// Those of them that it is known to have used, under a rule with alerts.
        firm: u32,
        is_first: bool,
    },
}

/// Units that Redis is to take, whether or not they fit.
#[derive(Clone)]
pub(in crate::store::redis) struct LateCharge {
    pub(in crate::store::redis) units: u32,
    pub(in crate::store::redis) stretch: f64,
    /// The request's own quota.
    pub(in crate::store::redis) params: Params,
    /// A quota that this node has moved the key from.
    pub(in crate::store::redis) replaces: Option<Params>,
    pub(in crate::store::redis) admitted: Admitted,
    /// Whether it is the request's admission, and not an excess.
    pub(in crate::store::redis) is_admission: bool,
    /// The quota that this node has the key in, and when the units stop counting there.
    pub(in crate::store::redis) counted_in: Params,
    pub(in crate::store::redis) until: Nanos,
    /// How many of the key's units each of these took on this node.
    pub(in crate::store::redis) weight: u32,
    pub(in crate::store::redis) landing: Arc<OnceLock<Landing>>,
}

/// When a charge's request was admitted. Of two quotas, a key keeps that of the later admission.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::store::redis) enum Admitted {
    /// In Redis's microseconds.
    InRedis(u64),
    Here(Nanos),
}

/// Where Redis has put a charge.
#[derive(Debug, Clone, Copy)]
pub(in crate::store::redis) struct Landing {
    /// Its mark, in Redis's microseconds.
    pub(in crate::store::redis) mark: u64,
    /// See [`Admission::stamp`](crate::batch::Admission::stamp).
    pub(in crate::store::redis) stamp: u64,
}

/// The charge that a refund is of.
#[derive(Clone)]
pub(in crate::store::redis) enum Origin {
    Redis(Landing),
    /// A write, which has a landing once it is confirmed.
    Journal {
        number: u64,
        landing: Arc<OnceLock<Landing>>,
    },
}

/// What is needed to confirm a key's writes.
pub(in crate::store::redis) struct SentWrites {
    pub(in crate::store::redis) key: RuleKey,
    pub(in crate::store::redis) last_number: u64,
    /// One for each charge.
    pub(in crate::store::redis) landings: Vec<Arc<OnceLock<Landing>>>,
}

impl Origin {
    pub(super) fn is_same(&self, other: &Self) -> bool {
        matches!((self, other), (Self::Journal { landing: a, .. }, Self::Journal { landing: b, .. }) if Arc::ptr_eq(a, b))
    }
}

impl LateCharge {
    /// The time that one unit takes to refill on this node, if the key is a bucket.
    pub(super) fn pace(&self) -> Option<f64> {
        let params = &self.counted_in;
        let interval = params.interval as f64 * params.tick();
        params.kind.is_bucket().then(|| interval * self.stretch * f64::from(self.weight))
    }

    /// The units that still count on this node, if the key is a bucket. They are its last to refill.
    pub(in crate::store::redis) fn still_counting(&self, now: Nanos) -> Option<f64> {
        let units = self.until.saturating_sub(now) as f64 / self.pace()?;
        Some(units.min(self.units.into()))
    }
}
