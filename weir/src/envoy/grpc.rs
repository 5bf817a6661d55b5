//! `ShouldRateLimit` as a tonic service. It is written out here so that the build needs no protoc.

use std::convert::Infallible;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::{Buf, Bytes};
use prost::Message;
use tonic::Status;
use tonic::body::Body;
use tonic::codec::{BufferSettings, Codec, DecodeBuf, Decoder, EncodeBuf, Encoder};
use tonic::server::{Grpc, NamedService};

use super::wire::{Request, Response};

const METHOD: &str = "/envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit";
/// Room for the 60 KiB of headers that Envoy allows a client, in each of 64 descriptors.
const MAX_MESSAGE_BYTES: usize = 4 << 20;
const MAX_DESCRIPTORS: usize = 256;
const MAX_ENTRIES: usize = 64;
/// A message up to this size is cheap to decode, whatever it holds.
const SMALL: usize = 16 << 10;

/// What answers a request.
pub(crate) trait Decide: Send + Sync + 'static {
    fn decide(&self, request: Request) -> impl Future<Output = Result<Response, Status>> + Send;
}

/// Serves `ShouldRateLimit` over gRPC.
pub(crate) struct GrpcService<D>(pub(crate) Arc<D>);

impl<D> Clone for GrpcService<D> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<D> NamedService for GrpcService<D> {
    const NAME: &str = "envoy.service.ratelimit.v3.RateLimitService";
}

impl<D: Decide> tower::Service<http::Request<Body>> for GrpcService<D> {
    type Response = http::Response<Body>;
    type Error = Infallible;
    type Future = Pin<Box<dyn Future<Output = Result<Self::Response, Infallible>> + Send>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, call: http::Request<Body>) -> Self::Future {
        let decider = self.0.clone();
        let method = tower::service_fn(move |request: tonic::Request<Request>| {
            let decider = decider.clone();
            let request = request.into_inner();
            Box::pin(async move { decider.decide(request).await.map(tonic::Response::new) })
        });
        Box::pin(async move {
            if call.uri().path() != METHOD {
                return Ok(Status::unimplemented("the only method is ShouldRateLimit").into_http());
            }
            let mut grpc = Grpc::new(Protobuf).max_decoding_message_size(MAX_MESSAGE_BYTES);
            Ok(grpc.unary(method, call).await)
        })
    }
}

/// Refuses a request that is empty, or beyond the limits on its size.
pub(crate) fn check(request: &Request) -> Result<(), Status> {
    if request.domain.is_empty() {
        return Err(Status::invalid_argument("the domain is empty"));
    }
    if request.descriptors.is_empty() {
        return Err(Status::invalid_argument("there are no descriptors"));
    }
    let entries = request.descriptors.iter().map(|descriptor| descriptor.entries.len());
    check_counts(request.descriptors.len(), entries.max().unwrap_or(0))
}

fn check_counts(descriptors: usize, most_entries: usize) -> Result<(), Status> {
    if descriptors > MAX_DESCRIPTORS {
        return Err(Status::invalid_argument("there are more than 256 descriptors"));
    }
    if most_entries > MAX_ENTRIES {
        return Err(Status::invalid_argument("a descriptor has more than 64 entries"));
    }
    Ok(())
}

/// Counts a large message's parts without keeping them. Two bytes can stand for a whole descriptor.
fn check_before_decoding(message: &Bytes) -> Result<(), Status> {
    #[derive(Message)]
    struct Descriptors(#[prost(message, repeated, tag = "2")] Vec<()>);
    #[derive(Message)]
    struct Entries(#[prost(message, repeated, tag = "1")] Vec<()>);
    #[derive(Message)]
    struct Outline(#[prost(message, repeated, tag = "2")] Vec<Entries>);

    check_counts(decode::<Descriptors>(message.clone())?.0.len(), 0)?;
    let Outline(descriptors) = decode(message.clone())?;
    check_counts(0, descriptors.iter().map(|entries| entries.0.len()).max().unwrap_or(0))
}

fn decode<M: Message + Default>(message: Bytes) -> Result<M, Status> {
    M::decode(message).map_err(|error| Status::invalid_argument(error.to_string()))
}

/// The codec for the protocol's two messages.
struct Protobuf;

impl Codec for Protobuf {
    type Encode = Response;
    type Decode = Request;
    type Encoder = Self;
    type Decoder = Self;

    fn encoder(&mut self) -> Self {
        Self
    }

    fn decoder(&mut self) -> Self {
        Self
    }
}

/// Messages are small, and tonic would set aside 8 KiB each way for every call.
fn small_buffers() -> BufferSettings {
    BufferSettings::new(512, 32 << 10)
}

impl Encoder for Protobuf {
    type Item = Response;
    type Error = Status;

    fn encode(&mut self, response: Response, buffer: &mut EncodeBuf<'_>) -> Result<(), Status> {
        response.encode(buffer).map_err(|error| Status::internal(error.to_string()))
    }

    fn buffer_settings(&self) -> BufferSettings {
        small_buffers()
    }
}

impl Decoder for Protobuf {
    type Item = Request;
    type Error = Status;

    fn decode(&mut self, buffer: &mut DecodeBuf<'_>) -> Result<Option<Request>, Status> {
        let message = buffer.copy_to_bytes(buffer.remaining());
        if message.len() > SMALL {
            check_before_decoding(&message)?;
        }
        decode(message).map(Some)
    }

    fn buffer_settings(&self) -> BufferSettings {
        small_buffers()
    }
}
