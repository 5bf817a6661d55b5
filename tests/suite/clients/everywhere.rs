use tower_weir::{ConfigErrorKind, Key, Quota, RateLimitBuilder, Reason, Rule};

use super::*;
use crate::support::*;

fn logins() -> Rule {
    Rule::new("r", Quota::per_day(1)).route("/login").key(Key::ip()).ban(BAN.everywhere())
}

fn site(rule: Rule) -> RateLimitBuilder {
    limits().global(Quota::per_day(100)).rule(rule).exempt_route("/health")
}

on_each_store! {
    async fn it_holds_on_every_route_but_the_exempt_and_charges_nothing(store: Store) {
        let rig = store.rig(site(logins()).track_clients());
        assert_eq!(rig.passes(3, get("/shop")).await, 3);
        assert_eq!(rig.passes(2, get("/login")).await, 1);

        let refused = rig.send(get("/shop")).await;
        assert_eq!((refused.verdict(), refused.refusal().reason()), ((429, Some(3_600)), Reason::Banned));
        assert_eq!(rig.send(get("/health")).await.status(), 200);
        assert_eq!(rig.send(get("/shop").from("192.0.2.2")).await.status(), 200);

        assert_eq!((rig.stats("global").allowed, rig.stats("r").allowed, rig.stats("r").rejected), (5, 1, 2));
        assert_eq!(figures(&rig.handle().top("r")), [("192.0.2.1", 3, 2)]);
        rig.advance(HOUR);
        assert_eq!(rig.send(get("/shop")).await.status(), 200);
    }

    async fn off_its_routes_the_rule_shows_in_no_header_and_no_status(store: Store) {
        let rig = store.rig(limits().rule(logins()).headers_for_every_rule());
        assert_eq!(rig.send(get("/shop")).await.header("ratelimit"), None);
        let request = http::Request::from(get("/shop")).into_parts().0;
        assert!(rig.handle().check_request(&request).await.statuses().is_empty());

        rig.handle().ban("r", "192.0.2.1", HOUR).await.unwrap();
        assert_eq!(rig.handle().check_request(&request).await.statuses().len(), 1);
    }

    async fn it_spares_those_whom_the_rule_cannot_name_or_leaves_out(store: Store) {
        let rule = logins().key(Key::header("x-user")).except_networks(["10.0.0.0/8"]);
        let rig = store.rig(site(rule.on_missing_key(tower_weir::MissingKey::Reject)));
        rig.passes(2, get("/login").header("x-user", "ada")).await;
        assert_eq!(rig.send(user("ada")).await.status(), 429);
        assert_eq!(rig.send(user("ada").from("10.0.0.1")).await.status(), 200);
        assert_eq!(rig.send(anyone()).await.status(), 200);
    }

    async fn a_waiter_on_another_route_is_refused_at_its_turn(store: Store) {
        let paced = Rule::new("r", Quota::per_second(1).max_wait(secs(5))).route("/shop");
        let logins = Rule::new("logins", Quota::per_day(1)).route("/login").key(Key::ip());
        let rig = store.rig(limits().rule(paced).rule(logins.ban(BAN.everywhere())));
        rig.send(get("/shop")).await;
        let waiting = rig.queue(get("/shop")).await;
        rig.passes(2, get("/login")).await;
        rig.advance(secs(1));
        assert_eq!(waiting.await.refusal().reason(), Reason::Banned);
    }

    async fn a_shadow_rule_holds_nobody_back_anywhere(store: Store) {
        let rig = store.rig(site(logins().shadow()));
        assert_eq!(rig.passes(3, get("/login")).await + rig.passes(3, get("/shop")).await, 6);
    }
}

#[cfg(feature = "redis")]
#[tokio::test]
async fn it_holds_on_other_nodes_and_an_outage_refuses_no_other_route() {
    let mut server = redis_server::Server::start();
    let store = || server.store().on_outage(tower_weir::Outage::Refuse);
    let [here, there] = [(); 2].map(|()| Rig::new(limits().rule(logins()).store(store())));
    here.passes(2, get("/login")).await;
    assert_eq!(there.send(get("/shop")).await.status(), 429);

    server.kill();
    assert_eq!(there.send(get("/shop").from("192.0.2.2")).await.status(), 200);
    there.advance(secs(5));
    assert_eq!(there.send(get("/shop")).await.status(), 429);
}

#[test]
fn a_key_that_other_routes_lack_is_an_error() {
    for key in [Key::ip().and(Key::route()), Key::path_param("name").or(Key::ip())] {
        let error = site(logins().route("/u/{name}").key(key)).build().unwrap_err();
        assert_eq!((error.kind(), error.setting()), (ConfigErrorKind::Key, Some("ban")));
    }
}
