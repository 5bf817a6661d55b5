//! Several processes on one real Redis.

use crate::support::redis_server::Server;
use crate::support::*;

/// Long enough for a busy test machine.
const PATIENT: &str = "--redis-timeout 20s --on-outage refuse";

fn files() -> Folder {
    let folder = Folder::with(
        "d.yaml",
        domain(&(node("key: k", 10) + &node("key: trial, shadow_mode: on", 1))),
    );
    folder.write("rules.toml", "[[rule]]\nname = 'd'\nquota = '4/day'\nkey = 'ip'");
    folder
}

fn serve(folder: Folder, arguments: &str) -> Weir {
    folder.serve(&format!("--envoy d.yaml --rules rules.toml {arguments}"))
}

#[test]
fn two_processes_share_their_limits() {
    let redis = Server::with("requirepass hunter2");
    let address = format!("127.0.0.1:{}", redis.port);
    let by_variables = files().variable("REDIS_URL", &address).variable("REDIS_AUTH", "hunter2");
    let nodes = [
        serve(by_variables.variable("LOG_LEVEL", "trace"), PATIENT),
        serve(files(), &format!("{PATIENT} --redis redis://:hunter2@{address}")),
    ];
    let passed: usize = std::thread::scope(|scope| {
        let clients = nodes.each_ref().map(|node| scope.spawn(|| node.passes(20, &["k", "trial"])));
        clients.into_iter().map(|client| client.join().unwrap()).sum()
    });
    assert_eq!(passed, 10);
    let statuses =
        [0, 1, 0, 1, 0, 1].map(|node| nodes[node].auth("192.0.2.1", "GET /", &[]).status);
    assert_eq!(statuses, [200, 200, 200, 200, 429, 429]);
    assert!(
        nodes.iter().all(|node| !node.log().contains("hunter2") && !node.log().contains("WARN"))
    );
}

#[test]
fn a_cluster_and_sentinels_are_chosen_by_a_flag_or_a_variable() {
    let cluster = Server::with("cluster-enabled yes");
    cluster.run::<()>(&["CLUSTER", "ADDSLOTSRANGE", "0", "16383"]);
    let primary = Server::start();
    let sentinel = Server::with(&format!("sentinel monitor main 127.0.0.1 {} 1", primary.port));
    eventually("the Cluster was up", || {
        cluster.run::<String>(&["CLUSTER", "INFO"]).contains("state:ok")
    });

    for (port, flag, kind, name) in [
        (cluster.port, "--redis-cluster", "CLUSTER", ""),
        (sentinel.port, "--redis-sentinel main", "sentinel", "main,"),
    ] {
        let by_flag = serve(files(), &format!("{PATIENT} --redis 127.0.0.1:{port} {flag}"));
        let address = format!("{name}127.0.0.1:{port}");
        let by_variables =
            serve(files().variable("REDIS_URL", address).variable("REDIS_TYPE", kind), PATIENT);
        assert_eq!([by_flag.passes(6, &["k"]), by_variables.passes(6, &["k"])], [6, 4], "{kind}");
    }
}

#[test]
fn redis_is_reached_over_tls_with_a_client_certificate() {
    let made = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
    let folder = files();
    folder.write("cert.pem", made.cert.pem());
    folder.write("key.pem", made.signing_key.serialize_pem());
    let port = free_port();
    let [cert, key] = ["cert.pem", "key.pem"].map(|name| folder.path(name).display().to_string());
    let redis = Server::with(&format!(
        "tls-port {port}\ntls-cert-file {cert}\ntls-key-file {key}\ntls-ca-cert-file {cert}"
    ));
    let folder = folder
        .variable("REDIS_URL", format!("localhost:{port}"))
        .variable("REDIS_TLS", true)
        .variable("REDIS_TLS_CACERT", &cert)
        .variable("REDIS_TLS_CLIENT_CERT", &cert)
        .variable("REDIS_TLS_CLIENT_KEY", &key);
    assert_eq!(serve(folder, PATIENT).passes(11, &["k"]), 10);
    assert_eq!(redis.run::<Vec<String>>(&["KEYS", "weir:envoy:*"]).len(), 1);
}

#[test]
fn it_starts_while_redis_is_down_and_allows_its_share() {
    let mut redis = Server::start();
    redis.kill();
    let weir = serve(files(), &format!("--redis {} --redis-timeout 20s --replicas 2", redis.url()));
    assert_eq!(weir.passes(9, &["k"]), 5);
    assert!(weir.log().contains("outage policy"));

    let refusing = serve(files(), &format!("--redis {} {PATIENT}", redis.url()));
    let refusal = refusing.ask(&["k"]);
    assert_eq!((refusal.status, refusal.retry_after()), (429, Some(1)));
    assert_eq!(refusing.get("/auth").status, 503);
}

/// Nodes of two releases must name a descriptor's count alike.
#[test]
fn a_descriptors_key_in_redis_never_changes() {
    let redis = Server::start();
    serve(files(), &format!("{PATIENT} --redis {}", redis.url())).ask(&["k=v"]);
    let keys: Vec<String> = redis.run(&["KEYS", "weir:envoy:*"]);
    // The digest is the start of the SHA-256 of the bytes 01 00, 00 00 00 01 k, 00 00 00 01 v.
    assert_eq!(keys, ["weir:envoy:v1:{6b24}:d:6b24beaa4a7a1be2a68e996701b43f29"]);
}

#[test]
fn what_it_admitted_without_redis_is_written_back_as_it_stops() {
    let redis = Server::start();
    let arguments = format!("--redis {} --redis-timeout 20s --drain 0s", redis.url());
    let mut weir = serve(files(), &arguments);
    redis.run::<()>(&["ACL", "SETUSER", "default", "-@scripting"]);
    assert_eq!(weir.passes(7, &["k"]), 7);

    let signal = format!("kill -TERM {}", weir.process.id());
    assert!(std::process::Command::new("sh").args(["-c", &signal]).status().unwrap().success());
    eventually("it stopped listening", || std::net::TcpStream::connect(weir.http).is_err());
    redis.run::<()>(&["ACL", "SETUSER", "default", "+@scripting"]);
    assert!(weir.process.wait().unwrap().success());
    assert_eq!(serve(files(), &arguments).passes(9, &["k"]), 3);
}

#[test]
fn a_budget_that_is_only_checked_and_reported_follows_its_new_unit() {
    let redis = Server::start();
    let budget = |unit| {
        let node = format!("- key: k\n  rate_limit: {{ unit: {unit}, requests_per_unit: 10 }}");
        let arguments = format!("--envoy d.yaml {PATIENT} --redis {}", redis.url());
        Folder::with("d.yaml", domain(&node)).serve(&arguments)
    };
    let costing = |units: u32| {
        let mut descriptor = descriptor("k");
        descriptor["hits_addend"] = units.into();
        [descriptor]
    };
    budget("year").ask_json(&costing(10));

    let weir = budget("second");
    eventually("the second has turned", || weir.ask_json(&costing(0)).status == 200);
}
