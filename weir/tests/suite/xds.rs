//! A control plane on loopback, with mutual TLS, and weir started as Envoy Gateway starts it.

#[path = "../../src/envoy/xds/wire.rs"]
mod messages;

use std::convert::Infallible;
use std::time::Duration;

use prost::Message;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Server, ServerTlsConfig};
use tonic::{Code, Status, Streaming};

use self::messages::*;
use crate::support::certificates::Authority;
use crate::support::grpc::*;
use crate::support::*;

/// One stream, from the control plane's side.
struct Stream {
    requests: Streaming<DiscoveryRequest>,
    responses: UnboundedSender<Result<DiscoveryResponse, Status>>,
}

/// Its port, and each stream that is opened.
fn control_plane(authority: &Authority) -> (u16, UnboundedReceiver<Stream>) {
    let (opened, streams) = unbounded_channel();
    let method = tower::service_fn(move |call: tonic::Request<Streaming<DiscoveryRequest>>| {
        let (responses, sent) = unbounded_channel();
        _ = opened.send(Stream { requests: call.into_inner(), responses });
        async { Ok::<_, Status>(tonic::Response::new(UnboundedReceiverStream::new(sent))) }
    });
    let service = tower::service_fn(move |call: http::Request<tonic::body::Body>| {
        assert_eq!(call.uri().path(), METHOD);
        let method = method.clone();
        async move {
            Ok::<_, Infallible>(
                tonic::server::Grpc::new(tonic_prost::ProstCodec::default())
                    .streaming(method, call)
                    .await,
            )
        }
    });

    let tls = ServerTlsConfig::new()
        .identity(authority.identity("localhost"))
        .client_ca_root(authority.root());
    let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap();
    let port = incoming.local_addr().unwrap().port();
    tokio::spawn(Server::builder().tls_config(tls).unwrap().serve_with_incoming(service, incoming));
    (port, streams)
}

fn as_envoy_gateway_does(authority: &Authority, port: u16, more: &str) -> Weir {
    let variables = format!(
        "RUNTIME_ROOT=/data RUNTIME_SUBDIRECTORY=ratelimit RUNTIME_IGNOREDOTFILES=true RUNTIME_WATCH_ROOT=false \
         LOG_LEVEL=info USE_STATSD=false CONFIG_TYPE=GRPC_XDS_SOTW CONFIG_GRPC_XDS_SERVER_URL=localhost:{port} \
         CONFIG_GRPC_XDS_NODE_ID=envoy-ratelimit CONFIG_GRPC_XDS_SERVER_USE_TLS=true \
         CONFIG_GRPC_XDS_CLIENT_TLS_CERT=certs/tls.crt CONFIG_GRPC_XDS_CLIENT_TLS_KEY=certs/tls.key \
         CONFIG_GRPC_XDS_SERVER_TLS_CACERT=certs/ca.crt GRPC_SERVER_USE_TLS=true GRPC_SERVER_TLS_CERT=certs/tls.crt \
         GRPC_SERVER_TLS_KEY=certs/tls.key GRPC_SERVER_TLS_CA_CERT=certs/ca.crt PORT=0 GRPC_PORT=0 {more}"
    );
    let pairs = variables.split_whitespace().map(|pair| pair.split_once('=').unwrap());
    let folder = pairs.fold(Folder::new(), |folder, (name, value)| folder.variable(name, value));
    authority.issue("weir", &folder);
    folder.serve_as_ratelimit()
}

/// A limit for each value of `k`, in this unit.
fn limit(unit: i32, requests_per_unit: u32) -> Vec<DomainResource> {
    let rate_limit = Some(Policy { unit, requests_per_unit, ..Policy::default() });
    let descriptors =
        vec![NodeResource { key: "k".to_owned(), rate_limit, ..NodeResource::default() }];
    vec![DomainResource { name: "listener".to_owned(), domain: "d".to_owned(), descriptors }]
}

