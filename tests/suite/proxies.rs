//! The client's address: prefixes, trusted proxies and their headers.

use std::net::IpAddr;

use futures_util::FutureExt;
use proptest::prelude::*;
use tower_weir::{ProxyHeader, Quota, RateLimitBuilder, RateLimitLayer};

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

/// Any bytes that a header can hold, with plenty of those that the parsers look for.
fn header_bytes() -> impl Strategy<Value = Vec<u8>> {
    let pieces = ["\"", "\\", ",", ";", "for=", "[", "]", ":", "%", " ", "10.0.0.9", "6.6.6.6"];
    let piece = prop_oneof![
        prop::sample::select(pieces.to_vec()).prop_map(|piece| piece.as_bytes().to_vec()),
        prop_oneof![Just(b'\t'), 0x20..0x7f_u8, 0x80..=0xff_u8].prop_map(|byte| vec![byte]),
    ];
    prop::collection::vec(piece, 0..40).prop_map(|pieces| pieces.concat())
}

proptest! {
    #![proptest_config(seeded(600))]

    #[test]
    fn nothing_that_a_client_writes_changes_the_entry_its_proxy_adds(
        junk in header_bytes(),
        last_octets in any::<[u8; 3]>(),
        on_one_line in any::<bool>(),
    ) {
        let client = IpAddr::from([198, last_octets[0], last_octets[1], last_octets[2]]).to_string();
        for (header, name, entry) in [
            (ProxyHeader::x_forwarded_for(), "x-forwarded-for", format!("{client}:1, 10.2.2.2")),
            (ProxyHeader::forwarded(), "forwarded", format!("for=\"{client}:1\";proto=https, for=10.2.2.2")),
            (ProxyHeader::single("x-real-ip"), "x-real-ip", client.clone()),
        ] {
            let lines = [junk.clone(), entry.into_bytes()];
            let lines = if on_one_line { vec![lines.join(&b", "[..])] } else { lines.to_vec() };
            prop_assert!(counts_as(behind(header), forwarded(name, &lines), &client), "{name}");
        }
    }

    #[test]
    fn any_header_is_counted_as_one_client(junk in header_bytes()) {
        for (header, name) in [(ProxyHeader::x_forwarded_for(), "x-forwarded-for"), (ProxyHeader::forwarded(), "forwarded")] {
            let rig = Rig::new(behind(header));
            prop_assert_eq!(rig.passes(11, forwarded(name, &[&junk])).now_or_never(), Some(10));
        }
    }
}
