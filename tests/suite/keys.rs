//! Keys: who shares a count, and what happens without one.

use std::net::SocketAddr;

use axum::extract::connect_info::MockConnectInfo;
use futures_util::FutureExt;
use proptest::prelude::*;
use tower_weir::{Key, MissingKey, Quota, RateLimitLayer, Reason, Rule};

use crate::support::logs::Logs;
use crate::support::*;

fn once_per(key: Key) -> tower_weir::RateLimitBuilder {
    RateLimitLayer::builder().rule(Rule::new("r", Quota::per_hour(1)).key(key))
}

/// Asserts that each request starts a count of its own, and has it to itself afterwards.
async fn assert_all_apart(rig: &Rig, calls: &[Call]) {
    for expected in [200, 429] {
        for (index, call) in calls.iter().enumerate() {
            assert_eq!(rig.send(call.clone()).await.status(), expected, "request {index}");
        }
    }
}

on_each_store!(
    async fn long_and_binary_keys_count_like_any_other(store: Store) {
        let long = |last: &str| "k".repeat(60_000) + last;
        let calls =
            [long("a").as_bytes(), long("b").as_bytes(), b"\xff\xfe", b"\xff\xfd", b"{a}\t:"]
                .map(|value| anyone().header("x-key", value));
        assert_all_apart(&store.rig(once_per(Key::header("X-Key"))), &calls).await;
    }

    async fn pairs_are_unambiguous(store: Store) {
        let calls = [("ab", "c"), ("a", "bc"), ("c", "ab"), ("a:b", "c"), ("a", "b:c")]
            .map(|(left, right)| anyone().header("left", left).header("right", right));
        assert_all_apart(
            &store.rig(once_per(Key::header("left").and(Key::header("right")))),
            &calls,
        )
        .await;
    }

    async fn alternatives_never_share_a_count(store: Store) {
        let key = Key::header("first").or(Key::header("second")).or(Key::ip());
        let calls = [
            anyone().header("first", "192.0.2.1"),
            anyone().header("second", "192.0.2.1"),
            anyone(),
            anyone().without_peer(),
        ];
        assert_all_apart(&store.rig(once_per(key)), &calls).await;
    }
);

#[tokio::test]
async fn extensions_and_closures_are_keys() {
    let calls = [anyone().with(1_u64), anyone().with(2_u64), anyone()];
    assert_all_apart(&Rig::new(once_per(Key::extension::<u64>())), &calls).await;
    let by_query = Key::from_fn(|request| request.uri.query().map(str::to_owned));
    assert_all_apart(&Rig::new(once_per(by_query)), &[get("/?a"), get("/?b"), get("/")]).await;
}

#[tokio::test]
async fn an_empty_value_is_a_missing_key() {
    let rig = Rig::new(once_per(Key::header("x-key").or(Key::extension::<String>()).or(Key::ip())));
    assert_eq!(rig.send(anyone()).await.status(), 200);
    for call in [
        anyone().header("x-key", ""),
        anyone().header("x-key", " \t"),
        anyone().with(String::new()),
    ] {
        assert_eq!(rig.send(call).await.status(), 429);
    }
}

#[tokio::test]
async fn repeating_a_header_gives_no_fresh_allowance() {
    let rig = Rig::new(only(Quota::per_hour(1)));
    assert_eq!(rig.send(user("a")).await.status(), 200);
    assert_eq!(rig.send(user("a").header("x-user", "b")).await.status(), 429);
}

#[tokio::test]
async fn the_peer_is_found_wherever_a_server_puts_it() {
    let address: SocketAddr = "192.0.2.1:9".parse().unwrap();
    let rig = Rig::new(once_per(Key::ip()));
    assert_eq!(rig.send(anyone()).await.status(), 200);
    assert_eq!(rig.send(anyone().without_peer().with(address)).await.status(), 429);
    assert_eq!(
        rig.send(anyone().without_peer().with(MockConnectInfo(address))).await.status(),
        429
    );
}

