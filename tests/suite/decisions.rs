//! Decisions with no service, and what can be read and changed beside them.

use std::time::UNIX_EPOCH;

use axum::body::Body;
use axum::response::IntoResponse;
use http::Request;
use tower_weir::{
    Charge, ConfigErrorKind, Decision, Headers, Key, KeyValue, Limiter, ManualClock, MemoryStore,
    Outcome, Quota, Rule,
};

use crate::support::*;

/// Each charge's outcome, and what its key has left.
fn outcomes(decision: &Decision) -> Vec<(Outcome, Option<u32>)> {
    let statuses = decision.statuses().iter();
    statuses
        .map(|status| (status.outcome(), status.allowance().map(|left| left.remaining())))
        .collect()
}

async fn check_request(rig: &Rig, call: Call) -> Decision {
    rig.handle().check_request(&Request::<Body>::from(call).into_parts().0).await
}

on_each_store!(
    async fn several_keys_of_one_rule_are_one_decision_with_a_status_each(store: Store) {
        for quota in every_algorithm(3) {
            let handle = store.rig(only(quota)).handle();
            let charge = |key, cost| Charge::new("r", key).cost(cost);
            let first = handle.check(&[charge("b", 1), charge("a", 2)]).await.unwrap();
            assert_eq!(
                outcomes(&first),
                [(Outcome::Allowed, Some(2)), (Outcome::Allowed, Some(1))]
            );

            let second =
                handle.check(&[charge("c", 1), charge("a", 2), charge("b", 2)]).await.unwrap();
            let expected = [
                (Outcome::Allowed, Some(3)),
                (Outcome::Refused, Some(1)),
                (Outcome::Allowed, Some(2)),
            ];
            assert_eq!(outcomes(&second), expected, "{quota}");
            let refusal = second.refusal().unwrap();
            assert_eq!(refusal.retry_after(), second.statuses()[1].retry_after());
            assert_eq!(refusal.rules().collect::<Vec<_>>(), ["r"]);
        }
    }

    async fn a_shadow_charge_counts_but_neither_refuses_nor_bans(store: Store) {
        let banning = rule(Quota::per_hour(1)).ban(tower_weir::Ban::lasting(secs(86_400)));
        let rig = store.rig(limits().rule(banning));
        let check = async |charges: &[Charge]| rig.handle().check(charges).await.unwrap();
        let shadow = Charge::new("r", "a").shadow();
        assert_eq!(
            outcomes(&check(std::slice::from_ref(&shadow)).await),
            [(Outcome::Allowed, Some(0))]
        );
        for (over, other) in [(shadow.clone(), "b"), (shadow.clone().unconditional(), "c")] {
            let decision = check(&[over, Charge::new("r", other)]).await;
            let expected = [(Outcome::Refused, Some(0)), (Outcome::Allowed, Some(0))];
            assert_eq!(outcomes(&decision), expected);
            assert!(decision.refusal().is_none() && decision.statuses()[0].is_shadow());
        }
        rig.advance(secs(7_200));
        assert!(check(&[Charge::new("r", "a")]).await.refusal().is_none());
        assert!(check(&[shadow, Charge::new("r", "a").cost(0)]).await.refusal().is_some());
    }

    async fn new_settings_keep_the_counts_and_bad_ones_change_nothing(store: Store) {
        let settings = only(Quota::per_hour(2));
        let rig = store.rig(settings.clone());
        let health = || get("/health").header("x-user", "ada");
        assert_eq!(rig.passes(3, health()).await, 2);
        let exempting = settings.exempt_route("/health");
        assert!(exempting.clone().trusted_hops(99).apply_to(&rig.handle()).is_err());
        assert_eq!(rig.passes(1, health()).await, 0);
        exempting.apply_to(&rig.handle()).unwrap();
        assert_eq!((rig.passes(3, health()).await, rig.passes(1, user("ada")).await), (3, 0));
    }

    async fn charges_to_one_key_are_added_up(store: Store) {
        let handle = store.rig(only(Quota::per_day(u32::MAX).fixed_window())).handle();
        let twice = async |cost| {
            let charge = Charge::new("r", "a").cost(cost);
            handle.check(&[charge.clone(), charge]).await.unwrap()
        };
        assert_eq!(twice(u32::MAX).await.refusal().unwrap().retry_after(), None);
        assert_eq!(outcomes(&twice(u32::MAX / 2).await), [(Outcome::Allowed, Some(1)); 2]);
        assert_eq!(outcomes(&twice(1).await), [(Outcome::Refused, Some(1)); 2]);
    }

    async fn a_batch_holds_256_new_keys(store: Store) {
        for quota in every_algorithm(1) {
            let handle = store.rig(only(quota).store(MemoryStore::with_max_keys(300))).handle();
            let charges: Vec<_> = (0..257).map(|key| Charge::new("r", key.to_string())).collect();
            assert_eq!(handle.check(&charges).await.unwrap_err().kind(), ConfigErrorKind::Rule);
            for outcome in [Outcome::Allowed, Outcome::Refused] {
                let decision = handle.check(&charges[..256]).await.unwrap();
                assert_eq!(outcomes(&decision), [(outcome, Some(0)); 256], "{quota}");
            }
        }
    }

    async fn a_charge_can_bring_its_own_quota(store: Store) {
        let (own, usual) = (Quota::per_hour(9).sliding_log(), Quota::per_hour(1));
        let handle = store.rig(only(usual)).handle();
        let charges = [Charge::new("r", "a").quota(own).cost(4), Charge::new("r", "b")];
        let decision = handle.check(&charges).await.unwrap();
        assert_eq!(outcomes(&decision), [(Outcome::Allowed, Some(5)), (Outcome::Allowed, Some(0))]);
        assert_eq!(
            [0, 1].map(|index| decision.statuses()[index].quota()),
            [Some(own), Some(usual)]
        );
        assert_eq!(handle.peek("r", "a").await.unwrap().remaining(), 5);
        assert_eq!(handle.peek("r", "a").await.unwrap().remaining(), 5);
    }

    async fn a_request_is_matched_as_by_the_layer_and_never_slept_on(store: Store) {
        let plan = Quota::per_minute(1).leaky_bucket(1);
        let rig = store.rig(
            limits()
                .rule(Rule::new("trial", Quota::per_hour(1)).shadow())
                .rule(rule(Quota::per_hour(99)).route("/a").quota_from(move |_| Some(plan)))
                .per_route("/b", Quota::per_hour(1)),
        );
        let call = || get("/%61").header("x-user", "ada");
        assert_eq!(check_request(&rig, call()).await.delay(), secs(0));

        let second = check_request(&rig, call()).await;
        assert_eq!((second.refusal(), second.delay()), (None, secs(60)));
        assert_eq!(second.client_ip(), "192.0.2.1".parse().ok());
        let [trial, queue] = second.statuses() else { panic!("{second:?}") };
        assert_eq!(
            (trial.rule(), trial.is_shadow(), trial.outcome()),
            ("trial", true, Outcome::Refused)
        );
        assert_eq!((queue.quota(), queue.outcome()), (Some(plan), Outcome::Delayed));

        let third =
            Reply(check_request(&rig, call()).await.refusal().unwrap().clone().into_response());
        assert_eq!(third.0.headers(), rig.send(call()).await.0.headers());
        assert_eq!(third.verdict(), (429, Some(60)));
    }

    async fn a_limiters_quota_can_be_changed(store: Store) {
        let builder = Limiter::builder("jobs", Quota::per_hour(99)).quota(Quota::per_day(2));
        let limiter = store.limiter(builder).build().unwrap();
        limiter.try_acquire("a", 2).await.unwrap();
        limiter.clone().set_quota("jobs-2", Quota::per_day(5)).unwrap();
        assert_eq!(limiter.available("a").await, Ok(3));
        let error = limiter.set_quota("typo", Quota::per_day(5)).unwrap_err();
        assert_eq!(error.kind(), ConfigErrorKind::UnknownRule);
    }
);

