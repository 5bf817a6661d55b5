//! Rules for some networks or hosts, one customer's quota, and a caller that can wait only so long.

use tower_weir::{Ban, Charge, Key, Quota, Reason, Rule};

use crate::support::*;

on_each_store! {
    async fn an_override_comes_before_a_plan_in_requests_charges_and_reads(store: Store) {
        let rig = store.rig(limits().rule(by_plan(rule(Quota::per_hour(1))).quota_for(["ada"], Quota::per_hour(4))));
        let handle = rig.handle();
        assert_eq!((rig.left("ada").await, rig.left("bob").await), (4, 1));

        assert!(handle.check(&[Charge::new("r", "ada").cost(2)]).await.unwrap().refusal().is_none());
        let request = http::Request::from(user("ada")).into_parts().0;
        assert_eq!(handle.usage(&request).await.unwrap()[0].remaining(), 2);
        assert_eq!(rig.passes(9, user("ada").with(Quota::per_hour(9))).await, 2);
    }

    async fn the_narrowest_network_wins_and_an_ipv6_client_has_one_quota(store: Store) {
        let rule = Rule::new("r", Quota::per_hour(1)).key(Key::ip().and(Key::header("x-user")));
        let rule = rule.quota_for(["10.1.0.0/16", "2001:db8::1"], Quota::per_hour(3)).quota_for(["10.0.0.0/8"], Quota::per_hour(2));
        let rig = store.rig(limits().rule(rule));
        for (client, passes) in [("10.1.0.1", 3), ("::ffff:10.2.0.1", 2), ("11.0.0.1", 1), ("2001:db8::2", 3)] {
            assert_eq!(rig.passes(5, user("ada").from(client)).await, passes, "{client}");
        }
    }

    async fn a_turn_beyond_the_callers_wait_is_refused_at_once_and_earns_no_ban(store: Store) {
        let paced = rule(Quota::per_minute(1).max_wait(secs(600))).ban(Ban::lasting(secs(600)));
        let rig = store.rig(limits().rule(paced).per_route("/once", Quota::per_second(1)));
        let acquire = async |call: Call| {
            let request = http::Request::from(call).into_parts().0;
            rig.handle().acquire_request_within(&request, secs(20)).await.refusal().map(|it| (it.reason(), it.retry_after()))
        };
        assert_eq!(acquire(user("ada")).await, None);
        assert_eq!(acquire(user("ada")).await, Some((Reason::OverQuota, Some(secs(40)))));

        // A rule with no queue is not given one.
        let once = || get("/once").header("x-user", "bob").cost(0);
        assert_eq!([acquire(once()).await, acquire(once()).await], [None, Some((Reason::OverQuota, Some(secs(1))))]);
    }
}

#[tokio::test]
async fn a_request_cannot_dodge_a_rule_by_hiding_its_host_or_its_address() {
    let blocked = || Rule::new("r", Quota::blocked());
    let rig = Rig::new(limits().rule(blocked().hosts(["shop.example"])));
    assert_eq!(rig.send(anyone().header("host", "other.example")).await.status(), 200);
    assert_eq!(
        rig.send(get("http://shop.example/").header("host", "other.example")).await.status(),
        429
    );
    assert_eq!(rig.send(anyone()).await.status(), 429);

    let rig = Rig::new(limits().trusted_hops(1).rule(blocked().networks(["10.0.0.0/8"])));
    for (trail, status) in [("11.0.0.1", 200), ("10.0.0.1", 429), ("garbled", 429)] {
        assert_eq!(rig.send(anyone().header("x-forwarded-for", trail)).await.status(), status);
    }
}
