//! Starting, configuring and reloading.

use std::fs;
use std::io::BufRead;
use std::os::unix::fs::symlink;

use crate::support::*;

/// Swaps in a file as Kubernetes does for a ConfigMap.
fn publish(folder: &Folder, version: &str, yaml: &str) {
    folder.write(&format!("limits/..{version}/d.yaml"), yaml);
    symlink(format!("..{version}"), folder.path("limits/..next")).unwrap();
    fs::rename(folder.path("limits/..next"), folder.path("limits/..data")).unwrap();
}

#[test]
fn a_config_maps_swap_keeps_the_counts_and_a_bad_one_keeps_the_rules() {
    let folder = Folder::new();
    publish(&folder, "1", &domain(&node("key: k, shadow_mode: true", 2)));
    symlink("..data/d.yaml", folder.path("limits/d.yaml")).unwrap();
    let weir = folder.serve("--envoy limits");
    assert_eq!(weir.passes(2, &["k"]), 2);

    let larger = domain(&(node("key: new", 1) + &node("key: k", 5)));
    weir.reloads("success", |folder| publish(folder, "2", &larger));
    assert_eq!(weir.passes(9, &["k"]), 3);
    weir.reloads("error", |folder| publish(folder, "3", "domain: d\ndescriptor: []"));
    assert_eq!([weir.passes(1, &["k"]), weir.passes(2, &["new"])], [0, 1]);
    assert!(weir.log().contains("d.yaml:2: unknown key"));

    weir.reloads("error", |folder| fs::remove_file(folder.path("limits/d.yaml")).unwrap());
    weir.reloads("success", |folder| folder.write("limits/other.yml", domain(&node("key: k", 6))));
    assert_eq!(weir.passes(9, &["k"]), 1);
}

#[test]
fn the_rules_file_reloads_with_its_settings_and_keeps_the_counts() {
    let rules =
        |count| format!("[[rule]]\nname = 'r'\nkey = 'ip'\nquota = '{count}/day sliding_log'");
    let weir = Weir::with_rules(&rules(2));
    let passes =
        |client, path| (0..9).filter(|_| weir.auth(client, path, &[]).status == 200).count();
    assert_eq!(passes("192.0.2.1", "GET /health"), 2);

    let changed = format!("trusted_hops = 2\nexempt_routes = ['/health']\n{}", rules(5));
    weir.reloads("success", |folder| folder.write("rules.toml", changed));
    assert_eq!(passes("192.0.2.1, 10.0.0.1", "GET /"), 3);
    for bad in ["", &rules(0)] {
        weir.reloads("error", |folder| folder.write("rules.toml", bad));
        assert_eq!(passes("192.0.2.1, 10.0.0.1", "GET /"), 0);
        assert_eq!(passes("192.0.2.1, 10.0.0.1", "GET /health"), 9);
    }
}

#[test]
fn the_variables_of_envoyproxy_ratelimit_are_honoured_or_named() {
    let (http, grpc) = (free_port(), free_port());
    let folder = Folder::with("data/ratelimit/config/a.yaml", domain(&node("key: a", 1)));
    folder.write("data/ratelimit/config/team/b", domain(&node("key: b", 2)));
    let weir = folder
        .variable("RUNTIME_ROOT", "data")
        .variable("RUNTIME_SUBDIRECTORY", "ratelimit")
        .variable("MERGE_DOMAIN_CONFIG", true)
        .variable("HOST", "127.0.0.1")
        .variable("GRPC_HOST", "127.0.0.1")
        .variable("PORT", http)
        .variable("GRPC_PORT", grpc)
        .variable("LOG_FORMAT", "json")
        .variable("LOG_LEVEL", "WARN")
        .variable("REDIS_PERSECOND_AUTH", "hunter2")
        .serve_on("");
    assert_eq!([weir.http, weir.grpc], [http, grpc].map(|port| ([127, 0, 0, 1], port).into()));
    assert_eq!([weir.passes(3, &["a"]), weir.passes(3, &["b"])], [1, 2]);
    let warning: serde_json::Value = serde_json::from_str(&weir.log()).unwrap();
    assert_eq!(
        warning["fields"]["message"],
        "REDIS_PERSECOND_AUTH is set, but has no effect on weir"
    );
}

#[test]
fn a_bad_file_or_setting_stops_the_start_with_its_cause() {
    let folder = Folder::with("bad.yaml", "domain: ''");
    let busy = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    for (arguments, cause) in [
        ("--envoy bad.yaml", "bad.yaml:1: the domain is empty"),
        ("--rules missing.toml", "cannot read missing.toml"),
        (&format!("--http {}", busy.local_addr().unwrap()), "cannot listen on"),
        ("--tls-client-ca bad.yaml", "TLS needs a certificate"),
        ("--tls-cert bad.yaml --tls-key bad.yaml", "cannot be used"),
        ("--redis 127.0.0.1:1,127.0.0.1:2", "--redis-cluster"),
        ("--redis ftp://:hunter2@127.0.0.1", "Redis"),
        ("--drain soon", "not a length of time"),
    ] {
        let ended = folder.run(&format!("serve --grpc 0 {arguments}"));
        assert!(!ended.is_success && ended.stderr.contains(cause), "{arguments}: {}", ended.stderr);
        assert!(!ended.stderr.contains("hunter2"));
    }
}

#[test]
fn with_no_files_it_serves_the_manuals_sample_and_its_curl_lines_hold() {
    assert_eq!(include_str!("../../examples/rules.toml"), manuals_block("rules-file", "toml", 0));
    assert_eq!(
        include_str!("../../examples/limits/shop.yaml"),
        manuals_block("descriptors", "yaml", 0)
    );
    let mut weir = Folder::new().serve("");
    let lines: Vec<String> = (&mut weir.stdout).lines().take(3).map(Result::unwrap).collect();
    let quoted =
        |line: &'_ str| line.split('\'').skip(1).step_by(2).collect::<Vec<_>>().join("\r\n");
    for expected in [200, 200, 200, 200, 200, 429] {
        let auth = send(weir.http, "GET /auth", &[quoted(&lines[1]).as_bytes()], b"");
        assert_eq!([auth.status, weir.post(quoted(&lines[2])).status], [expected; 2]);
    }
}
