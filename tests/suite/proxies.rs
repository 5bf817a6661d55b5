//! The client's address: prefixes, trusted proxies and their headers.

use std::net::IpAddr;

use futures_util::FutureExt;
use proptest::prelude::*;
use tower_weir::{Key, ProxyHeader, Quota, RateLimitBuilder, RateLimitLayer};

use crate::support::logs::Logs;
use crate::support::*;

const PROXY: &str = "10.0.0.1";

fn direct() -> RateLimitBuilder {
    RateLimitLayer::builder().per_user(Quota::per_hour(10))
}

fn behind(header: ProxyHeader) -> RateLimitBuilder {
    direct().trusted_proxies(["10.0.0.0/8", "fd00::/8"]).proxy_header(header)
}

/// Whether the layer counts `call` against `client`.
fn counts_as(builder: RateLimitBuilder, call: Call, client: &str) -> bool {
    let rig = Rig::new(builder);
    assert_eq!(rig.send(call).now_or_never().unwrap().status(), 200);
    rig.handle().peek("user", client).now_or_never().unwrap().unwrap().remaining() == 9
}

fn forwarded(name: &'static str, lines: &[impl AsRef<[u8]>]) -> Call {
    lines.iter().fold(anyone().from(PROXY), |call, line| call.header(name, line))
}

#[test]
fn x_forwarded_for_names_the_rightmost_untrusted_entry() {
    for (lines, client) in [
        (&["192.0.2.1:5000"][..], "192.0.2.1"),
        (&["192.0.2.1:5001"], "192.0.2.1"),
        (&["6.6.6.6, 192.0.2.1,\t10.2.2.2 "], "192.0.2.1"),
        (&["6.6.6.6", "192.0.2.1", "10.2.2.2, fd00::1"], "192.0.2.1"),
        (&["[2001:db8::1]:443"], "2001:db8::"),
        (&["2001:db8::1%eth0,,"], "2001:db8::"),
        (&["::ffff:192.0.2.1, ::ffff:10.2.2.2"], "192.0.2.1"),
        (&["10.3.3.3, 10.2.2.2"], "10.3.3.3"),
        (&["6.6.6.6, unknown, 10.2.2.2"], "10.2.2.2"),
        (&["6.6.6.6, 192.0.2.256"], PROXY),
        (&[""], PROXY),
        (&[], PROXY),
    ] {
        assert!(
            counts_as(behind(ProxyHeader::default()), forwarded("x-forwarded-for", lines), client),
            "{lines:?}"
        );
    }
}

