//! Envoy's protocol, through `/json`.

use serde_json::{Value, json};

use crate::support::*;

fn with(entries: &str, fields: Value) -> Value {
    let mut descriptor = descriptor(entries);
    descriptor.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
    descriptor
}

fn costing(entries: &str, units: u64) -> Value {
    with(entries, json!({ "hitsAddend": units }))
}

/// The reply's status, and for each descriptor its code and what is left.
fn summary(reply: Reply) -> String {
    let describe = |status: &Value| {
        let left = status["limitRemaining"].as_u64().unwrap_or(0);
        format!(", {} {left}", status["code"].as_str().unwrap())
    };
    let statuses: String =
        reply.json()["statuses"].as_array().unwrap().iter().map(describe).collect();
    format!("{}{statuses}", reply.status)
}

#[test]
fn an_entry_meets_its_value_then_the_first_wildcard_then_its_key() {
    let weir = Weir::with_yaml(&domain(
        &[
            node("key: k", 1),
            node("key: k, value: 'a*z'", 2),
            node("key: k, value: '*b*b*'", 3),
            node("key: k, value: abbz", 4),
            "- { key: k, value: exempt }\n".to_owned(),
            format!("- key: deep\n  descriptors:\n  {}", node("key: k", 5)),
            "- { key: deep, value: leaf }\n".to_owned(),
            node("key: n, value: 1.50", 6),
            node("key: n, value: yes", 7),
        ]
        .concat(),
    ));
    for (entries, limit) in [
        ("k=abbz", Some(4)),
        ("k=abbbz", Some(2)),
        ("k=az", Some(2)),
        ("k=bb", Some(3)),
        ("k=b", Some(1)),
        ("k=", Some(1)),
        ("k=exempt", None),
        ("k=b,more=1", None),
        ("other=1", None),
        ("deep=1", None),
        ("deep=1,k=1", Some(5)),
        ("deep=leaf,k=1", None),
        ("n=1.50", Some(6)),
        ("n=1.5", None),
        ("n=yes", Some(7)),
    ] {
        let reply = weir.ask(&[entries]);
        let found = reply.json()["statuses"][0]["currentLimit"]["requestsPerUnit"].as_u64();
        assert_eq!((reply.status, found), (200, limit), "{entries}");
    }
}

#[test]
fn each_value_has_its_own_count_unless_the_threshold_is_shared() {
    let shared = node("key: s, value: 'a*', share_threshold: true", 2);
    let nested = format!("- key: x\n  descriptors:\n  {}", node("key: y", 1));
    let weir = Weir::with_yaml(&domain(&(node("key: k, value: 'a*'", 2) + &shared + &nested)));
    assert_eq!([weir.passes(3, &["k=a1"]), weir.passes(3, &["k=a2"])], [2, 2]);
    assert_eq!([weir.passes(1, &["s=a1"]), weir.passes(3, &["s=a2"])], [1, 1]);
    assert_eq!([weir.passes(2, &["x=1_y_,y=2"]), weir.passes(2, &["x=1,y=_y_2"])], [1, 1]);
}

#[test]
fn a_refused_request_pays_nothing_and_is_told_its_wait() {
    let slow = "- { key: user, rate_limit: { name: slow, quota: 6/h burst 1 } }\n";
    let weir = Weir::with_yaml(&domain(&(node("key: all", 10) + slow)));
    assert_eq!(summary(weir.ask(&["all", "user=a"])), "200, OK 9, OK 0");
    let refusal = weir.ask(&["all", "user=a"]);
    let wait = refusal.retry_after().unwrap();
    assert!((570..=600).contains(&wait));
    let expected = json!({
        "code": "OVER_LIMIT",
        "currentLimit": { "name": "slow", "requestsPerUnit": 6, "unit": "HOUR" },
        "durationUntilReset": format!("{wait}s"),
    });
    assert_eq!(refusal.json()["statuses"][1], expected);
    assert_eq!(summary(refusal), "429, OK 9, OVER_LIMIT 0");
    assert_eq!(summary(weir.ask(&["all", "all"])), "200, OK 7, OK 7");
}

#[test]
fn zero_blocks_and_unlimited_passes() {
    let unlimited = "- { key: free, rate_limit: { unlimited: true } }\n";
    let weir = Weir::with_yaml(&domain(&(node("key: out", 0) + unlimited + &node("key: k", 2))));
    let free = json!({ "code": "OK", "limitRemaining": u32::MAX });
    assert_eq!(weir.ask(&["free"]).json(), json!({ "overallCode": "OK", "statuses": [free] }));
    let refusal = weir.ask(&["k", "out"]);
    assert_eq!(refusal.retry_after(), None);
    assert_eq!(summary(refusal), "429, OK 2, OVER_LIMIT 0");
}

