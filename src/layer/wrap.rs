//! The layer, which only hands its rules to each service that it wraps.

use std::sync::Arc;

use super::service::RateLimit;
use crate::engine::Live;
use crate::handle::Handle;
use crate::request::HttpRules;

/// Limits the requests that reach a service, and answers the rest itself.
///
/// Clones of the layer, and every service made from them, share their counts.
///
/// ```
/// use axum::{Router, body::Body, http::Request, routing::get};
/// use tower::ServiceExt;
/// use tower_weir::{Quota, RateLimitLayer};
///
/// # #[tokio::main(flavor = "current_thread", start_paused = true)]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let limits = RateLimitLayer::builder().global(Quota::per_minute(2)).build()?;
/// let app = Router::new().route("/", get(async || "hello")).layer(limits);
/// let send = || app.clone().oneshot(Request::new(Body::empty()));
///
/// assert_eq!(send().await?.status(), 200);
/// assert_eq!(send().await?.status(), 200);
/// let refused = send().await?;
/// assert_eq!(refused.status(), 429);
/// assert_eq!(refused.headers()["retry-after"], "30");
/// # Ok(())
/// # }
/// ```
#[derive(Debug, Clone)]
pub struct RateLimitLayer {
    pub(super) rules: Arc<Live<HttpRules>>,
}

impl RateLimitLayer {
    /// A handle for reading and changing these limits while they serve.
    pub fn handle(&self) -> Handle {
        Handle::new(self.rules.clone())
    }
}

impl<S> tower_layer::Layer<S> for RateLimitLayer {
    type Service = RateLimit<S>;

    fn layer(&self, inner: S) -> RateLimit<S> {
        RateLimit::new(inner, self.rules.clone())
    }
}
