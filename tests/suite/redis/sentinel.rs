//! A primary, its replica and a Sentinel.

use tower_weir::{Quota, RedisStore};

use super::*;
use crate::support::link::Link;
use crate::support::redis_server::{Server, strict};

pub(super) struct Deployment {
    pub(super) primary: Server,
    replica: Server,
    pub(super) sentinel: Server,
}

impl Deployment {
    pub(super) async fn start() -> Self {
        let primary = Server::with("repl-diskless-sync-delay 0");
        let replica = Server::with(&format!("replicaof 127.0.0.1 {}", primary.port));
        eventually("it replicates", async || {
            primary.run::<String>(&["INFO", "replication"]).contains("state=online")
        })
        .await;
        let sentinel = Server::with(&format!(
            "sentinel monitor main 127.0.0.1 {} 1\nsentinel down-after-milliseconds main 1000",
            primary.port
        ));
        eventually("the Sentinel knows the replica", async || {
            let replicas: Vec<std::collections::HashMap<String, String>> =
                sentinel.run(&["SENTINEL", "REPLICAS", "main"]);
            replicas.iter().any(|replica| replica["master-link-status"] == "ok")
        })
        .await;
        Self { primary, replica, sentinel }
    }

    /// A layer that has used 2 of 5, as the replica knows too. Its first Sentinel is down.
    async fn rig(&self) -> Rig {
        let mut dead = Server::start();
        dead.kill();
        let store =
            strict(RedisStore::sentinel([dead.url(), self.sentinel.url()], "main").unwrap());
        let rig = Rig::new(only(Quota::per_hour(5)).store(store));
        assert_eq!(rig.passes(2, user("a")).await, 2);
        eventually("the replica has the key", async || !self.replica.keys().is_empty()).await;
        rig
    }

    /// Sends traffic until the old replica takes it, and checks that the count went with it.
    async fn assert_moves(&self, rig: &Rig) {
        let mut n = 0;
        eventually("the new primary takes the traffic", async || {
            n += 1;
            let passed = rig.send(user(n)).await.status() == 200;
            // The Sentinel closes every connection to a server that it promotes, this one included.
            let commands = self.replica.try_run::<String>(&["INFO", "commandstats"]);
            passed && commands.is_ok_and(|commands| commands.contains("cmdstat_evalsha"))
        })
        .await;
        assert_eq!(rig.passes(9, user("a")).await, 3);
    }
}

#[tokio::test]
async fn the_store_follows_a_failover_after_the_primary_dies() {
    let mut deployment = Deployment::start().await;
    let rig = deployment.rig().await;
    deployment.primary.kill();
    deployment.assert_moves(&rig).await;
}

#[tokio::test]
async fn the_store_follows_a_planned_failover_while_the_old_primary_is_well() {
    let deployment = Deployment::start().await;
    let rig = deployment.rig().await;
    deployment.sentinel.run::<()>(&["SENTINEL", "FAILOVER", "main"]);
    deployment.assert_moves(&rig).await;
    assert_eq!(health(&rig).fallbacks, 0);
}

#[tokio::test]
async fn a_readonly_answer_moves_the_very_same_request() {
    let Deployment { primary, replica, sentinel } = &Deployment::start().await;
    let rig = Rig::new(
        only(Quota::per_hour(5))
            .store(strict(RedisStore::sentinel([sentinel.url()], "main").unwrap())),
    );
    rig.send(user("a")).await;

    let port = replica.port.to_string();
    replica.run::<()>(&["REPLICAOF", "NO", "ONE"]);
    sentinel.run::<()>(&["SENTINEL", "REMOVE", "main"]);
    sentinel.run::<()>(&["SENTINEL", "MONITOR", "main", "127.0.0.1", &port, "1"]);
    primary.run::<()>(&["REPLICAOF", "127.0.0.1", &port]);
    assert_eq!(rig.passes(9, user("b")).await, 5);
    assert_eq!(health(&rig).fallbacks, 0);

    let unknown = RedisStore::sentinel([sentinel.url()], "typo").unwrap().check().await;
    assert!(unknown.unwrap_err().to_string().contains("knows no service"));
}

#[tokio::test]
async fn a_sentinel_that_still_names_the_old_primary_is_outvoted_however_fast() {
    let (old, new) = (Server::start(), Server::start());
    let naming = |primary: &Server, epoch: u32| {
        Server::with(&format!(
            "sentinel monitor main 127.0.0.1 {} 2\nsentinel config-epoch main {epoch}",
            primary.port
        ))
    };
    // A majority, and then a later epoch alone.
    for (fresh, epoch) in [(2, 0), (1, 7)] {
        let sentinels: Vec<_> = (0..=fresh)
            .map(|n| if n == 0 { naming(&old, 0) } else { naming(&new, epoch) })
            .collect();
        let links: Vec<_> = sentinels
            .iter()
            .zip([0, 40, 40])
            .map(|(it, delay)| Link::to(it.port, ms(delay)))
            .collect();
        let store = strict(RedisStore::sentinel(links.iter().map(Link::url), "main").unwrap());
        let rig = Rig::new(only(Quota::per_hour(999)).store(store));
        for _ in 0..30 {
            assert_eq!(rig.send(user("a")).await.status(), 200);
            tokio::time::sleep(ms(50)).await;
        }
        assert_eq!((old.keys().len(), new.keys().len()), (0, 1));
        assert!(links.iter().all(|link| link.connections() == 1));
    }
}