#[test]
fn forwarded_names_the_rightmost_untrusted_element() {
    for (line, client) in [
        ("for=192.0.2.1", "192.0.2.1"),
        ("for=6.6.6.6, proto=https;For=\"192.0.2.1:80\";by=10.1.1.1, for=10.2.2.2", "192.0.2.1"),
        ("for=\"[2001:db8::1]:_port\"", "2001:db8::"),
        ("for=\"6.6.6.6, for=192.0.2.1", "192.0.2.1"),
        (r#"for=192.0.2.1;host="a,for=6.6.6.6;\",for=7.7.7.7\\""#, "192.0.2.1"),
        ("for=6.6.6.6, for=_hidden", PROXY),
        ("for=6.6.6.6, proto=https", PROXY),
        ("for=6.6.6.6;for=7.7.7.7", PROXY),
    ] {
        assert!(
            counts_as(behind(ProxyHeader::forwarded()), forwarded("forwarded", &[line]), client),
            "{line}"
        );
    }
}

#[test]
fn only_the_chosen_header_is_read() {
    let single = || behind(ProxyHeader::single("CF-Connecting-IP"));
    assert!(counts_as(
        single(),
        forwarded("cf-connecting-ip", &["6.6.6.6", "192.0.2.1"]),
        "192.0.2.1"
    ));
    assert!(counts_as(single(), forwarded("x-forwarded-for", &["6.6.6.6"]), PROXY));
    assert!(counts_as(
        behind(ProxyHeader::default()),
        forwarded("forwarded", &["for=6.6.6.6"]),
        PROXY
    ));
}

#[tokio::test]
async fn an_untrusted_peer_cannot_choose_its_address() {
    for builder in [direct(), behind(ProxyHeader::default())] {
        let (rig, mut passed) = (Rig::new(builder), 0);
        for n in 0..50 {
            passed +=
                rig.passes(1, anyone().header("x-forwarded-for", format!("198.51.100.{n}"))).await;
        }
        assert_eq!(passed, 10);
    }
}

#[tokio::test]
async fn addresses_in_one_ipv6_prefix_are_one_client() {
    for (builder, expected) in
        [(direct(), 10), (direct().ipv6_prefix(128), 1_000), (direct().ipv6_prefix(120), 40)]
    {
        let (rig, mut passed) = (Rig::new(builder), 0);
        for n in 0..1_000 {
            passed += rig.passes(1, anyone().from(&format!("2001:db8::{n:x}"))).await;
        }
        assert_eq!(passed, expected);
    }
}

#[test]
fn wrapped_ipv4_addresses_are_unwrapped_before_grouping() {
    for wrapped in ["::ffff:192.0.2.1", "64:ff9b::192.0.2.1"] {
        assert!(counts_as(direct(), anyone().from(wrapped), "192.0.2.1"));
        assert!(!counts_as(direct(), anyone().from(wrapped), &wrapped.replace(".1", ".2")));
    }
}

#[test]
fn networks_are_accepted_in_ordinary_spellings() {
    for spelling in
        ["10.0.0.1", " 10.0.0.0/8\n", "10.9.9.9/8", "::ffff:10.0.0.0/104", "[::1], 10.0.0.0/24"]
    {
        let call = forwarded("x-forwarded-for", &["192.0.2.7"]).from("::ffff:10.0.0.1");
        assert!(counts_as(direct().trusted_proxies([spelling]), call, "192.0.2.7"), "{spelling}");
    }
}

#[test]
fn a_long_chain_of_trusted_entries_is_cut_short() {
    let line = "6.6.6.6".to_owned() + &", 10.2.2.2".repeat(5_000);
    assert!(counts_as(
        behind(ProxyHeader::default()),
        forwarded("x-forwarded-for", &[line]),
        "10.2.2.2"
    ));
}

#[test]
fn trusted_hops_names_the_nth_entry_from_the_right_whoever_connects() {
    for (hops, lines, client) in [
        (1, &["6.6.6.6, 192.0.2.7"][..], "192.0.2.7"),
        (1, &["192.0.2.7, 10.2.2.2"], "10.2.2.2"),
        (2, &["6.6.6.6", "192.0.2.7", "203.0.113.9"], "192.0.2.7"),
        (2, &["6.6.6.6, 192.0.2.7, unix:"], "192.0.2.7"),
        (2, &["6.6.6.6, unknown, 203.0.113.9"], "203.0.113.9"),
        (2, &["203.0.113.9"], "203.0.113.9"),
    ] {
        let lines =
            |call: Call| lines.iter().fold(call, |call, line| call.header("x-forwarded-for", line));
        for call in [anyone(), anyone().without_peer()] {
            assert!(counts_as(direct().trusted_hops(hops), lines(call), client), "{client}");
        }
    }
    assert!(counts_as(direct().trusted_hops(1), anyone().from(PROXY), PROXY));
    assert!(counts_as(direct().trusted_hops(0), forwarded("x-forwarded-for", &["6.6.6.6"]), PROXY));
}

#[tokio::test]
async fn too_few_hops_gain_no_exemption() {
    let rig = Rig::new(direct().trusted_hops(2).exempt_networks(["10.0.0.0/8"]));
    assert_eq!(rig.passes(11, forwarded("x-forwarded-for", &["10.2.2.2"])).await, 10);
    assert_eq!(rig.passes(11, forwarded("x-forwarded-for", &["10.2.2.2, 6.6.6.6"])).await, 11);
}

#[test]
fn the_peer_can_come_from_anywhere_and_proxies_are_followed_from_it() {
    let builder = || direct().peer_from(|extensions| extensions.get::<IpAddr>().copied());
    let from = |peer: &str| anyone().with(peer.parse::<IpAddr>().unwrap());
    assert!(counts_as(builder(), from("::ffff:198.51.100.4"), "198.51.100.4"));
    let proxied = from(PROXY).header("x-forwarded-for", "198.51.100.5");
    assert!(counts_as(builder().trusted_proxies([PROXY]), proxied, "198.51.100.5"));
}

#[test]
fn an_ipv6_address_with_a_port_and_no_brackets_is_its_own_prefix() {
    for (value, client) in [
        ("2001:db8:1:1:a:b:c:d:46532", "2001:db8:1:1::"),
        ("2001:db8::a:b:c:d:4653", "2001:db8::"),
        ("198.51.100.4:443", "198.51.100.4"),
    ] {
        let builder = behind(ProxyHeader::single("CloudFront-Viewer-Address"));
        assert!(counts_as(builder, forwarded("cloudfront-viewer-address", &[value]), client));
    }
    let call = forwarded("x-forwarded-for", &["2001:db8:1:1:a:b:c:d:80"]);
    assert!(counts_as(behind(ProxyHeader::default()), call, "2001:db8:1:1::"));
}

#[tokio::test]
async fn a_mistake_that_merges_clients_or_lets_them_choose_is_warned_of_once() {
    let listed = || forwarded("x-forwarded-for", &["192.0.2.7"]);
    let by_header = Key::header("X-Forwarded-For").or(Key::ip());
    for (builder, call, setting) in [
        (direct(), listed(), "trusted_proxies"),
        (direct().trusted_proxies(["10.9.9.9"]), listed(), "trusted_proxies"),
        (behind(ProxyHeader::default()), forwarded("x-real-ip", &["192.0.2.7"]), "proxy_header"),
        (behind(ProxyHeader::default()), anyone().from(PROXY), "proxy_header"),
        (direct().trusted_hops(2), listed(), "trusted_hops"),
        (direct().trusted_proxies(["0.0.0.0/0", "::/0"]), listed(), "trusted_hops"),
        (direct().user_key(by_header), listed(), "trusted_hops"),
        (direct().ipv6_prefix(8), anyone(), "ipv6_prefix"),
    ] {
        let builder = builder.per_route("/", Quota::per_hour(99));
        // A second layer from the same settings warns for itself.
        for _ in 0..2 {
            let logs = Logs::capture();
            let rig = Rig::new(builder.clone());
            rig.passes(12, call.clone()).await;
            rig.handle().set_quota("user", Quota::per_hour(20)).unwrap();
            rig.passes(12, call.clone()).await;
            logs.assert_one("WARN", setting);
        }
    }
}

#[tokio::test]
async fn a_proxy_that_appears_late_is_warned_of_and_a_sound_set_up_is_not() {
    let logs = Logs::capture();
    let sound = Rig::new(behind(ProxyHeader::default()));
    sound.send(anyone().from(PROXY)).await;
    sound.passes(12, forwarded("x-forwarded-for", &["192.0.2.7"])).await;
    sound.passes(12, anyone().header("x-forwarded-for", "6.6.6.6")).await;
    let rig = Rig::new(direct());
    rig.passes(2_000, anyone()).await;
    assert_eq!(logs.at("WARN"), [""; 0]);
    rig.passes(12, forwarded("x-forwarded-for", &["192.0.2.7"])).await;
    logs.assert_one("WARN", "trusted_proxies");
}

#[tokio::test]
async fn a_refusal_has_the_clients_whole_address_whatever_the_key() {
    let rig = Rig::new(limits().trusted_hops(1).global(Quota::per_hour(1)));
    rig.send(anyone()).await;
    for (entry, client) in [("2001:db8::7", "2001:db8::7"), ("::ffff:192.0.2.7", "192.0.2.7")] {
        let refused = rig.send(forwarded("x-forwarded-for", &[entry])).await;
        assert_eq!(refused.refusal().client_ip(), client.parse().ok());
    }
    assert_eq!(rig.send(anyone().without_peer()).await.refusal().client_ip(), None);
}

const PIECES: &[&str] =
    &["\"", "\\", ",", ";", "for=", "[", "]", ":", "%", " ", "10.0.0.9", "6.6.6.6"];

proptest! {
    #![proptest_config(seeded(600))]

    #[test]
    fn nothing_that_a_client_writes_changes_the_entry_its_proxy_adds(
        junk in header_bytes(PIECES),
        last_octets in any::<[u8; 3]>(),
        on_one_line in any::<bool>(),
    ) {
        let client = IpAddr::from([198, last_octets[0], last_octets[1], last_octets[2]]).to_string();
        for (header, name, entry) in [
            (ProxyHeader::x_forwarded_for(), "x-forwarded-for", format!("{client}:1, 10.2.2.2")),
            (ProxyHeader::forwarded(), "forwarded", format!("for=\"{client}:1\";proto=https, for=10.2.2.2")),
            (ProxyHeader::single("x-real-ip"), "x-real-ip", client.clone()),
            (ProxyHeader::single("cloudfront-viewer-address"), "cloudfront-viewer-address", format!("{client}:1")),
        ] {
            let lines = [junk.clone(), entry.into_bytes()];
            let lines = if on_one_line { vec![lines.join(&b", "[..])] } else { lines.to_vec() };
            let hops = 1 + usize::from(name.contains("forwarded"));
            let by_hops = direct().trusted_hops(hops).proxy_header(header.clone());
            prop_assert!(counts_as(by_hops, forwarded(name, &lines), &client), "{name}");
            prop_assert!(counts_as(behind(header), forwarded(name, &lines), &client), "{name}");
        }
    }

    #[test]
    fn any_header_is_counted_as_one_client(junk in header_bytes(PIECES)) {
        for (header, name) in [(ProxyHeader::x_forwarded_for(), "x-forwarded-for"), (ProxyHeader::forwarded(), "forwarded")] {
            let rig = Rig::new(behind(header));
            prop_assert_eq!(rig.passes(11, forwarded(name, &[&junk])).now_or_never(), Some(10));
        }
    }
}
