use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use proptest::prelude::*;
use tower_weir::{Key, Quota, Rule};

use crate::support::*;

const TOKEN: &str = "sk-live-0123456789";

fn keyed(key: Key) -> Rule {
    Rule::new("r", Quota::per_hour(1)).key(key)
}

/// The label of `call`'s client, whose key must lead back to its count.
async fn label(store: &Store, rule: Rule, call: Call) -> String {
    let rig = store.rig(limits().rule(rule).track_clients());
    assert_eq!(rig.passes(2, call.clone()).await, 1);
    let client = rig.handle().top("r").remove(0);
    assert!(!format!("{client:?} {:?}", client.key()).contains(TOKEN));

    rig.handle().reset("r", client.key()).await.unwrap();
    assert_eq!(rig.send(call).await.status(), 200, "{client:?}");
    client.label().to_owned()
}

fn is_fingerprint(label: &str) -> bool {
    label.len() == 9
        && label.starts_with('#')
        && label[1..].bytes().all(|it| it.is_ascii_hexdigit())
}

on_each_store! {
    async fn addresses_hosts_and_routes_are_shown(store: Store) {
        let cases = [
            (keyed(Key::ip()), anyone().from("::ffff:192.0.2.9"), "192.0.2.9"),
            (keyed(Key::ip()), anyone().from("2001:db8:0:7::1"), "2001:db8:0:7::/64"),
            (keyed(Key::host()), anyone().header("host", "Shop.Example:443"), "shop.example"),
            (keyed(Key::ip().and(Key::pattern())).route("/u/{id}"), get("/u/7"), "192.0.2.1 /u/{id}"),
            (keyed(Key::bearer().or(Key::ip())), anyone(), "192.0.2.1"),
        ];
        for (rule, call, expected) in cases {
            assert_eq!(label(&store, rule, call).await, expected);
        }
    }

    async fn any_other_key_is_a_fingerprint(store: Store) {
        let cases = [
            (keyed(Key::bearer()), anyone().header("authorization", format!("Bearer {TOKEN}"))),
            (keyed(Key::header("x-user")), user(TOKEN)),
            (keyed(Key::cookie("s")), anyone().header("cookie", format!("s={TOKEN}"))),
            (keyed(Key::query("k")), get(&format!("/?k={TOKEN}"))),
            (keyed(Key::path_param("k")).route("/{k}"), get(&format!("/{TOKEN}"))),
            (keyed(Key::extension::<&str>()), anyone().with(TOKEN)),
            (keyed(Key::from_fn(|it| Some(it.uri.to_string()))), get(&format!("/{TOKEN}"))),
            (keyed(Key::bearer().or(Key::header("x-user")).or(Key::query("k"))), user(TOKEN)),
            (keyed(Key::ip().or(Key::header("x-user"))), user("192.0.2.1").without_peer()),
        ];
        for (rule, call) in cases {
            let label = label(&store, rule, call).await;
            assert!(is_fingerprint(&label), "{label}");
        }

        let pair = label(&store, keyed(Key::ip().and(Key::header("x-user"))), user(TOKEN)).await;
        assert!(pair.strip_prefix("192.0.2.1 ").is_some_and(is_fingerprint), "{pair}");
    }

    async fn shown_text_is_cut_and_escaped(store: Store) {
        let shown = || keyed(Key::query("k")).show_keys();
        let long = label(&store, shown(), get(&format!("/?k={}", "x".repeat(9_000)))).await;
        assert_eq!(long, "x".repeat(100) + "…");
        let odd = label(&store, shown(), get("/?k=%23Zo%C3%AB%0A%E2%80%AE%22")).await;
        assert_eq!(odd, r#"\u{23}Zoë\u{a}\u{202e}""#);
    }

    async fn a_hidden_key_finds_its_count_under_another_rule(store: Store) {
        let other = Rule::new("other", Quota::per_hour(5)).key(Key::header("x-user").or(Key::ip())).local();
        let rig = store.rig(limits().rule(keyed(Key::header("x-user"))).rule(other).track_clients());
        rig.send(user(TOKEN)).await;
        let key = rig.handle().top("r")[0].key();
        assert_eq!(rig.handle().peek("other", key).await.unwrap().used(), 1);
    }
}

#[tokio::test]
async fn a_closure_that_changes_its_answer_mislabels_nobody() {
    let calls = AtomicU32::new(0);
    let fickle = Key::from_fn(move |_| Some(calls.fetch_add(1, Relaxed)));
    let rig = Rig::new(limits().rule(keyed(fickle).show_keys()).track_clients());
    rig.send(anyone()).await;
    let client = rig.handle().top("r").remove(0);
    assert!(is_fingerprint(client.label()));
    assert_eq!(rig.handle().peek("r", client.key()).await.unwrap().used(), 1);
}

#[tokio::test]
async fn an_ipv6_label_is_a_key() {
    let rig = Rig::new(limits().rule(keyed(Key::ip())));
    rig.send(anyone().from("2001:db8::5")).await;
    assert_eq!(rig.left("2001:db8::/64").await, 0);
    assert!(rig.handle().peek("r", "2001:db8::/48").await.is_err());
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn a_label_is_short_and_printable(bytes in header_bytes(&["\u{202e}", "é", "#", "xxxxxxxxxxxxxxxx"])) {
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        let rule = keyed(Key::header("x-user")).show_keys();
        let label = runtime.block_on(label(&Store::Memory, rule, anyone().header("x-user", bytes)));
        prop_assert!(label.chars().count() <= 101 && !label.starts_with('#'));
        let is_printable = !label.contains(|it: char| it.is_control() || it == '\u{202e}');
        prop_assert!(is_printable);
    }
}
