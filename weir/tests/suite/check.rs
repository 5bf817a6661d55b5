//! `weir check`, on files as people write them.

use crate::support::*;

fn check(name: &str, content: impl AsRef<[u8]>) -> (bool, String) {
    let flag = if name.ends_with("toml") { "--rules" } else { "--envoy" };
    let ended = Folder::with(name, content).run(&format!("check {flag} {name}"));
    (ended.is_success, ended.stderr + &ended.stdout)
}

#[track_caller]
fn assert_refused(name: &str, content: &str, line: usize, cause: &str) {
    let (is_accepted, message) = check(name, content);
    let is_right = message.contains(&format!("{name}:{line}: ")) && message.contains(cause);
    assert!(!is_accepted && is_right && message.contains("; "), "{cause}: {message}");
}

#[test]
fn each_mistake_in_yaml_has_its_line_cause_and_remedy() {
    for (nodes, line, cause) in [
        ("- value: a", 3, "empty key"),
        ("- key: a\n- key: b\n- key: a", 5, "duplicate descriptor \"a\""),
        ("- key: a\n  ratelimit: {}", 4, "unknown key \"ratelimit\""),
        ("- a", 3, "not a map"),
        ("  key: a", 3, "not a list"),
        ("- key: a\n  [1]: b", 4, "not text"),
        ("- key: a\n  value: [1]", 4, "put it in quotes"),
        ("- key: a\n  value: *", 4, "not YAML"),
        ("- key: a\n  shadow_mode: maybe", 4, "true or false"),
        ("- key: a\n  share_threshold: true", 4, "needs a value with *"),
        ("- key: a\n  rate_limit:\n    requests_per_unit: 1", 5, "the unit is \"\""),
        ("- key: a\n  rate_limit:\n    name: n\n    unit: minutes", 6, "the unit is \"minutes\""),
        ("- key: a\n  rate_limit: { unit: day, unlimited: true }", 4, "has a unit"),
        ("- key: a\n  rate_limit: { unit: day, requests_per_unit: -1 }", 4, "whole number"),
        ("- key: a\n  rate_limit: { unlimited: true, replaces: [name: ''] }", 4, "replaces"),
        (
            "- key: a\n  rate_limit: { unlimited: true, name: n, replaces: [name: n] }",
            4,
            "replaces",
        ),
        ("- key: a\n  rate_limit: { quota: 1/s, unit: day }", 4, "remove those"),
        ("- key: a\n  rate_limit: { quota: 1/s max_wait 1s }", 4, "makes requests wait"),
        ("- key: a\n  rate_limit: { quota: 1/s burst 0 }", 4, "burst is zero"),
    ] {
        assert_refused("d.yaml", &domain(nodes), line, cause);
    }
    assert_refused("d.yaml", "# nothing yet", 1, "empty");

    let twice = Folder::with("limits/a.yaml", domain(""));
    twice.write("limits/b.yaml", domain(""));
    assert!(twice.run("check --envoy limits").stderr.contains("b.yaml:1: duplicate domain"));
}

#[test]
fn yaml_that_the_other_service_accepts_is_accepted_with_a_warning_for_each_trap() {
    let (is_accepted, message) = check(
        "d.yaml",
        "---
domain: d
descriptors:
  - key: 404
    value: true
    descriptors:
    unit: minute
    metadata: { any: [thing] }
    rate_limit: &usual { unit: Minute, requests_per_unit: 1_000, name: n }
  - key: b
    rate_limit: { <<: *usual, requests_per_unit: 010 }
  - key: c
    rate_limit: { unit: DAY, replaces: [name: nobody] }
---
domain: lost
",
    );
    assert!(is_accepted && message.contains("limits: 3"), "{message}");
    for warning in [
        ":7: unit is ignored",
        ":11: requests_per_unit starts with 0",
        ":13: requests_per_unit is missing",
        ":13: replaces \"nobody\"",
        ":15: only the first",
    ] {
        assert!(message.contains(warning), "{warning}: {message}");
    }
}

#[test]
fn merged_keys_give_way_to_a_maps_own() {
    let weir = Weir::with_yaml(&domain(
        "- &first { key: a, rate_limit: &usual { unit: year, requests_per_unit: 1 } }
- { key: b, rate_limit: { requests_per_unit: 2, <<: *usual } }
- { <<: [{ key: c }, *first] }",
    ));
    assert_eq!(["a", "b", "c"].map(|key| weir.passes(3, &[key])), [1, 2, 1]);
}

