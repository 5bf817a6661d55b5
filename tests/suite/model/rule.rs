//! One rule, as a history of its charges.

use std::time::Duration;

use proptest::prelude::*;
use tower_weir::{Key, Quota, Rule};

use crate::support::stated_cost;

pub(super) const SECOND: i128 = 1_000_000;

/// Times are in microseconds.
#[derive(Debug, Clone)]
pub(super) struct ModelRule {
    pub(super) count: u32,
    pub(super) period: i128,
    pub(super) kind: Kind,
    pub(super) keyed: bool,
    pub(super) on_route: bool,
    pub(super) weighted: bool,
}

#[derive(Debug, Clone, Copy)]
pub(super) enum Kind {
    Token {
        burst: u32,
        initial: u32,
        max_wait: i128,
    },
    Leaky {
        queue: u32,
    },
    Window {
        segments: u32,
    },
    /// Its period is not used, but for scale.
    Month,
    Log,
}

/// The times and costs of all that a key was ever charged.
pub(super) type History = Vec<(i128, u32)>;

/// In a bucket's history, a cost that makes it full again, so that a refund can restate its debt.
pub(super) const RESTART: u32 = u32::MAX;

fn month_of(moment: i128) -> (i16, i8) {
    let date = jiff::Timestamp::from_microsecond(moment as i64)
        .unwrap()
        .to_zoned_datetime(jiff::tz::TimeZone::UTC);
    (date.year(), date.month())
}

impl ModelRule {
    pub(super) fn real(&self, index: usize) -> Rule {
        let micros = |time| Duration::from_micros(time as u64);
        let quota = Quota::new(self.count, micros(self.period));
        let quota = match self.kind {
            Kind::Token { burst, initial, max_wait } => {
                quota.burst(burst).initial(initial).max_wait(micros(max_wait))
            }
            Kind::Leaky { queue } => quota.leaky_bucket(queue),
            Kind::Window { segments: 1 } => quota.fixed_window(),
            Kind::Window { segments } => quota.sliding_window(segments),
            Kind::Month => Quota::per_month(self.count),
            Kind::Log => quota.sliding_log(),
        };
        let rule = Rule::new(index.to_string(), quota);
        let rule = if self.keyed { rule.key(Key::header("x-user")) } else { rule };
        let rule = if self.on_route { rule.route("/route") } else { rule };
        if self.weighted { rule.cost(stated_cost) } else { rule }
    }

    pub(super) fn can_wait(&self) -> bool {
        matches!(self.kind, Kind::Token { max_wait: 1.., .. } | Kind::Leaky { queue: 1.. })
    }

    pub(super) fn limit(&self) -> u32 {
        match self.kind {
            Kind::Token { burst, .. } => burst,
            Kind::Leaky { queue } => queue + 1,
            Kind::Window { .. } | Kind::Month | Kind::Log => self.count,
        }
    }

    /// The units in use, times the period, so that fractions of a token are whole numbers.
    pub(super) fn used(&self, history: &History, now: i128) -> i128 {
        let worth = |cost: u32| i128::from(cost) * self.period;
        let replay = |start: i128| {
            let drain = |(used, then): (i128, i128), at: i128| {
                (used - (at - then) * i128::from(self.count)).max(0)
            };
            let charge = |state, &(at, cost): &(i128, u32)| {
                (if cost == RESTART { 0 } else { drain(state, at) + worth(cost) }, at)
            };
            drain(history.iter().fold((start, 0), charge), now)
        };
        let sum = |counts: &dyn Fn(i128) -> bool| {
            history.iter().filter(|(at, _)| counts(*at)).map(|&(_, cost)| worth(cost)).sum()
        };
        match self.kind {
            Kind::Token { burst, initial, .. } => replay(worth(burst - initial)),
            Kind::Leaky { .. } => replay(0),
            Kind::Window { segments } => {
                let segment = |at: i128| at * i128::from(segments) / self.period;
                sum(&|at| segment(at) > segment(now) - i128::from(segments))
            }
            Kind::Month => sum(&|at| month_of(at) == month_of(now)),
            Kind::Log => sum(&|at| now - at < self.period),
        }
    }

    pub(super) fn left(&self, history: &History, now: i128) -> i128 {
        (i128::from(self.limit()) * self.period - self.used(history, now)).max(0) / self.period
    }

    /// The delay, rounded up, if the cost is admitted.
    pub(super) fn admits(&self, history: &History, now: i128, cost: u32) -> Option<i128> {
        let (used, count) = (self.used(history, now), i128::from(self.count));
        let excess = used + (i128::from(cost) - i128::from(self.limit())) * self.period;
        let time = |amount: i128| (amount.max(0) + count - 1) / count;
        match self.kind {
            _ if cost == 0 => Some(0),
            _ if cost > self.limit() => None,
            Kind::Token { max_wait, .. } => (time(excess) <= max_wait).then(|| time(excess)),
            Kind::Leaky { .. } => (excess <= 0).then(|| time(used)),
            Kind::Window { .. } | Kind::Month | Kind::Log => (excess <= 0).then_some(0),
        }
    }
}

pub(super) fn rules() -> impl Strategy<Value = Vec<ModelRule>> {
    let token = (1..12_u32, 0..24_u32, prop_oneof![3 => Just(0), 1 => 0..4 * SECOND]).prop_map(
        |(burst, initial, max_wait)| Kind::Token { burst, initial: initial.min(burst), max_wait },
    );
    let kind = prop_oneof![
        3 => token,
        1 => (0..6_u32).prop_map(|queue| Kind::Leaky { queue }),
        1 => Just(Kind::Window { segments: 1 }),
        2 => (2..14_u32).prop_map(|segments| Kind::Window { segments }),
        2 => Just(Kind::Log),
    ];
    let period = prop_oneof![(1..30_i128).prop_map(|seconds| seconds * SECOND), 1_000..20 * SECOND];
    let rule = (1..30_u32, period, kind, any::<[bool; 3]>()).prop_map(
        |(count, period, kind, [keyed, on_route, weighted])| ModelRule {
            count,
            period,
            kind,
            keyed,
            on_route,
            weighted,
        },
    );
    prop::collection::vec(rule, 1..5)
}
