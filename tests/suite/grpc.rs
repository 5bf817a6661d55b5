//! A real tonic client and server.

use tokio::net::TcpListener;
use tonic::Code;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Channel, Server};
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_client::HealthClient;
use tower_weir::{Key, MissingKey, Quota, RateLimitBuilder, Rule};

use crate::support::*;

async fn client(rig: &Rig) -> HealthClient<Channel> {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let (_, health) = tonic_health::server::health_reporter();
    let server = Server::builder().layer(rig.layer.clone()).add_service(health);
    tokio::spawn(server.serve_with_incoming(TcpIncoming::from(listener)));
    HealthClient::new(Channel::from_shared(url).unwrap().connect().await.unwrap())
}

/// The status code and the pushback.
async fn check(client: &mut HealthClient<Channel>, service: &str) -> (Code, Option<i32>) {
    let Err(status) = client.check(HealthCheckRequest { service: service.to_owned() }).await else {
        return (Code::Ok, None);
    };
    let pushback = status.metadata().get("grpc-retry-pushback-ms");
    (status.code(), pushback.map(|value| value.to_str().unwrap().parse().unwrap()))
}

async fn second_call(builder: RateLimitBuilder) -> (Code, Option<i32>) {
    let mut client = client(&Rig::new(builder)).await;
    check(&mut client, "").await;
    check(&mut client, "").await
}

on_each_store!(
    async fn a_refusal_is_resource_exhausted_with_a_pushback_that_works(store: Store) {
        let rig = store
            .rig(limits().per_route("POST /grpc.health.v1.Health/Check", Quota::new(1, ms(1_500))));
        let mut client = client(&rig).await;
        assert_eq!(check(&mut client, "").await, (Code::Ok, None));
        assert_eq!(check(&mut client, "").await, (Code::ResourceExhausted, Some(1_500)));
        rig.advance(ms(1_500));
        assert_eq!(check(&mut client, "").await, (Code::Ok, None));
    }
);

#[tokio::test]
async fn the_pushback_fits_an_i32_and_is_negative_when_waiting_cannot_help() {
    let yearly = Quota::new(1, secs(365 * 86_400));
    assert_eq!(second_call(only(yearly)).await, (Code::ResourceExhausted, Some(i32::MAX)));
    assert_eq!(
        second_call(limits().rule(rule(yearly).cost(|_| 2))).await,
        (Code::ResourceExhausted, Some(-1))
    );
    let needs_key = rule(yearly).on_missing_key(MissingKey::Reject);
    assert_eq!(second_call(limits().rule(needs_key)).await, (Code::InvalidArgument, Some(-1)));
}

#[tokio::test]
async fn an_open_stream_holds_its_slot_and_overload_is_unavailable() {
    let mut client = client(&Rig::new(limits().rule(Rule::in_flight("cap", 1)))).await;
    let stream = client.watch(HealthCheckRequest::default()).await.unwrap();
    assert_eq!(check(&mut client, "").await, (Code::Unavailable, Some(1_000)));
    drop(stream);
    eventually("the slot is free", async || check(&mut client, "").await.0 == Code::Ok).await;
}

#[tokio::test]
async fn a_grpc_error_is_not_refunded_as_a_success() {
    let failures =
        Rule::new("r", Quota::per_hour(1)).key(Key::ip()).refund_when(|status| status.is_success());
    let rig = Rig::new(limits().rule(failures));
    let mut client = client(&rig).await;
    for (service, code) in
        [("", Code::Ok), ("", Code::Ok), ("unknown", Code::NotFound), ("", Code::ResourceExhausted)]
    {
        assert_eq!(check(&mut client, service).await.0, code);
    }
    let by_address = rig.handle().peek("r", "127.0.0.1").await.unwrap().remaining() == 0;
    assert_eq!(by_address, cfg!(feature = "tonic"));
}
