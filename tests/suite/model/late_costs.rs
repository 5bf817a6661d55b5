//! Estimates, their corrections, and bans.

use std::time::Duration;

use proptest::prelude::*;
use tower_weir::{ActualCost, Ban, Reason};

use super::left;
use super::rule::{History, Kind, ModelRule, RESTART, SECOND};
use crate::support::*;

const HOUR: i128 = 3_600 * SECOND;

/// A ban's length, refusals, window and longest doubling, with times in hours.
pub(super) type ModelBan = (i128, usize, i128, Option<i128>);

#[derive(Debug, Clone, Copy)]
pub(super) enum LateEvent {
    Wait {
        steps: i128,
    },
    Arrive {
        user: u8,
        estimate: u32,
    },
    /// States the cost of one of the requests that were served.
    Settle {
        which: prop::sample::Index,
        actual: u32,
    },
}

/// One key's bans.
#[derive(Default)]
struct Conduct {
    refusals: Vec<i128>,
    /// The last ban's end and length.
    last_ban: Option<(i128, i128)>,
}

impl Conduct {
    fn is_banned(&self, now: i128) -> bool {
        self.last_ban.is_some_and(|(end, _)| now < end)
    }

    fn refuse(&mut self, (length, refusals, within, longest): ModelBan, now: i128) {
        self.refusals.push(now);
        if self.refusals.iter().filter(|&&at| now - at < within * HOUR).count() >= refusals {
            let length = match (self.last_ban, longest) {
                (Some((end, last)), Some(longest)) if now - end < longest * HOUR => {
                    (2 * last).min(longest)
                }
                _ => length,
            };
            *self = Self { refusals: Vec::new(), last_ban: Some((now + length * HOUR, length)) };
        }
    }
}

/// A rule whose units take whole hours, and perhaps its ban.
pub(super) fn selling_rule() -> impl Strategy<Value = (ModelRule, Option<ModelBan>)> {
    let kind = prop_oneof![
        2 => (1..20_u32).prop_map(|burst| Kind::Token { burst, initial: burst, max_wait: 0 }),
        2 => (1..5_u32).prop_map(|segments| Kind::Window { segments }),
        2 => Just(Kind::Month),
        1 => Just(Kind::Log),
    ];
    let rule = (prop::sample::select(&[6, 12, 24][..]), kind).prop_map(|(count, kind)| ModelRule {
        count,
        period: 24 * HOUR,
        kind,
        keyed: true,
        on_route: false,
        weighted: true,
    });
    let ban = (1..20_i128, 1..4_usize, 1..30_i128, prop::option::of(20..90_i128));
    (rule, prop::option::of(ban))
}

pub(super) fn late_events() -> impl Strategy<Value = Vec<LateEvent>> {
    let event = prop_oneof![
        3 => prop_oneof![4 => 1..8_i128, 1 => 1..400_i128].prop_map(|steps| LateEvent::Wait { steps }),
        6 => (0..2_u8, prop_oneof![4 => 0..6_u32, 1 => 0..40_u32])
            .prop_map(|(user, estimate)| LateEvent::Arrive { user, estimate }),
        3 => (any::<prop::sample::Index>(), prop_oneof![3 => 0..6_u32, 1 => 0..40_u32])
            .prop_map(|(which, actual)| LateEvent::Settle { which, actual }),
    ];
    prop::collection::vec(event, 60..100)
}

/// A request that was served, and has yet to state its cost.
struct Unsettled {
    cost: ActualCost,
    user: u8,
    /// Its estimate's place in the key's history.
    entry: usize,
    /// When a bucket would have been full again, had nothing been charged after it.
    refilled_at: i128,
}

impl Unsettled {
    /// The units of its estimate that still count.
    fn outstanding(&self, rule: &ModelRule, history: &History, now: i128) -> i128 {
        let charge = history[self.entry];
        match rule.kind {
            Kind::Token { .. } => {
                let unrefilled = (self.refilled_at - now).max(0) * i128::from(rule.count);
                (unrefilled / rule.period).min(charge.1.into())
            }
            _ => rule.used(&vec![charge], now) / rule.period,
        }
    }
}

