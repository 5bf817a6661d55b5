//! However a path is spelled or rewritten, a request that reaches a handler meets its rules.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use axum::Router;
use axum::extract::{Path, Request};
use axum::routing::any;
use futures_util::FutureExt;
use proptest::prelude::*;
use proptest::test_runner::TestRunner;
use tower::{Layer, ServiceExt};
use tower_http::normalize_path::NormalizePathLayer;
use tower_weir::{Key, Quota, RateLimitLayer, Rule};

use crate::support::logs::Logs;
use crate::support::*;

fn once_on(pattern: &str) -> RateLimitLayer {
    RateLimitLayer::builder().per_route(pattern, Quota::per_hour(1)).build().unwrap()
}

fn serving(route: &str) -> Router {
    Router::new().route(route, any(async || ""))
}

fn statuses<const N: usize>(app: &Router, paths: [&str; N]) -> [u16; N] {
    paths.map(|path| send(app.clone(), get(path)).now_or_never().unwrap().status())
}

fn trimming(app: Router) -> Router {
    Router::new().fallback_service(NormalizePathLayer::trim_trailing_slash().layer(app))
}

fn rewriting(app: Router, rewrite: fn(&str) -> String) -> Router {
    Router::new().fallback_service(app.map_request(move |mut request: Request| {
        *request.uri_mut() = rewrite(request.uri().path()).parse().unwrap();
        request
    }))
}

#[test]
fn a_doubled_slash_after_a_nest_prefix_meets_the_rule() {
    let nested = |app| Router::new().nest_service("/api", app);
    for (route, paths) in [
        ("/login", ["/api/login", "/api//login"]),
        ("/users/{id}", ["/api/users/1", "/api//users/.."]),
        ("/users/{id}/x", ["/api/users/1/x", "/api//users//x"]),
        ("/files/{*rest}", ["/api/files/a", "/api//files/../../.."]),
    ] {
        let layer = || once_on(&format!("/api{route}"));
        for app in [nested(serving(route).layer(layer())), nested(serving(route)).layer(layer())] {
            assert_eq!(statuses(&app, paths), [200, 429], "{route}");
        }
    }
}

#[test]
fn a_path_that_is_trimmed_or_rewritten_before_the_layer_meets_the_rule() {
    let app = || serving("/login").layer(once_on("/login"));
    assert_eq!(statuses(&trimming(app()), ["/login", "/login/"]), [200, 429]);
    let renamed = rewriting(app(), |path| path.replace("signin", "login"));
    assert_eq!(statuses(&renamed, ["/login", "/signin"]), [200, 429]);
}

#[test]
fn a_rewritten_value_in_a_nest_prefix_meets_the_rule_for_that_value() {
    let tenant = serving("/login").layer(once_on("/t/acme/login"));
    let app = rewriting(Router::new().nest("/t/{tenant}", tenant), str::to_lowercase);
    assert_eq!(statuses(&app, ["/t/acme/login", "/t/ACME/login", "/t/b/login"]), [200, 429, 200]);
}

#[test]
fn an_escaped_value_meets_the_rule_for_that_value() {
    for (route, pattern, paths) in [
        ("/export/{format}", "/export/pdf", ["/export/pdf", "/export/%70df"]),
        ("/export/{format}", "/export/a%2Bb", ["/export/a+b", "/export/a%2bb"]),
        ("/{user}/{format}", "/{user}/pdf", ["/a/pdf", "/a%2Fb/%70df"]),
        ("/files/{*path}", "/files/a/b", ["/files/a/b", "/files/a%2Fb"]),
    ] {
        assert_eq!(statuses(&serving(route).layer(once_on(pattern)), paths), [200, 429]);
    }
}

#[test]
fn a_stripped_path_is_never_matched_alone() {
    let admin = || serving("/login").layer(once_on("/login"));
    for app in
        [Router::new().nest("/admin", admin()), Router::new().nest_service("/admin", admin())]
    {
        assert_eq!(statuses(&trimming(app), ["/admin/login", "/admin/login/"]), [200, 200]);
    }
}

