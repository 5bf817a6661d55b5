//! Finds the client's address: the socket's peer, or what a trusted proxy says about it.

use std::net::SocketAddr;

use http::header::{FORWARDED, HeaderName};

use super::forwarded::{forwarded, x_forwarded_for};
use super::network::{Address, Networks};
use crate::error::ConfigError;
use crate::head::Head;
use crate::identity::{Digester, Id};

/// The most entries read from a forwarding header.
const MAX_HOPS: usize = 32;

/// The client, or as the error the proxy at which the trail was lost.
type Trace = Result<Address, Address>;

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
    name: String,
    format: Format,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Format {
    List,
    Forwarded,
    Single,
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

    /// A header that holds one address, such as `CF-Connecting-IP` or `X-Real-IP`.
    pub fn single(name: &str) -> Self {
        Self::new(name, Format::Single)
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

pub(super) fn header_name(name: &str) -> Result<HeaderName, ConfigError> {
    name.trim().parse().map_err(|_| {
        ConfigError::new(
            format_args!("{name:?} is not a header name"),
            "use letters, digits and hyphens, such as x-api-key",
        )
    })
}

#[derive(Debug, Clone)]
pub(crate) struct ClientFinder {
    trusted: Networks,
    header: HeaderName,
    format: Format,
    ipv6_mask: u128,
}

impl ClientFinder {
    pub(crate) fn new(
        trusted: &[String],
        header: Option<ProxyHeader>,
        ipv6_prefix: u8,
    ) -> Result<Self, ConfigError> {
        if header.is_some() && trusted.is_empty() {
            return Err(ConfigError::new(
                "proxy_header is set, but no proxy is trusted to write it",
                "list your proxies in trusted_proxies",
            ));
        }
        if !(1..=128).contains(&ipv6_prefix) {
            return Err(ConfigError::new(
                format_args!("ipv6_prefix is {ipv6_prefix}"),
                "choose from 1 to 128, such as 64 or 56",
            ));
        }
        let header = header.unwrap_or_default();
        Ok(Self {
            trusted: Networks::parse(trusted, "trusted_proxies")?,
            header: header_name(&header.name)?,
            format: header.format,
            ipv6_mask: u128::MAX << (128 - ipv6_prefix),
        })
    }

    /// The identity of the client, or failing that of its nearest known proxy.
    #[inline(always)]
    pub(super) fn identify(&self, request: &Head, digester: &Digester) -> Option<Id> {
        let (Ok(address) | Err(address)) = self.trace(request)?;
        Some(self.identity(address, digester))
    }

    #[inline(always)]
    pub(super) fn identity(&self, address: Address, digester: &Digester) -> Id {
        digester.address(address.group(self.ipv6_mask))
    }

    /// Whether the client is known to be in one of these networks. A proxy's address does not
    /// stand in for it here, or a client could gain an exemption by garbling a header.
    pub(crate) fn is_within(&self, networks: &Networks, request: &Head) -> bool {
        matches!(self.trace(request), Some(Ok(client)) if networks.contains(client))
    }

    #[inline(always)]
    fn trace(&self, request: &Head) -> Option<Trace> {
        let peer = peer(request)?;
        Some(match self.trusted.contains(peer) {
            true => self.behind(peer, request),
            false => Ok(peer),
        })
    }

    fn behind(&self, proxy: Address, request: &Head) -> Trace {
        let lines = request.headers.get_all(&self.header).into_iter().rev();
        let lines = lines.map(http::HeaderValue::as_bytes);
        match self.format {
            Format::List => self.first_untrusted(proxy, lines.flat_map(x_forwarded_for)),
            Format::Forwarded => self.first_untrusted(proxy, lines.flat_map(forwarded)),
            Format::Single => {
                self.first_untrusted(proxy, lines.take(1).flat_map(x_forwarded_for).take(1))
            }
        }
    }

    /// An entry that cannot be read ends the search at the proxy which passed it on. Going on
    /// would reach what the client wrote.
    fn first_untrusted(
        &self,
        mut last: Address,
        hops: impl Iterator<Item = Option<Address>>,
    ) -> Trace {
        for (read, hop) in hops.enumerate() {
            last = hop.filter(|_| read < MAX_HOPS).ok_or(last)?;
            if !self.trusted.contains(last) {
                break;
            }
        }
        Ok(last)
    }
}

#[inline(always)]
fn peer(request: &Head) -> Option<Address> {
    #[cfg(feature = "axum")]
    if let Some(info) = request.extensions.get::<axum::extract::ConnectInfo<SocketAddr>>() {
        return Some(info.0.ip().into());
    }
    peer_elsewhere(request.extensions)
}

fn peer_elsewhere(extensions: &http::Extensions) -> Option<Address> {
    let peer = extensions.get::<SocketAddr>().copied();
    #[cfg(feature = "tonic")]
    let peer = peer
        .or_else(|| extensions.get::<tonic::transport::server::TcpConnectInfo>()?.remote_addr());
    #[cfg(feature = "axum")]
    let peer = peer.or_else(|| {
        Some(extensions.get::<axum::extract::connect_info::MockConnectInfo<SocketAddr>>()?.0)
    });
    peer.map(|peer| peer.ip().into())
}
