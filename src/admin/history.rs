//! Each rule's totals over the last five minutes. They are sampled, so a request pays nothing for them.

use std::collections::HashMap;
use std::iter::Sum;
use std::ops::Add;
use std::sync::Arc;

use serde::Serialize;

use crate::clock::{Nanos, SECOND};
use crate::engine::{RuleSet, RuleTotals};

pub(super) const STEP: Nanos = 10 * SECOND;
pub(super) const STEPS: usize = 30;

/// Requests by what became of them. Each is in one of the four.
#[derive(Clone, Copy, Default, Serialize)]
pub(super) struct Results {
    pub(super) allowed: u64,
    pub(super) refused: u64,
    pub(super) shadow: u64,
    pub(super) shed: u64,
}

/// The oldest step first. The last is still under way.
pub(super) type Timeline = [Results; STEPS];

/// The recent past of a layer's rules, by name.
#[derive(Default)]
pub(super) struct RuleHistories {
    rules: HashMap<Arc<str>, RuleHistory>,
    /// The number of the step that was last sampled.
    step: u64,
}

/// One rule's series, and its totals when that was last added to.
#[derive(Default)]
struct RuleHistory {
    series: Timeline,
    totals: RuleTotals,
}

impl Results {
    pub(super) fn between(before: RuleTotals, after: RuleTotals) -> Self {
        let rejected = after.rejected.saturating_sub(before.rejected);
        // What a shadow rule would have shed stays among its shadow refusals.
        let shed = after.shed.saturating_sub(before.shed).min(rejected);
        Self {
            allowed: after.allowed.saturating_sub(before.allowed),
            refused: rejected - shed,
            shadow: after.shadow_rejected.saturating_sub(before.shadow_rejected),
            shed,
        }
    }

    pub(super) fn turned_away(&self) -> u64 {
        self.refused + self.shed
    }

    pub(super) fn all(&self) -> u64 {
        self.allowed + self.shadow + self.turned_away()
    }
}

impl Add for Results {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            allowed: self.allowed + other.allowed,
            refused: self.refused + other.refused,
            shadow: self.shadow + other.shadow,
            shed: self.shed + other.shed,
        }
    }
}

impl Sum for Results {
    fn sum<I: Iterator<Item = Self>>(all: I) -> Self {
        all.fold(Self::default(), Add::add)
    }
}

impl RuleHistories {
    /// A layer's earlier requests are left out, unless it is so young that all of them are recent.
    pub(super) fn new(set: &RuleSet) -> Self {
        let mut histories = Self::default();
        histories.sample(set);
        if set.clock().now().saturating_sub(set.context.started) > STEP * STEPS as u64 {
            histories.rules.values_mut().for_each(|rule| rule.series = Timeline::default());
        }
        histories
    }

    pub(super) fn sample(&mut self, set: &RuleSet) {
        let step = (set.clock().now() / STEP).max(self.step);
        let passed = (step - self.step).min(STEPS as u64) as usize;
        self.step = step;

        for rule in &set.rules {
            let history = self.rules.entry(rule.name.clone()).or_default();
            history.series.rotate_left(passed);
            history.series[STEPS - passed..].fill(Results::default());

            let totals = rule.totals();
            history.series[STEPS - 1] =
                history.series[STEPS - 1] + Results::between(history.totals, totals);
            history.totals = totals;
        }
        if self.rules.len() > set.rules.len() {
            self.rules.retain(|name, _| set.find(name).is_some());
        }
    }

    pub(super) fn series(&self, rule: &str) -> Timeline {
        self.rules.get(rule).map_or_else(Timeline::default, |history| history.series)
    }
}
