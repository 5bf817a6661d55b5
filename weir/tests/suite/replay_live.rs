//! Logs that real proxies wrote, of traffic that the live layer decided.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use axum::extract::{ConnectInfo, Request};
use tower_http::trace::TraceLayer;
use tower_weir::{Quota, RateLimitLayer};
use tracing::instrument::WithSubscriber;

use crate::support::proxy::{App, Proxy};
use crate::support::*;

const RULES: &str = "trusted_proxies = '127.0.0.1'
rule = [
    { name = 'user', key = 'ip', quota = '4/5s sliding_log' },
    { name = 'POST /login', key = 'ip', quota = '3/h', routes = 'POST /login' },
]";

fn limited_app() -> App {
    App::serving(limited_router())
}

fn limited_router() -> axum::Router {
    let limits = RateLimitLayer::builder()
        .trusted_proxies(["127.0.0.1"])
        .per_user(Quota::new(4, Duration::from_secs(5)).sliding_log())
        .per_route("POST /login", Quota::per_hour(3));
    axum::Router::new().fallback("hello").layer(limits.build().unwrap())
}

/// Sends two bursts, far enough apart for a log of whole seconds, and replays each of the proxy's logs.
fn replays_to_the_same_refusals(proxy: &Proxy, logs: &[&str]) {
    replays_from(proxy.address, &proxy.folder, logs);
}

/// Each of `logs` is a file in `folder`, after any flags that it needs.
fn replays_from(server: SocketAddr, folder: &Folder, logs: &[&str]) {
    let mut live = BTreeMap::<&str, u64>::new();
    let mut sent = 0;
    for pause in [6_200, 0] {
        for (client, request, times) in [
            ("192.0.2.1", "GET /search?q=a", 7),
            ("192.0.2.2", "POST //%6cogin", 2),
            ("192.0.2.3", "GET /", 3),
        ] {
            let headers = format!("x-forwarded-for: {client}\r\nuser-agent: \"quoted\" \"é\\");
            let statuses =
                (0..times).map(|_| send(server, request, &[headers.as_bytes()], b"").status);
            *live.entry(client).or_default() +=
                statuses.filter(|&status| status == 429).count() as u64;
            sent += times;
        }
        std::thread::sleep(Duration::from_millis(pause));
    }
    live.retain(|_, refused| *refused > 0);
    assert_eq!(live, BTreeMap::from([("192.0.2.1", 6), ("192.0.2.2", 1)]));

    folder.write("rules.toml", RULES);
    for log in logs {
        let arguments = format!("--rules rules.toml {log}");
        let replay = || folder.replay(&arguments);
        eventually("the server wrote its log", || {
            folder.run(&format!("replay {arguments}")).is_success && replay()["requests"] == sent
        });
        let report = replay();
        let hit = report["rules"]
            .as_array()
            .unwrap()
            .iter()
            .flat_map(|it| it["worst_clients"].as_array().unwrap());
        let replayed =
            hit.map(|it| (it["client"].as_str().unwrap(), it["refused"].as_u64().unwrap()));
        assert_eq!(report["warnings"], serde_json::json!([]), "{log}");
        assert_eq!(replayed.collect::<BTreeMap<_, _>>(), live, "{log}");
    }
}

#[test]
#[ignore = "needs nginx"]
fn nginxs_combined_and_json_logs() {
    let app = limited_app();
    let nginx = Proxy::nginx(&format!(
        r#"log_format main '$remote_addr - $remote_user [$time_local] "$request" $status $body_bytes_sent '
            '"$http_referer" "$http_user_agent" "$http_x_forwarded_for"';
        log_format json escape=json '{{"msec":"$msec","remote_addr":"$remote_addr","request":"$request",'
            '"status":$status,"agent":"$http_user_agent","http_x_forwarded_for":"$http_x_forwarded_for"}}';
        server {{
            listen 127.0.0.1:<proxy>; access_log main.log main; access_log json.log json;
            location / {{
                proxy_pass http://{}; proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for;
            }}
        }}"#,
        app.address
    ));
    replays_to_the_same_refusals(&nginx, &["main.log", "json.log"]);
}

#[test]
#[ignore = "needs Caddy"]
fn caddys_log_among_its_other_messages() {
    let app = limited_app();
    let site =
        ":<proxy> {\nbind 127.0.0.1\nlog\nreverse_proxy <app> {\ntrusted_proxies 127.0.0.1\n}\n}";
    let caddy = Proxy::caddy(&site.replace("<app>", &app.address.to_string()));
    replays_to_the_same_refusals(&caddy, &["errors"]);
}