#[test]
fn a_descriptors_own_cost_is_always_charged_and_refuses_the_rest_when_over() {
    let weir = Weir::with_yaml(&domain(&(node("key: tokens", 100) + &node("key: calls", 10))));
    let ask = |tokens| summary(weir.ask_json(&[tokens, descriptor("calls")]));
    let refund = |units: u64| {
        with("tokens", json!({ "hits_addend": units.to_string(), "is_negative_hits": true }))
    };
    assert_eq!(ask(costing("tokens", 0)), "200, OK 100, OK 9");
    assert_eq!(ask(costing("tokens", 70)), "200, OK 30, OK 8");
    assert_eq!(ask(costing("tokens", 70)), "429, OVER_LIMIT 0, OK 8");
    assert_eq!(ask(costing("tokens", 0)), "429, OVER_LIMIT 0, OK 8");
    assert_eq!(ask(refund(50)), "200, OK 10, OK 7");
    assert_eq!(ask(refund(u64::MAX)), "200, OK 100, OK 6");
    assert_eq!(ask(costing("tokens", u64::MAX)), "429, OVER_LIMIT 0, OK 6");

    let five = json!({ "domain": "d", "hitsAddend": 5, "descriptors": [descriptor("calls")] });
    assert_eq!(summary(weir.post(five.to_string())), "200, OK 1");
    assert_eq!(summary(weir.post(five.to_string())), "429, OVER_LIMIT 1");
}

#[test]
fn an_override_skips_the_tree_and_never_erases_another_count() {
    let weir = Weir::with_yaml(&domain(&node("key: k, shadow_mode: true", 5)));
    let over = |entries, count: u32, unit: &str| {
        with(entries, json!({ "limit": { "requestsPerUnit": count, "unit": unit } }))
    };
    let ask = |descriptors: &[Value]| summary(weir.ask_json(descriptors));
    assert_eq!(ask(&[over("new", 1, "YEAR")]), "200, OK 0");
    assert_eq!(ask(&[over("new", 1, "YEAR")]), "429, OVER_LIMIT 0");
    assert_eq!(ask(&[over("new", 9, "YEAR"), over("new", 4, "YEAR")]), "200, OK 1, OK 1");

    assert_eq!(ask(&[descriptor("k"), over("k", 100, "SECOND")]), "200, OK 4, OK 99");
    assert_eq!(ask(&[over("k", 1, "YEAR")]), "429, OVER_LIMIT 0");
    assert_eq!(ask(&[descriptor("k")]), "200, OK 3");

    let unknown = json!({ "domain": "typo", "descriptors": [over("k", 0, "YEAR")] });
    assert_eq!([0, 1].map(|_| weir.post(unknown.to_string()).status), [200, 200]);
    assert_eq!(weir.log().matches("unknown domain \"typo\"").count(), 1);
}

#[test]
fn a_replaced_limit_is_not_charged() {
    let weir = Weir::with_yaml(&domain(
        "- { key: user, rate_limit: { name: usual, unit: year, requests_per_unit: 1 } }
- { key: vip, rate_limit: { replaces: [name: usual], unit: year, requests_per_unit: 3 } }
- { key: staff, rate_limit: { replaces: [name: usual], unlimited: true } }",
    ));
    assert_eq!(weir.passes(5, &["user=a", "vip=a"]), 3);
    assert_eq!(weir.passes(5, &["staff", "user=a"]), 5);
    assert_eq!(weir.passes(5, &["user=a"]), 1);
}

