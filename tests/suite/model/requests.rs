//! Requests one after another: each verdict, wait and header.

use std::collections::HashMap;
use std::future::poll_fn;
use std::task::Poll;
use std::time::Duration;

use futures_util::FutureExt;
use proptest::prelude::*;

use super::rule::{History, ModelRule, SECOND, rules};
use super::{builder, left, redis_calls};
use crate::support::*;

#[derive(Debug, Clone)]
pub(super) struct Step {
    after: i128,
    user: u8,
    on_route: bool,
    cost: u32,
}

/// Rules under which a request's moment is fixed on arrival: a queue alone, or none that queues.
pub(super) fn predictable_rules() -> impl Strategy<Value = Vec<ModelRule>> {
    rules().prop_map(|mut rules| {
        let is_queue = rules[0].can_wait();
        rules.retain(|rule| rule.can_wait() == is_queue);
        rules.truncate(if is_queue { 1 } else { rules.len() });
        rules
    })
}

pub(super) fn steps() -> impl Strategy<Value = Vec<Step>> {
    let after =
        prop_oneof![8 => Just(0), 6 => 0..SECOND / 2, 3 => Just(SECOND), 1 => 0..20 * SECOND];
    let cost = prop_oneof![6 => Just(1), 2 => 0..5_u32, 1 => 0..14_u32];
    let step = (after, 0..2_u8, any::<bool>(), cost)
        .prop_map(|(after, user, on_route, cost)| Step { after, user, on_route, cost });
    prop::collection::vec(step, 60..120)
}

fn delayed(rig: &Rig) -> u64 {
    rig.handle().stats().rules.iter().map(|rule| rule.delayed).sum()
}

/// The reply, or `None` once the request is in a queue.
async fn reply_or_queue(
    rig: &Rig,
    reply: &mut (impl Future<Output = Reply> + Unpin),
) -> Option<Reply> {
    let before = delayed(rig);
    poll_fn(|cx| match reply.poll_unpin(cx) {
        Poll::Pending if delayed(rig) == before => Poll::Pending,
        Poll::Pending => Poll::Ready(None),
        Poll::Ready(reply) => Poll::Ready(Some(reply)),
    })
    .await
}

pub(super) async fn compare(store: &Store, rules: &[ModelRule], steps: &[Step]) {
    let rig = store.rig(builder(rules));
    let mut histories = HashMap::<(usize, u8), History>::new();
    let (mut now, mut queue, mut turns) = (0, Pending::default(), Vec::new());
    for step in steps {
        now += step.after;
        rig.advance(Duration::from_micros(step.after as u64));
        if queue.len() > 0 {
            queue.settle(async || _ = left(&rig, rules, (0, 0)).await).await;
        }
        for (due, status) in queue.take_finished() {
            // Beside a real Redis real time passes too, and that can also end a short wait.
            let may_be_early = redis_calls(&rig).is_some() && due - now < 10 * SECOND;
            assert!(status == 200 && (due <= now || may_be_early), "at {now}");
            turns.swap_remove(turns.iter().position(|&turn| turn == due).unwrap());
        }
        assert!(turns.iter().all(|&due| due > now), "at {now}");
        let charges: Vec<_> = (rules.iter().enumerate())
            .filter(|(_, rule)| step.on_route || !rule.on_route)
            .map(|(index, rule)| {
                (
                    rule,
                    (index, step.user * u8::from(rule.keyed)),
                    if rule.weighted { step.cost } else { 1 },
                )
            })
            .collect();
        charges.iter().for_each(|(_, key, _)| _ = histories.entry(*key).or_default());
        let delay_at = |at| {
            charges.iter().try_fold(0, |longest, (rule, key, cost)| {
                Some(rule.admits(&histories[key], at, *cost)?.max(longest))
            })
        };

        let call =
            get(if step.on_route { "/route" } else { "/" }).header("x-user", step.user.to_string());
        let calls_before = redis_calls(&rig);
        let mut sent = tokio::task::coop::unconstrained(rig.send(call.cost(step.cost))).boxed();
        let reply = reply_or_queue(&rig, &mut sent).await;

        let Some(delay) = delay_at(now) else {
            let reply = reply.expect("a refusal is not queued");
            assert_eq!(reply.status(), 429, "at {now}");
            let was_repeated = calls_before.is_some() && redis_calls(&rig) == calls_before;
            match reply.retry_after().map(i128::from) {
                Some(wait) if was_repeated => {
                    assert_eq!(delay_at(now + (wait - 1) * SECOND), None, "at {now}")
                }
                Some(wait) => {
                    assert_eq!(
                        delay_at(now + (wait - 1) * SECOND),
                        None,
                        "{wait} s is late at {now}"
                    );
                    assert_ne!(delay_at(now + wait * SECOND), None, "{wait} s is early at {now}");
                }
                None => assert_eq!(delay_at(now + 100_000 * SECOND), None, "at {now}"),
            }
            let allowance = reply.refusal().allowance().unwrap();
            let (rule, key, _) =
                charges.iter().find(|(_, key, _)| key.0.to_string() == allowance.rule()).unwrap();
            assert!(
                was_repeated
                    || i128::from(allowance.remaining()) == rule.left(&histories[key], now),
                "at {now}"
            );
            continue;
        };

        charges
            .iter()
            .for_each(|(_, key, cost)| histories.get_mut(key).unwrap().push((now, *cost)));
        match reply {
            None => {
                turns.push(now + delay);
                queue.push(sent.map(move |reply| (now + delay, reply.status())));
            }
            Some(reply) => {
                assert_eq!((reply.status(), delay), (200, 0), "at {now}");
                let least =
                    charges.iter().map(|(rule, key, _)| rule.left(&histories[key], now)).min();
                let told = reply
                    .header("ratelimit")
                    .map(|text| text.split([';', '=']).nth(2).unwrap().parse().unwrap());
                assert_eq!(told, least, "at {now}");
            }
        }
    }
}
