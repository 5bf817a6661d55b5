//! A stream that stops when its key is spent.

use tower_weir::{ActualCost, ManualClock};

use super::*;

/// Takes a token for each stream in turn, until none has any left. Returns what they took in all.
fn run_out(streams: &[ActualCost]) -> u32 {
    let total = |stream: &ActualCost| stream.stated("r").unwrap_or(0);
    let has_some = |stream: &&ActualCost| stream.left("r") > Some(0);
    while streams.iter().any(|stream| has_some(&stream)) {
        streams.iter().filter(has_some).for_each(|stream| stream.set("r", total(stream) + 1));
    }
    streams.iter().map(total).sum()
}

on_each_store! {
    async fn streams_that_stop_when_nothing_is_left_use_exactly_the_budget(store: Store) {
        for quota in every_algorithm(100) {
            let rig = store.rig(limits().rule(estimated(quota)));
            rig.send(user("a").cost(10)).await;
            let first = rig.send(user("a").cost(20)).await.actual_cost();
            assert_eq!(first.left("r"), Some(90));

            let second = rig.send(user("a").cost(30)).await.actual_cost();
            first.set("r", 5);
            assert_eq!((first.left("r"), second.left("r")), (Some(55), Some(70)));
            assert_eq!(run_out(&[first, second]), 90);
            assert_eq!(usage(&rig, user("a")).await[0].used(), 100);
        }
    }

    async fn an_estimate_above_the_quota_has_only_what_was_left(store: Store) {
        let rig = store.rig(limits().rule(estimated(Quota::per_month(100))));
        rig.send(user("a").cost(90)).await;
        let stream = rig.send(user("a").cost(500)).await.actual_cost();
        assert_eq!(stream.left("r"), Some(10));

        rig.advance(secs(31 * DAY));
        stream.set("r", 100);
        assert_eq!(stream.left("r"), Some(100));
    }
}

#[tokio::test]
async fn a_rule_that_puts_no_limit_on_a_request_has_no_budget() {
    let rule = || by_plan(estimated(Quota::per_month(5)));
    let unlimited = user("a").with(Quota::unlimited());
    for (rule, call) in
        [(rule(), unlimited), (rule().shadow(), user("a")), (rule().route("/x"), user("a"))]
    {
        let cost = Rig::new(limits().rule(rule)).send(call).await.actual_cost();
        assert_eq!((cost.left("r"), cost.left("other")), (None, None));
    }
}

#[tokio::test]
async fn a_budget_follows_a_change_of_its_rules_quota() {
    let rig = Rig::new(limits().rule(estimated(Quota::per_month(50))));
    let stream = rig.send(user("a").cost(0)).await.actual_cost();
    for (quota, left) in [("80/month", Some(80)), ("blocked", Some(0)), ("unlimited", None)] {
        rig.handle().set_quota("r", quota.parse().unwrap()).unwrap();
        assert_eq!(stream.left("r"), left, "{quota}");
    }
}

#[test]
fn a_handler_can_be_tested_with_no_layer() {
    assert_eq!(run_out(&[ActualCost::for_test(&[("r", 7)])]), 7);
    let free = ActualCost::for_test(&[]);
    free.set("r", 3);
    assert_eq!((free.stated("r"), free.left("r"), free.stated("other")), (Some(3), None, None));

    let clock = ManualClock::new();
    clock.set(moment("2026-01-15T00:00Z"));
    clock.advance(secs(60));
    assert_eq!(clock.now(), moment("2026-01-15T00:01Z"));
}