#[tokio::test]
async fn without_connect_info_requests_share_a_count_and_one_warning_names_the_fix() {
    let logs = Logs::capture();
    let rig = Rig::new(
        RateLimitLayer::builder()
            .per_user(Quota::per_minute(3))
            .per_route("/", Quota::per_minute(9)),
    );
    assert_eq!(rig.passes(10, anyone().without_peer()).await, 3);
    let warnings = logs.at("WARN");
    assert_eq!(warnings.len(), 1, "{warnings:?}");
    assert!(warnings[0].contains("into_make_service_with_connect_info"));
}

#[tokio::test]
async fn a_rule_can_skip_or_reject_requests_with_no_key() {
    let with = |choice| {
        Rig::new(
            limits()
                .global(Quota::per_hour(5))
                .rule(rule(Quota::per_hour(1)).on_missing_key(choice)),
        )
    };
    assert_eq!(with(MissingKey::Skip).passes(9, anyone()).await, 5);

    let rig = with(MissingKey::Reject);
    let rejected = rig.send(anyone()).await;
    assert_eq!(
        (rejected.verdict(), rejected.refusal().reason()),
        ((400, None), Reason::MissingKey)
    );
    assert_eq!(rejected.json().await["status"], 400);
    assert_eq!(rig.stats("global").used, 0);
}

/// Whether the layer counts `call` under `value`, or with none, rejects it as having no key.
fn reads(key: Key, call: Call, value: Option<&str>) -> bool {
    let rig = Rig::new(
        limits().rule(rule(Quota::per_hour(1)).key(key).on_missing_key(MissingKey::Reject)),
    );
    let status = rig.send(call).now_or_never().unwrap().status();
    let left = |value| rig.handle().peek("r", value).now_or_never().unwrap().unwrap().remaining();
    value.map_or(status == 400, |value| left(value) == 0)
}

#[test]
fn a_bearer_token_is_one_key_however_its_scheme_is_spelled() {
    for (header, token) in [
        ("Bearer k", Some("k")),
        ("bearer k", Some("k")),
        (" BEARER \t k ", Some("k")),
        ("Bearer K", Some("K")),
        ("Bearer ", None),
        ("Bearerk", None),
        ("Basic k", None),
    ] {
        assert!(reads(Key::bearer(), anyone().header("authorization", header), token), "{header}");
    }
}

#[test]
fn a_host_is_one_key_on_any_version_of_http() {
    let host = |name| anyone().header("host", name);
    for (index, (call, value)) in [
        (host("a.example"), Some("a.example")),
        (host("A.Example.:8080"), Some("a.example")),
        (get("https://me@A.example:443/"), Some("a.example")),
        (get("http://a.example/").header("host", "a.example:80"), Some("A.example")),
        (host("[2001:DB8:0::1]:80"), Some("[2001:db8::1]")),
        (get("http://b.example/").header("host", "a.example"), None),
        (host("a.example").header("host", "b.example"), None),
        (anyone(), None),
    ]
    .into_iter()
    .enumerate()
    {
        assert!(reads(Key::host(), call, value), "case {index}");
    }
    assert!(!reads(Key::host(), host("b.example"), Some("a.example")));
}

#[test]
fn a_query_parameter_is_decoded_and_two_different_values_are_none() {
    for (query, value) in [
        ("key=a+b", Some("a b")),
        ("x=1&%6Bey=a%20b&", Some("a b")),
        ("key=a&key=%61", Some("a")),
        ("key=%FE", Some("\u{fffd}")),
        ("key=a&key=b", None),
        ("key=a&k%65y", None),
        ("key=", None),
        ("Key=a&monkey=a", None),
    ] {
        assert!(reads(Key::query("key"), get(&format!("/?{query}")), value), "{query}");
    }
}

#[test]
fn a_cookie_is_decoded_and_two_different_values_are_none() {
    for (lines, value) in [
        (&["id=a=b"][..], Some("a=b")),
        (&["x=1;id = \"a\" ; y"], Some("a")),
        (&["x=1", "%69d=%61; id=a"], Some("a")),
        (&["id=a; id=b"], None),
        (&["id=a", "id="], None),
        (&["ID=a; xid=a; id"], None),
    ] {
        let call = lines.iter().fold(anyone(), |call, line| call.header("cookie", line));
        assert!(reads(Key::cookie("id"), call, value), "{lines:?}");
    }
}

