//! What managed services ask of a client, on stand-ins. `tests/tls.rs` has their certificates.

use std::sync::{Arc, Mutex};
use std::time::Instant;

use tower_weir::{Outage, Quota, RedisStore, StoreErrorKind};

use super::*;
use crate::support::link::Link;
use crate::support::logs::Logs;
use crate::support::redis_server::{Server, strict};

#[tokio::test(flavor = "multi_thread")]
async fn one_endpoint_that_enforces_slots_works_with_or_without_a_check() {
    let server = cluster::of_one().await;
    assert_exact_under_contention(server.store()).await;

    let store = server.store();
    store.check().await.unwrap();
    let rig = Rig::new(only(Quota::per_hour(1)).global(Quota::per_hour(9)).store(store));
    server.run::<()>(&["CONFIG", "RESETSTAT"]);
    let replies = join_all(["a", "b", "a"].map(|name| rig.send(user(name)))).await;
    assert_eq!(replies.iter().map(Reply::status).collect::<Vec<_>>(), [200, 200, 429]);
    assert!(!server.run::<String>(&["INFO", "errorstats"]).contains("CROSSSLOT"));
}

#[tokio::test]
async fn a_password_that_expires_is_asked_for_at_each_connection() {
    let (logs, server) = (Logs::capture(), Server::with("user app on >first ~* +@all"));
    let token = Arc::new(Mutex::new(Ok("first")));
    let source = token.clone();
    let store = server.store().credentials_from(move || {
        let token: Result<&str, &str> = *source.lock().unwrap();
        async move { token.map(|token| ("app".to_owned(), token.to_owned())) }
    });
    let rig = Rig::new(only(Quota::per_hour(5)).store(store.clone()));
    assert_eq!(rig.passes(2, user("a")).await, 2);

    let disconnect = async || {
        server.run::<()>(&["CLIENT", "KILL", "USER", "app"]);
        tokio::time::sleep(ms(20)).await;
    };
    server.run::<()>(&["ACL", "SETUSER", "app", "resetpass", ">second"]);
    *token.lock().unwrap() = Ok("second");
    disconnect().await;
    assert_eq!((rig.passes(9, user("a")).await, health(&rig).errors), (3, 0));

    *token.lock().unwrap() = Err("the token service is down");
    disconnect().await;
    assert_eq!(rig.send(user("b")).await.status(), 503);
    logs.assert_one("WARN", "the token service is down");
    assert_eq!(store.check().await.unwrap_err().kind(), StoreErrorKind::Denied);
}

#[tokio::test]
async fn a_provided_password_is_in_no_error() {
    let server = Server::with("rename-command AUTH \"\"");
    let provide = async || Ok::<_, String>((String::new(), "hunter2".to_owned()));
    let store = server.store().credentials_from(provide);
    let text = format!("{} {store:?}", store.check().await.unwrap_err());
    assert!(!text.contains("hunter2"), "{text}");
}

#[tokio::test]
async fn the_check_fails_on_a_link_that_is_slower_than_the_timeout() {
    let server = Server::start();
    let link = Link::to(server.port, ms(60));
    let store = RedisStore::new(&link.url()).unwrap();
    let error = store.check().await.unwrap_err();
    assert_eq!(error.kind(), StoreErrorKind::Timeout);
    assert!(error.to_string().contains("raise the timeout"), "{error}");
    store.timeout(secs(2)).check().await.unwrap();
}

#[tokio::test]
async fn a_link_that_is_slower_than_the_timeout_is_an_outage_and_not_an_overflow() {
    let server = Server::start();
    let link = Link::to(server.port, ms(250));
    let store = RedisStore::new(&link.url()).unwrap().timeout(ms(400)).on_outage(Outage::Allow);
    let rig = Rig::new(only(Quota::per_hour(1)).store(store));
    let mut requests = Vec::new();
    for name in 0..60 {
        requests.push(tokio::spawn(rig.send(user(name))));
        tokio::time::sleep(ms(20)).await;
    }
    assert!(join_all(requests).await.into_iter().all(|reply| reply.unwrap().status() == 200));
    assert!(health(&rig).in_outage);
}

#[tokio::test]
async fn the_check_tries_each_command_of_the_acl() {
    let commands = ["eval", "evalsha", "time", "getrange", "set", "setrange", "pexpire"];
    let server = Server::start();
    let allow = |keys: &str, but: &str| {
        let allowed: Vec<_> =
            commands.iter().filter(|it| **it != but).map(|it| format!("+{it}")).collect();
        let mut words = vec!["ACL", "SETUSER", "app", "reset", "on", ">secret", keys];
        words.extend(allowed.iter().map(String::as_str));
        server.run::<()>(&words);
        server.store().credentials("app", "secret")
    };
    allow("~weir:*", "").check().await.unwrap();
    for (keys, missing) in
        commands.map(|command| ("~*", command)).into_iter().chain([("~other:*", "")])
    {
        let error = allow(keys, missing).check().await.unwrap_err();
        assert_eq!(error.kind(), StoreErrorKind::Denied, "{missing}: {error}");
    }
}

#[tokio::test]
async fn after_a_check_every_request_on_a_slow_link_takes_one_round_trip() {
    let server = Server::with("requirepass secret");
    // A second round trip would not fit in the timeout.
    let link = Link::to(server.port, ms(350));
    let store =
        strict(RedisStore::new(&link.url()).unwrap()).credentials("", "secret").timeout(ms(1_300));
    let built_before = Rig::new(only(Quota::per_hour(1)).store(store.clone()));
    store.check().await.unwrap();
    let built_after = Rig::new(only(Quota::per_hour(1)).store(store.prefix("another")));

    let mut requests = Vec::new();
    for name in 0..100 {
        requests.push(tokio::spawn([&built_before, &built_after][name % 2].send(user(name))));
        tokio::time::sleep(ms(5)).await;
    }
    assert!(join_all(requests).await.into_iter().all(|reply| reply.unwrap().status() == 200));
    assert_eq!(link.connections(), 1);
}

#[tokio::test]
async fn a_connection_that_a_nat_has_dropped_is_soon_replaced() {
    let server = Server::start();
    let link = Link::to(server.port, ms(0));
    let store = RedisStore::new(&link.url()).unwrap().on_outage(Outage::Refuse);
    store.check().await.unwrap();
    let rig = Rig::new(only(Quota::per_hour(100)).store(store));
    link.forget_connections();

    let start = Instant::now();
    let mut failures = 0;
    while rig.send(user("a")).await.status() == 503 && failures < 9 {
        failures += 1;
    }
    println!("out for {:?}", start.elapsed());
    // Each failure took at most the timeout of 100 ms.
    assert!((1..5).contains(&failures), "{failures}");
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn an_idle_connection_has_keepalive() {
    let server = Server::start();
    let store = server.store();
    store.check().await.unwrap();
    // The kernel lists each socket's remote address, its state and its timer, of which 02 is keepalive.
    let is_ours = |line: &str| {
        let fields: Vec<_> = line.split_whitespace().collect();
        fields[2].ends_with(&format!(":{:04X}", server.port))
            && fields[3] == "01"
            && fields[5].starts_with("02:")
    };
    let has_keepalive =
        async || std::fs::read_to_string("/proc/net/tcp").unwrap().lines().any(is_ours);
    eventually("the keepalive timer runs", has_keepalive).await;
}
