//! A decision in HTTP's terms: rate limit headers, and the response to a refusal.
//!
//! Nothing here decides anything or needs a layer, so a handler that turns a `Refusal` into a
//! response gets the same bytes that the layer would send.

mod common_values;
pub(crate) mod grpc;
mod headers;
mod prerendered;
mod refusal;
mod stacking;

pub(crate) use headers::RateLimitHeaders;
pub(crate) use prerendered::Prerendered;
pub(crate) use refusal::{RefusalHook, refuse};
