//! A real gRPC client.

use prost::Message;
use tonic::Status;
use tonic::transport::{Channel, ClientTlsConfig};

use super::Weir;
use super::wire::{Descriptor, Entry, Request, Response};

pub(crate) fn connect(weir: &Weir) -> Channel {
    Channel::from_shared(format!("http://{}", weir.grpc)).unwrap().connect_lazy()
}

pub(crate) async fn call(
    channel: &Channel,
    request: impl Message + 'static,
) -> Result<Response, Status> {
    let mut client = tonic::client::Grpc::new(channel.clone());
    client.ready().await.map_err(|error| Status::unavailable(error.to_string()))?;
    let path = "/envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit".parse().unwrap();
    let codec = tonic_prost::ProstCodec::default();
    Ok(client.unary(tonic::Request::new(request), path, codec).await?.into_inner())
}

pub(crate) fn request(value: impl Into<bytes::Bytes>) -> Request {
    let entries = vec![Entry { key: "k".into(), value: value.into() }];
    let descriptors = vec![Descriptor { entries, ..Descriptor::default() }];
    Request { domain: "d".into(), descriptors, hits_addend: 0 }
}

pub(crate) fn connect_over(tls: ClientTlsConfig, weir: &Weir) -> Channel {
    let endpoint = Channel::from_shared(format!("https://127.0.0.1:{}", weir.grpc.port())).unwrap();
    endpoint.tls_config(tls).unwrap().connect_lazy()
}
