//! Settings that cannot work.

use std::time::Duration;

use tower_weir::{Adaptive, Key, MemoryStore, ProxyHeader, Quota, RateLimitBuilder, Rule};

use crate::support::*;

#[track_caller]
fn assert_refused(builder: RateLimitBuilder, rule: Option<&str>, words: &str) {
    let error = builder.build().unwrap_err();
    assert_eq!(error.rule(), rule, "{error}");
    assert!(error.to_string().contains(words), "{error}");
}

#[test]
fn a_quota_that_cannot_work_names_its_rule_and_the_remedy() {
    let one = Quota::per_second(1);
    for (quota, words) in [
        (Quota::per_second(0), "count is zero; allow at least 1"),
        (one.burst(0), "burst is zero"),
        (Quota::new(1, Duration::ZERO), "period is zero"),
        (Quota::new(1, Duration::MAX), "20 years"),
        (Quota::per_day(1).burst(250_000), "20 years to refill"),
        (Quota::per_day(1).leaky_bucket(u32::MAX), "20 years to refill"),
        (Quota::new(u32::MAX, ms(1)), "10,000,000,000 a second"),
        (one.initial(2), "more than the burst"),
        (one.max_wait(Duration::MAX), "max_wait is longer"),
        (one.fixed_window().burst(2), "no burst; remove it"),
        (one.initial(0).sliding_log(), "no initial"),
        (one.sliding_window(2).max_wait(secs(1)), "no max_wait"),
        (one.leaky_bucket(2).burst(2), "no burst"),
        (one.sliding_window(0), "3,600 segments"),
        (one.sliding_window(u32::MAX), "3,600 segments"),
        (Quota::new(1, ms(1)).sliding_window(2_000), "fewer segments"),
        (Quota::new(1, Duration::from_nanos(5)).fixed_window(), "1 ms"),
        (Quota::per_day(1_000_001).sliding_log(), "use sliding_window"),
    ] {
        assert_refused(only(quota), Some("r"), words);
    }
}

#[tokio::test]
async fn the_stated_extremes_work() {
    let twenty_years = secs(7_305 * 86_400);
    for quota in [
        Quota::new(1, twenty_years).max_wait(twenty_years),
        Quota::new(u32::MAX, twenty_years).sliding_window(3_600),
        Quota::new(10, Duration::from_nanos(1)).burst(u32::MAX).max_wait(twenty_years),
        Quota::new(10, Duration::from_nanos(1)).burst(1),
        Quota::per_second(u32::MAX).leaky_bucket(u32::MAX),
        Quota::per_day(1_000_000).sliding_log(),
    ] {
        let rig = Rig::new(limits().rule(rule(quota).warm_up(twenty_years)));
        rig.advance(Duration::MAX);
        assert_eq!(rig.send(user("a")).await.status(), 200, "{quota}");
        assert_eq!(rig.send(user("a").cost(u32::MAX)).await.status(), 429, "{quota}");
    }
}

#[test]
fn a_bad_pattern_is_refused_with_its_cause() {
    for (pattern, words) in [
        ("users", "starts with a slash"),
        ("GET users", "starts with a slash"),
        ("/users/:id", "write {id}"),
        ("/files/*", "{*rest}"),
        ("/a/{b", "malformed"),
        ("/a/b}", "malformed"),
        ("/a/{}", "malformed"),
        ("/{name}.json", "malformed"),
        ("/{*rest}/a", "put that last"),
        ("/a?b=c", "query"),
        ("PSOT /a", "not a known method"),
        ("GET,POST /a", "one method"),
    ] {
        assert_refused(limits().per_route(pattern, Quota::per_second(1)), Some(pattern), words);
        assert_refused(limits().exempt_route(pattern), None, words);
    }
}

