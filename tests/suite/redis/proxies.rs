//! Endpoints that are not one plain Redis: sharding proxies, and a server that answers differently.

use std::net::TcpStream;
use std::process::{Child, Command, Stdio};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tower_weir::{Ban, Reason, Rule, StoreErrorKind};

use super::*;
use crate::support::logs::Logs;
use crate::support::redis_server::{free_port, strict};

/// Envoy's `redis_proxy` in front of three servers.
struct ShardingProxy {
    store: RedisStore,
    shards: [Server; 3],
    process: Child,
}

impl ShardingProxy {
    async fn start(balancing: &str, has_hash_tags: bool) -> Self {
        let (shards, port) = ([(); 3].map(|()| Server::start()), free_port());
        let address = |port| {
            format!("address: {{ socket_address: {{ address: 127.0.0.1, port_value: {port} }} }}")
        };
        let endpoints =
            shards.each_ref().map(|shard| format!("{{ endpoint: {{ {} }} }}", address(shard.port)));
        let configuration = format!(
            "static_resources:
              listeners:
              - {listener}
                filter_chains:
                - filters:
                  - name: envoy.filters.network.redis_proxy
                    typed_config:
                      '@type': type.googleapis.com/envoy.extensions.filters.network.redis_proxy.v3.RedisProxy
                      stat_prefix: redis
                      settings: {{ op_timeout: 20s, enable_hashtagging: {has_hash_tags} }}
                      prefix_routes: {{ catch_all_route: {{ cluster: shards }} }}
              clusters:
              - name: shards
                lb_policy: {balancing}
                load_assignment: {{ cluster_name: shards, endpoints: [ {{ lb_endpoints: [ {endpoints} ] }} ] }}",
            listener = address(port),
            endpoints = endpoints.join(", "),
        );
        let process = Command::new("envoy")
            .args(["--concurrency", "1", "--disable-hot-restart", "--config-yaml", &configuration])
            .stderr(Stdio::null())
            .spawn()
            .expect("envoy must be on the PATH; scripts/test fetches it");
        let store = strict(RedisStore::new(&format!("127.0.0.1:{port}")).unwrap());
        let proxy = Self { store, shards, process };
        eventually("Envoy listens", async || TcpStream::connect(("127.0.0.1", port)).is_ok()).await;
        proxy
    }
}

impl Drop for ShardingProxy {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }
}

#[tokio::test]
#[ignore = "needs envoy; scripts/test runs it"]
async fn a_sharding_proxy_is_found_out_by_itself_and_is_then_exact() {
    for has_hash_tags in [true, false] {
        let proxy = ShardingProxy::start("RING_HASH", has_hash_tags).await;
        let by_user =
            estimated(Quota::per_hour(5)).ban(Ban::lasting(secs(9_000)).after(30, secs(60)));
        let builder = limits()
            .rule(Rule::new("address", Quota::per_hour(100)).key(Key::ip()))
            .per_route("/{*rest}", Quota::per_hour(100))
            .rule(by_user);
        let rig = Rig::new(builder.store(proxy.store.clone()));
        let from = |host: usize| {
            get(["/", "/a"][host % 2]).header("x-user", "a").from(&format!("192.0.2.{host}"))
        };

        let replies = join_all((0..20).map(|host| rig.send(from(host)))).await;
        assert_eq!(replies.iter().filter(|reply| reply.status() == 200).count(), 5);
        replies
            .into_iter()
            .filter(|reply| reply.status() == 200)
            .take(2)
            .for_each(|it| it.actual_cost().set("r", 0));
        rig.handle().flush().await.unwrap();
        let mut passed = 0;
        for host in 20..60 {
            passed += rig.passes(1, from(host)).await;
        }
        assert_eq!((passed, rig.send(from(99)).await.refusal().reason()), (2, Reason::Banned));

        let holds_it = |shard: &&Server| shard.keys().iter().any(|key| key.contains(":r:"));
        assert_eq!(proxy.shards.iter().filter(holds_it).count(), 1);
        proxy.store.check().await.unwrap();
    }
}

#[tokio::test]
#[ignore = "needs envoy; scripts/test runs it"]
async fn a_proxy_that_scatters_calls_fails_the_check_and_is_logged() {
    let (logs, proxy) = (Logs::capture(), ShardingProxy::start("ROUND_ROBIN", true).await);
    let error = proxy.store.check().await.unwrap_err();
    assert!(
        error.kind() == StoreErrorKind::Settings && error.to_string().contains("different servers"),
        "{error}"
    );
    logs.assert_one("ERROR", "different servers");
}

/// Dragonfly sends a script's floating-point number as a string. The reply has no number at all, so
/// it is the same on every server.
#[tokio::test]
async fn the_scripts_reply_holds_no_number() {
    let server = Server::start();
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let store = strict(RedisStore::new(&listener.local_addr().unwrap().to_string()).unwrap());
    let (port, (heard, mut replies)) = (server.port, tokio::sync::mpsc::unbounded_channel());
    tokio::spawn(async move {
        let (mut from_client, mut to_client) = listener.accept().await.unwrap().0.into_split();
        let redis = tokio::net::TcpStream::connect(("127.0.0.1", port)).await.unwrap();
        let (mut from_redis, mut to_redis) = redis.into_split();
        tokio::spawn(async move { tokio::io::copy(&mut from_client, &mut to_redis).await });
        let mut bytes = [0; 4_096];
        while let Ok(length @ 1..) = from_redis.read(&mut bytes).await {
            heard.send(bytes[..length].to_vec()).unwrap();
            to_client.write_all(&bytes[..length]).await.unwrap();
        }
    });

    assert_eq!(Rig::new(only(Quota::per_hour(1)).store(store)).send(user("a")).await.status(), 200);
    let last = std::iter::from_fn(|| replies.try_recv().ok()).last().unwrap();
    let redis::Value::Array(items) = redis::parse_redis_value(&last).unwrap() else {
        panic!("{last:?}")
    };
    assert!(
        items.len() == 2 && items.iter().all(|it| matches!(it, redis::Value::BulkString(_))),
        "{items:?}"
    );
}
