//! Bans across nodes, and through an outage.

use tower_weir::{Ban, Reason};

use super::*;

fn three_strikes(quota: Quota) -> tower_weir::Rule {
    rule(quota).ban(Ban::lasting(secs(600)).after(3, secs(60)))
}

#[tokio::test]
async fn refusals_on_any_node_ban_the_key_on_all_within_the_acl() {
    let acl = "user weir on >secret ~* +eval +evalsha +time +getrange +set +setrange +pexpire";
    let server = Server::with(acl);
    let store = server.store().credentials("weir", "secret");
    let nodes = four_nodes(limits().rule(three_strikes(Quota::per_second(1))), store);
    // The third is repeated from memory.
    for (node, status, wait) in
        [(0, 200, None), (1, 429, Some(1)), (1, 429, Some(1)), (2, 429, Some(600))]
    {
        assert_eq!(nodes[node].send(user("a")).await.verdict(), (status, wait));
    }
    nodes[0].advance(secs(10));
    for node in &nodes {
        assert_eq!(node.send(user("a")).await.verdict(), (429, Some(590)));
    }
    let calls = health(&nodes[3]).calls;
    assert_eq!((nodes[3].passes(100, user("a")).await, health(&nodes[3]).calls), (0, calls));

    let mut keys = server.keys();
    keys.sort();
    assert_eq!(keys[1], format!("{}:ban", keys[0]));
    assert!(server.run::<i64>(&["PTTL", &keys[1]]) > 600_000);

    nodes[0].handle().lift_ban("r", "a").await.unwrap();
    nodes[0].advance(secs(1));
    assert_eq!(nodes[3].send(user("a")).await.status(), 200);
}

#[tokio::test]
async fn a_burst_of_refusals_starts_one_ban() {
    let server = Server::start();
    let ban = Ban::lasting(secs(60)).doubling_up_to(secs(6_000));
    let nodes = four_nodes(limits().rule(rule(Quota::per_second(1)).ban(ban)), server.store());
    let replies = join_all(nodes.iter().cycle().take(200).map(|node| node.send(user("a")))).await;
    assert_eq!(replies.iter().filter(|reply| reply.verdict() == (429, Some(60))).count(), 199);
    assert_eq!(nodes.iter().map(|node| node.stats("r").bans).sum::<u64>(), 1);
}

#[tokio::test]
async fn a_lease_does_not_outlast_a_ban() {
    let server = Server::start();
    let rule = three_strikes(Quota::per_hour(10_000)).leased();
    let [node, other, ..] = four_nodes(limits().rule(rule), server.store());
    assert_eq!((node.passes(50, user("a")).await, other.passes(50, user("a")).await), (50, 50));
    node.handle().ban("r", "a", secs(60)).await.unwrap();
    assert_eq!(node.passes(50, user("a")).await, 0);
    node.advance(secs(1));
    assert_eq!(other.passes(50, user("a")).await, 0);
}

#[tokio::test]
async fn an_outage_lifts_no_ban_and_a_ban_from_it_runs_to_its_end() {
    let server = Server::start();
    let rig =
        Rig::new(limits().rule(three_strikes(Quota::per_second(1))).store(local(&server.url(), 1)));
    assert_eq!(rig.passes(4, user("before")).await, 1);
    rig.advance(secs(10));
    with_outage(&server, &[&rig], async || {
        assert_eq!(rig.send(user("before")).await.verdict(), (429, Some(590)));
        assert_eq!(rig.passes(9, user("during")).await, 1);
    })
    .await;
    rig.advance(secs(10));
    for name in ["before", "during"] {
        assert_eq!(rig.send(user(name)).await.refusal().reason(), Reason::Banned);
    }
}
