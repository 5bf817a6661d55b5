//! Redis slow, gone, restarted or refusing.

use std::time::Instant;

use futures_util::FutureExt;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tower_weir::{Outage, Quota, Reason, RedisStore, Rule};

use super::*;
use crate::support::logs::Logs;
use crate::support::redis_server::{Server, strict};

#[tokio::test]
async fn each_policy_decides_while_redis_is_down_from_the_start() {
    let mut server = Server::start();
    server.kill();
    let with = |outage, replicas| {
        Rig::new(
            only(Quota::per_hour(20)).store(server.store().on_outage(outage).replicas(replicas)),
        )
    };
    for (replicas, share) in [(1, 20), (5, 4), (100, 1)] {
        assert_eq!(with(Outage::Local, replicas).passes(30, user("a")).await, share);
    }
    assert_eq!(with(Outage::Allow, 1).passes(30, user("a")).await, 30);

    let rig = with(Outage::Refuse, 1);
    for _ in 0..10 {
        let refused = rig.send(user("a")).await;
        assert_eq!(
            (refused.verdict(), refused.refusal().reason()),
            ((503, Some(1)), Reason::StoreUnavailable)
        );
    }
    assert_eq!(rig.send(user("a").cost(0)).await.status(), 200);

    server.restart();
    recovered(&rig).await;
    assert_eq!(rig.passes(30, user("a")).await, 20);
}

#[tokio::test]
async fn a_silent_redis_costs_five_timeouts_and_then_nothing() {
    let (logs, server) = (Logs::capture(), Server::start());
    let rig = Rig::new(only(Quota::per_hour(100)).store(server.store().timeout(ms(300))));
    eventually("it is connected", async || rig.send(user("warm")).await.status() == 200).await;
    let warnings_before = logs.at("WARN").len();

    server.freeze();
    for _ in 0..5 {
        // tokio's timers fire in order, so this holds however slow the machine is.
        let reply = tokio::time::timeout(ms(350), rig.send(user("a"))).await;
        assert_eq!(reply.map(|reply| reply.status()), Ok(503));
    }
    assert_eq!(rig.send(user("a")).now_or_never().map(|reply| reply.status()), Some(503));
    assert!(health(&rig).in_outage);

    server.thaw();
    recovered(&rig).await;
    assert_eq!(rig.passes(110, user("b")).await, 100);
    assert_eq!(
        (logs.at("WARN").len() - warnings_before, logs.at("INFO").len() - warnings_before),
        (1, 1),
        "{}",
        logs.text()
    );
}

#[tokio::test]
async fn freezes_kills_and_restarts_under_traffic_hold_no_request_up() {
    let mut server = Server::start();
    let rig = Rig::on_tokio_time(
        only(Quota::per_hour(3)).store(server.store().timeout(ms(200)).on_outage(Outage::Local)),
    );
    let client = |index: usize| {
        let rig = rig.clone();
        tokio::spawn(async move {
            let until = Instant::now() + secs(120);
            for n in (0..).take_while(|_| Instant::now() < until) {
                let reply =
                    tokio::time::timeout(ms(250), rig.send(user(format!("{index}-{n}")))).await;
                assert_eq!(reply.map(|reply| reply.status()), Ok(200));
                tokio::time::sleep(ms(2)).await;
            }
        })
    };
    let clients = [0, 1, 2, 3].map(client);
    for round in 0..2 {
        if round == 0 {
            server.freeze()
        } else {
            server.kill()
        }
        eventually("the outage is noticed", async || health(&rig).in_outage).await;
        if round == 0 {
            server.thaw()
        } else {
            server.restart()
        }
        recovered(&rig).await;

        let (name, other) = (
            format!("after-{round}"),
            Rig::on_tokio_time(only(Quota::per_hour(3)).store(server.store())),
        );
        assert_eq!(other.passes(3, user(&name)).await, 3);
        eventually("Redis's count holds", async || rig.send(user(&name)).await.status() == 429)
            .await;
        assert_eq!(rig.handle().peek("r", name).await.unwrap().remaining(), 0);
    }
    for client in clients {
        client.abort();
        assert!(client.await.unwrap_err().is_cancelled());
    }
}

#[tokio::test]
async fn the_request_after_a_script_flush_or_a_restart_is_counted() {
    let mut server = Server::start();
    let rig = Rig::new(only(Quota::per_hour(5)).store(server.store()));
    let left = async || rig.send(user("a")).await.header("ratelimit").map(str::to_owned);
    assert_eq!(left().await.unwrap(), "\"r\";r=4;t=720");
    server.run::<()>(&["SCRIPT", "FLUSH"]);
    assert_eq!(left().await.unwrap(), "\"r\";r=3;t=720");
    server.restart();
    assert_eq!(left().await.unwrap(), "\"r\";r=4;t=720");
    assert_eq!(health(&rig).errors, 0);
}

#[tokio::test]
async fn a_connection_that_breaks_after_sending_never_charges_twice() {
    let server = Server::start();
    let direct = Rig::new(only(Quota::per_hour(9)).store(server.store()));
    direct.send(user("loads the script")).await;

    let proxy = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (url, port) = (proxy.local_addr().unwrap().to_string(), server.port);
    tokio::spawn(async move {
        while let Ok((mut client, _)) = proxy.accept().await {
            let (mut redis, mut bytes) =
                (TcpStream::connect(("127.0.0.1", port)).await.unwrap(), [0; 4_096]);
            let length = client.read(&mut bytes).await.unwrap();
            redis.write_all(&bytes[..length]).await.unwrap();
            redis.read_u8().await.unwrap();
        }
    });
    let rig = Rig::new(only(Quota::per_hour(9)).store(strict(RedisStore::new(&url).unwrap())));
    assert_eq!(rig.send(user("a")).await.status(), 503);
    assert_eq!(direct.handle().peek("r", "a").await.unwrap().remaining(), 8);
}