#[test]
fn a_file_is_refused_beyond_its_limits_and_not_at_a_real_size() {
    let mut laughs = "- { key: k, metadata: &a0 [x] }\n".to_owned();
    for level in 1..40 {
        let below = level - 1;
        laughs += &format!("- {{ key: k{level}, metadata: &a{level} [*a{below}, *a{below}] }}\n");
    }
    assert_refused("d.yaml", &domain(&laughs), 22, "too large");
    assert_refused("d.yaml", &domain(&"- ".repeat(100_000)), 3, "140 deep");
    assert_refused("d.yaml", &domain(&format!("- key: {}", "k".repeat(5_000))), 3, "4,096");
    assert!(check("d.yaml", "#".repeat((16 << 20) + 1)).1.contains("16 MiB"));
    assert!(!check("r.toml", format!("a = {}", "[".repeat(100_000))).0);

    let customers = (0..25_000).map(|n| format!("- {{ key: c, value: {n}, rate_limit: *plan }}\n"));
    let plan = "- { key: c, rate_limit: &plan { unit: year, requests_per_unit: 2 } }\n";
    let weir = Weir::with_yaml(&domain(&(plan.to_owned() + &customers.collect::<String>())));
    assert_eq!([weir.passes(3, &["c=0"]), weir.passes(3, &["c=24999"])], [2, 2]);
}

#[test]
fn each_mistake_in_a_rules_file_has_its_line_cause_and_remedy() {
    let rule = "[[rule]]\nname = \"r\"\nquota = \"1/s\"\n";
    for (more, line, cause) in [
        ("rout = \"/\"", 4, "unknown field `rout`"),
        ("shadow = yes", 4, "shadow = yes"),
        ("key = \"ip xor route\"", 4, "not a key"),
        ("key = \"header:a b\"", 4, "not a key"),
        ("key = \"path_param:id\"", 4, "no route has"),
        ("routes = [\n\"/a\",\n\"/b/:id\",\n]", 6, "{id}"),
        ("routes = []", 4, "routes is empty"),
        ("except_networks = \"10.0.0.0/33\"", 4, "10.0.0.0/33"),
        ("time_zone = \"Mars/Olympus\"", 4, "zone"),
        ("warm_up = \"soon\"", 4, "length of time"),
        ("reserve = 20", 4, "write 0.2"),
        ("reserve = 0.5", 4, "leaves other requests nothing"),
        ("ban = { lasting = \"1h\" }", 2, "key"),
        ("key = \"ip\"\nban = { lasting = \"0\" }", 5, "1 ms"),
        ("refund_when = \"2xx\"", 4, "needs the response"),
        ("adaptive = { latency = \"1s\" }", 4, "needs the response"),
        ("[[rule]]\nname = \"cap\"\nin_flight = 5", 6, "needs the response"),
        ("[[rule]]\nname = \"b\"", 5, "no quota"),
        ("[[rule]]\nname = \"b\"\nquota = \"often\"", 6, "often"),
        ("[[rule]]\nname = \"b\"\nquota = \"0/s\"", 6, "zero"),
        (rule, 5, "name"),
    ] {
        assert_refused("r.toml", &format!("{rule}{more}"), line, cause);
    }
    for (setting, cause) in [
        ("trusted_proxies = [\"office\"]", "office"),
        ("trusted_hops = 99", "above 32"),
        ("ipv6_prefix = 0", "ipv6_prefix"),
        ("proxy_header = \"a b\"", "a b"),
        ("exempt_routes = \"health\"", "slash"),
        ("headers = \"fancy\"", "legacy"),
    ] {
        assert_refused("r.toml", &format!("\n{setting}\n{rule}"), 2, cause);
    }
}

#[test]
fn a_byte_order_mark_utf16_and_windows_line_ends_change_nothing() {
    for (name, text) in [
        ("r.toml", manuals_block("rules-file", "toml", 0)),
        ("d.yaml", manuals_block("descriptors", "yaml", 0)),
    ] {
        let expected = check(name, text);
        assert!(expected.0);
        let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        let utf16 =
            |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
        let spellings: [Vec<u8>; 4] = [
            windows.clone().into(),
            utf16(&windows, u16::to_le_bytes),
            utf16(&windows, u16::to_be_bytes),
            utf16(text, u16::to_le_bytes),
        ];
        for bytes in spellings {
            assert_eq!(check(name, bytes), expected);
        }
        assert!(
            check(name, [b"\n# caf\xe9\n", text.as_bytes()].concat())
                .1
                .contains(":2: this is not UTF-8")
        );
    }
}
