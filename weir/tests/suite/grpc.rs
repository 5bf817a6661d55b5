//! The gRPC listener, through a real client.

use std::process::Command;

use rcgen::{CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use tonic::Code;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Identity};
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;

use crate::support::grpc::*;
use crate::support::wire::{Descriptor, Entry, OK, OVER_LIMIT, Override, Request};
use crate::support::*;

#[tokio::test]
async fn any_bytes_are_a_value_and_a_refusal_carries_the_layers_response() {
    let weir = Weir::with_yaml(&domain("- { key: k, rate_limit: { quota: 1/90s } }"));
    let channel = connect(&weir);
    for value in [vec![0xff], vec![0xfe], vec![], vec![0; 1 << 20]] {
        assert_eq!(call(&channel, request(value.clone())).await.unwrap().overall_code, OK);
        assert_eq!(call(&channel, request(value)).await.unwrap().overall_code, OVER_LIMIT);
    }
    let mut with_no_unit = request(vec![0xff]);
    with_no_unit.descriptors[0].limit = Some(Override { requests_per_unit: 9, unit: 99 });
    let refusal = call(&channel, with_no_unit).await.unwrap();
    let headers = &refusal.response_headers_to_add;
    let wait = &headers.iter().find(|header| header.key == "retry-after").unwrap().value;
    assert_eq!(*wait, refusal.statuses[0].duration_until_reset.unwrap().seconds.to_string());
    assert_eq!(refusal.statuses[0].current_limit.as_ref().unwrap().requests_per_unit, 40);
    assert!(refusal.raw_body.ends_with(br#""violated-policies":["d"]}"#));
}

#[tokio::test]
async fn a_request_that_is_empty_or_too_large_is_an_error() {
    let weir = Weir::with_yaml(&domain(&node("key: k", 1_000)));
    let channel = connect(&weir);
    let with = |descriptors| Request { descriptors, ..request("") };
    let entries =
        |count| Descriptor { entries: vec![Entry::default(); count], ..Descriptor::default() };
    for bad in [
        Request { domain: "".into(), ..request("") },
        with(vec![]),
        with(vec![entries(1); 4_097]),
        with(vec![entries(0); 500_000]),
        with(vec![entries(65)]),
        with(vec![entries(500_000)]),
    ] {
        assert_eq!(call(&channel, bad).await.unwrap_err().code(), Code::InvalidArgument);
    }
    let too_long = call(&channel, request(vec![0; 4 << 20])).await;
    assert_eq!(too_long.unwrap_err().code(), Code::OutOfRange);
    let largest = call(&channel, with(vec![entries(64); 256])).await.unwrap();
    assert_eq!((largest.overall_code, largest.statuses.len()), (OK, 256));
}

#[tokio::test]
async fn with_an_authority_only_its_clients_are_answered() {
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
    let authority = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
    let key = KeyPair::generate().unwrap();
    let params = CertificateParams::new(["localhost".to_owned()]).unwrap();
    let certificate = params.signed_by(&key, &authority).unwrap();

    let folder = Folder::with("d.yaml", domain(&node("key: k", 5)))
        .variable("GRPC_SERVER_USE_TLS", true)
        .variable("GRPC_SERVER_TLS_CERT", "cert.pem")
        .variable("GRPC_SERVER_TLS_KEY", "key.pem");
    folder.write("cert.pem", certificate.pem());
    folder.write("key.pem", key.serialize_pem());
    folder.write("ca.pem", authority.pem());
    let weir = folder.serve("--envoy d.yaml --tls-client-ca ca.pem");

    let anonymous = ClientTlsConfig::new()
        .domain_name("localhost")
        .ca_certificate(Certificate::from_pem(authority.pem()));
    let known =
        anonymous.clone().identity(Identity::from_pem(certificate.pem(), key.serialize_pem()));
    let over = |tls| {
        let endpoint = Channel::from_shared(format!("https://{}", weir.grpc)).unwrap();
        endpoint.tls_config(tls).unwrap().connect_lazy()
    };
    assert!(call(&over(anonymous), request("")).await.is_err());
    assert!(call(&connect(&weir), request("")).await.is_err());
    assert_eq!(call(&over(known), request("")).await.unwrap().statuses[0].limit_remaining, 4);
}

#[tokio::test(flavor = "multi_thread")]
async fn sigterm_fails_the_health_checks_and_lets_calls_end() {
    let folder = Folder::with("d.yaml", domain(&node("key: k", 5)));
    folder.write("rules.toml", "[[rule]]\nname = 'paced'\nquota = '1/2s leaky_bucket 1'");
    let mut weir = folder.serve("--envoy d.yaml --rules rules.toml --drain 1min");
    let channel = connect(&weir);
    let question = HealthCheckRequest { service: "ratelimit".to_owned() };
    let mut health = HealthClient::new(channel.clone()).watch(question).await.unwrap().into_inner();
    assert_eq!(health.message().await.unwrap().unwrap().status(), ServingStatus::Serving);
    assert_eq!(weir.get("/healthcheck").body, "OK");

    let kill = format!("kill -TERM {}", weir.process.id());
    let terminate = || assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    terminate();
    assert_eq!(health.message().await.unwrap().unwrap().status(), ServingStatus::NotServing);
    eventually("HTTP health failed", || weir.get("/healthcheck").status == 500);
    assert_eq!(call(&channel, request("")).await.unwrap().overall_code, OK);

    // The queue has one place, so a refusal shows that a call is waiting in it.
    assert_eq!(weir.get("/auth").status, 200);
    let http = weir.http;
    let calls =
        [0, 1].map(|_| std::thread::spawn(move || send(http, "GET /auth", &[], b"").status));
    eventually("one call was refused", || calls.iter().any(|call| call.is_finished()));
    terminate();
    assert_eq!(calls.map(|call| call.join().unwrap()).iter().min(), Some(&200));
    assert!(weir.process.wait().unwrap().success());
    assert!(!weir.log().contains("still under way"));
}
