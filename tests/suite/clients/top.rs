use futures_util::FutureExt;
use tower_weir::{Charge, Key, KeyValue, Quota, RateLimitLayer, Rule};

use super::*;
use crate::support::*;

fn by_name(quota: Quota) -> Rule {
    Rule::new("r", quota).key(Key::header("x-user")).show_keys()
}

fn tracking(rule: Rule) -> Rig {
    Rig::new(limits().rule(rule).track_clients())
}

on_each_store! {
    async fn the_most_refused_come_first_and_then_the_busiest(store: Store) {
        let rig = store.rig(limits().rule(rule(Quota::per_hour(10)).show_keys()).track_clients());
        rig.passes(3, user("quiet")).await;
        rig.passes(9, user("busy")).await;
        rig.passes(4, user("greedy").cost(5)).await;
        rig.passes(15, user("flood")).await;

        let expected = [("flood", 15, 5), ("greedy", 4, 2), ("busy", 9, 0), ("quiet", 3, 0)];
        assert_eq!(figures(&rig.handle().top("r")), expected);
    }

    async fn a_shadow_rule_names_whom_it_would_refuse_and_ban(store: Store) {
        let rig = store.rig(limits().rule(by_name(Quota::per_hour(2)).ban(BAN).shadow()).track_clients());
        assert_eq!(rig.passes(5, user("ada")).await, 5);
        assert_eq!(figures(&rig.handle().top("r")), [("ada", 5, 3)]);

        eventually("its ban is listed", async || {
            rig.send(user("ada")).await;
            rig.handle().bans("r").iter().any(|it| it.label() == "ada")
        })
        .await;
    }

    async fn charges_and_checked_requests_are_tracked_too(store: Store) {
        let rig = store.rig(limits().rule(by_name(Quota::per_hour(1)).ban(BAN)).track_clients());
        let handle = rig.handle();
        let charge = [Charge::new("r", "ada")];
        let first = handle.check(&charge).await.unwrap();
        assert_eq!((first.statuses()[0].refused_client(), first.statuses()[0].started_ban()), (None, None));
        let second = handle.check(&charge).await.unwrap();
        assert_eq!(second.statuses()[0].refused_client(), Some("ada"));
        assert_eq!(second.statuses()[0].started_ban(), Some(HOUR));

        let request = http::Request::from(user("ada")).into_parts().0;
        let third = handle.check_request(&request).await;
        assert_eq!((third.statuses()[0].refused_client(), third.statuses()[0].started_ban()), (Some("ada"), None));
        assert_eq!(figures(&handle.bans("r")), [("ada", 3, 2)]);
    }

    async fn a_ban_keeps_its_label_for_as_long_as_it_lasts(store: Store) {
        let rig = store.rig(limits().rule(by_name(Quota::per_day(1)).ban(BAN)).track_clients());
        let handle = rig.handle();
        rig.passes(2, user("ada")).await;
        handle.ban("r", "bob", 2 * HOUR).await.unwrap();

        rig.advance(HOUR / 2);
        assert!(handle.top("r").is_empty());
        let bans = handle.bans("r");
        let bans: Vec<_> = bans.iter().map(|it| (it.label(), it.banned_for().unwrap())).collect();
        assert_eq!(bans, [("bob", 3 * HOUR / 2), ("ada", HOUR / 2)]);

        rig.advance(HOUR);
        handle.lift_ban("r", "bob").await.unwrap();
        assert!(handle.bans("r").is_empty());
    }
}

#[tokio::test]
async fn a_request_that_another_rule_refuses_is_no_refusal_of_this_one() {
    let rig = Rig::new(
        limits().global(Quota::per_hour(2)).rule(by_name(Quota::per_hour(9))).track_clients(),
    );
    rig.passes(5, user("ada")).await;
    assert_eq!(figures(&rig.handle().top("r")), [("ada", 5, 0)]);
    assert!(rig.handle().top("global").is_empty() && rig.handle().top("unknown").is_empty());
}

#[tokio::test]
async fn nothing_is_kept_unless_it_is_asked_for() {
    let rig = Rig::new(limits().rule(by_name(Quota::per_hour(1)).ban(BAN)));
    rig.passes(3, user("ada")).await;
    assert!(rig.handle().top("r").is_empty() && rig.handle().bans("r").is_empty());
}