#[cfg(feature = "redis")]
#[tokio::test]
async fn a_charge_that_redis_was_not_asked_about_says_so() {
    let server = redis_server::Server::start();
    let node = Rule::new("node", Quota::per_hour(9)).local();
    let handle = Rig::new(only(Quota::per_hour(1)).rule(node).store(server.store())).handle();
    let charges = [
        Charge::new("r", "b"),
        Charge::new("r", "a").cost(2),
        Charge::new("node", KeyValue::shared()),
    ];
    let asked =
        [(Outcome::Allowed, Some(1)), (Outcome::Refused, Some(1)), (Outcome::Allowed, Some(9))];
    assert_eq!(outcomes(&handle.check(&charges).await.unwrap()), asked);
    // The node now repeats that refusal from memory.
    let repeated = [(Outcome::NotAsked, None), asked[1], asked[2]];
    assert_eq!(outcomes(&handle.check(&charges).await.unwrap()), repeated);
}

#[cfg(feature = "redis")]
#[tokio::test]
async fn in_an_outage_each_charge_still_has_its_own_status() {
    let mut server = redis_server::Server::start();
    server.kill();
    let store = server.store().on_outage(tower_weir::Outage::Local);
    let handle = Rig::new(only(Quota::per_hour(99)).store(store)).handle();
    let charges: Vec<_> = (0..64).map(|n| Charge::new("r", n.to_string()).cost(n)).collect();
    let left: Vec<_> = (0..64).map(|n| (Outcome::Allowed, Some(99 - n))).collect();
    assert_eq!(outcomes(&handle.check(&charges).await.unwrap())[1..], left[1..]);
}