#[test]
fn an_exemption_is_never_gained_by_a_respelling_and_is_lost_by_leading_outside() {
    let everywhere = || Rule::new("r", Quota::per_hour(1));
    let exempting = limits().rule(everywhere()).exempt_route("/static/{*file}").exempt_route("/ok");
    let excepting = limits().rule(everywhere().except_route("/static/{*file}").except_route("/ok"));
    for (path, passes) in [
        ("/ok", 2),
        ("/static/a", 2),
        ("/static/a%20b/.c//d/../e", 2),
        ("/%6fk", 1),
        ("//ok", 1),
        ("/a/../ok", 1),
        ("/static/../login", 1),
        ("/static/%2e%2E/login", 1),
        ("/static/..%2Flogin", 1),
    ] {
        for builder in [&exempting, &excepting] {
            let rig = Rig::new(builder.clone());
            assert_eq!(rig.passes(2, get(path)).now_or_never(), Some(passes), "{path}");
        }
    }

    let app = serving("/login").route("/ok", any(async || "")).layer(exempting.build().unwrap());
    let without_language = rewriting(app, |path| format!("/{}", path.rsplit('/').next().unwrap()));
    let paths = ["/en/login", "/static/login", "/en/ok", "/ok"];
    assert_eq!(statuses(&without_language, paths), [200, 429, 429, 200]);
}

#[test]
fn an_exemption_holds_inside_a_nest() {
    let layer = limits().global(Quota::per_hour(1)).exempt_route("/t/{tenant}/ok").build().unwrap();
    let app = Router::new().nest_service("/t/{tenant}", serving("/ok").layer(layer));
    assert_eq!(statuses(&app, ["/t/a/ok", "/t/b%20c/ok", "/t/a/ok"]), [200; 3]);
}

#[tokio::test]
async fn an_exception_is_for_its_own_rule_only() {
    let narrow = Rule::new("narrow", Quota::per_hour(1))
        .route("/api/{*rest}")
        .except_route("GET /api/status")
        .except_networks(["10.0.0.0/8"]);
    let builder = limits().rule(narrow).global(Quota::per_hour(3)).trusted_hops(1);
    let from = |path, client| get(path).header("x-forwarded-for", client);
    for (call, passes) in [
        (from("/api/status", "192.0.2.1"), 3),
        (from("/api/status", "192.0.2.1").method("POST"), 1),
        (from("/api/items", "10.1.1.1"), 3),
        (from("/api/items", "10.1.1.1, 192.0.2.1"), 1),
        (from("/api/items", "unknown").from("10.0.0.1"), 1),
    ] {
        assert_eq!(Rig::new(builder.clone()).passes(9, call).await, passes);
    }
}

#[tokio::test]
async fn a_grpc_pattern_holds_for_every_http_method_and_no_other_pattern_does() {
    for (pattern, path, passes) in [
        ("POST /pkg.Service/Method", "/pkg.Service/Method", 1),
        ("POST /a.v1.Service/{*method}", "/a.v1.Service/get", 1),
        ("POST /index.php/login", "/index.php/login", 2),
        ("POST /v1.0/Login", "/v1.0/Login", 2),
        ("POST /Account/Login", "/Account/Login", 2),
    ] {
        let rig = Rig::new(RateLimitLayer::builder().per_route(pattern, Quota::per_hour(1)));
        assert_eq!(rig.passes(2, get(path).method("PUT")).await, passes, "{pattern}");
    }
}

#[tokio::test]
async fn the_manuals_form_for_every_post_covers_the_root() {
    let rule = Rule::new("posts", Quota::per_hour(1)).route("POST /").route("POST /{*rest}");
    for path in ["/", "//", "/a", "/a/"] {
        let rig = Rig::new(limits().rule(rule.clone()));
        assert_eq!(rig.passes(2, get(path).method("POST")).await, 1, "{path}");
    }
}

#[test]
fn another_routers_syntax_is_warned_of_once_with_axums_spelling() {
    for (pattern, advice) in [
        ("/api*", "write /api{*rest}"),
        ("GET /api/.*", "write GET /api/{*rest}"),
        ("/users/<id>", "write /users/{id}"),
        ("/users/<int:id>/x", "write /users/{id}/x"),
        ("/users/[id]", "write /users/{id}"),
        ("/users/(\\d+)", "write /users/{name}"),
        ("/files/[...path]", "write /files/{*path}"),
        ("/files/{path...}", "write /files/{*path}"),
        ("/files/{proxy+}", "write /files/{*proxy}"),
        ("/a,/b", "a pattern of its own"),
    ] {
        let logs = Logs::capture();
        once_on(pattern).handle().set_quota(pattern, Quota::per_hour(2)).unwrap();
        logs.assert_one("WARN", advice);
    }
    let logs = Logs::capture();
    for pattern in ["/", "/v{n}/{*rest}", "/a.b/c:get", "/$metadata", "/{{a}}", "/.well-known/a,b"]
    {
        drop(once_on(pattern));
    }
    assert_eq!(logs.at("WARN"), [""; 0]);
}

