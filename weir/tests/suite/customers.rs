//! One customer's limit, in a rules file and in descriptors.

use serde_json::Value;

use crate::support::redis_server::Server;
use crate::support::*;

fn passes(weir: &Weir, client: &str, header: &str) -> usize {
    (0..9).filter(|_| weir.auth(client, "GET /", &[header.as_bytes()]).status == 200).count()
}

#[test]
fn the_manuals_overrides_hold_and_keep_the_counts() {
    let rules =
        manuals_block("rules-file", "toml", 1).replace("100/min", "1/h").replace("5000/min", "3/h");
    let weir = Weir::with_rules(&rules);
    let by_account = |name| passes(&weir, "192.0.2.1", &format!("x-account: {name}"));
    assert_eq!(["acme", "globex", "initech", "198.51.100.7"].map(by_account), [3, 3, 1, 1]);
    assert_eq!(
        ["198.51.100.7", "198.51.101.7"].map(|client| passes(&weir, client, "a: b")),
        [9, 1]
    );

    weir.reloads("success", |folder| {
        folder.write("rules.toml", rules.replace("globex", "initech"))
    });
    assert_eq!(["initech", "globex"].map(by_account), [2, 0]);
}

#[test]
fn a_rule_can_be_for_some_networks_or_hosts() {
    let rule =
        |setting| Weir::with_rules(&format!("[[rule]]\nname = 'r'\nquota = 'blocked'\n{setting}"));
    let weir = rule("networks = ['192.0.2.0/24']");
    assert_eq!(["192.0.2.1", "198.51.100.1"].map(|client| passes(&weir, client, "a: b")), [0, 9]);

    let weir = rule("hosts = ['API.example.com', '*.shop.example']");
    let by_host = |host| passes(&weir, "192.0.2.1", &format!("x-forwarded-host: {host}"));
    assert_eq!(
        ["api.example.com.:443", "a.shop.example", "shop.example", "www.example.com"].map(by_host),
        [0, 0, 9, 9]
    );
}

#[test]
fn mistakes_are_named_by_their_line_and_no_key_is_shown() {
    for (setting, cause) in [
        ("[[rule.override]]\nkeys = ['hunter2']\nquota = '2/s'", "r.toml:5: "),
        ("key = 'ip'\n[[rule.override]]\nkeys = ['hunter2']\nquota = '2/s'", "override key 1"),
        ("key = 'bearer'\n[[rule.override]]\nkeys = [hunter2]\nquota = '2/s'", "r.toml:6: "),
        (
            "key = 'bearer'\noverride = [{ keys = 'hunter2', quota = '2/s' }, { keys = 'hunter2', quota = '3/s' }]",
            "another quota",
        ),
        ("hosts = ['https://shop.example']", "r.toml:4: "),
        ("networks = []", "networks is empty"),
    ] {
        let ended =
            Folder::with("r.toml", format!("[[rule]]\nname = 'r'\nquota = '1/s'\n{setting}"))
                .run("check --rules r.toml");
        assert!(
            !ended.is_success && ended.stderr.contains(cause) && !ended.stderr.contains("hunter2"),
            "{setting}: {}",
            ended.stderr
        );
    }

    let ended =
        Folder::with("r.toml", "[[rule]]\nname = 'r'\nquota = '1/s'\nroutes = ['GET /', '/api/']")
            .run("check --rules r.toml");
    assert!(
        ended.is_success
            && ended.stderr.contains("/api/{*rest}")
            && ended.stderr.lines().count() == 1,
        "{}",
        ended.stderr
    );
}

#[test]
fn all_of_a_descriptors_quotas_hold_and_outlast_a_change_to_the_list() {
    let with = |quotas| domain(&format!("- {{ key: k, rate_limit: {{ quota: {quotas} }} }}"));
    let weir = Weir::with_yaml(&with("5/30d"));
    assert_eq!(weir.passes(1, &["k"]), 1);

    weir.reloads("success", |folder| folder.write("limits/d.yaml", with("[5/30d, 2/h]")));
    assert_eq!(weir.passes(9, &["k"]), 2);
    assert_eq!(weir.ask(&["k"]).json()["statuses"][0]["currentLimit"]["unit"], "HOUR");

    weir.reloads("success", |folder| folder.write("limits/d.yaml", with("[9/h, 5/30d]")));
    assert_eq!(weir.passes(9, &["k"]), 2);
    assert!(weir.ask(&["k"]).retry_after() > Some(86_400));
}

#[test]
fn an_own_cost_is_all_or_nothing_if_its_node_says_so() {
    let weir = Weir::with_yaml(&domain(
        &(node("key: site, charge: if_admitted", 8) + &node("key: user, charge: if_admitted", 4)),
    ));
    let passes = |user: &str| {
        let mut descriptors = [descriptor("site"), descriptor(user)];
        descriptors.iter_mut().for_each(|it| it["hits_addend"] = 2.into());
        (0..9).filter(|_| weir.ask_json(&descriptors).status == 200).count()
    };
    assert_eq!(["user=flood", "user=ada", "user=bob"].map(passes), [2, 2, 0]);
}

#[test]
fn thousands_of_descriptors_are_one_decision() {
    let redis = Server::start();
    for store in [String::new(), format!("--redis {} --redis-timeout 20s", redis.url())] {
        let nodes = node("key: k", 3) + &node("key: last", 1);
        let weir = Folder::with("d.yaml", domain(&nodes)).serve(&format!("--envoy d.yaml {store}"));
        let mut descriptors: Vec<Value> =
            (0..2_400).map(|it| descriptor(&format!("k={it}"))).collect();
        descriptors.push(descriptor("last"));

        let replies = [(); 2].map(|()| weir.ask_json(&descriptors));
        assert_eq!(replies.each_ref().map(|it| it.status), [200, 429]);
        assert_eq!(replies[1].json()["statuses"][2_400]["code"], "OVER_LIMIT");
        assert_eq!(weir.passes(9, &["k=0"]), 2);

        // Each part fits by itself, so only taking them shows that they do not fit together.
        descriptors[1_000] = descriptor("k=1");
        descriptors[2_400] = descriptor("k=1");
        assert_eq!(weir.ask_json(&descriptors[1..]).status, 429);
        assert_eq!([weir.passes(9, &["k=1"]), weir.passes(9, &["k=2"])], [2, 2]);
    }
}
