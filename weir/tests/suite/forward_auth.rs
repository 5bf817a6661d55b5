//! `/auth`, asked as a proxy would.

use crate::support::*;

const ADA: &str = "192.0.2.1";
const BOB: &str = "192.0.2.2";

fn one_an_hour(options: &str) -> String {
    format!("[[rule]]\nname = 'r'\nquota = '1/h'\n{options}\n")
}

fn statuses<const N: usize>(weir: &Weir, calls: [(&str, &str); N]) -> [u16; N] {
    calls.map(|(client, request)| weir.auth(client, request, &[]).status)
}

#[test]
fn a_path_meets_its_rule_however_it_is_spelled_and_cannot_fake_an_exemption() {
    let rules = one_an_hour("routes = ['POST /login', '/health/{*rest}']");
    let weir = Weir::with_rules(&format!("exempt_routes = '/health/{{*rest}}'\n{rules}"));
    assert_eq!(statuses(&weir, [(ADA, "POST /login"), (ADA, "GET /login")]), [200, 200]);
    assert_eq!(weir.auth(ADA, "GET /health/live", &[]).status, 200);
    for request in [
        "post /login",
        "POST //x/../%6cogin",
        "POST /login?q=<a b>\"é",
        "POST /login#top",
        "POST /health/../login",
        "POST /health/..%2flogin",
        "POST /a b/../login",
        "POST http://shop/login",
    ] {
        assert_eq!(weir.auth(ADA, request, &[]).status, 429, "{request}");
    }
    assert_eq!(weir.auth(ADA, "POST /", &[b"x-forwarded-uri: /\xff/../login"]).status, 429);
    assert_eq!(weir.auth(ADA, "P(ST /login", &[]).status, 400);
}

#[test]
fn a_refusal_is_never_200_and_for_nginx_is_403_with_no_body() {
    let weir = Weir::with_rules(&one_an_hour(""));
    assert_eq!(weir.auth(ADA, "GET /", &[]).header("ratelimit"), Some("\"r\";r=0;t=3600"));
    for (request, header) in [("POST /a.B/C", "content-type: application/grpc"), ("HEAD /", "a: b")]
    {
        let refusal = weir.auth(ADA, request, &[header.as_bytes()]);
        assert_eq!((refusal.status, &refusal.json()["status"]), (429, &429.into()));
    }
    let refusal = weir.get("/auth/nginx");
    assert_eq!(
        (refusal.status, refusal.header("weir-status"), &*refusal.body),
        (403, Some("429"), "")
    );
    assert!(refusal.retry_after().unwrap() > 3_500);
    assert!(weir.log().contains("no X-Forwarded-Uri"));
}

#[test]
fn the_caller_is_one_trusted_hop_unless_the_file_says_otherwise() {
    let by_address = one_an_hour("key = 'ip'");
    let calls = [(ADA, "GET /"), ("192.0.2.9, 192.0.2.1", "GET /"), (BOB, "GET /")];
    for (setting, expected) in [
        ("", [200, 429, 200]),
        ("trusted_hops = 0", [200, 429, 429]),
        ("trusted_proxies = ['127.0.0.1', '192.0.2.1']", [200, 200, 200]),
    ] {
        let weir = Weir::with_rules(&format!("{setting}\n{by_address}"));
        assert_eq!(statuses(&weir, calls), expected, "{setting}");
    }
}

#[test]
fn each_key_tells_two_clients_apart() {
    for (key, header) in [
        ("Bearer", "authorization: Bearer "),
        ("header: X-Api-Key OR ip", "x-api-key: "),
        ("host", "x-forwarded-host: "),
        ("cookie:id and ip", "cookie: id="),
        ("query:id", "x-forwarded-uri: /u/1?id="),
        ("path_param:id", "x-forwarded-uri: /u/"),
    ] {
        let weir = Weir::with_rules(&one_an_hour(&format!("key = '{key}'\nroutes = '/u/{{id}}'")));
        let status =
            |value| weir.auth(ADA, "GET /u/1", &[format!("{header}{value}").as_bytes()]).status;
        assert_eq!(["a", "b", "a"].map(status), [200, 200, 429], "{key}");
    }
}

#[test]
fn a_route_is_the_rules_pattern_or_else_the_path() {
    let calls = [
        (ADA, "GET /u/1"),
        (ADA, "GET //u/%31"),
        (ADA, "GET /u/2"),
        (ADA, "GET /b"),
        (BOB, "GET /b"),
    ];
    let weir = Weir::with_rules(&one_an_hour("key = 'ip and route'\nroutes = ['/u/{id}', '/b']"));
    assert_eq!(statuses(&weir, calls), [200, 429, 429, 200, 200]);
    let weir = Weir::with_rules(&one_an_hour("key = 'ip and route'"));
    assert_eq!(statuses(&weir, calls), [200, 429, 200, 200, 200]);
}

#[test]
fn a_rule_can_ban_reject_weigh_or_only_watch() {
    let twice = |options| {
        let weir = Weir::with_rules(&one_an_hour(options));
        [0, 1]
            .map(|_| weir.auth(ADA, "GET /", &[]))
            .map(|reply| (reply.status, reply.retry_after()))
    };
    assert_eq!(
        twice("key = 'ip'\nban = { lasting = '1 day' }"),
        [(200, None), (429, Some(86_400))]
    );
    assert_eq!(twice("key = 'bearer'\non_missing_key = 'reject'"), [(400, None); 2]);
    assert_eq!(twice("cost = 2"), [(429, None); 2]);
    assert_eq!(twice("shadow = true"), [(200, None); 2]);
    assert_eq!(twice("except_networks = '192.0.2.0/24'"), [(200, None); 2]);
}

#[test]
fn no_client_can_get_a_path_banned_for_all() {
    for key in ["route", "header:x-key or route"] {
        let rules = format!(
            "[[rule]]\nname = 'r'\nquota = '1/day'\nkey = '{key}'\nban = {{ lasting = '30d' }}"
        );
        let weir = Weir::with_rules(&rules);
        let waits = [(); 3].map(|()| weir.auth("192.0.2.1", "GET /", &[]).retry_after());
        assert!(
            waits[0].is_none() && waits[1..].iter().all(|wait| wait.unwrap() <= 86_400),
            "{waits:?}"
        );
        assert!(weir.log().contains("rules.toml:5: this ban is left out"), "{}", weir.log());
    }
}

#[test]
fn a_reserve_is_for_critical_routes_alone() {
    let routes =
        "critical_routes = '/pay/{*rest}'\nnormal_routes = '/pay/help'\nlow_routes = '/feed'";
    let weir =
        Weir::with_rules(&format!("{routes}\n[[rule]]\nname = 'r'\nquota = '3/h'\nreserve = 0.5"));
    let others =
        ["GET /", "GET /feed", "GET /pay/help", "GET /pay/../x"].map(|request| (ADA, request));
    assert_eq!(statuses(&weir, others), [200, 429, 429, 429]);
    assert_eq!(statuses(&weir, [(ADA, "POST /pay/card"); 3]), [200, 200, 429]);
}

#[test]
fn a_cost_that_can_never_fit_is_a_warning() {
    for (options, who) in [("cost = 5", "no request"), ("cost = 3\nreserve = 0.5", "only critical")]
    {
        let weir = Weir::with_rules(&format!("[[rule]]\nname = 'r'\nquota = '4/h'\n{options}"));
        assert_eq!(weir.auth(ADA, "GET /", &[]).retry_after(), None);
        assert!(weir.log().contains("rules.toml:3: at a cost of") && weir.log().contains(who));
    }
}
