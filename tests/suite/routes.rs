//! Route patterns, wherever the layer sits.

use axum::Router;
use axum::routing::{self, any};
use futures_util::FutureExt;
use proptest::prelude::*;
use tower::Layer;
use tower_weir::{Key, Quota, RateLimitLayer, Rule};

use crate::support::*;

fn on(pattern: &str, count: u32) -> tower_weir::RateLimitBuilder {
    RateLimitLayer::builder().per_route(pattern, Quota::per_hour(count))
}

fn applies(pattern: &str, call: Call) -> bool {
    Rig::new(on(pattern, 1)).passes(2, call).now_or_never() == Some(1)
}

#[tokio::test]
async fn a_pattern_holds_wherever_the_layer_sits() {
    let layer = || on("GET /api/users/{id}", 2).build().unwrap();
    let users = || {
        Router::new()
            .route("/users/{id}", routing::get(async || ""))
            .route("/other", routing::get(async || ""))
    };
    let nested = |router| Router::new().nest("/api", router);
    for (place, app) in [
        ("layer", nested(users()).layer(layer())),
        ("route_layer", nested(users()).route_layer(layer())),
        ("inside nest", nested(users().layer(layer()))),
        ("inside nest_service", Router::new().nest_service("/api", users().layer(layer()))),
        ("around nest_service", Router::new().nest_service("/api", layer().layer(users()))),
        ("around the router", Router::new().fallback_service(layer().layer(nested(users())))),
    ] {
        let mut statuses = Vec::new();
        for call in [
            get("/api/users/1"),
            get("/api/users/2?x=y").method("HEAD"),
            get("/api/users/3"),
            get("/api/other"),
        ] {
            statuses.push(send(app.clone(), call).await.status());
        }
        assert_eq!(statuses, [200, 200, 429, 200], "{place}");
    }
}

#[tokio::test]
async fn both_paths_to_a_nested_services_root_meet_its_rule() {
    for pattern in ["/api", "/api/"] {
        let root = Router::new()
            .route("/", routing::get(async || ""))
            .layer(on(pattern, 1).build().unwrap());
        let app = Router::new().nest_service("/api", root);
        assert_eq!(send(app.clone(), get("/api")).await.status(), 200);
        assert_eq!(send(app, get("/api/")).await.status(), 429);
    }
}

#[test]
fn methods_and_segments_match_as_people_expect() {
    for (pattern, call, expected) in [
        ("/a", get("/a").method("DELETE"), true),
        ("  post \t/a ", get("/a").method("POST"), true),
        ("POST /a", get("/a"), false),
        ("HEAD /a", get("/a"), false),
        ("PURGE /a", get("/a").method("PURGE"), true),
        ("/a", get("/a/"), false),
        ("/a", get("/A"), false),
        ("/a", get("http://example.com/a?b"), true),
        ("/", get("/"), true),
        ("/{*rest}", get("*").method("OPTIONS"), false),
        ("/a/{*rest}", get("/a/"), false),
        ("/a/{*rest}", get(&"/a".repeat(20_000)), true),
        ("/v{version}/a", get("/v2/a"), true),
        ("/{{a}}", get("/{a}"), true),
    ] {
        assert_eq!(applies(pattern, call), expected, "{pattern}");
    }
}

#[tokio::test]
async fn every_pattern_that_matches_applies() {
    let rig = Rig::new(on("/api/{*rest}", 5).per_route("/api/search", Quota::per_hour(2)));
    assert_eq!(rig.passes(9, get("/api/search")).await, 2);
    assert_eq!(rig.passes(9, get("/api/a/b")).await, 3);
}

#[tokio::test]
async fn a_rule_with_several_patterns_is_charged_once_and_is_shared_without_a_key() {
    let rule = Rule::new("r", Quota::per_hour(3)).route("/a/{x}").route("/a/b").route("/c");
    let rig = Rig::new(limits().rule(rule));
    assert_eq!(rig.passes(2, get("/a/b")).await, 2);
    assert_eq!(rig.passes(2, get("/c").from("192.0.2.9")).await, 1);
}

#[tokio::test]
async fn each_of_many_routes_meets_only_its_own_rule() {
    let rig = Rig::new((0..200).fold(limits(), |builder, n| {
        builder.per_route(&format!("/r{n}/{{id}}"), Quota::per_hour(1))
    }));
    for n in 0..200 {
        assert_eq!(rig.passes(2, get(&format!("/r{n}/7"))).await, 1);
    }
}

#[tokio::test]
async fn the_route_key_is_the_template_and_never_the_path() {
    let layer =
        limits().rule(Rule::new("r", Quota::per_hour(1)).key(Key::route())).build().unwrap();
    let app =
        Router::new().route("/a/{id}", any(async || "")).route("/b", any(async || "")).layer(layer);
    for (path, status) in
        [("/a/1", 200), ("/a/2", 429), ("/b", 200), ("/none", 404), ("/other", 429)]
    {
        assert_eq!(send(app.clone(), get(path)).await.status(), status, "{path}");
    }
}

fn path_of(
    segments: &'static [&'static str],
    last: &'static [&'static str],
) -> impl Strategy<Value = String> {
    let choices =
        (prop::collection::vec(prop::sample::select(segments), 0..3), prop::sample::select(last));
    choices.prop_map(|(segments, last)| {
        let named = segments
            .iter()
            .enumerate()
            .map(|(n, text)| format!("/{}", text.replace("{}", &format!("{{p{n}}}"))));
        named.collect::<String>() + "/" + last
    })
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn a_request_that_reaches_a_route_in_axum_meets_its_rule(
        pattern in path_of(&["a", "ab", "", "{}", "a{}"], &["a", "", "{p}", "a{p}", "{*rest}", "a{*rest}"]),
        paths in prop::collection::vec(path_of(&["a", "ab", "b", ""], &["a", "ab", "", "%61", "a/b"]), 30),
    ) {
        let app = Router::new().route(&pattern, any(async || ""));
        for path in paths {
            let reaches = send(app.clone(), get(&path)).now_or_never().unwrap().status() == 200;
            let applies = applies(&pattern, get(&path));
            let is_usual = !path.contains("//") && !path.contains('%');
            prop_assert!(applies == reaches || (applies && !is_usual), "{}", path);
        }
    }
}

#[tokio::test]
async fn a_pattern_key_has_a_count_for_each_pattern_however_it_is_spelled() {
    let by_pattern = Rule::new("r", Quota::per_hour(1)).key(Key::pattern());
    assert!(limits().rule(by_pattern.clone()).build().unwrap_err().to_string().contains("route"));
    let rig = Rig::new(limits().rule(by_pattern.route("/users/{id}").route("GET /search")));
    let mut statuses = Vec::new();
    for path in ["/users/1", "//x/../%75sers/2", "/search", "/./search", "/other"] {
        statuses.push(rig.send(get(path)).await.status());
    }
    assert_eq!(statuses, [200, 429, 200, 429, 200]);
    rig.handle().reset("r", "GET /search").await.unwrap();
    assert_eq!(rig.passes(2, get("/search")).await, 1);
}
