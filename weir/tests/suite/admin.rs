//! `--admin` and `--log-refusals`.

use std::io::BufRead;
use std::net::SocketAddr;

use serde_json::{Value, json};

use crate::support::*;

const SECRET: &str = "sk-live-0123456789";
const TOKEN: &str = "0123456789abcdef";
const RULES: &str = r#"
    [[rule]]
    name = "login"
    quota = "1/h"
    key = "ip"
    routes = ["POST /login"]
    ban = { lasting = "10min", everywhere = true }

    [[rule]]
    name = "reset"
    quota = "1/h"
    key = "path_param:code"
    routes = ["/reset/{code}"]
"#;
const YAML: &str = "
domain: d
descriptors:
  - key: path
    value: /login
    descriptors:
      - { key: remote_address, rate_limit: { unit: day, requests_per_unit: 1 } }
  - { key: api_key, rate_limit: { unit: day, requests_per_unit: 1 } }
  - { key: remote_address, rate_limit: { quota: ['1/h', '1/day'] } }
  - { key: team, show_keys: true, rate_limit: { unit: day, requests_per_unit: 1 } }
";

struct Desk {
    weir: Weir,
    address: SocketAddr,
}

impl Desk {
    fn start(folder: Folder, flags: &str) -> Self {
        folder.write("rules.toml", RULES);
        folder.write("limits/d.yaml", YAML);
        let mut weir =
            folder.serve(&format!("--rules rules.toml --envoy limits --admin 0 {flags}"));
        Self { address: admin_address(&mut weir), weir }
    }

    fn get(&self, path: &str, headers: &[&[u8]]) -> Reply {
        send(self.address, &format!("GET {path}"), headers, b"")
    }

    fn post(&self, action: &str, token: &str, fields: Value) -> Reply {
        let login = format!("authorization: Bearer {token}");
        let headers = [&b"content-type: application/json"[..], login.as_bytes()];
        let headers = &headers[..if token.is_empty() { 1 } else { 2 }];
        send(self.address, &format!("POST /api/{action}"), headers, fields.to_string().as_bytes())
    }
}

fn admin_address(weir: &mut Weir) -> SocketAddr {
    let mut lines = (&mut weir.stdout).lines().map(Result::unwrap);
    let line = lines.find(|line| line.contains("admin page")).unwrap();
    line.split("http://").last().unwrap().trim_end_matches('/').parse().unwrap()
}

#[test]
fn a_ban_is_seen_by_anyone_and_lifted_only_with_the_token() {
    let desk = Desk::start(
        Folder::with("token", format!("\u{feff}{TOKEN}\r\n")),
        "--admin-token-file token",
    );
    let request = |route| desk.weir.auth("203.0.113.9", route, &[]).status;
    assert_eq!(["POST /login", "POST /login", "GET /"].map(request), [200, 429, 429]);
    assert!(desk.get("/", &[]).body.contains("203.0.113.9"));

    let client = json!({ "rule": "login", "key": "203.0.113.9" });
    assert_eq!(
        ["", "wrong"].map(|token| desk.post("pardon", token, client.clone()).status),
        [403, 401]
    );
    assert_eq!(request("GET /"), 429);
    assert_eq!(desk.post("pardon", TOKEN, client).status, 200);
    assert_eq!(request("POST /login"), 200);

    let log = desk.weir.log();
    assert!(log.contains("pardon") && log.contains("203.0.113.9") && !log.contains(TOKEN), "{log}");
}

#[test]
fn a_browser_signs_in_with_the_token_and_guesses_are_limited() {
    let desk = Desk::start(Folder::new().variable("WEIR_ADMIN_TOKEN", TOKEN), "");
    assert!(desk.get("/", &[]).body.contains("Sign in"));
    assert_eq!(desk.get("/sign-in", &[]).status, 401);
    // `ops:0123456789abcdef`
    let login: &[&[u8]] = &[b"authorization: Basic b3BzOjAxMjM0NTY3ODlhYmNkZWY="];
    assert!((0..40).all(|_| desk.get("/sign-in", login).status == 303));
    assert!(!desk.get("/", login).body.contains("read-only"));

    assert!((0..60).any(|_| desk.get("/", &[b"authorization: Bearer guess"]).status == 429));
}

#[test]
fn with_no_token_nothing_can_be_changed_and_an_empty_one_stops_the_start() {
    let desk = Desk::start(Folder::new(), "");
    let change = json!({ "rule": "login", "quota": "9/s" });
    assert_eq!(["", TOKEN].map(|token| desk.post("quota", token, change.clone()).status), [403; 2]);

    let ended = Folder::with("token", "\n")
        .run("serve --http 0 --grpc 0 --admin 0 --admin-token-file token");
    assert!(!ended.is_success && ended.stderr.contains("must hold the admin token"));
}

#[test]
fn the_listener_has_metrics_and_decides_nothing() {
    let desk = Desk::start(Folder::new(), "");
    desk.weir.ask(&["api_key=k"]);
    assert!(desk.get("/metrics", &[]).body.contains("ratelimit_service_total_requests"));
    assert_eq!(["/json", "/auth"].map(|path| desk.get(path, &[]).status), [404; 2]);
    assert_eq!(desk.weir.get("/api").status, 404);
}