#[test]
fn a_bad_rule_is_refused_with_its_cause() {
    let plain = || Rule::new("r", Quota::per_second(1));
    for (rule, words) in [
        (plain().key(Key::ip().or(Key::header("x user"))), "not a header name"),
        (plain().key(Key::query("")), "has no name"),
        (plain().key(Key::cookie("a=b")), "the name alone"),
        (plain().route("/{user}").key(Key::ip().and(Key::path_param("id"))), "with {id} in it"),
        (plain().except_route("health"), "starts with a slash"),
        (plain().except_networks(["office"]), "except_networks"),
        (plain().leased().local(), "nothing to lease"),
        (plain().warm_up(Duration::MAX), "20 years"),
        (plain().adaptive(Adaptive::latency(Duration::ZERO)), "latency target"),
        (plain().adaptive(Adaptive::latency(ms(1)).floor(f64::NAN)), "floor"),
        (plain().fair_by(Key::ip()), "make it adaptive"),
        (plain().adaptive(Adaptive::signal(0.0, || 1.0)), "signal target"),
        (Rule::new("r", Quota::per_second(1).sliding_log()).leased(), "only a token bucket"),
        (Rule::in_flight("r", 0), "zero"),
        (Rule::in_flight("r", 1).warm_up(secs(1)), "cannot warm up"),
    ] {
        assert_refused(limits().rule(rule), Some("r"), words);
    }
    assert_refused(limits().rule(plain()).rule(plain()), Some("r"), "another rule has this name");
    assert_refused(limits().rule(Rule::new("", Quota::per_second(1))), Some(""), "512 bytes");
}

#[test]
fn other_bad_settings_are_refused_with_their_cause() {
    for network in ["10.0.0.0/33", "proxy.internal", "10.0.0", "", "10.0.0.1:80"] {
        assert_refused(limits().trusted_proxies([network]), None, "write it like 10.0.0.0/8");
        assert_refused(limits().exempt_networks([network]), None, "exempt_networks");
    }
    assert_refused(limits().proxy_header(ProxyHeader::forwarded()), None, "trusted_proxies");
    assert_refused(
        limits().trusted_proxies(["::1"]).proxy_header(ProxyHeader::single("")),
        None,
        "header name",
    );
    assert_refused(limits().trusted_hops(33), None, "above 32");
    assert_refused(limits().trusted_hops(1).trusted_proxies(["::1"]), None, "choose one");
    let single = ProxyHeader::single("x-real-ip");
    assert_refused(limits().trusted_hops(2).proxy_header(single), None, "set trusted_hops(1)");
    assert_refused(limits().ipv6_prefix(129), None, "1 to 128");
    assert_refused(limits().store(MemoryStore::with_max_keys(0)), None, "max_keys");
}

#[test]
fn an_error_names_its_setting_and_the_item_at_fault() {
    let rule = || rule(Quota::per_second(1));
    let with = |rule| limits().rule(rule);
    let cases = [
        (only(Quota::per_second(0)), "quota", None),
        (with(rule().route("/a").route("b")), "route", Some("b")),
        (with(rule().except_route("/:id")), "except_route", Some("/:id")),
        (with(rule().except_networks(["::1", "::2, x"])), "except_networks", Some("::2, x")),
        (with(rule().key(Key::header("a b"))), "key", None),
        (with(rule().key(Key::given()).route("/a")), "key", None),
        (with(Rule::for_charges("r").warm_up(secs(1))), "for_charges", None),
        (limits().exempt_route("health"), "exempt_route", Some("health")),
        (limits().exempt_networks(["lan"]), "exempt_networks", Some("lan")),
        (limits().trusted_proxies(["lb"]), "trusted_proxies", Some("lb")),
        (limits().trusted_hops(33), "trusted_hops", None),
        (limits().ipv6_prefix(0), "ipv6_prefix", None),
    ];
    for (builder, setting, value) in cases {
        let error = builder.build().unwrap_err();
        assert_eq!((error.setting(), error.value()), (Some(setting), value), "{error}");
    }
}