#[test]
fn shadow_mode_counts_and_never_refuses() {
    let yaml = domain(&(node("key: trial, shadow_mode: true", 1) + &node("key: k", 2)));
    let weir = Weir::with_yaml(&yaml);
    let summaries = [0, 1].map(|_| summary(weir.ask(&["trial", "k"])));
    assert_eq!(summaries, ["200, OK 0, OK 1", "200, OK 0, OK 0"]);
    assert_eq!(
        weir.metric(r#"ratelimit_service_rate_limit_shadow_mode{domain="d",key1="trial"}"#),
        1
    );

    let weir = Folder::with("d.yaml", yaml).variable("SHADOW_MODE", true).serve("--envoy d.yaml");
    assert_eq!(weir.passes(2, &["k"]), 2);
    let over = weir.ask(&["k"]);
    assert_eq!((over.retry_after(), summary(over).as_str()), (None, "200, OVER_LIMIT 0"));
}

#[test]
fn quota_mode_refuses_only_when_all_are_over_and_waits_for_the_soonest() {
    let weir = Weir::with_yaml(&domain(
        &(node("key: a, quota_mode: true", 1)
            + "- { key: b, quota_mode: true, rate_limit: { quota: 2/h sliding_log } }\n"
            + &node("key: k", 9)
            + &node("key: out", 0)),
    ));
    assert_eq!(summary(weir.ask(&["a", "b", "out"])), "429, OK 1, OK 2, OVER_LIMIT 0");
    assert_eq!(summary(weir.ask(&["a", "b", "k"])), "200, OK 0, OK 1, OK 8");
    assert_eq!(summary(weir.ask(&["a", "b", "k"])), "200, OVER_LIMIT 0, OK 0, OK 7");
    let refusal = weir.ask(&["a", "b", "k"]);
    assert!(refusal.retry_after().unwrap() <= 3_600);
    assert_eq!(summary(refusal), "429, OVER_LIMIT 0, OVER_LIMIT 0, OK 7");
    assert_eq!([weir.passes(1, &["a"]), weir.passes(1, &["a", "a=other"])], [0, 1]);
}

#[test]
fn the_limit_headers_describe_the_descriptor_with_least_left() {
    let weir = Folder::with("d.yaml", domain(&(node("key: a", 9) + &node("key: b", 3))))
        .variable("LIMIT_RESPONSE_HEADERS_ENABLED", "True")
        .serve("--envoy d.yaml");
    let headers = &weir.ask(&["a", "b"]).json()["responseHeadersToAdd"];
    assert_eq!(headers[0], json!({ "key": "RateLimit-Limit", "value": "3" }));
    assert_eq!(headers[1], json!({ "key": "RateLimit-Remaining", "value": "2" }));
}

#[test]
fn bad_json_is_400_with_its_cause_and_charges_nothing() {
    let weir = Weir::with_yaml(&domain(&node("key: k", 1)));
    let many = json!({ "domain": "d", "descriptors": vec![descriptor("k"); 4_097] }).to_string();
    for (body, cause) in [
        ("", "EOF"),
        (&"[".repeat(100_000), "invalid type"),
        (r#"{"descriptors":[{}]}"#, "domain is empty"),
        (r#"{"domain":"d","descriptors":null}"#, "no descriptors"),
        (r#"{"domain":"d","descriptor":[]}"#, "unknown field"),
        (r#"{"domain":"d","descriptors":[{}],"hitsAddend":-1}"#, "hitsAddend"),
        (r#"{"domain":"d","descriptors":[{"limit":{"unit":"FORTNIGHT"}}]}"#, "unit"),
        (&many, "4,096 descriptors"),
    ] {
        let reply = weir.post(body);
        assert!(reply.status == 400 && reply.body.contains(cause), "{cause}: {reply:?}");
    }
    assert_eq!(weir.post(vec![b' '; (1 << 20) + 1]).status, 413);
    assert_eq!(weir.passes(2, &["k"]), 1);
}

#[test]
fn metrics_have_the_usual_names_and_clients_cannot_grow_them_or_the_log() {
    let nested = format!("- key: path\n  value: /a\n  descriptors:\n  {}", node("key: user", 5));
    let weir = Weir::with_yaml(&domain(&(nested + &node("key: who, detailed_metric: true", 5))));
    weir.passes(7, &["path=/a,user=ada"]);
    let count = |name: &str, labels: &str| {
        weir.metric(&format!("ratelimit_service_rate_limit_{name}{{domain=\"d\",{labels}}}"))
    };
    let counts = ["total_hits", "within_limit", "near_limit", "over_limit"]
        .map(|name| count(name, r#"key1="path_/a",key2="user""#));
    assert_eq!(counts, [7, 5, 1, 2]);
    assert_eq!(
        weir.metric(r#"ratelimit_service_total_requests{grpc_method="ShouldRateLimit"}"#),
        7
    );
    assert!(
        weir.get("/rlconfig").body.starts_with("d.path_/a.user: unit=YEAR requests_per_unit=5,")
    );

    weir.ask(&["who=\"}\n\\x"]);
    assert_eq!(count("total_hits", r#"key1="who_%22}%0A%5Cx""#), 1);
    for round in 0..10 {
        let values: Vec<Value> =
            (0..250).map(|n| descriptor(&format!("who={round}-{n}"))).collect();
        weir.ask_json(&values);
    }
    assert_eq!(count("total_hits", r#"key1="who""#), 501);
    for n in 0..150 {
        let domain = format!("{n}\n{}", "x".repeat(5_000));
        weir.post(json!({ "domain": domain, "descriptors": [{}] }).to_string());
    }
    assert_eq!(weir.metric("weir_unknown_domain_total"), 150);
    assert_eq!(weir.log().lines().count(), 100);
    assert!(weir.log().len() < 30_000);
}

#[test]
fn a_quota_can_have_an_anchor() {
    let soon = jiff::Timestamp::now().as_second() + 1_000;
    let anchor = jiff::Timestamp::from_second(soon).unwrap();
    let weir = Weir::with_yaml(&domain(&format!(
        "- key: a\n  rate_limit:\n    quota: 1/month from {anchor}\n"
    )));
    assert_eq!(weir.passes(1, &["a"]), 1);
    assert!((900..=1_000).contains(&weir.ask(&["a"]).retry_after().unwrap()));
}
