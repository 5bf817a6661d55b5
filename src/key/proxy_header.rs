//! The header in which proxies name the client.

use http::header::{FORWARDED, HeaderName};

use crate::error::{ConfigError, ConfigErrorKind};

/// The one header in which trusted proxies name the client.
///
/// Choose the header that your proxy writes. No other is read, because a client can send any of
/// them and a proxy passes on those that it does not manage.
///
/// ```
/// use tower_weir::{ProxyHeader, Quota, RateLimitLayer};
///
/// let limits = RateLimitLayer::builder()
///     .trusted_proxies(["10.0.0.0/8"])
///     .proxy_header(ProxyHeader::single("X-Real-IP"))
///     .per_user(Quota::per_second(10))
///     .build()?;
/// # Ok::<(), tower_weir::ConfigError>(())
/// ```
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ProxyHeader {
    pub(super) name: String,
    pub(super) format: Format,
}

/// How a forwarding header is written.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Format {
    List,
    Forwarded,
    Single,
    /// One address that always has a port, and no brackets to mark it off from an IPv6 address.
    SingleWithPort,
}

impl ProxyHeader {
    /// `X-Forwarded-For`, the default. The client is the rightmost entry that is not trusted.
    pub fn x_forwarded_for() -> Self {
        Self::new("x-forwarded-for", Format::List)
    }

    /// `Forwarded` (RFC 7239). The client is the rightmost `for` that is not trusted.
    pub fn forwarded() -> Self {
        Self::new(FORWARDED.as_str(), Format::Forwarded)
    }

    /// A header that holds one address, such as `CF-Connecting-IP`, `X-Real-IP` or
    /// `CloudFront-Viewer-Address`.
    pub fn single(name: &str) -> Self {
        let has_port = name.trim().eq_ignore_ascii_case("cloudfront-viewer-address");
        Self::new(name, if has_port { Format::SingleWithPort } else { Format::Single })
    }

    fn new(name: &str, format: Format) -> Self {
        let name = name.to_owned();
        Self { name, format }
    }
}

impl Default for ProxyHeader {
    fn default() -> Self {
        Self::x_forwarded_for()
    }
}

/// Whether proxies commonly use the header with this lower-case name for the client's address.
pub(super) fn is_forwarding_header(name: &str) -> bool {
    matches!(
        name,
        "x-forwarded-for"
            | "forwarded"
            | "x-real-ip"
            | "x-client-ip"
            | "true-client-ip"
            | "cf-connecting-ip"
            | "fastly-client-ip"
            | "fly-client-ip"
            | "x-azure-clientip"
            | "x-envoy-external-address"
            | "cloudfront-viewer-address"
    )
}

pub(super) fn header_name(name: &str) -> Result<HeaderName, ConfigError> {
    name.trim().parse().map_err(|_| {
        ConfigErrorKind::Key.error(
            format_args!("{name:?} is not a header name"),
            "use letters, digits and hyphens, such as x-api-key",
        )
    })
}