#[tokio::test]
async fn a_request_that_waits_is_counted_once() {
    let rig = tracking(by_name(Quota::per_second(1).max_wait(secs(1))));
    rig.send(user("ada")).await;
    let waiting = rig.queue(user("ada")).await;
    assert_eq!(rig.send(user("ada")).await.status(), 429);
    rig.advance(secs(1));
    assert_eq!(waiting.await.status(), 200);
    assert_eq!(figures(&rig.handle().top("r")), [("ada", 3, 1)]);
}

#[tokio::test]
async fn counts_are_of_the_last_five_minutes() {
    let rig = tracking(by_name(Quota::per_second(100)));
    for minute in 0..7 {
        rig.passes(10, user("ada")).await;
        assert_eq!(rig.handle().top("r")[0].requests(), 10 * (minute + 1).min(5));
        rig.advance(secs(60));
    }
    rig.advance(secs(180));
    assert_eq!(rig.handle().top("r")[0].requests(), 10);
    rig.advance(secs(60));
    assert!(rig.handle().top("r").is_empty());
}

#[tokio::test]
async fn clients_outlast_a_change_of_quota_but_not_of_what_is_shown() {
    let rig = tracking(by_name(Quota::per_hour(1)));
    rig.passes(3, user("ada")).await;
    rig.handle().set_quota("r", Quota::per_hour(2)).unwrap();
    assert_eq!(figures(&rig.handle().top("r")), [("ada", 3, 2)]);

    rig.handle().set_rule(Rule::new("r", Quota::per_hour(2)).key(Key::header("x-user"))).unwrap();
    assert!(rig.handle().top("r").is_empty());
}

#[test]
fn a_flood_of_new_keys_pushes_out_no_heavy_one_and_hides_no_newcomer() {
    for flood_cost in [1, 1_000] {
        let rig = tracking(by_name(Quota::per_day(500)));
        let handle = rig.handle();
        let charge = |key: &str, cost| {
            drop(handle.check(&[Charge::new("r", key).cost(cost)]).now_or_never().unwrap());
        };
        (0..400).for_each(|_| charge("busy", 1));
        (0..100).for_each(|_| charge("refused", 1_000));
        for turn in 0..100_000 {
            charge(&format!("flood-{turn}"), flood_cost);
            if turn >= 50_000 && turn % 10 == 0 {
                charge("late", 0);
            }
        }

        let top = handle.top("r");
        let of = |label| figures(&top).into_iter().find(|it| it.0 == label).unwrap();
        assert_eq!([of("busy"), of("refused")], [("busy", 400, 0), ("refused", 100, 100)]);
        assert!((3_000..=5_000).contains(&of("late").1), "{:?}", of("late"));
        assert_eq!(top.len(), 100);
    }
}

#[test]
fn threads_lose_no_count() {
    let rig = tracking(by_name(Quota::per_day(5_000)));
    std::thread::scope(|scope| {
        for _ in 0..12 {
            scope.spawn(|| {
                for turn in 0..1_000 {
                    rig.send(user("ada")).now_or_never().unwrap();
                    if turn % 100 == 0 {
                        rig.handle().top("r");
                    }
                }
            });
        }
    });
    assert_eq!(figures(&rig.handle().top("r")), [("ada", 12_000, 7_000)]);
}

#[tokio::test]
async fn requests_with_no_key_are_listed_as_one() {
    let rig = tracking(by_name(Quota::per_hour(1)));
    rig.passes(2, anyone()).await;
    let top = rig.handle().top("r");
    assert_eq!(figures(&top), [("(no key)", 2, 1)]);

    rig.handle().pardon("r", top[0].key()).await.unwrap();
    assert_eq!(rig.handle().peek("r", KeyValue::shared()).await.unwrap().used(), 0);
}

#[tokio::test]
async fn a_ban_from_a_saved_file_is_listed_and_gets_its_label_when_its_client_returns() {
    let folder = tempfile::tempdir().unwrap();
    let start = || {
        let store = tower_weir::MemoryStore::default().saved_to(folder.path().join("counts"));
        Rig::new(
            RateLimitLayer::builder()
                .rule(by_name(Quota::per_day(1)).ban(BAN))
                .store(store)
                .track_clients(),
        )
    };
    let old = start();
    old.passes(2, user("ada")).await;
    old.passes(2, user("bob")).await;
    drop(old);

    let new = start();
    new.send(user("ada")).await;
    let bans = new.handle().bans("r");
    assert_eq!(bans[0].label(), "ada");
    assert!(bans[1].label().starts_with('#'));
    new.handle().pardon("r", bans[1].key()).await.unwrap();
    assert_eq!(new.send(user("bob")).await.status(), 200);
}
