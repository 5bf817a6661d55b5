//! A ban is for what the client did.

use futures_util::future::join_all;
use tower_weir::{Ban, Charge, Key, Quota, Reason};

use crate::support::logs::Logs;
use crate::support::*;

const BAN: Ban = Ban::lasting(secs(600));

on_each_store! {
    async fn good_logins_at_once_earn_no_ban_and_failed_ones_do(store: Store) {
        for quota in every_algorithm(3) {
            for (is_good, next) in [(true, None), (false, Some(Reason::Banned))] {
                let rig = store.rig(limits().rule(rule(quota).refund_when(move |_| is_good).ban(BAN)));
                let (release, held) = rig.hold(3, user("a")).await;
                for _ in 0..5 {
                    assert_eq!(rig.send(user("a")).await.verdict(), (429, Some(1)), "{quota}");
                }
                drop(release);
                join_all(held).await;

                let reply = rig.send(user("a")).await;
                assert_eq!((reply.status() != 200).then(|| reply.refusal().reason()), next, "{quota}");
            }
        }
    }

    async fn a_request_that_is_kept_open_shields_nobody_once_it_has_stopped_counting(store: Store) {
        for quota in every_algorithm(3) {
            let rig = store.rig(limits().rule(estimated(quota).ban(BAN)));
            let _open = rig.send(user("a").cost(3)).await;
            rig.advance(secs(60));
            assert_eq!(rig.passes(3, user("a")).await, 3);
            assert_eq!(rig.send(user("a")).await.verdict(), (429, Some(600)), "{quota}");
        }
    }

    async fn a_warm_up_bans_nobody_and_tells_everyone_to_retry(store: Store) {
        for quota in every_algorithm(30) {
            let rig = store.rig(limits().rule(rule(quota).warm_up(secs(600)).ban(BAN)));
            assert_eq!(rig.send(user("a").cost(20)).await.verdict(), (429, Some(1)), "{quota}");
            assert_eq!((rig.passes(30, user("a")).await, rig.stats("r").bans), (10, 0), "{quota}");
        }
    }

    async fn a_decision_strikes_a_key_once(store: Store) {
        let rig = store.rig(limits().rule(rule(Quota::per_hour(1)).ban(BAN.after(2, secs(60)))));
        rig.send(user("a")).await;
        let both = [Charge::new("r", "a").check_only(), Charge::new("r", "a")];
        for reason in [Reason::OverQuota, Reason::Banned] {
            assert_eq!(rig.handle().check(&both).await.unwrap().refusal().unwrap().reason(), reason);
        }
    }

    async fn the_rest_of_a_batch_is_asked_when_an_unconditional_charge_refuses(store: Store) {
        let builder = limits().per_user(Quota::per_second(1));
        let rig = store.rig(builder.rule(rule(Quota::per_hour(1)).ban(BAN.after(2, secs(60)))));
        rig.send(user("a")).await;
        let batch = [Charge::new("user", "a").unconditional(), Charge::new("r", "a")];
        for reason in [Reason::OverQuota, Reason::Banned] {
            let decision = rig.handle().check(&batch).await.unwrap();
            let refusal = decision.refusal().unwrap();
            assert_eq!((refusal.reason(), refusal.retry_after()), (reason, Some(secs(3_600))));
        }
    }
}

#[test]
fn a_ban_on_a_key_that_falls_back_on_the_route_is_warned_of() {
    let logs = Logs::capture();
    let keyed = |key| limits().rule(rule(Quota::per_second(1)).key(key).ban(BAN)).build().unwrap();
    keyed(Key::bearer().or(Key::ip().and(Key::route())));
    keyed(Key::bearer().or(Key::route()));
    logs.assert_one("WARN", "banned for all");
}