#[test]
fn descriptors_are_shown_found_and_reset() {
    let desk = Desk::start(Folder::new().variable("WEIR_ADMIN_TOKEN", TOKEN), "");
    let secret = format!("api_key={SECRET}");
    let login = "path=/login,remote_address=192.0.2.7";
    for (times, descriptor) in [(4, login), (3, &secret), (2, "team=blue")] {
        assert_eq!(desk.weir.passes(times, &[descriptor]), 1);
    }

    let report = desk.get("/api?layer=envoy", &[]).body;
    assert!(!report.contains(SECRET));
    let top = report.parse::<Value>().unwrap()["layers"][0]["rules"][0]["top"].take();
    assert_eq!(
        [&top[0]["label"], &top[2]["label"]],
        ["remote_address=192.0.2.7 path=/login", "team=blue"]
    );
    assert!(top[1]["label"].as_str().unwrap().starts_with("api_key=#"));

    for (key, client) in
        [(SECRET, 1), (&secret, 1), ("192.0.2.7", 0), (login.replace(',', " ").as_str(), 0)]
    {
        let found = desk.post("lookup", "", json!({ "rule": "d", "key": key })).json();
        assert_eq!(found["counts"].as_array().unwrap().len(), 1, "{found}");
        assert_eq!(
            (&found["counts"][0]["id"], &found["counts"][0]["usage"]["used"]),
            (&top[client]["id"], &json!(1))
        );
    }
    assert_eq!(desk.post("reset", TOKEN, json!({ "rule": "d", "key": SECRET })).status, 200);
    assert_eq!(desk.weir.passes(2, &[&secret]), 1);
}

#[test]
fn the_page_tells_of_an_unknown_domain_and_a_failed_reload_until_they_are_mended() {
    let desk = Desk::start(Folder::new(), "");
    let warnings = || desk.get("/api", &[]).json()["warnings"].to_string();
    desk.weir.auth("192.0.2.1", "GET /reset/x", &[]);
    desk.weir.post(json!({ "domain": "shop", "descriptors": [descriptor("a=b")] }).to_string());
    desk.weir.reloads("error", |folder| folder.write("rules.toml", "["));
    assert!(warnings().contains("unknown domain") && warnings().contains("old rules stay"));

    desk.weir.reloads("success", |folder| folder.write("rules.toml", RULES));
    desk.weir.reloads("success", |folder| folder.write("limits/shop.yaml", "domain: shop"));
    assert_eq!(warnings(), "[]");
    assert!(desk.get("/api?rule=reset", &[]).body.contains(r#""requests":1"#));
}

#[test]
fn refusals_and_bans_are_logged_with_no_secret_at_a_bounded_rate() {
    let folder = Folder::new().variable("LOG_FORMAT", "json").variable("LOG_LEVEL", "error");
    let weir = Desk::start(folder, "--log-refusals").weir;
    for _ in 0..2 {
        weir.auth("203.0.113.9", &format!("POST /login?key={SECRET}"), &[]);
        weir.auth("192.0.2.1", &format!("GET /reset/{SECRET}"), &[]);
        weir.ask(&[&format!("api_key={SECRET}"), &format!("path=/v1?key={SECRET}")]);
    }
    eventually("four lines were written", || weir.log().lines().count() == 4);
    let lines: Vec<_> =
        weir.log().lines().map(|it| it.parse::<Value>().unwrap()["fields"].take()).collect();
    let facts: Value =
        lines.iter().map(|it| json!([it["message"], it["rule"], it["route"]])).collect();
    let expected = json!([
        ["refused", "login", "POST /login"],
        ["banned", "login", "POST /login"],
        ["refused", "reset", "/reset/{code}"],
        ["refused", "d", "/v1"],
    ]);
    assert_eq!((facts, &lines[1]["client"]), (expected, &json!("203.0.113.9")));

    let keys: Vec<_> = (0..250).map(|it| format!("api_key={it}")).collect();
    weir.passes(3, &keys.iter().map(String::as_str).collect::<Vec<_>>());
    eventually("the rest were counted", || weir.log().contains("too many to log"));
    assert!(weir.log().lines().count() < 400 && !weir.log().contains(SECRET));
}

#[test]
fn the_sample_prints_the_pages_address() {
    let mut weir = Folder::new().serve("");
    let address = admin_address(&mut weir);
    assert!(send(address, "GET /", &[], b"").body.contains("login"));
}

#[test]
fn a_pardon_covers_each_of_a_descriptors_quotas() {
    let desk = Desk::start(Folder::new().variable("WEIR_ADMIN_TOKEN", TOKEN), "");
    let call = json!({ "domain": "d", "descriptors": [descriptor("remote_address=203.0.113.5")] });
    let status = || send(desk.weir.http, "POST /json", &[], call.to_string().as_bytes()).status;
    assert_eq!([status(), status()], [200, 429]);
    for key in ["remote_address=203.0.113.5", "remote_address=203.0.113.5 per 3600s", "203.0.113.5"]
    {
        assert_eq!(
            desk.post("pardon", TOKEN, json!({ "rule": "d", "key": key })).status,
            200,
            "{key}"
        );
        assert_eq!([status(), status()], [200, 429], "{key}");
    }
}
