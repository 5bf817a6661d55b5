//! Addresses, credentials and the start-up check.

use tower_weir::{Quota, RedisStore, StoreErrorKind};

use super::*;
use crate::support::redis_server::{Server, free_port, strict};

async fn works(store: RedisStore) -> bool {
    let checked = store.check().await.is_ok();
    let passed =
        Rig::new(only(Quota::per_hour(1)).store(strict(store).prefix(&free_port().to_string())))
            .passes(2, user("a"))
            .await;
    assert_eq!(checked, passed == 1, "the check and real use must agree");
    checked
}

#[tokio::test]
async fn passwords_acl_users_and_databases_are_used() {
    // The commands that docs/redis.md says an ACL user needs.
    let acl =
        "user weir on >p@ss/word ~* +eval +evalsha +time +getrange +set +setrange +pexpire +select";
    let server = Server::with(&format!("requirepass hunter2\n{acl}"));
    let at = |user_info: &str, path: &str| {
        RedisStore::new(&format!("redis://{user_info}127.0.0.1:{}{path}", server.port)).unwrap()
    };
    assert!(works(at(":hunter2@", "")).await);
    assert!(works(at("weir:p%40ss%2Fword@", "/3")).await);
    assert!(works(at("", "/3").credentials("weir", "p@ss/word")).await);
    assert!(!works(at("", "")).await);
    assert!(!works(at("weir:hunter2@", "")).await);

    let url = format!("redis://:hunter2@127.0.0.1:{}/3", server.port);
    let mut database = redis::Client::open(url).unwrap().get_connection().unwrap();
    assert!(redis::cmd("DBSIZE").query::<u32>(&mut database).unwrap() >= 2);
}

#[tokio::test]
async fn ordinary_spellings_of_an_address_work() {
    let directory = tempfile::tempdir().unwrap();
    let socket = directory.path().join("redis.sock").display().to_string();
    let server = Server::with(&format!("unixsocket {socket}"));
    for url in [
        format!(" 127.0.0.1:{}\n", server.port),
        format!("REDIS://localhost:{}/", server.port),
        format!("unix://{socket}"),
    ] {
        assert!(works(RedisStore::new(&url).unwrap()).await, "{url}");
    }
}

#[tokio::test]
async fn no_error_or_debug_output_shows_a_password() {
    let server = Server::with("rename-command AUTH \"\"");
    let store = RedisStore::new(&format!("redis://:hunter2@127.0.0.1:{}", server.port)).unwrap();
    let texts = [
        store.check().await.unwrap_err().to_string(),
        format!("{:?}", limits().store(store.credentials("me", "hunter2"))),
        RedisStore::new("http://:hunter2@127.0.0.1").unwrap_err().to_string(),
        RedisStore::new("redis://:hunter2@127.0.0.1/db").unwrap_err().to_string(),
    ];
    assert!(texts.iter().all(|text| !text.contains("hunter2")), "{texts:#?}");
    assert!(texts[0].contains(&server.port.to_string()));
}

#[tokio::test]
async fn an_error_says_what_kind_it_is() {
    let kind = async |store: RedisStore| store.check().await.unwrap_err().kind();
    let mut server =
        Server::with("requirepass hunter2\nmaxmemory 1\nuser few on >few ~* +eval +evalsha");
    assert_eq!(kind(server.store().replicas(0)).await, StoreErrorKind::Settings);
    assert_eq!(kind(server.store()).await, StoreErrorKind::Denied);
    assert_eq!(kind(server.store().credentials("", "wrong")).await, StoreErrorKind::Denied);
    assert_eq!(kind(server.store().credentials("few", "few")).await, StoreErrorKind::Denied);
    assert_eq!(kind(server.store().credentials("", "hunter2")).await, StoreErrorKind::Server);

    server.freeze();
    let limiter = tower_weir::Limiter::builder("r", Quota::per_hour(1));
    let limiter = limiter.store(server.store().timeout(ms(20))).build().unwrap();
    assert_eq!(limiter.available("a").await.unwrap_err().kind(), StoreErrorKind::Timeout);
    server.kill();
    assert_eq!(kind(server.store()).await, StoreErrorKind::Unavailable);
}

#[test]
fn settings_that_cannot_work_are_refused() {
    let store = || RedisStore::new("127.0.0.1:1").unwrap();
    for (store, words) in [
        (store().timeout(secs(0)), "timeout"),
        (store().replicas(0), "replicas"),
        (RedisStore::cluster(["redis://127.0.0.1:1/2"]).unwrap(), "database 0"),
    ] {
        assert!(limits().store(store).build().unwrap_err().to_string().contains(words));
    }
    assert!(
        RedisStore::cluster([""; 0]).is_err()
            && RedisStore::sentinel(["127.0.0.1:1"], " ").is_err()
    );
}

#[cfg(feature = "redis-tls")]
#[tokio::test]
async fn tls_works_with_a_trusted_certificate_and_only_then() {
    assert!(
        RedisStore::new("rediss://localhost").unwrap_err().to_string().contains("install_default")
    );
    #[allow(deprecated, reason = "ring builds much faster than aws-lc")]
    rustls::crypto::ring::default_provider().install_default().unwrap();

    let [ours, other] =
        [(); 2].map(|()| rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap());
    let directory = tempfile::tempdir().unwrap();
    let (file, port) = (directory.path().join("server.pem"), free_port());
    std::fs::write(&file, ours.cert.pem() + &ours.signing_key.serialize_pem()).unwrap();
    let _server = Server::with(&format!(
        "tls-port {port}\ntls-cert-file {file:?}\ntls-key-file {file:?}\ntls-auth-clients no"
    ));

    let store = || RedisStore::new(&format!("rediss://localhost:{port}")).unwrap();
    assert!(works(store().root_certificates(ours.cert.pem())).await);
    assert!(!works(store().root_certificates(other.cert.pem())).await);
}
