//! `ShouldRateLimit` on the wire.
//!
//! A unary call is one message with five bytes before it. Reading that here, and not through tonic's
//! codec, sets no memory aside for an announced length, and saves a good part of a call's time.

use std::convert::Infallible;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::{Buf, BufMut, Bytes};
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderName, HeaderValue};
use hyper::body::{Frame, Incoming};
use prost::Message;
use tonic::body::Body;
use tonic::{Code, Status};

use super::body::{self, BodyFault};
use super::wire::{OVER_LIMIT, Request, Response};

pub(crate) const METHOD: &str = "/envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit";
/// Room for the 60 KiB of headers that Envoy allows a client, in each of 64 descriptors.
const MAX_MESSAGE_BYTES: usize = 4 << 20;
/// Envoy Gateway allows a policy 256 rules, each with a descriptor for every method.
const MAX_DESCRIPTORS: usize = 4_096;
const MAX_ENTRIES: usize = 64;
/// A message up to this size is cheap to decode, whatever it holds.
const SMALL: usize = 16 << 10;
/// A flag for compression, and the message's length.
const PREFIX_BYTES: usize = 5;

/// What answers a request.
pub(crate) trait Decide: Send + Sync + 'static {
    fn decide(&self, request: Request) -> impl Future<Output = Result<Response, Status>> + Send;
}

/// A reply's one message, and then its status.
struct ReplyBody {
    message: Option<Bytes>,
    has_ended: bool,
}

pub(crate) async fn answer(
    decider: &impl Decide,
    call: http::Request<Incoming>,
) -> http::Response<Body> {
    let (head, body) = call.into_parts();
    let response = match read(body).await {
        Ok(request) => decider.decide(request).await,
        // Envoy takes an error for leave to pass the request, so beyond a cap it is told to refuse.
        Err(status) if is_beyond_a_cap(&status) && is_from_envoy(&head.headers) => {
            Ok(Response { overall_code: OVER_LIMIT, ..Response::default() })
        }
        Err(status) => Err(status),
    };
    response.map_or_else(Status::into_http, |response| write(&response))
}

async fn read(body: Incoming) -> Result<Request, Status> {
    let mut bytes =
        body::read(body, PREFIX_BYTES + MAX_MESSAGE_BYTES).await.map_err(|fault| match fault {
            BodyFault::TooLarge => Status::out_of_range("the message is larger than 4 MiB"),
            BodyFault::NoRoom => {
                Status::resource_exhausted("too many large messages are under way")
            }
            BodyFault::Unfinished => Status::deadline_exceeded("the message did not all come"),
        })?;

    if bytes.try_get_u8().is_ok_and(|is_compressed| is_compressed != 0) {
        return Err(Status::unimplemented("the message is compressed"));
    }
    if bytes.try_get_u32().ok() != bytes.len().try_into().ok() {
        return Err(Status::internal("the call is not one whole message"));
    }
    if bytes.len() > SMALL {
        check_before_decoding(&bytes)?;
    }
    let request = decode(bytes)?;
    check_size(&request)?;
    Ok(request)
}

fn is_beyond_a_cap(status: &Status) -> bool {
    matches!(status.code(), Code::OutOfRange | Code::ResourceExhausted | Code::InvalidArgument)
}

fn is_from_envoy(headers: &HeaderMap) -> bool {
    headers.keys().any(|name| name.as_str().starts_with("x-envoy-"))
}

fn write(response: &Response) -> http::Response<Body> {
    let length = response.encoded_len();
    let mut bytes = Vec::with_capacity(PREFIX_BYTES + length);
    bytes.put_u8(0);
    bytes.put_u32(length as u32);
    response.encode_raw(&mut bytes);

    let mut reply =
        http::Response::new(Body::new(ReplyBody { message: Some(bytes.into()), has_ended: false }));
    reply.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
    reply
}

impl hyper::body::Body for ReplyBody {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        const OK: (HeaderName, HeaderValue) =
            (HeaderName::from_static("grpc-status"), HeaderValue::from_static("0"));
        let frame = match self.message.take() {
            Some(message) => Some(Frame::data(message)),
            None if std::mem::replace(&mut self.has_ended, true) => None,
            None => Some(Frame::trailers(HeaderMap::from_iter([OK]))),
        };
        Poll::Ready(frame.map(Ok))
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
    check_size(request)
}

fn check_size(request: &Request) -> Result<(), Status> {
    let entries = request.descriptors.iter().map(|descriptor| descriptor.entries.len());
    check_counts(request.descriptors.len(), entries.max().unwrap_or(0))
}

fn check_counts(descriptors: usize, most_entries: usize) -> Result<(), Status> {
    if descriptors > MAX_DESCRIPTORS {
        return Err(Status::invalid_argument("there are more than 4,096 descriptors"));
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
