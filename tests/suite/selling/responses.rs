//! Headers for every rule, and a status of the application's choice.

use http::StatusCode;
use tower_weir::{Headers, Key, Refusal, Rule};

use super::*;
use crate::support::logs::Logs;

fn payment_for_blocked(refusal: &Refusal) -> StatusCode {
    if refusal.is_blocked() { StatusCode::PAYMENT_REQUIRED } else { refusal.status() }
}

on_each_store! {
    async fn the_headers_can_list_every_rule(store: Store) {
        let calls = Rule::new("calls", Quota::per_minute(2));
        let builder = limits().rule(calls).rule(rule(Quota::per_day(100).fixed_window()).refund_when(|it| it == 204));
        let trial = Rule::new("trial", Quota::per_hour(1)).shadow();
        let rig = store.rig(builder.rule(trial).headers_for_every_rule());

        let first = rig.send(user("a").cost(30)).await;
        assert_eq!(first.header("ratelimit"), Some(r#""calls";r=1;t=30, "r";r=70;t=86400"#));
        assert_eq!(first.header("ratelimit-policy"), Some(r#""calls";q=2;w=60, "r";q=100;w=86400"#));

        let refused = rig.send(user("a").cost(71)).await;
        assert_eq!(refused.verdict(), (429, Some(DAY)));
        assert_eq!(refused.header("ratelimit"), first.header("ratelimit"));
        assert_eq!(refused.refusal().headers()["ratelimit"], first.header("ratelimit").unwrap());

        let refunded = rig.send(user("a").cost(30).header("x-status", "204")).await;
        assert_eq!(refunded.header("ratelimit"), Some(r#""calls";r=0;t=30, "r";r=70;t=86400"#));
    }

    async fn a_ban_shows_no_quota_that_counts_nothing(store: Store) {
        let rule = by_plan(rule(Quota::per_hour(1))).ban(tower_weir::Ban::lasting(secs(60)));
        let rig = store.rig(limits().rule(rule));
        rig.handle().ban("r", "a", secs(60)).await.unwrap();
        for plan in [Quota::unlimited(), Quota::blocked()] {
            let reply = rig.send(user("a").with(plan)).await;
            assert_eq!((reply.status(), reply.header("ratelimit-policy")), (429, None));
        }
    }

    async fn the_application_chooses_a_refusals_status(store: Store) {
        let rule = by_plan(rule(Quota::per_hour(1)));
        let rig = store.rig(limits().rule(rule).refusal_status(payment_for_blocked));
        assert_eq!(rig.send(user("a").cost(2)).await.verdict(), (429, None));

        let blocked = rig.send(user("a").with(Quota::blocked())).await;
        assert_eq!(blocked.verdict(), (402, None));
        assert_eq!(blocked.refusal().status(), 402);
        let problem = blocked.json().await;
        assert_eq!((&problem["status"], &problem["title"]), (&402.into(), &"Payment Required".into()));
    }
}

#[tokio::test]
async fn of_very_many_rules_the_tightest_are_listed_once_each() {
    let rule = |name: String, count| Rule::new(name, Quota::per_hour(count)).key(Key::ip());
    let builder = (1..=40).rev().fold(limits(), |all, n| all.rule(rule(format!("n{n}"), n)));
    let builder = builder.rule(rule("N2".to_owned(), 3)).headers(Headers::Draft12);
    let reply = Rig::new(builder.headers_for_every_rule()).send(anyone()).await;

    let items: Vec<_> = reply.header("ratelimit").unwrap().split(", ").collect();
    assert_eq!(items.len(), 15, "{items:?}");
    assert_eq!(items[13..], [r#""n2";a=1;w=1800"#, r#""n1";a=0;w=3600"#]);

    let legacy = limits().headers(Headers::Legacy).headers_for_every_rule().build();
    assert_eq!(legacy.unwrap_err().setting(), Some("headers_for_every_rule"));
}

#[tokio::test]
async fn a_chosen_status_holds_for_a_body_of_ones_own_and_is_never_a_success() {
    let blocked = || only(Quota::blocked());
    let rig = Rig::new(blocked().refusal_status(payment_for_blocked).refusal_body(|_| "Pay up."));
    let reply = rig.send(user("a")).await;
    assert_eq!((reply.status(), &*reply.text().await), (402, "Pay up."));
    let call = rig.send(user("a").header("content-type", "application/grpc")).await;
    assert_eq!((call.status(), call.header("grpc-status")), (200, Some("8")));

    let logs = Logs::capture();
    let rig = Rig::new(blocked().refusal_status(|_| StatusCode::OK));
    assert_eq!(rig.passes(2, user("a")).await, 0);
    logs.assert_one("WARN", "below 300");
}