#[tokio::test]
async fn a_decision_holds_its_slots_until_it_is_dropped() {
    let rig = Rig::new(limits().rule(Rule::in_flight("cap", 1)));
    let first = check_request(&rig, anyone()).await;
    assert_eq!((first.statuses()[0].quota(), rig.send(anyone()).await.status()), (None, 503));
    drop(first);
    assert_eq!(rig.send(anyone()).await.status(), 200);
}

#[tokio::test]
async fn a_bad_charge_is_an_error_that_charges_nothing() {
    let rig = Rig::new(only(Quota::per_hour(1)).rule(Rule::in_flight("cap", 1)));
    let hourly = Quota::per_hour(5);
    for (bad, kind) in [
        (Charge::new("typo", "a"), ConfigErrorKind::UnknownRule),
        (Charge::new("cap", "a"), ConfigErrorKind::Key),
        (Charge::new("r", "b").quota(Quota::per_hour(0)), ConfigErrorKind::Quota),
        (Charge::new("r", "a").quota(hourly), ConfigErrorKind::Quota),
        (Charge::new("cap", KeyValue::shared()).quota(hourly), ConfigErrorKind::Quota),
    ] {
        let error = rig.handle().check(&[Charge::new("r", "a"), bad]).await.unwrap_err();
        assert_eq!((error.kind(), error.rule().is_some()), (kind, true), "{error}");
    }
    assert_eq!(rig.passes(2, user("a")).await, 1);
}

#[tokio::test]
async fn one_rule_can_be_changed_or_added_without_restating_the_rest() {
    let trial = || rule(Quota::per_hour(2).burst(3)).route("/");
    let rig = Rig::new(limits().rule(trial().shadow()).global(Quota::per_hour(99)));
    assert_eq!(rig.passes(2, user("a")).await, 2);
    assert!(rig.handle().rules()[0].is_shadow());

    rig.handle().set_rule(trial()).unwrap();
    rig.handle().set_rule(Rule::in_flight("cap", 9)).unwrap();
    assert!(rig.handle().set_rule(trial().route("bad")).is_err());
    assert_eq!(rig.passes(9, user("a")).await, 1);

    let rules = rig.handle().rules();
    assert_eq!(rules.iter().map(Rule::name).collect::<Vec<_>>(), ["r", "global", "cap"]);
    assert_eq!((rules[0].routes().collect::<Vec<_>>(), rules[2].quota()), (vec!["/"], None));
    let quota = rules[0].quota().unwrap();
    assert_eq!((quota.count(), quota.period(), quota.capacity()), (2, secs(3_600), 3));
    let can_wait =
        [quota, quota.max_wait(secs(1)), quota.leaky_bucket(1)].map(|quota| quota.can_wait());
    assert_eq!(can_wait, [false, true, true]);
}

#[tokio::test]
async fn a_manual_clock_can_be_set_to_a_moment_and_going_back_adds_nothing() {
    let clock = ManualClock::new();
    clock.set(UNIX_EPOCH + secs(20_000 * 86_400 - 90));
    let rig = Rig::with_clock(only(Quota::per_day(1).fixed_window()), clock.clone());
    rig.send(user("a")).await;
    assert_eq!(rig.send(user("a")).await.verdict(), (429, Some(90)));
    clock.set(UNIX_EPOCH);
    assert_eq!(rig.send(user("a")).await.status(), 429);
}