/// Estimates, their corrections and bans, on one rule. Time passes in steps of one unit's refill, so a
/// bucket always holds whole units.
pub(super) async fn compare_late_costs(
    store: &Store,
    rule: &ModelRule,
    ban: Option<ModelBan>,
    events: &[LateEvent],
) {
    let hours = |count: i128| Duration::from_secs(3_600 * count as u64);
    let mut real = rule.real(0).estimate(stated_cost);
    if let Some((length, refusals, within, longest)) = ban {
        let ban = Ban::lasting(hours(length)).after(refusals as u32, hours(within));
        real = real.ban(longest.map_or(ban, |longest| ban.doubling_up_to(hours(longest))));
    }
    let rig = store.rig(limits().rule(real));
    let interval = rule.period / i128::from(rule.count);
    let (mut histories, mut conducts) = <([History; 2], [Conduct; 2])>::default();
    let (mut now, mut unsettled) = (0, Vec::<Unsettled>::new());
    for &event in events {
        match event {
            LateEvent::Wait { steps } => {
                now += steps * interval;
                rig.advance(Duration::from_micros((steps * interval) as u64));
            }
            LateEvent::Arrive { user: name, estimate } => {
                let (history, conduct) =
                    (&mut histories[name as usize], &mut conducts[name as usize]);
                let reply = rig.send(user(name).cost(estimate)).await;
                let needs = if (1..=rule.limit()).contains(&estimate) { estimate } else { 1 };
                let estimate = estimate.min(rule.limit());
                let fits = |history: &History, at| rule.admits(history, at, needs).is_some();
                if fits(history, now) && !conduct.is_banned(now) {
                    assert_eq!(reply.status(), 200, "at {now}");
                    history.push((now, estimate));
                    let refilled_at = now + rule.used(history, now) / i128::from(rule.count);
                    let entry = history.len() - 1;
                    unsettled.push(Unsettled {
                        cost: reply.actual_cost(),
                        user: name,
                        entry,
                        refilled_at,
                    });
                    continue;
                }

                let own = unsettled.iter().filter(|request| request.user == name);
                let open: i128 = own.map(|request| request.outstanding(rule, history, now)).sum();
                let settled = (rule.used(history, now) / rule.period - open).max(0);
                let is_excused = open > 0 && settled + i128::from(needs) <= rule.limit().into();
                if let Some(ban) = ban.filter(|_| !conduct.is_banned(now) && !is_excused) {
                    conduct.refuse(ban, now);
                }
                let reason =
                    if conduct.is_banned(now) { Reason::Banned } else { Reason::OverQuota };
                assert_eq!(reply.refusal().reason(), reason, "at {now}");
                let may_fit = |at| fits(history, at) || is_excused && at > now;
                let passes = |at| may_fit(at) && !conduct.is_banned(at);
                let then = now + i128::from(reply.retry_after().unwrap()) * SECOND;
                assert_eq!((passes(then - SECOND), passes(then)), (false, true), "at {now}");
            }
            LateEvent::Settle { .. } if unsettled.is_empty() => {}
            LateEvent::Settle { which, actual } => {
                let request = unsettled.swap_remove(which.index(unsettled.len()));
                request.cost.set("0", actual);
                drop(request.cost);
                let history = &mut histories[request.user as usize];
                let estimate = history[request.entry].1;
                if actual >= estimate {
                    history.push((now, actual - estimate));
                } else if let Kind::Token { .. } = rule.kind {
                    // What has refilled since the charge is back already.
                    let outstanding = (request.refilled_at - now).max(0) / interval;
                    let debt = rule.used(history, now) / rule.period;
                    let debt = (debt - outstanding.min((estimate - actual).into())).max(0);
                    history.push((now, RESTART));
                    history.push((now, debt as u32));
                } else {
                    history[request.entry].1 = actual;
                }
            }
        }
        for (user, history) in (0..).zip(&histories) {
            let left = left(&rig, std::slice::from_ref(rule), (0, user)).await;
            assert_eq!(left, rule.left(history, now), "user {user} at {now}");
        }
    }
}