#[tokio::test]
async fn recovery_does_not_depend_on_any_request() {
    let mut server = Server::start();
    server.kill();
    let gate = Rule::new("gate", Quota::per_hour(1)).route("/gated").local();
    let rig = Rig::new(
        only(Quota::per_hour(100)).rule(gate).store(server.store().on_outage(Outage::Allow)),
    );
    rig.passes(9, user("a")).await;
    rig.send(get("/gated")).await;
    server.restart();

    assert_eq!(rig.send(get("/gated")).await.status(), 429);
    drop(rig.send(user("a")).now_or_never());
    recovered(&rig).await;
    assert_eq!(rig.passes(110, user("b")).await, 100);
}

#[tokio::test]
async fn a_request_dropped_while_it_waits_for_redis_returns_its_slot() {
    let server = Server::start();
    let rig =
        Rig::new(only(Quota::per_hour(9)).rule(Rule::in_flight("cap", 1)).store(server.store()));
    assert!(rig.send(user("a")).now_or_never().is_none());
    assert_eq!(rig.passes(20, user("a")).await, 9);
}

#[tokio::test]
async fn a_request_dropped_after_redis_was_asked_is_refunded() {
    for quota in every_algorithm(9) {
        let server = Server::start();
        let rig = Rig::new(only(quota).store(server.store()));
        let left = async || rig.handle().peek("r", "a").await.unwrap().remaining();
        rig.send(user("a")).await;
        let mut request = rig.send(user("a")).boxed();
        assert!((&mut request).now_or_never().is_none());
        assert_eq!(left().await, 7);
        drop(request);
        assert_eq!(left().await, 8);
    }
}

#[tokio::test]
async fn requests_waiting_for_redis_are_bounded() {
    let server = Server::start();
    let rig = Rig::new(only(Quota::per_hour(9)).store(server.store()));
    server.freeze();
    let mut waiting: Vec<_> = (0..10_000).map(|n| rig.send(user(n)).boxed()).collect();
    assert!(waiting.iter_mut().all(|reply| reply.now_or_never().is_none()));
    assert_eq!(rig.send(user("a")).now_or_never().map(|reply| reply.status()), Some(503));
    drop(waiting);
    server.thaw();
    assert_eq!(rig.send(user("a")).await.status(), 200);
}

#[tokio::test]
async fn the_log_names_the_cause_once_and_never_the_password() {
    for (configuration, cause) in
        [("requirepass other", "WRONGPASS"), ("requirepass hunter2\nmaxmemory 1", "OOM")]
    {
        let (logs, server) = (Logs::capture(), Server::with(configuration));
        let store =
            RedisStore::new(&format!("redis://:hunter2@127.0.0.1:{}", server.port)).unwrap();
        let rig = Rig::new(only(Quota::per_hour(3)).store(store.timeout(secs(20))));
        assert_eq!(rig.passes(20, user("a")).await, 3);
        tokio::time::sleep(ms(600)).await;
        assert!(health(&rig).in_outage);
        let warnings = logs.at("WARN");
        assert!(warnings.len() == 1 && warnings[0].contains(cause), "{warnings:?}");
        assert!(!logs.text().contains("hunter2"));
    }
}

#[tokio::test]
async fn a_key_of_the_wrong_type_fails_only_its_own_requests() {
    for damage in ["LPUSH", "SET"] {
        let (logs, server) = (Logs::capture(), Server::start());
        let rig = Rig::new(only(Quota::per_hour(3)).store(server.store()));
        rig.send(user("a")).await;
        let key = server.keys().remove(0);
        server.run::<()>(&["DEL", &key]);
        server.run::<()>(&[damage, &key, "junk"]);

        let replies =
            join_all(["a", "a", "a", "a", "a", "a", "b"].map(|name| rig.send(user(name)))).await;
        assert_eq!(
            replies.iter().map(Reply::status).collect::<Vec<_>>(),
            [503, 503, 503, 503, 503, 503, 200]
        );
        let warnings = logs.at("WARN");
        assert!(
            warnings.len() == 1
                && warnings[0].to_lowercase().replace(' ', "").contains("wrongtype"),
            "{warnings:?}"
        );
        rig.handle().reset("r", "a").await.unwrap();
        assert_eq!(rig.passes(5, user("a")).await, 3);
    }
}

#[test]
fn a_layer_outlives_the_runtime_that_first_used_it() {
    let server = Server::start();
    let rig = Rig::new(only(Quota::per_hour(3)).store(server.store()));
    let on_a_new_runtime =
        |()| tokio::runtime::Runtime::new().unwrap().block_on(rig.passes(2, user("a")));
    assert_eq!([(); 2].map(on_a_new_runtime), [2, 1]);
}

#[test]
fn recovery_does_not_depend_on_the_runtime_that_saw_the_failures() {
    let mut server = Server::start();
    server.kill();
    let rig = Rig::new(only(Quota::per_hour(9)).store(server.store().on_outage(Outage::Local)));
    let runtime = || tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let idle = runtime();
    assert_eq!(idle.block_on(rig.passes(5, user("a"))), 5);
    assert!(health(&rig).in_outage);

    server.restart();
    runtime().block_on(async {
        recovered(&rig).await;
        let other = Rig::new(only(Quota::per_hour(9)).store(server.store()));
        let left = async || other.handle().peek("r", "a").await.unwrap().remaining();
        eventually("the five are written back", async || left().await == 4).await;
    });
}