#[test]
fn a_path_parameter_is_one_key_however_the_handler_is_reached() {
    let layer = |pattern| {
        let rule = Rule::new("r", Quota::per_hour(1)).route(pattern).key(Key::path_param("user"));
        limits().rule(rule).build().unwrap()
    };
    let nested = Router::new().nest_service("/api", serving("/{user}/{*rest}"));
    let app = nested.layer(layer("/api/{user}/{*rest}"));
    let paths = ["/api/ada/x", "/api/%61da/y", "/api//ada/x", "/api/ada/../bob/x", "/api/bob/x"];
    assert_eq!(statuses(&app, paths), [200, 429, 429, 429, 200]);

    let echo = Router::new().route("/x", any(async |Path(user): Path<String>| user));
    let app = Router::new().nest("/{user}", echo.layer(layer("/{user}/x")));
    let app = rewriting(app, str::to_lowercase);
    assert_eq!(statuses(&app, ["/ada/x", "/ADA/x", "/bob/x"]), [200, 429, 200]);
}

#[test]
fn a_path_of_slashes_against_a_pattern_of_parameters_is_bounded_work() {
    let pattern: String = (0..63).map(|n| format!("/{{p{n}}}")).collect::<String>() + "/end";
    let rig = Rig::new(RateLimitLayer::builder().per_route(&pattern, Quota::per_hour(1)));
    let passes = |path: String| rig.passes(2, get(&path)).now_or_never();
    assert_eq!(passes(("/".repeat(1_000) + "a").repeat(60)), Some(2));
    assert_eq!(passes("/".repeat(60_000) + "end"), Some(1));
}