#[test]
#[ignore = "needs Envoy"]
fn envoys_default_log() {
    let app = limited_app();
    let manuals = manuals_block("envoy", "yaml", 0);
    let [limiter, router] =
        ["- name: ratelimit", "- name: router"].map(|it| manuals.find(it).unwrap());
    let log = "access_log: [{ name: file, typed_config: { path: access.log, \
               '@type': type.googleapis.com/envoy.extensions.access_loggers.file.v3.FileAccessLog } }]";
    let file = [&manuals[..limiter], &manuals[router..]]
        .concat()
        .replace("merge_slashes: true", log)
        // For a peer on loopback Envoy would add this machine's own address.
        .replace("normalize_path: true", "skip_xff_append: true")
        .replace("port_value: 8000", "port_value: <proxy>")
        .replace("port_value: 3000", &format!("port_value: {}", app.address.port()));
    replays_to_the_same_refusals(&Proxy::envoy(&file), &["access.log"]);
}

#[test]
#[ignore = "needs HAProxy"]
fn haproxys_httplog() {
    let app = limited_app();
    let haproxy = Proxy::haproxy(&format!(
        "defaults\n mode http\n option httplog\n log stderr local0\n timeout client 5s\n timeout server 5s
         timeout connect 5s
         listen shop\n bind 127.0.0.1:<proxy>\n capture request header user-agent len 40
         http-request set-src hdr(x-forwarded-for)\n server app {}\n",
        app.address
    ));
    replays_to_the_same_refusals(&haproxy, &["errors"]);
}

#[test]
#[ignore = "needs Apache"]
fn apaches_combined_log_and_a_format_of_its_own() {
    let app = limited_app();
    let own = "%{msec}t|%m|%U%q|%>s|%a|%{User-Agent}i";
    let apache = Proxy::apache(
        &["mpm_event", "authz_core", "remoteip", "proxy", "proxy_http", "headers"],
        &format!(
            r#"RemoteIPHeader X-Forwarded-For
            RequestHeader set X-Forwarded-For "expr=%{{REMOTE_ADDR}}"
            ProxyAddHeaders Off
            ProxyPass / http://{}/ nocanon
            CustomLog main.log "%v:%p %a %l %u %t \"%r\" %>s %b \"%{{Referer}}i\" \"%{{User-Agent}}i\""
            CustomLog own.log "{own}"
            "#,
            app.address
        ),
    );
    replays_to_the_same_refusals(&apache, &["main.log", &format!("--log-format {own} own.log")]);
}

#[test]
#[ignore = "needs nginx and rsyslog"]
fn nginxs_logs_through_syslog() {
    let app = limited_app();
    let rsyslog =
        Proxy::rsyslog(&["TraditionalFileFormat", "FileFormat", "SyslogProtocol23Format"]);
    let nginx = Proxy::nginx(&format!(
        r#"log_format main '$remote_addr - $remote_user [$time_local] "$request" $status $body_bytes_sent '
            '"$http_referer" "$http_user_agent" "$http_x_forwarded_for"';
        server {{
            listen 127.0.0.1:<proxy>; access_log syslog:server={},nohostname main;
            location / {{
                proxy_pass http://{}; proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for;
            }}
        }}"#,
        rsyslog.address, app.address
    ));
    replays_from(
        nginx.address,
        &rsyslog.folder,
        &["TraditionalFileFormat", "FileFormat", "SyslogProtocol23Format"],
    );
}

#[test]
fn the_events_of_tower_https_trace_layer() {
    let folder = Folder::new();
    let log = std::fs::File::create(folder.path("log")).unwrap();
    let subscriber =
        tracing_subscriber::fmt().json().with_max_level(tracing::Level::DEBUG).with_writer(log);
    let subscriber = tracing::Dispatch::new(subscriber.finish());
    let span = |request: &Request| {
        let ConnectInfo(peer) = request.extensions().get::<ConnectInfo<SocketAddr>>().unwrap();
        let trail = request.headers()["x-forwarded-for"].to_str().unwrap();
        tracing::info_span!("request", method = %request.method(), uri = %request.uri(), %peer, x_forwarded_for = trail)
    };
    let logging = move |request, next: axum::middleware::Next| {
        next.run(request).with_subscriber(subscriber.clone())
    };
    let traced = limited_router().layer(TraceLayer::new_for_http().make_span_with(span));
    let app = App::serving(traced.layer(axum::middleware::from_fn(logging)));
    replays_from(app.address, &folder, &["log"]);
}
