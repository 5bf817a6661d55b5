//! No setting fails open.

use std::io::Read;
use std::net::TcpListener;

use crate::support::certificates::Authority;
use crate::support::grpc::*;
use crate::support::redis_server::Server;
use crate::support::*;

fn limits() -> Folder {
    Folder::with("d.yaml", domain(&node("key: k", 2)))
}

#[test]
fn what_cannot_be_honoured_stops_the_start() {
    for (variables, cause) in [
        ("BACKEND_TYPE=memcache", "only through Redis"),
        ("BACKEND_TYPE=redis", "no Redis is named"),
        ("REDIS_AUTH=hunter2", "no Redis is named"),
        ("REDIS_URL=127.0.0.1:1 REDIS_PERSECOND=true", "REDIS_PERSECOND"),
        ("REDIS_URL=127.0.0.1:1 REDIS_AWS_IAM_USER=hunter2", "IAM"),
        ("REDIS_URL=/run/redis.sock REDIS_TLS=true", "no TLS"),
        ("CONFIG_TYPE=consul", "GRPC_XDS_SOTW"),
        ("CONFIG_TYPE=FILE", "/srv/runtime_data"),
        ("CONFIG_GRPC_XDS_SERVER_URL=127.0.0.1:1", "CONFIG_TYPE is not"),
        ("CONFIG_TYPE=GRPC_XDS_SOTW CONFIG_GRPC_XDS_SERVER_TLS_CACERT=ca", "USE_TLS is not"),
        ("GRPC_CLIENT_TLS_CACERT=ca", "USE_TLS is not"),
        (
            "GRPC_SERVER_USE_TLS=1 GRPC_SERVER_TLS_CERT=a GRPC_SERVER_TLS_KEY=b GRPC_CLIENT_TLS_SAN=envoy",
            "its authority",
        ),
        ("WEEK_RATE_LIMIT_RESET_DAY=monday", "from monday"),
        ("SHADOW_MODE=maybe", "true or false"),
    ] {
        let pairs = variables.split(' ').map(|pair| pair.split_once('=').unwrap());
        let ended = pairs
            .fold(Folder::new(), |folder, (name, value)| folder.variable(name, value))
            .run("serve --http 0 --grpc 0");
        assert!(!ended.is_success && ended.stderr.contains(cause), "{variables}: {}", ended.stderr);
        assert!(!ended.stderr.contains("hunter2"));
    }
}

#[test]
fn redis_tls_holds_for_every_form_of_address() {
    let authority = Authority::new();
    for form in ["REDIS_URL=redis://", "REDIS_URL=", "--redis redis://", "--redis "] {
        let server = TcpListener::bind("127.0.0.1:0").unwrap();
        let given = format!("{form}{}", server.local_addr().unwrap());
        let folder = limits()
            .variable("REDIS_TLS", true)
            .variable("REDIS_AUTH", "hunter2")
            .variable("REDIS_TLS_CACERT", "certs/ca.crt");
        authority.issue("weir", &folder);
        let _weir = match given.strip_prefix("REDIS_URL=") {
            Some(url) => folder.variable("REDIS_URL", url).serve("--envoy d.yaml"),
            None => folder.serve(&format!("--envoy d.yaml {given}")),
        };

        let mut start = [0; 2];
        server.accept().unwrap().0.read_exact(&mut start).unwrap();
        assert_eq!(start, [22, 3], "{form} began no TLS handshake");
    }
}

#[test]
fn redis_can_have_a_self_signed_certificate_under_another_name() {
    let mut params = rcgen::CertificateParams::new(["redis.example".to_owned()]).unwrap();
    params.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
    let key = rcgen::KeyPair::generate().unwrap();
    let files = Folder::with("key", key.serialize_pem());
    files.write("cert", params.self_signed(&key).unwrap().pem());
    files.write("other", params.self_signed(&rcgen::KeyPair::generate().unwrap()).unwrap().pem());
    let [cert, key, other] =
        ["cert", "key", "other"].map(|name| files.path(name).display().to_string());
    let port = free_port();
    let redis = Server::with(&format!(
        "tls-port {port}\ntls-cert-file {cert}\ntls-key-file {key}\ntls-auth-clients no"
    ));

    let serve = |authority: &str, flags: &str| {
        let arguments = format!("--envoy d.yaml --on-outage refuse --redis-timeout 20s {flags}");
        limits().variable("REDIS_TLS_CACERT", authority).serve(&arguments)
    };
    let secured = format!("--redis rediss://127.0.0.1:{port}");
    let unnamed = serve(&cert, &secured);
    eventually("it named the flag", || unnamed.log().contains("--redis-tls-name"));
    let named = format!("{secured} --redis-tls-name redis.example");
    assert_eq!(
        [serve(&other, &named).passes(1, &["k"]), serve(&cert, &named).passes(1, &["k"])],
        [0, 1]
    );
    assert_eq!(serve("missing", &format!("--redis {}", redis.url())).passes(2, &["k"]), 1);
}

