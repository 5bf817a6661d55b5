//! A Cluster of three primaries.

use tower_weir::{Charge, Key, Quota, Reason, RedisStore, Rule, StoreErrorKind};

use super::*;
use crate::support::redis_server::{Server, free_port, strict};

/// The commands that docs/redis.md says an ACL user needs.
const ACL: &str = "user weir on >secret ~* +eval +evalsha +time +getrange +set +setrange +pexpire \
                   +cluster|slots +asking";

/// A node that has met the one whose cluster bus is at `first`, and its own port and bus port.
fn member(first: Option<&[String; 2]>) -> (Server, [String; 2]) {
    let bus = free_port();
    let server = Server::with(&format!(
        "cluster-enabled yes\ncluster-port {bus}\ncluster-require-full-coverage no\nrepl-diskless-sync-delay 0\n{ACL}"
    ));
    if let Some([port, bus]) = first {
        server.run::<()>(&["CLUSTER", "MEET", "127.0.0.1", port, bus]);
    }
    let ports = [server.port, bus].map(|port| port.to_string());
    (server, ports)
}

pub(super) async fn start() -> ([Server; 3], [String; 2]) {
    let (first, ports) = member(None);
    let servers = [first, member(Some(&ports)).0, member(Some(&ports)).0];
    for (server, [from, to]) in
        servers.iter().zip([["0", "5460"], ["5461", "10922"], ["10923", "16383"]])
    {
        server.run::<()>(&["CLUSTER", "ADDSLOTSRANGE", from, to]);
    }
    let is_ready = |server: &Server| {
        let info: String = server.run(&["CLUSTER", "INFO"]);
        info.contains("cluster_state:ok") && info.contains("cluster_slots_ok:16384")
    };
    eventually("the Cluster has formed", async || servers.iter().all(is_ready)).await;
    (servers, ports)
}

pub(super) fn store(servers: &[Server]) -> RedisStore {
    strict(RedisStore::cluster([servers[0].url()]).unwrap().credentials("weir", "secret"))
}

/// One node with every slot: a single endpoint that enforces slots, as a serverless Redis does.
pub(super) async fn of_one() -> Server {
    let (server, _) = member(None);
    server.run::<()>(&["CLUSTER", "ADDSLOTSRANGE", "0", "16383"]);
    let is_ready = async || server.run::<String>(&["CLUSTER", "INFO"]).contains("cluster_state:ok");
    eventually("the Cluster has formed", is_ready).await;
    server
}

/// Three primaries, and a replica of the first that takes over a second or two after it fails.
pub(super) async fn start_with_replica() -> ([Server; 3], Server) {
    let (servers, ports) = start().await;
    let (replica, _) = member(Some(&ports));
    let all = || servers.iter().chain([&replica]);
    let nodes = |server: &Server| server.run::<String>(&["CLUSTER", "NODES"]);
    let knows_all =
        |text: String| text.matches(" connected").count() == 4 && !text.contains("handshake");
    eventually("all four have met", async || all().map(nodes).all(knows_all)).await;
    replica.run::<()>(&["CLUSTER", "REPLICATE", &id(&servers[0])]);
    all().for_each(|server| server.run(&["CONFIG", "SET", "cluster-node-timeout", "1000"]));
    eventually("it replicates, and all know", async || {
        let is_linked = replica.run::<String>(&["INFO", "replication"]).contains("link_status:up");
        is_linked && all().map(nodes).all(|text| text.contains("slave"))
    })
    .await;
    (servers, replica)
}

fn id(server: &Server) -> String {
    server.run(&["CLUSTER", "MYID"])
}

#[tokio::test(flavor = "multi_thread")]
async fn four_nodes_admit_exactly_the_limit() {
    let (servers, _) = start().await;
    store(&servers).check().await.unwrap();
    assert_exact_under_contention(store(&servers)).await;
}