impl Stream {
    async fn next(streams: &mut UnboundedReceiver<Self>) -> (Self, DiscoveryRequest) {
        let mut stream =
            tokio::time::timeout(Duration::from_secs(30), streams.recv()).await.unwrap().unwrap();
        let first = stream.requests.message().await.unwrap().unwrap();
        (stream, first)
    }

    /// Returns the version in weir's answer, and its error if that is a NACK.
    async fn push(
        &mut self,
        version: &str,
        domains: Vec<DomainResource>,
    ) -> (String, Option<String>) {
        let pack = |it: DomainResource| prost_types::Any {
            type_url: RESOURCE_TYPE.to_owned(),
            value: it.encode_to_vec(),
        };
        let nonce = format!("nonce-{version}");
        let resources = domains.into_iter().map(pack).collect();
        let response = DiscoveryResponse {
            version_info: version.to_owned(),
            resources,
            type_url: RESOURCE_TYPE.to_owned(),
            nonce: nonce.clone(),
        };
        self.responses.send(Ok(response)).unwrap();

        let answer = self.requests.message().await.unwrap().unwrap();
        assert_eq!(answer.response_nonce, nonce);
        (answer.version_info, answer.error_detail.map(|it| it.message))
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn it_acks_nacks_and_keeps_its_limits_and_counts_while_the_control_plane_is_away() {
    const YEAR: i32 = 6;
    let authority = Authority::new();
    let (port, mut streams) = control_plane(&authority);
    let weir = as_envoy_gateway_does(&authority, port, "FORCE_START_WITHOUT_INITIAL_CONFIG=true");
    let (mut stream, first) = Stream::next(&mut streams).await;
    assert_eq!(
        (&*first.node.unwrap().id, &*first.type_url, &*first.version_info),
        ("envoy-ratelimit", RESOURCE_TYPE, "")
    );
    assert_eq!((weir.get("/healthcheck").status, &*weir.get("/rlconfig").body), (200, ""));
    let envoy = connect_over(authority.client("envoy"), &weir);
    assert_eq!(call(&envoy, request("")).await.unwrap_err().code(), Code::Unavailable);

    assert_eq!(stream.push("1", limit(YEAR, 3)).await, ("1".to_owned(), None));
    assert_eq!(call(&envoy, request("")).await.unwrap().statuses[0].limit_remaining, 2);
    let (version, error) = stream.push("2", limit(0, 9)).await;
    assert!(
        version == "1" && error.is_some_and(|it| it.contains("listener") && it.contains("unit"))
    );
    assert_eq!(weir.metric(r#"weir_reload_failing{source="xds"}"#), 1);

    drop(stream);
    let (mut stream, first) = Stream::next(&mut streams).await;
    assert_eq!((&*first.version_info, weir.metric("weir_xds_connected")), ("1", 1));
    assert_eq!(weir.passes(9, &["k"]), 2);

    for version in ["3", "4"] {
        assert_eq!(stream.push(version, Vec::new()).await, (version.to_owned(), None));
        assert_eq!(weir.passes(9, &["k"]), 9);
    }
    stream.push("5", limit(YEAR, 4)).await;
    assert_eq!(weir.passes(9, &["k"]), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn it_is_unhealthy_until_a_control_plane_that_it_trusts_has_answered() {
    let [ours, theirs] = [(); 2].map(|()| Authority::new());
    let (port, mut streams) = control_plane(&theirs);
    let weir = as_envoy_gateway_does(&ours, port, "");
    eventually("it gave up on the certificate", || weir.log().contains("is away"));
    assert_eq!((weir.get("/healthcheck").status, weir.metric("weir_xds_connected")), (500, 0));

    theirs.issue("weir", &weir.folder);
    Stream::next(&mut streams).await.0.push("1", Vec::new()).await;
    eventually("it was healthy", || weir.get("/healthcheck").status == 200);
}