#[tokio::test]
async fn each_rule_reads_a_path_parameter_by_its_own_pattern() {
    let rig = Rig::new(
        RateLimitLayer::builder()
            .user_key(Key::path_param("id"))
            .per_route("/{id}/{*rest}", Quota::per_hour(5))
            .per_route("/{team}/v{*id}", Quota::per_hour(5)),
    );
    rig.send(get("/a%20b/v1/c%2Fd")).await;
    for (rule, value) in [("/{id}/{*rest}", "a b"), ("/{team}/v{*id}", "1/c/d")] {
        assert_eq!(rig.handle().peek(rule, value).await.unwrap().remaining(), 4, "{rule}");
    }
}

#[tokio::test]
async fn each_layer_warns_of_a_missing_key_for_itself() {
    let builder = once_per(Key::bearer()).user_key(Key::bearer()).per_user(Quota::per_hour(9));
    for _ in 0..2 {
        let logs = Logs::capture();
        Rig::new(builder.clone()).passes(3, anyone()).await;
        logs.assert_one("WARN", "bearer");
    }
}

const PIECES: &[&str] =
    &["id=", "Bearer ", ";", "&", "=", "\"", "%", "%3B", "[", "]", ":", "@", "."];

proptest! {
    #![proptest_config(seeded(500))]

    #[test]
    fn any_bytes_are_one_key_or_none(junk in header_bytes(PIECES)) {
        let query: String = junk.iter().map(|&byte| match byte {
            b'&' | b'=' | b'%' | b'a'..=b'z' => char::from(byte).to_string(),
            _ => format!("%{byte:02X}"),
        }).collect();
        for (key, call) in [
            (Key::bearer(), anyone().header("authorization", &junk)),
            (Key::host(), anyone().header("host", &junk)),
            (Key::cookie("id"), anyone().header("cookie", &junk)),
            (Key::query("id"), get(&format!("/?{query}"))),
        ] {
            prop_assert_eq!(Rig::new(once_per(key)).passes(3, call).now_or_never(), Some(1));
        }
    }

    #[test]
    fn other_cookies_never_give_a_fresh_count(junk in header_bytes(PIECES)) {
        let call = anyone().header("cookie", [&junk[..], b"; id=ada"].concat());
        let reads = |value| reads(Key::cookie("id"), call.clone(), value);
        prop_assert!(reads(Some("ada")) || reads(None));
    }
}

#[tokio::test]
async fn a_count_is_named_by_a_string_a_number_an_address_or_its_request() {
    use std::net::{Ipv4Addr, SocketAddr};

    use tower_weir::{KeyValue, RateLimitLayer};

    let limits = RateLimitLayer::builder()
        .rule(Rule::new("account", Quota::per_hour(9)).key(Key::extension::<u64>()))
        .per_user(Quota::per_hour(9));
    let limits = limits.build().unwrap().handle();
    let peer = SocketAddr::from(([192, 0, 2, 7], 4000));
    let request = http::Request::get("/").extension(42_u64).extension(peer).body(()).unwrap();
    let request = request.into_parts().0;
    assert!(limits.check_request(&request).await.refusal().is_none());

    let name = "42".to_owned();
    for (rule, value) in [
        ("account", KeyValue::from(&name)),
        ("account", 42.into()),
        ("account", limits.key_of("account", &request).unwrap()),
        ("user", peer.into()),
        ("user", Ipv4Addr::new(192, 0, 2, 7).into()),
        ("user", Ipv4Addr::new(192, 0, 2, 7).to_ipv6_mapped().into()),
    ] {
        assert_eq!(limits.peek(rule, value).await.unwrap().used(), 1, "{rule}");
    }
    let distinct = std::collections::HashSet::from([KeyValue::from(42), name.into(), 43.into()]);
    assert_eq!(distinct.len(), 2);
}