#[tokio::test]
async fn a_clients_name_is_checked_and_renewed_certificates_are_taken_up() {
    let [old, new] = [(); 2].map(|()| Authority::new());
    let folder = limits()
        .variable("GRPC_CLIENT_TLS_CACERT", "certs/ca.crt")
        .variable("GRPC_CLIENT_TLS_SAN", "envoy");
    old.issue("weir", &folder);
    let weir = folder.serve("--envoy d.yaml --tls-cert certs/tls.crt --tls-key certs/tls.key");
    let is_served = async |tls| call(&connect_over(tls, &weir), request("")).await.is_ok();
    assert_eq!(
        [is_served(old.client("envoy")).await, is_served(old.client("other")).await],
        [true, false]
    );
    assert_eq!(weir.metric("weir_tls_refusals_total"), 1);

    weir.folder.write("certs/tls.key", "half written");
    eventually("the fault was reported", || {
        weir.metric(r#"weir_reload_failing{source="certificates"}"#) == 1
    });
    assert!(is_served(old.client("envoy")).await);
    new.issue("weir", &weir.folder);
    eventually("they were taken up", || {
        weir.metric(r#"weir_reload_failing{source="certificates"}"#) == 0
    });
    assert_eq!(
        [is_served(new.client("envoy")).await, is_served(old.client("envoy")).await],
        [true, false]
    );
}

#[test]
fn shadow_mode_holds_for_a_rules_file() {
    let folder =
        Folder::with("r.toml", "[[rule]]\nname = 'r'\nquota = '1/h'").variable("SHADOW_MODE", true);
    let weir = folder.serve("--rules r.toml");
    assert_eq!([(); 2].map(|()| weir.auth("192.0.2.1", "GET /", &[]).status), [200; 2]);
}

#[test]
fn upstreams_layout_is_read_and_a_missing_host_is_named() {
    let debug = free_port();
    let folder = Folder::with("data/config.yaml", domain(&node("key: k", 2)))
        .variable("RUNTIME_ROOT", "data");
    let folder = folder.variable("DEBUG_HOST", "127.0.0.1").variable("DEBUG_PORT", debug);
    let weir = folder.variable("PORT", 0).variable("GRPC_PORT", 0).serve_on("");
    assert!(weir.log().contains("GRPC_HOST is not set"));
    assert_eq!(weir.passes(3, &["k"]), 2);

    weir.reloads("success", |folder| folder.write("data/config/more.yaml", "domain: more"));
    assert_eq!(weir.get("/rlconfig").status, 404);
    assert!(
        send(([127, 0, 0, 1], debug).into(), "GET /rlconfig", &[], b"").body.starts_with("d.k")
    );
}

#[test]
fn of_two_limits_that_are_over_the_headers_give_the_longer_and_json_takes_any_method() {
    let nodes =
        "- { key: a, rate_limit: { quota: 1/h } }\n- { key: b, rate_limit: { quota: 1/day } }";
    let folder =
        Folder::with("d.yaml", domain(nodes)).variable("LIMIT_RESPONSE_HEADERS_ENABLED", true);
    let weir = folder.serve("--envoy d.yaml");
    let body =
        serde_json::json!({ "domain": "d", "descriptors": [descriptor("a"), descriptor("b")] })
            .to_string();
    assert_eq!(send(weir.http, "GET /json", &[], body.as_bytes()).status, 200);

    for order in [["a", "b"], ["b", "a"]] {
        let reset = weir.ask(&order).json()["responseHeadersToAdd"][2]["value"].take();
        assert!(reset.as_str().unwrap().parse::<u32>().unwrap() > 3_600);
    }
}

#[test]
fn each_route_reads_only_its_own_headers() {
    let weir = Weir::with_rules("[[rule]]\nname = 'r'\nquota = 'blocked'\nroutes = 'POST /login'");
    let forwarded: &[u8] = b"x-forwarded-method: POST\r\nx-forwarded-uri: /login";
    let original: &[u8] = b"x-original-method: POST\r\nx-original-url: https://shop?#/login?a=b";
    let statuses =
        |call| [forwarded, original].map(|headers| send(weir.http, call, &[headers], b"").status);
    assert_eq!(statuses("GET /auth"), [429, 200]);
    assert_eq!(statuses("GET /auth/ingress-nginx"), [200, 403]);
    assert_eq!(statuses("POST /auth/envoy/login"), [429, 429]);
    assert_eq!(statuses("POST /auth/envoy/"), [200, 200]);
    assert!(weir.log().contains("no X-Forwarded-Method"));
}