#[test]
fn a_config_error_says_which_kind_of_setting_is_at_fault() {
    let one = Quota::per_second(1);
    for (builder, kind) in [
        (only(one.burst(0)), ConfigErrorKind::Quota),
        (limits().per_route("a", one), ConfigErrorKind::Route),
        (limits().user_key(Key::header("a b")), ConfigErrorKind::Key),
        (limits().trusted_proxies(["a"]), ConfigErrorKind::Address),
        (only(one).rule(rule(one)), ConfigErrorKind::Rule),
        (limits().store(MemoryStore::with_max_keys(0)), ConfigErrorKind::Store),
    ] {
        assert_eq!(builder.build().unwrap_err().kind(), kind);
    }
}

/// Losing one of these would break a user's program, and no other test would notice.
#[test]
fn public_types_and_futures_can_go_to_other_threads() {
    use tower_weir::{ActualCost, Ban, NewBan, SlotGuard, Status};
    fn is_shareable<T: Send + Sync + Unpin + std::fmt::Debug>() {}
    is_shareable::<(ActualCost, Ban, Charge, Decision, NewBan, Outcome, SlotGuard, Status)>();

    let handle = only(Quota::per_hour(1)).build().unwrap().handle();
    let check = async move { handle.check(&[Charge::new("r", "a")]).await };
    let decided = std::thread::spawn(|| futures_util::FutureExt::now_or_never(check));
    assert!(decided.join().unwrap().unwrap().unwrap().refusal().is_none());
}

on_each_store!(
    async fn a_rule_for_charges_counts_each_in_its_quota_and_meets_no_request(store: Store) {
        let inbox = Rule::new("inbox", Quota::per_hour(1)).key(Key::given());
        let pair = inbox.clone().key(Key::ip().and(Key::given()));
        for rules in [vec![inbox.clone()], vec![pair], vec![inbox, Rule::for_charges("any")]] {
            let rig = store.rig(rules.into_iter().fold(limits(), |all, rule| all.rule(rule)));
            assert_eq!(rig.passes(3, anyone()).await, 3);
            assert_eq!(rig.stats("inbox").allowed, 0);
        }

        let handle = store.rig(limits().rule(Rule::for_charges("any"))).handle();
        let charge = |key, count| [Charge::new("any", key).quota(Quota::per_hour(count))];
        let ada = handle.check(&charge("ada", 1)).await.unwrap();
        assert_eq!(outcomes(&ada), [(Outcome::Allowed, Some(0))]);
        let bob = handle.check(&charge("bob", 5)).await.unwrap();
        assert_eq!(outcomes(&bob), [(Outcome::Allowed, Some(4))]);
        assert!(handle.check(&charge("ada", 1)).await.unwrap().refusal().is_some());
        assert_eq!(handle.peek("any", "bob").await.unwrap().remaining(), 4);

        let error = handle.check(&[Charge::new("any", "ada")]).await.unwrap_err();
        assert_eq!((error.kind(), error.rule()), (ConfigErrorKind::Quota, Some("any")));
    }

    async fn a_decision_has_the_headers_and_the_body_that_the_layer_sends(store: Store) {
        for style in [Headers::Ietf, Headers::Draft12, Headers::Legacy, Headers::None] {
            let builder = only(Quota::per_minute(1)).global(Quota::per_minute(9)).headers(style);
            let layer = store.rig(builder.clone());
            let asked = store.rig(builder);

            let admitted = check_request(&asked, user("ada")).await;
            assert_eq!(&admitted.headers(), layer.send(user("ada")).await.0.headers());

            let refused = check_request(&asked, user("ada")).await;
            let mut reply = layer.send(user("ada")).await;
            reply.0.headers_mut().remove("content-type");
            assert_eq!(&refused.headers(), reply.0.headers());
            assert_eq!(refused.refusal().unwrap().status(), reply.status());
            assert_eq!(refused.refusal().unwrap().problem(), reply.text().await);
        }
    }
);

#[tokio::test(start_paused = true)]
async fn acquiring_a_request_waits_its_turn_and_costs_nothing_if_dropped() {
    let handle = Rig::on_tokio_time(only(Quota::per_second(1).max_wait(secs(5)))).handle();
    let request = Request::<Body>::from(user("ada")).into_parts().0;
    let start = tokio::time::Instant::now();
    assert!(handle.acquire_request(&request).await.refusal().is_none());

    assert!(tokio::time::timeout(ms(500), handle.acquire_request(&request)).await.is_err());
    let third = handle.acquire_request(&request).await;
    assert!(third.refusal().is_none() && third.delay().is_zero());
    assert_eq!(start.elapsed().as_secs(), 1);
}
