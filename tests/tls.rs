//! TLS as managed services have it. This is apart from the suite because it installs a crypto
//! provider for the whole process, and one test there needs that to be missing.
#![cfg(feature = "redis-tls")]

#[path = "suite/support/ports.rs"]
mod ports;
#[path = "suite/support/redis_server.rs"]
#[expect(dead_code, reason = "the suite uses more of it")]
mod redis_server;

use std::time::{Duration, Instant};

use rcgen::{CertifiedKey, KeyPair};
use redis_server::{Server, free_port, strict};
use tempfile::TempDir;
use tower_weir::{Limiter, Quota, RedisStore};

/// A certificate that signs itself, in a file with its key.
struct Identity {
    keys: CertifiedKey<KeyPair>,
    directory: TempDir,
}

impl Identity {
    fn new(name: &str) -> Self {
        #[allow(deprecated, reason = "ring builds much faster than aws-lc")]
        let _ = rustls::crypto::ring::default_provider().install_default();
        let keys = rcgen::generate_simple_self_signed([name.to_owned()]).unwrap();
        let identity = Self { keys, directory: tempfile::tempdir().unwrap() };
        std::fs::write(identity.file(), identity.certificate() + &identity.key()).unwrap();
        identity
    }

    fn certificate(&self) -> String {
        self.keys.cert.pem()
    }

    fn key(&self) -> String {
        self.keys.signing_key.serialize_pem()
    }

    fn file(&self) -> std::path::PathBuf {
        self.directory.path().join("identity.pem")
    }

    /// A server with this identity that trusts `peer`, and its TLS port.
    fn serve(&self, peer: &Self, configuration: &str) -> (Server, u16) {
        let (port, ours, theirs) = (free_port(), self.file(), peer.file());
        let tls = format!(
            "tls-port {port}\ntls-cert-file {ours:?}\ntls-key-file {ours:?}\ntls-ca-cert-file {theirs:?}"
        );
        (Server::with(&format!("{tls}\n{configuration}")), port)
    }
}

/// How many of 30 keys get one unit and no second.
async fn keys_limited(store: RedisStore) -> usize {
    let limiter = Limiter::builder("r", Quota::per_hour(1)).store(strict(store)).build().unwrap();
    let mut limited = 0;
    for key in 0..30 {
        let passes = async || limiter.try_acquire(&key.to_string(), 1).await.is_ok();
        limited += usize::from(passes().await && !passes().await);
    }
    limited
}

#[tokio::test]
async fn a_server_that_asks_for_a_client_certificate_is_given_one() {
    let (ours, theirs) = (Identity::new("app"), Identity::new("localhost"));
    let (_server, port) = theirs.serve(&ours, "");
    let url = format!("rediss://localhost:{port}");
    let store = RedisStore::new(&url).unwrap().root_certificates(theirs.certificate());

    let error = store.check().await.unwrap_err().to_string();
    assert!(error.contains("client_certificate"), "{error}");
    let swapped = store.clone().client_certificate(ours.key(), ours.certificate());
    assert!(swapped.check().await.unwrap_err().to_string().contains("not PEM text"));

    let store = store.client_certificate(ours.certificate(), ours.key());
    store.check().await.unwrap();
    assert_eq!(keys_limited(store).await, 30);
}

#[tokio::test]
async fn a_cluster_that_announces_addresses_is_checked_against_a_name() {
    let identity = Identity::new("localhost");
    let members = [["0", "8191"], ["8192", "16383"]].map(|[first, last]| {
        let bus = free_port();
        let cluster = format!(
            "tls-auth-clients no\ntls-cluster yes\ncluster-enabled yes\ncluster-port {bus}"
        );
        let (server, port) = identity.serve(&identity, &cluster);
        server.run::<()>(&["CLUSTER", "ADDSLOTSRANGE", first, last]);
        (server, port, bus)
    });
    let (_, port, bus) = members[0];
    members[1].0.run::<()>(&["CLUSTER", "MEET", "127.0.0.1", &port.to_string(), &bus.to_string()]);
    let deadline = Instant::now() + Duration::from_secs(30);
    while !members
        .iter()
        .all(|(server, ..)| server.run::<String>(&["CLUSTER", "INFO"]).contains("state:ok"))
    {
        assert!(Instant::now() < deadline, "the Cluster did not form");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }

    let seed = format!("rediss://localhost:{port}");
    let store = RedisStore::cluster([seed]).unwrap().root_certificates(identity.certificate());
    let error = store.check().await.unwrap_err().to_string();
    assert!(error.contains("tls_server_name"), "{error}");
    assert!(store.clone().tls_server_name("other.example").check().await.is_err());
    let with_port = store.clone().tls_server_name("localhost:6379");
    assert!(with_port.check().await.unwrap_err().to_string().contains("no port"));

    let store = store.tls_server_name("localhost");
    store.check().await.unwrap();
    assert_eq!(keys_limited(store).await, 30);
    assert!(members.iter().all(|(server, ..)| server.keys().len() > 5));
}