#[tokio::test]
async fn one_users_rules_share_a_slot_and_users_spread() {
    let (servers, _) = start().await;
    let pair = Rule::new("pair", Quota::per_hour(9)).key(Key::header("x-user").and(Key::ip()));
    let rig = Rig::new(
        only(Quota::per_hour(9))
            .per_route("/{*rest}", Quota::per_hour(9))
            .rule(pair)
            .store(store(&servers)),
    );
    for name in 0..60 {
        assert_eq!(
            rig.send(get("/a").header("x-user", format!("{{same}}{name}"))).await.status(),
            200
        );
    }
    assert_eq!(health(&rig).calls, 60);
    assert!(servers.iter().all(|server| server.keys().len() >= 30));
}

#[tokio::test]
async fn retry_after_is_exact_across_slots() {
    let (servers, _) = start().await;
    let rig = Rig::new(
        only(Quota::new(1, secs(2))).global(Quota::new(1, secs(40))).store(store(&servers)),
    );
    rig.send(user("a")).await;
    assert_eq!(rig.send(user("a")).await.verdict(), (429, Some(40)));
}

#[tokio::test]
async fn a_slot_migrates_under_traffic_without_losing_count() {
    let (servers, _) = start().await;
    let rig = Rig::new(
        only(Quota::per_hour(40))
            .per_user(Quota::per_hour(90).sliding_log())
            .store(store(&servers)),
    );
    let mut passed = rig.passes(5, user("a")).await;
    let from = servers.iter().find(|server| !server.keys().is_empty()).unwrap();
    let to = servers.iter().find(|server| server.port != from.port).unwrap();
    let slot = from.run::<u16>(&["CLUSTER", "KEYSLOT", &from.keys()[0]]).to_string();

    to.run::<()>(&["CLUSTER", "SETSLOT", &slot, "IMPORTING", &id(from)]);
    from.run::<()>(&["CLUSTER", "SETSLOT", &slot, "MIGRATING", &id(to)]);
    for key in from.keys() {
        passed += rig.passes(5, user("a")).await;
        from.run::<()>(&["MIGRATE", "127.0.0.1", &to.port.to_string(), &key, "0", "5000"]);
    }
    passed += rig.passes(5, user("a")).await;
    for server in [to, from] {
        server.run::<()>(&["CLUSTER", "SETSLOT", &slot, "NODE", &id(to)]);
    }
    passed += rig.passes(50, user("a")).await;
    assert_eq!((passed, health(&rig).fallbacks), (40, 0));
    assert_eq!(rig.handle().peek("user", "a").await.unwrap().remaining(), 50);
}

#[tokio::test]
async fn a_dead_primary_affects_only_its_slots_until_its_replica_takes_over() {
    let (mut servers, ports) = start().await;
    let (replica, _) = member(Some(&ports));
    let primary = id(&servers[0]);
    let knows_all = |server: &Server| {
        let nodes: String = server.run(&["CLUSTER", "NODES"]);
        nodes.matches(" connected").count() == 4 && !nodes.contains("handshake")
    };
    eventually("all four have met", async || servers.iter().chain([&replica]).all(knows_all)).await;
    replica.run::<()>(&["CLUSTER", "REPLICATE", &primary]);

    let rig = Rig::new(only(Quota::per_hour(1_000)).store(store(&servers)));
    let served = async || {
        let replies = join_all((0..60).map(|name| rig.send(user(name)))).await;
        replies.iter().filter(|reply| reply.status() == 200).count()
    };
    assert_eq!(served().await, 60);
    eventually("the replica has caught up", async || {
        replica.keys().len() == servers[0].keys().len()
    })
    .await;

    servers[0].kill();
    assert_eq!(served().await, 60 - replica.keys().len());
    assert!(health(&rig).in_outage);
    replica.run::<()>(&["CLUSTER", "FAILOVER", "TAKEOVER"]);
    eventually("all slots are served", async || served().await == 60 && !health(&rig).in_outage)
        .await;
}

