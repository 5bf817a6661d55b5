use super::*;

#[tokio::test]
async fn names_and_clients_text_stay_text() {
    let markup = "\"><script>alert(1)</script>";
    let rule = Rule::new(markup, Quota::per_hour(1)).key(Key::header("x-user")).show_keys();
    let rig =
        Rig::new(limits().rule(rule.ban(Ban::lasting(secs(60)))).name(markup).track_clients());
    let desk = Desk::of(&rig);
    rig.passes(2, user(markup)).await;

    let encoded: String = form_urlencoded::byte_serialize(markup.as_bytes()).collect();
    for page in [
        desk.get("/").await,
        desk.get(&format!("?rule={encoded}")).await,
        desk.get(&format!("?filter={encoded}")).await,
        desk.submit(&format!("key={encoded}")).await,
    ] {
        assert_eq!(page.status(), 200);
        assert!(page.header("content-security-policy").unwrap().starts_with("default-src 'none'"));
        let text = page.text().await;
        assert!(text.contains("alert(1)") && !text.contains("<script>"), "{text}");
    }
}

#[tokio::test]
async fn it_refers_to_nothing_but_its_own_path() {
    let rig = Rig::new(site());
    let desk = Desk::of(&rig);
    rig.passes(2, get("/login")).await;

    let page = desk.get("").await.text().await;
    let targets = ["href=\"", "src=\"", "action=\""].iter().flat_map(|it| page.split(it).skip(1));
    let targets: Vec<_> = targets.map(|rest| rest.split('"').next().unwrap()).collect();
    assert!(targets.len() > 9 && !page.contains("style=\""));
    for target in targets {
        assert!(target.starts_with('?'), "{target}");
        assert_eq!(desk.get(&target.replace("&amp;", "&")).await.status(), 200, "{target}");
    }
}

#[tokio::test]
async fn a_typed_secret_is_not_sent_back() {
    let rig = Rig::new(site());
    rig.passes(4, with_token()).await;
    let page = Desk::of(&rig).submit(&format!("key={TOKEN}")).await.text().await;
    assert!(page.contains("3 of 3 used") && !page.contains(TOKEN), "{page}");
}

#[tokio::test]
async fn of_ten_thousand_rules_it_shows_those_that_refuse_and_finds_the_rest() {
    let add =
        |builder: RateLimitBuilder, n| builder.per_route(&format!("/r{n}"), Quota::per_hour(1));
    let rig = Rig::new((0..10_000).fold(limits(), add).track_clients());
    let desk = Desk::of(&rig);
    rig.passes(2, get("/r9876").header("x-user", "ada")).await;

    let page = desk.get("").await.text().await;
    assert!(
        page.len() < 100_000 && page.contains(">/r9876<") && page.contains("9,994 other rules")
    );
    assert!(desk.get("?filter=R5432").await.text().await.contains("rule-default-%2Fr5432"));

    let found = desk.post("lookup", serde_json::json!({ "key": "ada" })).await.json().await;
    assert_eq!(
        (found["counts"][0]["rule"].as_str(), found["left_out"].as_u64()),
        (Some("/r9876"), Some(9_900))
    );
}
