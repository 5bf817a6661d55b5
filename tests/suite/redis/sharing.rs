//! Several nodes on one server.

use tower_weir::{Quota, Rule};

use super::*;
use crate::support::redis_server::Server;

#[tokio::test(flavor = "multi_thread")]
async fn four_nodes_admit_exactly_the_limit() {
    let server = Server::start();
    assert_exact_under_contention(server.store()).await;
}

#[tokio::test]
async fn three_tiers_take_one_script_call() {
    let server = Server::start();
    let rig = Rig::on_tokio_time(
        only(Quota::per_hour(9))
            .global(Quota::per_hour(9))
            .per_route("/", Quota::per_hour(9))
            .store(server.store()),
    );
    rig.send(user("a")).await;
    server.run::<()>(&["CONFIG", "RESETSTAT"]);
    assert_eq!(rig.passes(5, user("a")).await, 5);
    let stats: String = server.run(&["INFO", "commandstats"]);
    assert!(
        stats.contains("cmdstat_evalsha:calls=5,") && !stats.contains("cmdstat_eval:"),
        "{stats}"
    );
}

#[test]
fn nodes_whose_clocks_differ_by_an_hour_share_one_limit() {
    let server = Server::start();
    let node = |ahead| {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let rig = Rig::on_tokio_time(only(Quota::per_hour(4)).store(server.store()));
        runtime.block_on(async {
            tokio::time::pause();
            tokio::time::advance(ahead).await;
            tokio::time::resume();
            rig.passes(3, user("a")).await
        })
    };
    assert_eq!([node(secs(0)), node(secs(3_600))], [3, 1]);
}

#[tokio::test]
async fn redis_time_stepping_back_adds_no_tokens_and_freezes_nothing() {
    let server = Server::start();
    for (index, quota) in
        [Quota::per_second(1), Quota::per_second(1).sliding_log()].into_iter().enumerate()
    {
        let builder = only(quota).store(server.store().prefix(&index.to_string()));
        let before_the_step = Rig::new(builder.clone());
        before_the_step.advance(std::time::UNIX_EPOCH.elapsed().unwrap() + secs(3_600));
        before_the_step.send(user("a")).await;

        let rig = Rig::on_tokio_time(builder);
        assert_eq!(rig.send(user("a")).await.verdict(), (429, Some(1)));
        tokio::time::sleep(ms(1_010)).await;
        assert_eq!(rig.send(user("a")).await.status(), 200);
    }
}

#[tokio::test]
async fn different_prefixes_share_nothing() {
    let server = Server::start();
    for (prefix, expected) in [("a", 2), ("b", 2), ("{a}", 2), ("%7Ba%7D", 2), ("a", 0)] {
        let rig = Rig::new(only(Quota::per_hour(2)).store(server.store().prefix(prefix)));
        assert_eq!(rig.passes(3, user("x")).await, expected, "{prefix}");
    }
}

#[tokio::test]
async fn a_rolling_deploy_neither_errs_nor_locks_out_beyond_the_longer_period() {
    let server = Server::start();
    for (index, (old, new)) in every_algorithm(5)
        .into_iter()
        .flat_map(|old| {
            let new = Quota::new(2, secs(10));
            [new, new.fixed_window(), new.sliding_window(5), new.sliding_log()]
                .map(|new| (old, new))
        })
        .enumerate()
    {
        let (clock, store) = (ManualClock::new(), server.store().prefix(&index.to_string()));
        let nodes = [old, new]
            .map(|quota| Rig::with_clock(only(quota).store(store.clone()), clock.clone()));
        assert_eq!(nodes[0].passes(9, user("a")).await, 5);
        let mut statuses = Vec::new();
        for second in 0..=61 {
            statuses.push(nodes[(second + 1) % 2].send(user("a")).await.status());
            clock.advance(secs(1));
        }
        assert_eq!(statuses[0], 429, "{old} to {new}");
        assert!(
            statuses.contains(&200) && !statuses.contains(&503),
            "{old} to {new}: {statuses:?}"
        );
    }
}

#[tokio::test]
async fn a_flooding_client_costs_redis_one_call_a_second() {
    let server = Server::start();
    let rig = Rig::new(only(Quota::per_minute(3)).store(server.store()));
    rig.send(user("a").cost(2)).await;
    for tick in 0..300 {
        assert_eq!(rig.send(user("a").cost(2)).await.verdict(), (429, Some(20 - tick / 100)));
        rig.advance(ms(10));
    }
    assert_eq!(health(&rig).calls, 4);
    rig.send(user("a").cost(2)).await;
    assert_eq!(rig.send(user("a")).await.status(), 200, "a smaller cost is asked afresh");

    let before = health(&rig).calls;
    for _ in 0..100 {
        assert_eq!(rig.send(user("b").cost(4)).await.verdict(), (429, None));
    }
    assert_eq!(health(&rig).calls - before, 1);
}

#[tokio::test]
async fn a_reset_on_one_node_reaches_another_within_a_second() {
    let server = Server::start();
    let [one, other, ..] = four_nodes(only(Quota::per_hour(1)), server.store());
    assert_eq!(other.passes(2, user("a")).await, 1);
    one.handle().reset("r", "a").await.unwrap();
    one.advance(secs(1));
    assert_eq!(other.passes(2, user("a")).await, 1);
}

#[tokio::test]
async fn a_local_rule_is_each_nodes_own_and_is_not_charged_for_a_shared_refusal() {
    let server = Server::start();
    let builder =
        limits().global(Quota::per_hour(5)).rule(Rule::new("node", Quota::per_hour(3)).local());
    let [one, other, ..] = four_nodes(builder, server.store());
    assert_eq!((one.passes(9, anyone()).await, other.passes(9, anyone()).await), (3, 2));
    assert_eq!(other.stats("node").used, 2);
    assert_eq!(server.keys().len(), 1);
}

#[tokio::test]
async fn quota_changes_racing_with_traffic_never_admit_more_than_the_larger() {
    let server = Server::start();
    let nodes = four_nodes(limits().global(Quota::per_minute(200)), server.store());
    let handles = nodes.clone().map(|node| node.handle());
    let changes = tokio::spawn(async move {
        let quotas = [every_algorithm(200), every_algorithm(7)].concat();
        for (handle, quota) in handles.iter().cycle().zip(quotas.into_iter().cycle().step_by(3)) {
            handle.set_quota("global", quota).unwrap();
            tokio::task::yield_now().await;
        }
    });
    let passed = contend(&nodes, 30).await;
    changes.abort();
    assert!((7..=200).contains(&passed), "{passed}");
}