#[tokio::test]
async fn a_half_migrated_slot_sends_no_request_to_the_outage_policy() {
    let (servers, _) = start().await;
    let rig =
        Rig::new(only(Quota::per_hour(200)).per_user(Quota::per_hour(900)).store(store(&servers)));
    rig.send(user("a")).await;
    let from = servers.iter().find(|server| !server.keys().is_empty()).unwrap();
    let to = servers.iter().find(|server| server.port != from.port).unwrap();
    let key = &from.keys()[0];
    let slot = from.run::<u16>(&["CLUSTER", "KEYSLOT", key]).to_string();
    to.run::<()>(&["CLUSTER", "SETSLOT", &slot, "IMPORTING", &id(from)]);
    from.run::<()>(&["CLUSTER", "SETSLOT", &slot, "MIGRATING", &id(to)]);
    from.run::<()>(&["MIGRATE", "127.0.0.1", &to.port.to_string(), key, "0", "5000"]);

    let passed: usize = join_all([(); 8].map(|()| rig.passes(40, user("a")))).await.iter().sum();
    assert_eq!((passed, health(&rig).fallbacks, health(&rig).overflows), (199, 0, 0));
}

#[tokio::test]
async fn the_check_tries_every_primary_and_the_clusters_own_commands() {
    let (servers, _) = start().await;
    let failure = async || store(&servers).check().await.unwrap_err();
    for server in &servers {
        server.run::<()>(&["ACL", "SETUSER", "weir", "resetpass", ">another"]);
        let error = failure().await;
        assert_eq!(error.kind(), StoreErrorKind::Denied);
        assert!(error.to_string().contains(&server.port.to_string()), "{error}");
        server.run::<()>(&["ACL", "SETUSER", "weir", ">secret"]);
    }
    for command in ["asking", "cluster|slots"] {
        let set = |sign| {
            servers
                .iter()
                .for_each(|it| it.run(&["ACL", "SETUSER", "weir", &format!("{sign}{command}")]))
        };
        set("-");
        assert!(failure().await.to_string().contains(command), "{command}");
        set("+");
    }
    let error = servers[0].store().check().await.unwrap_err();
    assert!(error.to_string().contains("RedisStore::cluster"), "{error}");
}

#[tokio::test]
async fn many_slots_are_asked_together() {
    let server = of_one().await;
    let link = crate::support::link::Link::to(server.port, ms(50));
    // Twelve round trips in turn would take more than twice this.
    let store = strict(RedisStore::new(&link.url()).unwrap()).timeout(ms(500));
    store.check().await.unwrap();
    let handle =
        Rig::new(only(Quota::per_hour(2)).global(Quota::per_hour(3)).store(store)).handle();
    let names: Vec<_> = (0..12).map(|name| name.to_string()).collect();
    let mut charges: Vec<_> = names.iter().map(|name| Charge::new("r", &name[..])).collect();
    charges.push(Charge::new("global", KeyValue::shared()));

    // On a machine that stalls, a decision may time out, and is then charged nothing.
    let mut passed = 0;
    eventually("it is refused for its quota", async || {
        let reason = handle.check(&charges).await.unwrap().refusal().map(|it| it.reason());
        passed += u32::from(reason.is_none());
        reason == Some(Reason::OverQuota)
    })
    .await;
    handle.flush().await.unwrap();
    assert_eq!(
        (passed, handle.peek("global", KeyValue::shared()).await.unwrap().remaining()),
        (2, 1)
    );
}

#[tokio::test]
async fn usage_and_alerts_span_slots_within_the_manuals_acl() {
    let (servers, _) = start().await;
    let inbox = crate::selling::alerts::Inbox::default();
    let by_address = Rule::new("address", Quota::per_month(100)).key(Key::ip()).alert_at([0.1]);
    let builder = inbox.of(estimated(Quota::per_month(10)).alert_at([0.8])).rule(by_address);
    let rig = Rig::new(builder.store(store(&servers)));

    for name in 0..12 {
        rig.send(user(name)).await.actual_cost().set("r", 9);
        let all = crate::selling::usage(&rig, user(name)).await;
        assert_eq!([all[0].used(), all[1].used()], [9, name + 1]);
    }
    let mut shares = inbox.shares(&rig).await;
    shares.sort_by(f64::total_cmp);
    assert_eq!(shares, [vec![0.1], vec![0.8; 12]].concat());
}
