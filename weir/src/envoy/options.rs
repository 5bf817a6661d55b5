//! The environment variables of envoyproxy/ratelimit that change a decision or its reply.

use anyhow::{Context, Result, ensure};
use http::HeaderName;

use crate::environment::{flag, variable};

/// The settings that envoyproxy/ratelimit takes from its environment.
#[derive(Clone)]
pub(crate) struct Options {
    pub(super) merges_domains: bool,
    pub(super) has_calendar_months: bool,
    pub(super) is_shadow: bool,
    pub(super) is_quota_mode: bool,
    pub(super) near_limit_ratio: f64,
    /// The names of the headers for the limit, what remains and the reset, if every reply has them.
    pub(super) header_names: Option<[String; 3]>,
}

impl Options {
    pub(crate) fn from_environment() -> Result<Self> {
        let ratio = variable("NEAR_LIMIT_RATIO").map_or(Some(0.8), |text| text.parse().ok());
        let header_names = [
            header_name("LIMIT_LIMIT_HEADER", "RateLimit-Limit")?,
            header_name("LIMIT_REMAINING_HEADER", "RateLimit-Remaining")?,
            header_name("LIMIT_RESET_HEADER", "RateLimit-Reset")?,
        ];
        Ok(Self {
            merges_domains: flag("MERGE_DOMAIN_CONFIG")?,
            has_calendar_months: flag("USE_CALENDAR_MONTH_RATE_LIMIT")?,
            is_shadow: flag("SHADOW_MODE")?,
            is_quota_mode: flag("QUOTA_MODE")?,
            near_limit_ratio: ratio
                .filter(|ratio| (0.0..=1.0).contains(ratio))
                .context("NEAR_LIMIT_RATIO is not from 0 to 1; try 0.8")?,
            header_names: flag("LIMIT_RESPONSE_HEADERS_ENABLED")?.then_some(header_names),
        })
    }
}

fn header_name(name: &str, default: &str) -> Result<String> {
    let text = variable(name).unwrap_or_else(|| default.to_owned());
    ensure!(HeaderName::try_from(&text).is_ok(), "{name} is no header name; try {default}");
    Ok(text)
}