/// One thing between the client and the handler.
#[derive(Debug, Clone, Copy)]
enum Wrapper {
    Nest(&'static str),
    NestService(&'static str),
    Fallback,
    TrimSlashes,
    Lowercase,
    /// Drops a leading `/v1`, as for an old version of an API.
    DropVersion,
    MergeSlashes,
}

impl Wrapper {
    fn around(self, app: Router, depth: usize) -> Router {
        let named = |prefix: &str| prefix.replace("{}", &format!("{{n{depth}}}"));
        match self {
            Self::Nest(prefix) => Router::new().nest(&named(prefix), app),
            Self::NestService(prefix) => Router::new().nest_service(&named(prefix), app),
            Self::Fallback => Router::new().fallback_service(app),
            Self::TrimSlashes => trimming(app),
            Self::Lowercase => rewriting(app, str::to_lowercase),
            Self::DropVersion => rewriting(app, |path| {
                path.strip_prefix("/v1/").map_or(path.to_owned(), |rest| format!("/{rest}"))
            }),
            Self::MergeSlashes => rewriting(app, |path| path.replace("//", "/")),
        }
    }

    fn prefix(self) -> &'static str {
        match self {
            Self::Nest(prefix) | Self::NestService(prefix) => prefix,
            _ => "",
        }
    }

    fn rewrites(self) -> bool {
        !matches!(self, Self::Nest(_) | Self::NestService(_) | Self::Fallback)
    }
}

fn wrappers() -> impl Strategy<Value = Vec<Wrapper>> {
    // axum cannot `nest` a router that has a fallback at the last of these.
    let prefixes = &["/api", "/t/{}", "/{}"];
    let others = [
        Wrapper::Fallback,
        Wrapper::TrimSlashes,
        Wrapper::Lowercase,
        Wrapper::DropVersion,
        Wrapper::MergeSlashes,
    ];
    let wrapper = prop_oneof![
        1 => prop::sample::select(&prefixes[..2]).prop_map(Wrapper::Nest),
        2 => prop::sample::select(&prefixes[..]).prop_map(Wrapper::NestService),
        3 => prop::sample::select(others.to_vec()),
    ];
    prop::collection::vec(wrapper, 0..5)
}

/// A path for `pattern`, in which each of `choices` fills in or respells one segment.
fn respell(pattern: &str, choices: &[u8]) -> String {
    let values = ["7", "7", "..", ".", "", "a%2Fb", "%2e%2e", "%FF"];
    let mut choices = choices.iter().map(|&choice| usize::from(choice)).cycle();
    let mut choose = |among: usize| choices.next().unwrap() % among;
    let mut path = String::new();
    for segment in pattern.split('/').skip(1) {
        path += ["/", "/", "/", "/", "/", "/", "/", "/", "//", "//", "/v1/", "/./"][choose(12)];
        path += &match (segment, choose(12)) {
            ("{*rest}", _) => [(); 3].map(|()| values[choose(8)]).join("/"),
            _ if segment.starts_with('{') => values[choose(8)].to_owned(),
            (_, 0) => segment.to_uppercase(),
            (_, 1) => format!("%{:02x}{}", segment.as_bytes()[0], &segment[1..]),
            _ => segment.to_owned(),
        };
    }
    path + ["", "", "", "", "/", "//"][choose(6)]
}

#[test]
fn every_request_that_reaches_a_handler_meets_its_rule() {
    let routes = prop::sample::select(&["/login", "/u/{id}", "/u/{id}/edit", "/f/{*rest}"][..]);
    let spellings = prop::collection::vec(prop::collection::vec(0..=u8::MAX, 23), 40);
    let cases = (wrappers(), routes, 0..5_usize, spellings);
    let respelled_arrivals = AtomicUsize::new(0);

    let outcome =
        TestRunner::new(seeded(500)).run(&cases, |(wrappers, route, depth, spellings)| {
            let prefix: String = wrappers.iter().rev().map(|wrapper| wrapper.prefix()).collect();
            let pattern = prefix.replace("{}", "{any}") + route;
            let rule = Rule::new("r", Quota::per_hour(1_000)).route(&pattern);
            let layer = limits().rule(rule).build().unwrap();

            let calls = Arc::new(AtomicUsize::new(0));
            let counted = calls.clone();
            let mut app =
                Router::new().route(route, any(async move || _ = counted.fetch_add(1, Relaxed)));
            // The layer sits at any depth with no rewrite behind it, since it could not see one.
            let depth =
                depth.min(wrappers.iter().take_while(|wrapper| !wrapper.rewrites()).count());
            for (index, wrapper) in wrappers[..depth].iter().enumerate() {
                app = wrapper.around(app, index);
            }
            app = app.layer(layer.clone());
            for (index, wrapper) in wrappers.iter().enumerate().skip(depth) {
                app = wrapper.around(app, index);
            }

            let charged = || layer.handle().stats().rules[0].allowed;
            for path in spellings.iter().map(|choices| respell(&pattern, choices)) {
                let (calls_before, charged_before) = (calls.load(Relaxed), charged());
                send(app.clone(), get(&path)).now_or_never().unwrap();
                if calls.load(Relaxed) > calls_before {
                    prop_assert_eq!(charged(), charged_before + 1, "{} under {}", path, pattern);
                    respelled_arrivals
                        .fetch_add(usize::from(path != respell(&pattern, &[96])), Relaxed);
                }
            }
            Ok(())
        });
    outcome.unwrap();
    assert!(respelled_arrivals.into_inner() > 2_000);
}

proptest! {
    #![proptest_config(seeded(500))]

    #[test]
    fn any_path_is_counted_as_one_request(path in "(/|//|/\\.|\\.|%|%2[Ff5e]|%[0-9A-F]{2}|a|é){0,12}") {
        let rule = Rule::new("r", Quota::per_hour(3)).route("/").route("/{*a}").key(Key::path_param("a"));
        let rig = Rig::new(limits().rule(rule));
        prop_assert_eq!(rig.passes(4, get(&format!("/{path}"))).now_or_never(), Some(3));
    }

    #[test]
    fn any_pattern_builds_or_is_refused_with_a_remedy(pattern in "(GET )?/([/{}*.:<>\\[\\]$%+,(a]|\\PC){0,10}") {
        if let Err(error) = limits().exempt_route(&pattern).build() {
            prop_assert!(error.to_string().contains("; "));
        }
    }
}
