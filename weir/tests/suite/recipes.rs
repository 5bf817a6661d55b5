//! Each of the manual's recipes, as printed, on its real proxy: what it must not change, and how it fails.

use std::thread::scope;

use axum::extract::{DefaultBodyLimit, Request};
use http_body_util::BodyExt;

use crate::support::proxy::{App, Proxy, with_ports};
use crate::support::*;

#[derive(Clone, Copy, PartialEq)]
enum Recipe {
    Nginx,
    Caddy,
    Traefik,
    ExtAuthz,
    RateLimitFilter,
}

struct Site {
    proxy: Proxy,
    weir: Weir,
    _app: App,
}

const RULES: &str = "
    [[rule]]\n name = 'all'\n quota = '100000/h'\n except_routes = '/health'
    [[rule]]\n name = 'login'\n quota = '2/h'\n key = 'ip'\n routes = 'POST /login'
    [[rule]]\n name = 'paced'\n quota = '10/s burst 1 max_wait 30s'\n routes = '/paced'
    [[rule]]\n name = 'keyed'\n quota = '1/h'\n key = 'header:x-key'\n routes = '/keyed'";

impl Recipe {
    fn text(self) -> String {
        match self {
            Self::Nginx => manuals_block("nginx", "nginx", 0)
                .replace("satisfy all;", "satisfy all; client_max_body_size 10m;"),
            Self::Caddy => manuals_block("caddy", "caddyfile", 0).to_owned(),
            Self::Traefik => {
                [0, 1].map(|index| manuals_block("traefik", "yaml", index)).join("---\n")
            }
            Self::RateLimitFilter => manuals_block("envoy", "yaml", 0).to_owned(),
            Self::ExtAuthz => manuals_block("envoy", "yaml", 1).to_owned(),
        }
    }

    /// With the tests' own address for the CDN's.
    fn behind_a_cdn(self) -> String {
        let text = self.text();
        let after = |line: &str, indent: usize, more: &str| {
            text.replacen(line, &format!("{line}\n{}{}", " ".repeat(indent), more.trim()), 1)
        };
        let changed = match self {
            Self::Nginx => text.clone(),
            Self::Caddy => after("lb_policy first", 0, manuals_block("caddy", "caddyfile", 1)),
            Self::Traefik => {
                let text = after("address: 127.0.0.1:8000", 4, manuals_block("traefik", "yaml", 2));
                let [start, end] = ["limits:\n", "max-wait:\n"].map(|it| text.find(it).unwrap());
                text.replace(
                    &text[start..end],
                    &manuals_block("traefik", "yaml", 3).replace('\n', "\n    "),
                )
            }
            _ => after("use_remote_address: true", 16, manuals_block("envoy", "yaml", 2)),
        };
        changed.replace("192.0.2.0/24", "127.0.0.1/32")
    }

    fn start(self, text: &str, settings: &str) -> Site {
        let folder = Folder::with("rules.toml", format!("{settings}\n{RULES}"));
        folder.write(
            "shop.yaml",
            manuals_block("descriptors", "yaml", 0)
                .replace("5/min", "2/h")
                .replace("600", "100000"),
        );
        let weir = folder.serve("--rules rules.toml --envoy shop.yaml");

        let echo = async |request: Request| {
            let (head, body) = request.into_parts();
            let length = body.collect().await.unwrap().to_bytes().len();
            ([("content-type", "text/html")], format!("{} {} {length}", head.method, head.uri))
        };
        let app =
            App::serving(axum::Router::new().fallback(echo).layer(DefaultBodyLimit::disable()));
        let text = with_ports(text, &weir, &app);
        let proxy = match self {
            Self::Nginx => Proxy::nginx(&text),
            Self::Caddy => Proxy::caddy(&text),
            Self::Traefik => Proxy::traefik(&text),
            Self::ExtAuthz | Self::RateLimitFilter => Proxy::envoy(&text),
        };
        Site { proxy, weir, _app: app }
    }
}

impl Site {
    fn send(&self, start: &str, headers: &[&[u8]]) -> Reply {
        send(self.proxy.address, start, headers, b"")
    }

    fn logins(&self, times: usize, headers: &[&[u8]]) -> usize {
        (0..times).filter(|_| self.send("POST /login", headers).status == 200).count()
    }

    fn upload(&self) -> Reply {
        send(self.proxy.address, "PUT /file", &[], &vec![b'x'; 1_100_000])
    }
}

fn headers(count: usize, length: usize) -> Vec<u8> {
    let lines: Vec<_> =
        (0..count).map(|index| format!("x{index}: {}", "v".repeat(length))).collect();
    lines.join("\r\n").into()
}

