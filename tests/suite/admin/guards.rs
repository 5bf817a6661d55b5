use proptest::prelude::*;
use serde_json::json;

use super::*;

const FORM: &str = "action=quota&rule=api&quota=1%2Fh";
const JSON: &str = r#"{"rule":"api","quota":"1/h"}"#;

fn is_changed(rig: &Rig) -> bool {
    rig.handle().rules()[0].quota() != Some(Quota::per_hour(3))
}

#[tokio::test]
async fn it_is_read_only_unless_the_hook_says_yes() {
    let rig = Rig::new(site());
    rig.passes(2, get("/login")).await;
    let by_header = Admin::new(rig.handle()).allow_changes(|it| it.headers.contains_key("x-staff"));
    for desk in [Desk::new(Admin::new(rig.handle())), Desk::new(by_header.clone())] {
        assert_eq!(desk.submit(FORM).await.status(), 403);
        assert_eq!(desk.post("quota", JSON.parse().unwrap()).await.status(), 403);
        assert!(!desk.get("").await.text().await.contains("Let back in"));
        assert_eq!(desk.post("lookup", json!({ "key": "192.0.2.1" })).await.status(), 200);
    }
    assert!(!is_changed(&rig));

    let staff = [("x-staff", ""), ("origin", "https://ops.example")];
    assert_eq!(Desk::new(by_header).send("POST", "", &staff, FORM).await.status(), 303);
    assert!(is_changed(&rig));
}

#[tokio::test]
async fn another_site_can_forge_no_change() {
    let rig = Rig::new(site());
    let desk = Desk::of(&rig);
    let json = ("content-type", "application/json");
    let senders: [&[_]; 6] = [
        &[("sec-fetch-site", "cross-site"), ("origin", "https://ops.example"), json],
        &[("sec-fetch-site", "same-site"), json],
        &[("origin", "https://evil.example"), json],
        &[("origin", "https://evil.example"), ("x-forwarded-host", "evil.example"), json],
        &[("origin", "https://ops.example:8443"), json],
        &[("origin", "null"), json],
    ];
    for headers in senders {
        assert_eq!(desk.send("POST", "", headers, FORM).await.status(), 403);
        assert_eq!(desk.send("POST", "/api/quota", headers, JSON).await.status(), 403);
    }

    assert_eq!(desk.send("POST", "", &[], FORM).await.status(), 403);
    assert_eq!(
        desk.send("POST", "/api/quota", &[("content-type", "text/plain")], JSON).await.status(),
        415
    );
    assert_eq!(desk.get(&format!("/api/quota?{FORM}")).await.status(), 405);
    desk.get(&format!("?{FORM}")).await;
    assert!(!is_changed(&rig));
}

#[tokio::test]
async fn a_bad_request_is_told_what_is_wrong_and_is_not_quoted() {
    let rig = Rig::new(site());
    let desk = Desk::of(&rig);
    let cases = [
        ("reset", json!({ "key": TOKEN }), 400, "give the rule"),
        ("reset", json!({ "rule": "nope", "key": TOKEN }), 404, "no rule"),
        ("reset", json!({ "rule": "api" }), 400, "key or its id"),
        ("reset", json!({ "rule": "api", "key": "#00000000" }), 400, "cannot have"),
        ("reset", json!({ "rule": "api", "id": TOKEN }), 400, "no client's id"),
        ("reset", json!(TOKEN), 400, "object of strings"),
        ("lift", json!({ "rule": "logins", "key": TOKEN }), 400, "cannot have"),
        ("ban", json!({ "rule": "api", "key": TOKEN, "length": "1h" }), 400, "no ban"),
        ("ban", json!({ "rule": "logins", "key": "192.0.2.1", "length": "0s" }), 400, "lift it"),
        ("quota", json!({ "rule": "api", "quota": "1,000/s" }), 400, "1,000"),
        ("lookup", json!({ "key": "x".repeat(200_000) }), 413, "128 KiB"),
        ("explode", json!({}), 404, "pardon"),
    ];
    for (action, fields, status, words) in cases {
        let reply = desk.post(action, fields).await;
        assert_eq!(reply.status(), status, "{action}: {words}");
        let error = reply.json().await["error"].to_string();
        assert!(error.contains(words) && !error.contains(TOKEN), "{error}");
    }
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn no_form_causes_a_panic_or_becomes_markup(
        form in "(action=(lookup|ban|reset|quota)&|rule=(api|logins)&|key=|id=|length=|quota=|<zz>|%ff|%00|é| |#|[0-9a-f]{22}|&){0,12}",
    ) {
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        let reply = runtime.block_on(Desk::of(&Rig::new(site())).submit(&form));
        prop_assert!(reply.status() < 500);
        prop_assert!(!runtime.block_on(reply.text()).contains("<zz>"));
    }
}
