use serde_json::json;

use super::*;
use crate::support::logs::Logs;

on_each_store! {
    async fn it_says_who_is_refused_by_which_rule(store: Store) {
        let rig = store.rig(site().per_route("/typo", Quota::per_hour(1)));
        let desk = Desk::of(&rig);
        rig.passes(9, with_token()).await;
        rig.advance(secs(20));
        rig.passes(3, get("/login")).await;
        desk.layer().await;

        let layer = desk.layer().await;
        assert_eq!(layer["store"]["problems"], json!([]));
        assert_eq!(layer["never_matched"], json!(["/typo"]));
        let [api, logins] = [0, 1].map(|index| &layer["rules"][index]);
        assert_eq!((&api["name"], &api["quota"]), (&json!("api"), &json!("3/h")));
        assert_eq!(api["recent"], json!({ "allowed": 3, "refused": 6, "shadow": 0, "shed": 0 }));
        assert_eq!(api["top"][0]["last_refusal"], "over_quota");
        assert_eq!(logins["bans"][0]["label"], "192.0.2.1");
        assert_eq!(logins["bans"][0]["banned_for"], 600);
        assert!(!layer.to_string().contains(TOKEN));
    }

    async fn a_secret_is_found_by_its_value_or_its_fingerprint(store: Store) {
        let rig = store.rig(site());
        let desk = Desk::of(&rig);
        rig.passes(4, with_token()).await;
        let client = desk.rule("api").await["top"][0].take();

        let by_id = json!({ "rule": "api", "id": client["id"] });
        let by_text = [json!(TOKEN), json!(format!(" Bearer {TOKEN}")), client["label"].clone()];
        for fields in by_text.map(|key| json!({ "key": key })).into_iter().chain([by_id]) {
            let found = desk.post("lookup", fields).await.json().await;
            assert!(!found.to_string().contains(TOKEN));
            let count = &found["counts"][0];
            assert_eq!((&count["label"], &count["refused_now"]), (&client["label"], &json!("over_quota")));
            assert_eq!(count["usage"], json!({ "used": 3, "limit": 3, "remaining": 0, "reset": 1200 }));
        }
    }

    async fn an_address_is_found_under_each_rule_that_falls_back_on_it(store: Store) {
        let rig = store.rig(site());
        rig.passes(2, anyone()).await;
        rig.passes(2, get("/login")).await;

        for key in ["192.0.2.1", "192.0.2.1:4711", "::ffff:192.0.2.1"] {
            let found = Desk::of(&rig).post("lookup", json!({ "key": key })).await.json().await;
            let facts = |it: &Value| json!([it["rule"], it["usage"]["used"], it["refused_now"]]);
            let all: Value = found["counts"].as_array().unwrap().iter().map(facts).collect();
            assert_eq!(all, json!([["logins", 1, "banned"], ["api", 2, null]]));
        }
    }

    async fn each_change_takes_effect_and_is_logged_without_the_secret(store: Store) {
        let rig = store.rig(site());
        let desk = Desk::of(&rig);
        let logs = Logs::capture();
        let change = async |action, fields| assert_eq!(desk.post(action, fields).await.status(), 200);
        let address = || json!({ "rule": "logins", "key": "192.0.2.1" });

        rig.passes(3, with_token()).await;
        change("reset", json!({ "rule": "api", "key": TOKEN })).await;
        change("quota", json!({ "rule": "api", "quota": "5 per hour" })).await;
        assert_eq!(rig.passes(9, with_token()).await, 5);

        change("ban", json!({ "rule": "logins", "key": "192.0.2.1", "length": "2h" })).await;
        assert_eq!(desk.rule("logins").await["bans"][0]["label"], "192.0.2.1");
        assert_eq!(rig.send(get("/login")).await.verdict(), (429, Some(7_200)));
        change("lift", address()).await;
        assert_eq!(rig.passes(2, get("/login")).await, 1);
        change("pardon", address()).await;
        assert_eq!(rig.send(get("/login")).await.status(), 200);

        assert_eq!(logs.at("WARN").iter().filter(|line| line.contains("an operator has")).count(), 5);
        assert!(!logs.text().contains(TOKEN));
    }
}

#[tokio::test]
async fn the_plot_keeps_each_step_and_tells_four_results_apart() {
    let shadow = Rule::new("trial", Quota::per_hour(1)).shadow();
    let rig = Rig::new(limits().rule(Rule::in_flight("cap", 1)).rule(shadow));
    let desk = Desk::of(&rig);
    let (release, _held) = rig.hold(1, anyone()).await;
    desk.layer().await;
    rig.advance(secs(20));
    rig.passes(2, anyone()).await;
    drop(release);

    let history = desk.rule("cap").await["history"].take();
    assert_eq!(
        (&history[27]["allowed"], &history[29]["shed"], &history[29]["refused"]),
        (&json!(1), &json!(2), &json!(0))
    );
    assert_eq!(desk.rule("trial").await["recent"]["shadow"], 2);
    rig.advance(secs(300));
    let cap = desk.rule("cap").await;
    assert_eq!((&cap["recent"]["shed"], &cap["total"]["shed"]), (&json!(0), &json!(2)));
}

#[tokio::test]
async fn a_rule_whose_requests_another_always_refuses_has_matched() {
    let rig = Rig::new(limits().global(Quota::blocked()).per_user(Quota::per_hour(1)));
    rig.send(user("ada")).await;
    assert_eq!(Desk::of(&rig).layer().await["never_matched"], json!([]));
}