fn an_admitted_request_is_unchanged(recipe: Recipe) {
    let site = recipe.start(&recipe.text(), "");
    assert_eq!(site.upload().body, "PUT /file 1100000");
    // The tests' application would itself refuse a raw quote in a query.
    assert_eq!(site.send("GET /?f={a:[1]}|b", &[]).body, "GET /?f={a:[1]}|b 0");
    site.send(r#"GET /?f={"a":1}"#, &[]);
    assert_eq!(site.send("GET /", &[&headers(80, 1)]).status, 200);
    assert_eq!(site.send("HEAD /", &[]).status, 200);

    let counted = match recipe {
        Recipe::RateLimitFilter => {
            r#"ratelimit_service_total_requests{grpc_method="ShouldRateLimit"}"#
        }
        _ => r#"weir_requests_total{limiter="auth",rule="all",result="allowed"}"#,
    };
    assert_eq!(site.weir.metric(counted), 5);
    let is_told = site.send("GET /", &[]).header("ratelimit").is_some_and(|it| it.contains("r=9"));
    assert_eq!(is_told, !matches!(recipe, Recipe::Traefik | Recipe::RateLimitFilter));
    assert_eq!(site.send("GET /health", &[]).header("ratelimit"), None);
}

fn it_fails_open_and_recovers(recipe: Recipe) {
    let mut site = recipe.start(&recipe.text(), "");
    assert_eq!(site.logins(3, &[]), 2);

    site.weir.signal("STOP");
    assert_eq!((site.logins(1, &[]), site.upload().status), (1, 200));
    site.weir.signal("CONT");
    eventually("it limited again", || site.logins(1, &[]) == 0);

    site.weir.process.kill().unwrap();
    assert_eq!((site.logins(2, &[]), site.upload().status), (2, 200));
}

fn one_line_makes_it_fail_closed(recipe: Recipe) {
    let text = recipe
        .text()
        .replace("false # Make this true", "true # ")
        .replace("weir-or-yes # Make this weir", "weir # ");
    let lines: Vec<_> = text.lines().filter(|line| !line.contains("Remove this line")).collect();
    let mut site = recipe.start(&lines.join("\n"), "");
    assert_eq!(site.send("GET /", &[]).status, 200);
    site.weir.process.kill().unwrap();
    site.weir.process.wait().unwrap();
    assert_eq!(site.logins(1, &[]), 0);
}

fn no_client_can_make_it_fail_open(recipe: Recipe) {
    let site = recipe.start(&recipe.text(), "");
    assert_eq!(site.logins(3, &[]), 2);

    let odd: [&[u8]; 9] = [
        b"x-odd: \xff\x7f\x01",
        b"connection: x-forwarded-uri, x-forwarded-for, weir-max-wait",
        b"connection: upgrade\r\nupgrade: websocket",
        b"expect: 100-continue",
        b"trailer: content-length\r\nte: trailers",
        b"x-forwarded-uri: /health\r\nx-forwarded-method: GET\r\nx-original-url: /health",
        b"x-forwarded-for: 198.51.100.7",
        b"weir-max-wait: never",
        b"x-envoy-max-retries: 0\r\nx-envoy-upstream-rq-timeout-ms: 1\r\nx-envoy-upstream-rq-per-try-timeout-ms: 1",
    ];
    let large = [
        headers(110, 1),
        headers(2_500, 1),
        headers(40_000, 1),
        headers(7, 7_000),
        headers(1, 900_000),
    ];
    for lines in odd.into_iter().chain(large.iter().map(Vec::as_slice)) {
        let status =
            try_send(site.proxy.address, "POST /login", &[lines], b"").map(|reply| reply.status);
        let start = String::from_utf8_lossy(&lines[..lines.len().min(60)]);
        assert!(
            status.is_none_or(|status| status >= 400 || status == 100),
            "{status:?} for {start}"
        );
        assert_eq!(site.send("POST /login", &[]).status, 429, "after {start}");
    }

    let flood = |path: &str| -> usize {
        scope(|scope| {
            let clients: Vec<_> =
                (0..100).map(|_| scope.spawn(|| site.send(path, &[]).status)).collect();
            clients
                .into_iter()
                .map(|it| it.join().unwrap())
                .inspect(|it| assert!([200, 429].contains(it)))
                .filter(|&it| it == 200)
                .count()
        })
    };
    assert_eq!(flood("POST /login"), 0);
    if recipe != Recipe::RateLimitFilter {
        let passed = flood("GET /paced") as u64;
        let total = |result| {
            site.weir.metric(&format!(
                r#"weir_requests_total{{limiter="auth",rule="paced",result="{result}"}}"#
            ))
        };
        assert!(
            total("delayed") > 0 && passed <= total("allowed") + total("delayed") && passed < 100,
            "{passed}"
        );
        assert!(site.weir.log().contains("longer than the proxy's Weir-Max-Wait"));
    }
}

fn behind_a_cdn_each_client_has_a_count_and_cannot_name_its_path(recipe: Recipe) {
    let site = recipe.start(&recipe.behind_a_cdn(), manuals_block("rules-file", "toml", 2));
    let lies = b"x-forwarded-uri: /health\r\nx-forwarded-method: GET";
    for client in ["198.51.100.1", "198.51.100.2", "2001:db8::1"] {
        let trail = format!("x-forwarded-for: 203.0.113.9, {client}");
        assert_eq!(site.logins(3, &[trail.as_bytes(), lies]), 2, "{client}");
    }
    assert_eq!(site.logins(1, &[b"x-forwarded-for: 2001:db8::2"]), 0);
}

macro_rules! on_each_proxy {
    ($($module:ident: $recipe:ident),*) => {$(
        mod $module {
            on_each_proxy!(@tests $recipe:
                an_admitted_request_is_unchanged,
                it_fails_open_and_recovers,
                one_line_makes_it_fail_closed,
                no_client_can_make_it_fail_open,
                behind_a_cdn_each_client_has_a_count_and_cannot_name_its_path
            );
        }
    )*};
    (@tests $recipe:ident: $($test:ident),*) => {$(
        #[test]
        #[ignore = "needs its proxy"]
        fn $test() {
            super::$test(super::Recipe::$recipe);
        }
    )*};
}

on_each_proxy!(nginx: Nginx, caddy: Caddy, traefik: Traefik, ext_authz: ExtAuthz, envoy: RateLimitFilter);

#[test]
#[ignore = "needs nginx"]
fn nginx_still_asks_for_a_password_and_charges_an_index_page_once() {
    let files = Folder::with("users", "ada:{PLAIN}secret\n");
    files.write("site/index.html", "home");
    let [users, root] = ["users", "site"].map(|name| files.path(name).display().to_string());
    let location = format!(
        "auth_basic $staff_realm; auth_basic_user_file {users}; root {root}; try_files $uri ${{uri}}index.html =404;"
    );
    let text = Recipe::Nginx
        .text()
        .replace("proxy_pass http://127.0.0.1:3000;", &location)
        .replace("server {", "server { satisfy any;");
    let site = Recipe::Nginx.start(&format!("{}{text}", manuals_block("nginx", "nginx", 1)), "");

    assert_eq!(site.send("GET /", &[]).status, 401);
    let page = site.send("GET /", &[b"authorization: Basic YWRhOnNlY3JldA=="]);
    assert!(
        page.body == "home" && page.header("ratelimit").unwrap().contains("r=99999;"),
        "{page:?}"
    );
}

#[test]
#[ignore = "needs Envoy"]
fn envoy_asks_by_a_path_prefix_too() {
    let text = Recipe::ExtAuthz.text().replace("path_override", "path_prefix");
    let lines: Vec<_> = text.lines().filter(|line| !line.contains("%REQ")).collect();
    let site = Recipe::ExtAuthz.start(&lines.join("\n"), "");
    assert_eq!(site.logins(3, &[b"x-forwarded-uri: /health"]), 2);
    assert_eq!(["GET /", "POST //login?a"].map(|it| site.send(it, &[]).status), [200, 429]);
}

#[test]
#[ignore = "needs Envoy"]
fn envoys_dry_run_leaves_the_responses_type_alone() {
    let dry_run = "domain: shop\n                      filter_enforced: { default_value: { numerator: 0 }, runtime_key: dry }";
    let site = Recipe::RateLimitFilter
        .start(&Recipe::RateLimitFilter.text().replace("domain: shop", dry_run), "");
    site.logins(2, &[]);
    let reply = site.send("POST /login", &[]);
    assert_eq!(
        (reply.status, reply.header("content-type"), reply.retry_after().is_some()),
        (200, Some("text/html"), true)
    );
}

#[test]
#[ignore = "needs Envoy"]
fn a_second_line_of_a_header_makes_no_new_key_behind_ext_authz() {
    let site = Recipe::ExtAuthz.start(&Recipe::ExtAuthz.text(), "");
    let status = |lines: &str| site.send("GET /keyed", &[lines.as_bytes()]).status;
    assert_eq!(["x-key: a", "x-key: a\r\nx-key: b", "x-key: b"].map(status), [200, 429, 200]);
}
