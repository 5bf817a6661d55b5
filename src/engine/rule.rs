//! What this node keeps for a rule beside its counts: its controls and its counters.

use std::sync::Arc;

use parking_lot::Mutex;

use super::config::RuleConfig;
use super::counters::Counters;
use crate::algorithm::{Kind, Params, Scale};
use crate::clock::{Nanos, nanos};
use crate::control::{Regulator, WarmUp};
use crate::store::{Book, Scope};

pub(super) struct Meter {
    pub(super) counters: Arc<Counters>,
    pub(super) regulator: Option<Arc<Regulator>>,
    warm_up: Option<(Arc<Mutex<WarmUp>>, Nanos)>,
    /// Whether a charge can leave something to do after the request is admitted.
    pub(super) has_duties: bool,
    /// Whether there is nothing to it but a word in memory, so that it can take the short cut.
    pub(super) is_plain: bool,
    /// Where the rule stands among those that the user gave.
    pub(super) position: usize,
    pub(super) spec: Box<RuleConfig>,
}

impl Meter {
    /// Carries on from `previous`, the meter of the rule that had this name.
    pub(super) fn new(
        (position, spec): (usize, RuleConfig),
        book: &Book,
        previous: Option<&Self>,
        now: Nanos,
    ) -> Self {
        let params = &book.params;
        let regulator = spec.adaptive.as_ref().map(|settings| {
            let subject = (params, spec.scope != Scope::Everyone);
            let previous = previous.and_then(|meter| meter.regulator.as_ref());
            Regulator::succeed(previous, &spec.name, settings, subject, now)
        });
        let warmth = previous.and_then(|meter| Some(meter.warm_up.as_ref()?.0.clone()));
        let warm_up =
            (!spec.warm_up.is_zero()).then(|| (warmth.unwrap_or_default(), nanos(spec.warm_up)));
        let has_duties = regulator.is_some() || spec.refundable || params.kind == Kind::InFlight;
        let is_special = has_duties || warm_up.is_some() || spec.has_plans || spec.shadow;
        Self {
            counters: previous.map(|meter| meter.counters.clone()).unwrap_or_default(),
            is_plain: !is_special && !params.is_sliding() && book.is_in_memory(),
            warm_up,
            has_duties,
            regulator,
            position,
            spec: Box::new(spec),
        }
    }

    #[inline]
    pub(super) fn is_controlled(&self) -> bool {
        self.warm_up.is_some() || self.regulator.is_some()
    }

    /// The share of the quota in force, once `demand` more units have been asked for.
    pub(super) fn scale(&self, params: &Params, demand: u32, now: Nanos) -> Scale {
        let warm = (self.warm_up.as_ref())
            .map_or(1.0, |(warm_up, ramp)| warm_up.lock().record(params, *ramp, demand, now));
        let adapted = (self.regulator.as_ref()).map_or(1.0, |regulator| regulator.factor(now));
        Scale::new(warm.min(adapted))
    }

    pub(super) fn is_shedding(&self) -> bool {
        (self.regulator.as_ref()).is_some_and(|regulator| regulator.last_factor() < 1.0)
    }

    pub(super) fn warms_up(&self) -> bool {
        self.warm_up.is_some()
    }
}
