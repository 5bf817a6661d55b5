//! tower_governor and tokio-rate-limit, set up as their documentation shows.

use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use governor::middleware::{NoOpMiddleware, StateInformationMiddleware};
use http::{HeaderValue, Request};
use tower_governor::governor::GovernorConfigBuilder;
use tower_governor::key_extractor::KeyExtractor;
use tower_governor::{GovernorError, GovernorLayer};

/// One token each `interval`, and a burst that no run can use up.
#[derive(Clone, Copy)]
pub(crate) struct Pace {
    pub(crate) interval: Duration,
    pub(crate) burst: u32,
}

impl Pace {
    fn config<K: KeyExtractor>(self, key: K) -> GovernorConfigBuilder<K, NoOpMiddleware> {
        GovernorConfigBuilder::default()
            .period(self.interval)
            .burst_size(self.burst)
            .key_extractor(key)
    }

    pub(crate) fn governor<K: KeyExtractor>(
        self,
        key: K,
    ) -> GovernorLayer<K, NoOpMiddleware, Body> {
        GovernorLayer::new(self.config(key).finish().unwrap())
    }

    pub(crate) fn governor_with_headers<K: KeyExtractor>(
        self,
        key: K,
    ) -> GovernorLayer<K, StateInformationMiddleware, Body> {
        GovernorLayer::new(self.config(key).use_headers().finish().unwrap())
    }
}

/// The cheapest owned key that a header offers: the value itself, which is not copied.
#[derive(Clone)]
pub(crate) struct UserHeader;

impl KeyExtractor for UserHeader {
    type Key = HeaderValue;

    fn extract<T>(&self, request: &Request<T>) -> Result<HeaderValue, GovernorError> {
        request.headers().get("x-user").cloned().ok_or(GovernorError::UnableToExtractKey)
    }
}

/// One request a second from each address, which is its lowest rate.
pub(crate) fn tokio_rate_limit() -> tokio_rate_limit::middleware::RateLimitLayer {
    use tokio_rate_limit::{RateLimiter, RateLimiterConfig, middleware};
    let config = RateLimiterConfig { requests_per_second: 1, burst: 1 };
    middleware::RateLimitLayer::new(Arc::new(RateLimiter::new(config).unwrap()))
}