#[tokio::test]
async fn a_look_up_explains_a_plan_that_is_blocked_and_a_count_that_all_share() {
    let plans = by_plan(rule(Quota::per_hour(5)));
    let rig = Rig::new(limits().rule(plans).global(Quota::per_hour(1)).track_clients());
    rig.send(user("bob")).await;
    rig.send(user("ada").with(Quota::blocked())).await;

    let found = Desk::of(&rig).post("lookup", json!({ "key": "ada" })).await.json().await;
    let [shared, own] = [0, 1].map(|index| &found["counts"][index]);
    assert_eq!(
        (&shared["is_everyones"], &shared["refused_now"]),
        (&json!(true), &json!("over_quota"))
    );
    assert_eq!(own["last_refusal"], "blocked");
}

#[tokio::test]
async fn a_key_that_fits_two_clients_changes_neither() {
    let rig = Rig::new(site());
    rig.send(anyone()).await;
    rig.send(anyone().header("authorization", "Bearer 192.0.2.1")).await;
    let reply = Desk::of(&rig).post("reset", json!({ "rule": "api", "key": "192.0.2.1" })).await;
    assert!(reply.text().await.contains("several clients"));
    assert_eq!(rig.passes(3, anyone()).await, 2);
}

#[tokio::test]
async fn a_warning_stands_until_its_rule_is_mended() {
    let rig = Rig::new(site().per_route("/users/<id>", Quota::per_hour(1)));
    let desk = Desk::of(&rig);
    rig.send(anyone().header("x-forwarded-for", "198.51.100.1")).await;
    let warnings = desk.layer().await["warnings"].take();
    assert!(warnings[0]["message"].as_str().unwrap().contains("proxy that is not trusted"));
    assert_eq!(warnings[1]["rule"], "/users/<id>");

    rig.handle()
        .set_rule(Rule::new("/users/<id>", Quota::per_hour(1)).route("/users/{id}"))
        .unwrap();
    assert_eq!(desk.layer().await["warnings"], json!([warnings[0]]));
}

#[tokio::test]
async fn several_layers_are_told_apart_by_name() {
    let [first, second] = [(); 2].map(|()| Rig::new(site()));
    let desk = Desk::new(Admin::new(first.handle()).and(second.handle()).allow_changes(|_| true));
    assert_eq!(desk.post("quota", json!({ "rule": "api", "quota": "1/h" })).await.status(), 400);
    desk.post("quota", json!({ "layer": "default-2", "rule": "api", "quota": "1/h" })).await;
    assert_eq!((first.passes(9, anyone()).await, second.passes(9, anyone()).await), (3, 1));

    let id = desk.layer().await["rules"][0]["top"][0]["id"].take();
    let elsewhere =
        desk.post("reset", json!({ "layer": "default-2", "rule": "api", "id": id })).await;
    assert_eq!(elsewhere.status(), 409);
}

#[cfg(feature = "redis")]
#[tokio::test]
async fn on_redis_any_node_lifts_a_ban_and_all_see_that_and_an_outage() {
    let mut server = redis_server::Server::start();
    let [here, there] = [(); 2].map(|()| Rig::new(site().store(server.store())));
    let [desk, other_desk] = [&here, &there].map(Desk::of);
    here.passes(2, get("/login")).await;

    let id = desk.rule("logins").await["bans"][0]["id"].take();
    assert_eq!(
        other_desk.post("pardon", json!({ "rule": "logins", "id": id })).await.status(),
        200
    );
    assert_eq!(desk.rule("logins").await["bans"], json!([]));

    server.kill();
    assert_ne!(desk.layer().await["store"]["problems"], json!([]));
    assert_eq!(desk.post("pardon", json!({ "rule": "logins", "id": id })).await.status(), 503);
    let found = desk.post("lookup", json!({ "key": "192.0.2.1" })).await.json().await;
    assert!(found["counts"][0]["error"].is_string());
}

#[tokio::test]
async fn a_look_up_allows_for_a_cost_a_shadow_charge_and_spaces_in_a_key() {
    let joined = rule(Quota::per_hour(10)).key(Key::query("u").and(Key::ip())).show_keys();
    let rig = Rig::new(
        limits().rule(joined).rule(Rule::for_charges("given").show_keys()).track_clients(),
    );
    let desk = Desk::of(&rig);
    rig.passes(3, get("/?u=Ann+Lee").cost(4)).await;
    let found =
        desk.post("lookup", json!({ "key": "Ann Lee" })).await.json().await["counts"].take();
    assert_eq!(
        (&found[0]["usage"]["remaining"], &found[0]["refused_now"]),
        (&json!(2), &json!("over_quota"))
    );
    assert_eq!(found[1]["label"], "(as typed)");

    for key in ["bob", "bob ", "bob "] {
        let charge = tower_weir::Charge::new("given", key).quota(Quota::per_hour(1)).shadow();
        drop(rig.handle().check(&[charge]).await.unwrap());
    }
    let given = desk.rule("given").await;
    assert_eq!(
        (&given["recent"]["shadow"], &given["top"][0]["is_shadow"]),
        (&json!(1), &json!(true))
    );
    assert_eq!(desk.post("reset", json!({ "rule": "given", "key": "bob " })).await.status(), 400);
}

#[cfg(feature = "redis")]
#[tokio::test]
async fn a_node_that_has_had_no_charge_reads_another_nodes() {
    let server = redis_server::Server::start();
    let [here, there] =
        [(); 2].map(|()| Rig::new(limits().rule(Rule::for_charges("r")).store(server.store())));
    drop(
        here.handle()
            .check(&[tower_weir::Charge::new("r", "ada").quota(Quota::per_hour(1))])
            .await
            .unwrap(),
    );
    let found = Desk::of(&there).post("lookup", json!({ "key": "ada" })).await.json().await;
    assert_eq!(found["counts"][0]["refused_now"], "over_quota");
}
