//! The files in `deploy/`, as far as they can be run with no container engine, cluster or systemd.

use crate::support::redis_server::Server;
use crate::support::*;

const MANIFEST: &str = include_str!("../../deploy/kubernetes.yaml");

fn after<'a>(text: &'a str, start: &str) -> &'a str {
    text.split_once(start).unwrap().1.lines().next().unwrap()
}

#[test]
fn check_reads_a_config_map_as_it_is_and_names_its_lines() {
    let check = |manifest: &str| {
        Folder::with("k.yaml", manifest).run("check --rules k.yaml --envoy k.yaml")
    };
    assert_eq!(check(MANIFEST).stdout, "k.yaml: OK, rules: 1\nk.yaml: OK, domains: 1, limits: 1\n");

    for good in ["10/s burst 20", "unit: minute"] {
        let line = 1 + MANIFEST.lines().position(|line| line.contains(good)).unwrap();
        let ended = check(&MANIFEST.replace(good, &format!("{good}x")));
        assert!(
            !ended.is_success && ended.stderr.contains(&format!("k.yaml:{line}: ")),
            "{}",
            ended.stderr
        );
    }
}

#[test]
fn the_manifests_command_serves_and_has_each_metric_that_an_alert_reads() {
    let redis = Server::start();
    let command = after(MANIFEST, "command: [/bin/weir, serve,")
        .replace([',', '"', ']'], "")
        .replace("8082", "0");
    let command =
        command.replace("/etc/weir/rules.toml", "k.yaml").replace("/etc/weir/shop.yaml", "k.yaml");
    let metrics = free_port();
    let folder = Folder::with("k.yaml", MANIFEST)
        .variable("REDIS_URL", redis.url())
        .variable("USE_PROMETHEUS", true);
    let weir = folder.variable("PROMETHEUS_ADDR", format!(":{metrics}")).serve(&command);
    assert_eq!(
        weir.get(after(MANIFEST, "httpGet: { path: ").split(',').next().unwrap()).status,
        200
    );

    // Those of TLS and xDS are there only with those, whose own tests read them.
    let page = send(([127, 0, 0, 1], metrics).into(), "GET /metrics", &[], b"").body;
    let expressions =
        include_str!("../../deploy/alerts.yml").lines().filter_map(|it| it.split_once("expr: "));
    let names = expressions
        .map(|(_, it)| it.trim_start_matches("increase(").split([' ', '[']).next().unwrap());
    let absent: Vec<_> = names.filter(|name| !page.contains(&format!("\n{name}"))).collect();
    assert_eq!(absent, ["weir_xds_connected", "weir_tls_refusals_total"]);
}

#[test]
fn the_units_commands_serve_and_reload() {
    let unit = include_str!("../../deploy/weir.service")
        .replace("/etc/weir/", "")
        .replace("/var/lib/weir/", "");
    let folder = Folder::with("rules.toml", manuals_block("rules-file", "toml", 0));
    let weir =
        folder.serve(&after(&unit, "ExecStart=/usr/local/bin/weir serve").replace("8082", "0"));
    assert!(weir.folder.run(after(&unit, "ExecReload=/usr/local/bin/weir")).is_success);
    weir.reloads("success", |_| {
        weir.signal(after(&unit, "/bin/kill -").split(' ').next().unwrap())
    });
}

#[test]
fn the_images_command_serves_istios_folder_on_every_address() {
    let dockerfile = include_str!("../../deploy/Dockerfile");
    assert_eq!(after(dockerfile, "CMD "), r#"["/bin/ratelimit"]"#);
    let folder = Folder::with("data/ratelimit/config/config.yaml", domain(&node("key: k", 2)));
    let variables = format!(
        "{} RUNTIME_ROOT=data RUNTIME_SUBDIRECTORY=ratelimit PORT=0 GRPC_PORT=0",
        after(dockerfile, "ENV ")
    );
    let pairs = variables.split(' ').map(|pair| pair.split_once('=').unwrap());
    let weir = pairs
        .fold(folder, |folder, (name, value)| folder.variable(name, value))
        .serve_as_ratelimit();

    assert_eq!(weir.passes(3, &["k"]), 2);
    assert!(weir.log().contains("gRPC listens on") && weir.log().contains("HTTP listens on"));
}
