//! Real proxies, with the files that the manual shows.

use std::time::Duration;

use crate::support::proxy::{App, Proxy, with_ports};
use crate::support::*;

/// The manual's limit on logins, at a pace that a test can wait for.
fn quicker(file: &str) -> String {
    assert!(file.contains("5/min"));
    file.replace("5/min", "5/4s")
}

/// Five logins pass, however they are spelled and whoever the client claims to be. The sixth is told a
/// wait, and passes after it.
fn limits_logins(proxy: &Proxy) -> Reply {
    let login = |path: &str, claim: u8| {
        let lies = format!(
            "x-forwarded-for: 192.0.2.{claim}\r\nx-forwarded-uri: /health\r\nx-original-uri: /health"
        );
        send(proxy.address, &format!("POST {path}"), &[lies.as_bytes()], b"password=guess")
    };
    let paths = ["/login", "/login?next=/", "//login", "/x/../login", "/%6cogin"];
    for (path, claim) in paths.into_iter().zip(1..) {
        assert_eq!(login(path, claim).status, 200, "{path}");
    }
    let refusal = login("/login", 9);
    assert_eq!(refusal.status, 429, "{refusal:?}");
    assert!(refusal.header("ratelimit").unwrap().contains(";r=0;"));
    assert_eq!(send(proxy.address, "GET /", &[], b"").status, 200);

    let wait = refusal.retry_after().unwrap();
    assert!((1..=4).contains(&wait));
    std::thread::sleep(Duration::from_secs(wait));
    assert_eq!(login("/login", 9).status, 200);
    refusal
}

#[test]
#[ignore = "needs nginx"]
fn nginx_refuses_with_a_retry_after_that_works() {
    let (weir, app) =
        (Weir::with_rules(&quicker(manuals_block("rules-file", "toml", 0))), App::start());
    limits_logins(&Proxy::nginx(&with_ports(manuals_block("nginx", "nginx", 0), &weir, &app)));
}

#[test]
#[ignore = "needs Caddy"]
fn caddy_refuses_with_a_retry_after_that_works() {
    let (weir, app) =
        (Weir::with_rules(&quicker(manuals_block("rules-file", "toml", 0))), App::start());
    let caddy = Proxy::caddy(&with_ports(manuals_block("caddy", "caddyfile", 0), &weir, &app));
    assert_eq!(limits_logins(&caddy).json()["violated-policies"][0], "login");
}

#[test]
#[ignore = "needs Envoy"]
fn envoy_refuses_with_a_retry_after_that_works() {
    let (weir, app) =
        (Weir::with_yaml(&quicker(manuals_block("descriptors", "yaml", 0))), App::start());
    let refusal =
        limits_logins(&Proxy::envoy(&with_ports(manuals_block("envoy", "yaml", 0), &weir, &app)));
    assert_eq!(refusal.header("content-type"), Some("application/problem+json"));
    assert_eq!(refusal.json()["violated-policies"][0], "shop");
}

#[test]
#[ignore = "needs Envoy"]
fn envoy_counts_a_header_that_is_not_utf8_and_a_cost_reported_when_the_stream_ends() {
    let nodes = node("key: user", 2) + &node("key: tokens", 100);
    let (weir, app) = (Weir::with_yaml(&domain(&nodes).replace(": d", ": shop")), App::start());
    let by = |header: &str| {
        format!("actions: [request_headers: {{ header_name: {header}, descriptor_key: {header} }}]")
    };
    let per_route = format!(
        "typed_per_filter_config: {{ ratelimit: {{ \
           '@type': type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimitPerRoute, \
           rate_limits: [ {{ {user} }}, {{ {tokens}, hits_addend: {{ number: 0 }} }}, \
             {{ {tokens}, hits_addend: {{ number: 150 }}, apply_on_stream_done: true }}, \
             {{ {refund}, hits_addend: {{ number: 250, is_negative_hits: true }} }} ] }} }}, route:",
        user = by("user"),
        tokens = by("tokens"),
        refund = by("tokens").replace("header_name: tokens", "header_name: refund"),
    );
    let file = with_ports(manuals_block("envoy", "yaml", 0), &weir, &app);
    let envoy = Proxy::envoy(&file.replace(" route: {", &format!(" {per_route} {{")));
    let status = |header: &[u8]| send(envoy.address, "GET /", &[header], b"").status;

    assert_eq!([b"user: \xff\xfe"; 3].map(|header| status(header)), [200, 200, 429]);
    assert_eq!(status(b"user: \xff\xfd"), 200);

    assert_eq!(status(b"tokens: ada"), 200);
    let reported = r#"ratelimit_service_rate_limit_total_hits{domain="shop",key1="tokens"}"#;
    eventually("Envoy reported the cost", || weir.metric(reported) == 150);
    assert_eq!([status(b"tokens: ada"), status(b"tokens: bob")], [429, 200]);
    // Envoy reports for the refused request too.
    eventually("Envoy reported every cost", || weir.metric(reported) > 450);
    assert_eq!([status(b"refund: ada"), status(b"tokens: ada")], [200, 200]);
}
