//! The tower edge: from a request to charges, and from a verdict to a response.

mod body;
mod builder;
mod decide;
mod future;
mod handle;
mod policy;
mod select;
mod service;

use std::fmt;
use std::sync::Arc;

pub use builder::RateLimitBuilder;
pub use future::ResponseFuture;
pub use handle::{Handle, LookupError};
use policy::Shared;
pub use service::RateLimit;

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
#[derive(Clone)]
pub struct RateLimitLayer {
    shared: Arc<Shared>,
}

impl RateLimitLayer {
    /// Starts a layer with no rules.
    pub fn builder() -> RateLimitBuilder {
        RateLimitBuilder::default()
    }

    /// A handle for reading and changing these limits while they serve.
    pub fn handle(&self) -> Handle {
        Handle::new(self.shared.clone())
    }
}

impl<S> tower_layer::Layer<S> for RateLimitLayer {
    type Service = RateLimit<S>;

    fn layer(&self, inner: S) -> RateLimit<S> {
        RateLimit::new(inner, self.shared.clone())
    }
}

impl fmt::Debug for RateLimitLayer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("RateLimitLayer").field(&self.shared).finish()
    }
}
