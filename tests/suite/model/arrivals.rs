//! Queues beside other rules, with clients that leave.

use std::collections::HashMap;
use std::time::Duration;

use futures_util::FutureExt;
use proptest::prelude::*;

use super::rule::{History, Kind, ModelRule, SECOND};
use super::{builder, left};
use crate::support::*;

/// Every period and delay is a whole number of these. It is long enough that no real time does it.
const TICK: i128 = 100 * SECOND;

#[derive(Debug, Clone, Copy)]
pub(super) enum Event {
    Tick,
    Arrive { user: u8, on_route: bool, cost: u32 },
    Leave(prop::sample::Index),
}

pub(super) fn rules_in_ticks() -> impl Strategy<Value = Vec<ModelRule>> {
    let token = |(burst, ticks)| Kind::Token { burst, initial: burst, max_wait: ticks * TICK };
    let kind = prop_oneof![
        4 => (1..5_u32, prop_oneof![Just(0), 1..20_i128]).prop_map(token),
        3 => (0..8_u32).prop_map(|queue| Kind::Leaky { queue }),
        2 => (1..5_u32).prop_map(|segments| Kind::Window { segments }),
        1 => Just(Kind::Log),
    ];
    let count = prop::sample::select(&[2, 3, 4, 6, 12][..]);
    let rule =
        (count, kind, any::<[bool; 3]>()).prop_map(|(count, kind, [keyed, on_route, weighted])| {
            ModelRule { count, period: 12 * TICK, kind, keyed, on_route, weighted }
        });
    prop::collection::vec(rule, 1..5)
}

pub(super) fn events() -> impl Strategy<Value = Vec<Event>> {
    let arrive = (0..3_u8, any::<bool>(), prop_oneof![5 => Just(1), 1 => 0..4_u32])
        .prop_map(|(user, on_route, cost)| Event::Arrive { user, on_route, cost });
    let leave = any::<prop::sample::Index>().prop_map(Event::Leave);
    prop::collection::vec(prop_oneof![4 => Just(Event::Tick), 6 => arrive, 1 => leave], 60..100)
}

/// The model is told only of requests that reach the handler, and at the moment that they do. Each
/// must fit every rule then, and in the end nothing else may have been charged.
pub(super) async fn compare_arrivals(store: &Store, rules: &[ModelRule], events: &[Event]) {
    let rig = store.rig(builder(rules));
    let round_trip = async || _ = left(&rig, rules, (0, 0)).await;
    let mut histories = HashMap::<(usize, u8), History>::new();
    let (mut now, mut requests) = (0, Pending::default());
    let mut events = events.iter().copied();
    let mut ticks_after_the_last = 0;
    while let Some(event) = events.next().or((requests.len() > 0).then_some(Event::Tick)) {
        match event {
            Event::Tick => {
                now += TICK;
                rig.advance(Duration::from_micros(TICK as u64));
                ticks_after_the_last += 1;
                assert!(ticks_after_the_last <= 50, "a request outstayed every limit on waiting");
            }
            Event::Arrive { user, on_route, cost } => {
                let path = if on_route { "/route" } else { "/" };
                let reply = rig.send(get(path).header("x-user", user.to_string()).cost(cost));
                requests.push(reply.map(move |reply| (reply.status(), user, on_route, cost)));
                ticks_after_the_last = 0;
            }
            Event::Leave(_) if requests.len() == 0 => {}
            Event::Leave(which) => requests.cancel(which.index(requests.len())),
        }
        requests.settle(round_trip).await;
        for (_, user, on_route, cost) in requests.take_finished().into_iter().filter(|r| r.0 == 200)
        {
            for (index, rule) in rules.iter().enumerate().filter(|(_, r)| on_route || !r.on_route) {
                let history = histories.entry((index, user * u8::from(rule.keyed))).or_default();
                let cost = if rule.weighted { cost } else { 1 };
                assert_eq!(rule.admits(history, now, cost), Some(0), "rule {index} at {now}");
                history.push((now, cost));
            }
        }
    }
    for (index, rule) in rules.iter().enumerate() {
        for user in 0..if rule.keyed { 3 } else { 1 } {
            let left = left(&rig, rules, (index, user)).await;
            let history = histories.entry((index, user)).or_default();
            assert_eq!(left, rule.left(history, now), "rule {index}, user {user}");
        }
    }
}
