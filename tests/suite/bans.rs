//! Temporary bans.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tower_weir::{
    Ban, Charge, Key, KeyValue, LookupError, MemoryStore, Quota, RateLimitBuilder, Reason, Rule,
};

use crate::support::*;

fn banning(quota: Quota, ban: Ban) -> RateLimitBuilder {
    limits().rule(rule(quota).ban(ban))
}

/// Why a request is refused and for how long, or `None` if it is served.
async fn refusal(rig: &Rig, call: Call) -> Option<(Reason, u64)> {
    let reply = rig.send(call).await;
    (reply.status() != 200).then(|| (reply.refusal().reason(), reply.retry_after().unwrap()))
}

const fn banned(wait: u64) -> Option<(Reason, u64)> {
    Some((Reason::Banned, wait))
}

on_each_store! {
    async fn retrying_does_not_lengthen_a_ban_and_costs_nothing(store: Store) {
        for quota in every_algorithm(2) {
            let rig = store.rig(banning(quota, Ban::lasting(secs(600))).per_user(Quota::per_day(9).fixed_window()));
            assert_eq!(rig.passes(2, user("a")).await, 2);
            let first = rig.send(user("a")).await;
            assert_eq!((first.verdict(), first.header("ratelimit")), ((429, Some(600)), Some(r#""r";r=0;t=600"#)));
            assert!(first.text().await.contains("#abnormal-usage-detected"));
            for wait in [500, 400, 300, 200, 100] {
                rig.advance(secs(100));
                for cost in [1, 1, 0] {
                    assert_eq!(refusal(&rig, user("a").cost(cost)).await, banned(wait), "{quota}");
                }
            }
            assert_eq!(refusal(&rig, user("b")).await, None);
            rig.advance(secs(100));
            assert_eq!(rig.passes(2, user("a")).await, 2, "{quota}");
            assert_eq!(rig.handle().peek("user", "a").await.unwrap().remaining(), 5);
            assert_eq!((rig.stats("r").bans, rig.stats("r").rejected), (1, 16));
        }
    }

    async fn a_short_ban_serves_nobody_sooner(store: Store) {
        let rig = store.rig(banning(Quota::per_hour(1), Ban::lasting(secs(10))));
        assert_eq!(rig.passes(1, user("a")).await, 1);
        for _ in 0..3 {
            assert_eq!(refusal(&rig, user("a")).await, banned(3_600));
        }
        for wait in [3_595, 3_590, 3_585] {
            rig.advance(secs(5));
            assert_eq!(refusal(&rig, user("a")).await, banned(wait));
            assert_eq!(refusal(&rig, user("a")).await, banned(wait));
        }
    }

    async fn only_recent_refusals_by_its_own_rule_count(store: Store) {
        let ban = Ban::lasting(secs(5)).after(3, secs(10));
        let login = rule(Quota::per_second(1)).route("/login").ban(ban);
        let other = Rule::new("other", Quota::per_day(1)).route("/login").when(|it| it.method == "PUT");
        let rig = store.rig(limits().rule(login).rule(other));
        let login = || get("/login").header("x-user", "a");
        assert_eq!(rig.passes(9, login().method("PUT").cost(0)).await, 1);
        let over_quota = Some((Reason::OverQuota, 1));
        for (after, expected) in [(0, over_quota), (9, over_quota), (1, over_quota), (1, banned(5))] {
            rig.advance(secs(after));
            assert_eq!(refusal(&rig, login()).await, None);
            assert_eq!(refusal(&rig, login()).await, expected);
        }
        assert_eq!((rig.passes(9, login()).await, rig.passes(9, user("a")).await), (0, 9));

        // Neither those before the ban nor those during it count towards the next.
        rig.advance(secs(5));
        for expected in [None, over_quota, over_quota, banned(5)] {
            assert_eq!(refusal(&rig, login()).await, expected);
        }
    }

    async fn a_large_number_of_refusals_is_counted_exactly(store: Store) {
        let rig = store.rig(banning(Quota::per_day(1), Ban::lasting(secs(9)).after(300, secs(3_200))));
        for _ in 0..300 {
            rig.advance(secs(10));
            rig.send(user("a")).await;
        }
        assert_eq!(rig.stats("r").bans, 0);
        assert_eq!(rig.send(user("a")).await.refusal().reason(), Reason::Banned);
    }

    async fn doubling_stops_at_its_longest_and_is_forgotten(store: Store) {
        let rig = store.rig(banning(Quota::per_second(1), Ban::lasting(secs(10)).doubling_up_to(secs(100))));
        let offend = async |quiet: u64, length: u64| {
            rig.advance(secs(quiet));
            assert_eq!(refusal(&rig, user("a")).await, None);
            assert_eq!(refusal(&rig, user("a")).await, banned(length));
            rig.advance(secs(length));
        };
        for length in [10, 20, 40, 80].into_iter().chain([100; 100]) {
            offend(0, length).await;
        }
        offend(99, 100).await;
        offend(100, 10).await;
    }

    async fn missing_keys_and_shadow_rules_ban_nobody(store: Store) {
        let ban = Ban::lasting(secs(600));
        let rig = store.rig(banning(Quota::per_second(1), ban));
        assert_eq!(rig.passes(5, anyone()).await, 1);
        rig.advance(secs(1));
        assert_eq!((rig.passes(1, anyone()).await, rig.stats("r").bans), (1, 0));

        let on_trial = rule(Quota::per_second(1)).ban(ban);
        let rig = store.rig(limits().rule(on_trial.clone().shadow()).on_ban(|_, _| panic!("a shadow ban")));
        assert_eq!(rig.passes(2, user("a")).await, 2);
        eventually("the ban is counted", async || rig.stats("r").bans == 1).await;
        rig.advance(secs(5));
        assert_eq!((rig.passes(1, user("a")).await, rig.stats("r").shadow_rejected), (1, 2));
        rig.handle().set_rule(on_trial).unwrap();
        rig.advance(secs(5));
        assert_eq!(refusal(&rig, user("a")).await, None);
    }

    async fn the_handle_bans_and_lifts_and_the_hook_says_who(store: Store) {
        let heard = Arc::new(Mutex::new(Vec::new()));
        let told = heard.clone();
        let plans = rule(Quota::per_second(1))
            .quota_from(|request| request.extensions.get().copied())
            .ban(Ban::lasting(secs(60)).doubling_up_to(secs(600)));
        let rig = store.rig(limits().rule(plans).global(Quota::unlimited()).on_ban(move |ban, request| {
            let (address, user) = (ban.client_ip().unwrap(), &request.headers["x-user"]);
            told.lock().unwrap().push(format!("{} {:?} {address} {user:?}", ban.rule(), ban.length()));
        }));
        let handle = rig.handle();

        handle.ban("r", "a", secs(90)).await.unwrap();
        handle.set_quota("r", Quota::per_second(2)).unwrap();
        assert_eq!(refusal(&rig, user("a").with(Quota::unlimited())).await, banned(90));
        let decision = handle.check(&[Charge::new("r", "a")]).await.unwrap();
        assert_eq!(decision.statuses()[0].retry_after(), Some(secs(90)));
        for _ in 0..2 {
            handle.lift_ban("r", "a").await.unwrap();
            rig.advance(secs(1));
            assert_eq!(rig.passes(5, user("a")).await, 2);
        }
        assert_eq!(*heard.lock().unwrap(), [r#"r 60s 192.0.2.1 "a""#; 2]);

        assert_eq!(handle.ban("r", KeyValue::shared(), secs(1)).await, Err(LookupError::WrongKey));
        assert_eq!(handle.lift_ban("global", KeyValue::shared()).await, Err(LookupError::RuleHasNoBan));
        handle.ban("r", "b", Duration::MAX).await.unwrap();
        assert_eq!(refusal(&rig, user("b")).await, banned(7_305 * 86_400));
    }

    async fn waiting_is_no_offence_but_a_full_queue_is(store: Store) {
        let rig = store.rig(banning(Quota::per_hour(1).leaky_bucket(1), Ban::lasting(secs(9_000))));
        assert_eq!(refusal(&rig, user("a")).await, None);
        let waiting = rig.queue(user("a")).await;
        assert_eq!(rig.stats("r").bans, 0);
        assert_eq!(refusal(&rig, user("a")).await, banned(9_000));
        assert_eq!(refusal(&rig, user("a")).await, banned(9_000));
        rig.advance(secs(3_600));
        assert_eq!(waiting.await.verdict(), (429, Some(5_400)));
    }

    async fn a_cap_in_flight_can_ban(store: Store) {
        let cap = Rule::in_flight("r", 1).key(Key::header("x-user")).ban(Ban::lasting(secs(30)));
        let rig = store.rig(limits().rule(cap).global(Quota::per_second(100)));
        let (release, held) = rig.hold(1, user("a")).await;
        assert_eq!(refusal(&rig, user("a")).await, banned(30));
        drop(release);
        drop(futures_util::future::join_all(held).await);
        assert_eq!((refusal(&rig, user("a")).await, rig.stats("r").used), (banned(30), 0));
    }
}

#[tokio::test]
async fn a_flood_of_keys_lifts_no_ban_and_further_bans_are_dropped() {
    let builder = banning(Quota::per_second(1), Ban::lasting(secs(600)));
    let rig = Rig::new(builder.store(MemoryStore::with_max_keys(100)));
    assert_eq!(rig.passes(2, user("first")).await, 1);
    for name in 0..1_000 {
        rig.advance(ms(100));
        rig.passes(2, user(name)).await;
    }
    assert_eq!(refusal(&rig, user("first")).await, banned(500));
    assert_eq!((rig.stats("r").bans, rig.stats("r").bans_dropped), (100, 901));
    assert_eq!(rig.handle().ban("r", "another", secs(1)).await, Err(LookupError::TooManyBans));

    rig.advance(secs(600));
    rig.passes(1, user("last")).await;
    assert_eq!(refusal(&rig, user("last")).await, banned(600));
}

#[test]
fn a_ban_that_cannot_work_is_an_error() {
    let (quota, minute) = (Quota::per_second(1), Ban::lasting(secs(60)));
    for (rule, words) in [
        (Rule::new("r", quota).ban(minute), "everyone banned"),
        (Rule::new("r", quota).key(Key::route()).ban(minute), "everyone banned"),
        (rule(quota).ban(Ban::lasting(Duration::ZERO)), "1 ms to 20 years"),
        (rule(quota).ban(minute.after(2, Duration::MAX)), "1 ms to 20 years"),
        (rule(quota).ban(minute.after(0, secs(1))), "no refusals"),
        (rule(quota).ban(minute.doubling_up_to(secs(59))), "less than it starts at"),
    ] {
        let error = limits().rule(rule).build().unwrap_err().to_string();
        assert!(error.contains(words), "{error}");
    }
}
