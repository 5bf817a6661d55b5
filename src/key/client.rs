//! Finds the client's address: the socket's peer, or what a trusted proxy says about it.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use http::{Extensions, HeaderName, HeaderValue};

use super::forwarded::{forwarded, with_port, x_forwarded_for};
use super::hash::{KeyHash, KeyHasher};
use super::network::{CanonicalIp, ClientNetwork, Networks};
use super::proxy_check::{Mistake, ProxyCheck};
use super::proxy_header::{Format, ProxyHeader, header_name, is_forwarding_header};
use crate::error::{ConfigError, ConfigErrorKind};
use crate::support::head::Head;

/// The most entries read from a forwarding header.
const MAX_HOPS: usize = 32;

/// A user's way to find the peer's address.
type FindPeer = Arc<dyn Fn(&Extensions) -> Option<IpAddr> + Send + Sync>;

/// What a layer's builder has been told about addresses.
#[derive(Clone, Default)]
pub(crate) struct ClientSettings {
    pub(crate) trusted_proxies: Vec<String>,
    pub(crate) trusted_hops: usize,
    pub(crate) header: Option<ProxyHeader>,
    pub(crate) ipv6_prefix: Option<u8>,
    pub(crate) peer_from: Option<FindPeer>,
}

/// Where following a request back through its proxies ended.
#[derive(Clone, Copy)]
enum Trace {
    Client(CanonicalIp),
    /// The trail was lost at this proxy. There is none if the request has no peer.
    Lost(Option<CanonicalIp>),
}

/// A layer's settings for telling a client from its proxies.
pub(crate) struct ClientFinder {
    trusted: Networks,
    /// If this is not zero, proxies are known by their position and not by their address.
    hops: usize,
    header: HeaderName,
    format: Format,
    ipv6_mask: u128,
    peer_from: Option<FindPeer>,
    check: ProxyCheck,
}

impl ClientSettings {
    fn check(&self) -> Result<(), ConfigError> {
        let refuse = |setting, fault: &str, remedy| {
            Err(ConfigErrorKind::Address.error(fault, remedy).in_setting(setting))
        };
        let has_networks = !self.trusted_proxies.is_empty();
        let format = self.header.as_ref().map(|header| header.format);

        if format.is_some() && !has_networks && self.trusted_hops == 0 {
            return refuse(
                "proxy_header",
                "proxy_header is set, but no proxy is trusted to write it",
                "list your proxies in trusted_proxies, or count them in trusted_hops",
            );
        }
        if has_networks && self.trusted_hops > 0 {
            return refuse(
                "trusted_hops",
                "both trusted_proxies and trusted_hops are set",
                "choose one",
            );
        }
        if self.trusted_hops > MAX_HOPS {
            return refuse(
                "trusted_hops",
                "trusted_hops is above 32",
                "give the number of proxies in a row",
            );
        }
        if self.trusted_hops > 1 && matches!(format, Some(Format::Single | Format::SingleWithPort))
        {
            return refuse(
                "trusted_hops",
                "trusted_hops is above 1, but the proxy_header holds only one address",
                "set trusted_hops(1), however many proxies pass that header on",
            );
        }
        match self.ipv6_prefix {
            Some(bits @ (0 | 129..)) => refuse(
                "ipv6_prefix",
                &format!("ipv6_prefix is {bits}"),
                "choose from 1 to 128, such as 64 or 56",
            ),
            _ => Ok(()),
        }
    }
}

impl ClientFinder {
    pub(crate) fn ipv6_prefix(&self) -> u8 {
        self.ipv6_mask.leading_ones() as u8
    }

    pub(crate) fn new(settings: ClientSettings) -> Result<Self, ConfigError> {
        settings.check()?;
        let trusted = Networks::parse(&settings.trusted_proxies, "trusted_proxies")?;
        let check = ProxyCheck::default();
        if trusted.is_too_wide_for_proxies() {
            let message = "trusted_proxies takes in the addresses of clients, so a client can choose its \
                           own key; list only your proxies, or count them with trusted_hops";
            check.warnings.warn(None, message.to_owned());
        }

        let ipv6_prefix = settings.ipv6_prefix.unwrap_or(64);
        if ipv6_prefix < 32 {
            let message = format!(
                "ipv6_prefix is {ipv6_prefix}, so whole providers count as one client; try 64 or 56"
            );
            check.warnings.warn(None, message);
        }

        let header = settings.header.unwrap_or_default();
        Ok(Self {
            trusted,
            hops: settings.trusted_hops,
            header: header_name(&header.name).map_err(|error| error.in_setting("proxy_header"))?,
            format: header.format,
            ipv6_mask: u128::MAX << (128 - ipv6_prefix),
            peer_from: settings.peer_from,
            check,
        })
    }

    #[cfg(feature = "admin")]
    pub(crate) fn warnings(&self) -> &crate::support::warnings::Warnings {
        &self.check.warnings
    }

    /// The first of the addresses that count as one client with this one.
    pub(super) fn first_of_group(&self, address: IpAddr) -> IpAddr {
        Ipv6Addr::from_bits(CanonicalIp::from(address).group(self.ipv6_mask)).to_canonical()
    }

    pub(crate) fn network(&self, text: &str) -> Option<ClientNetwork> {
        ClientNetwork::parse(text, self.ipv6_prefix())
    }

    /// An address, or the network that stands for an IPv6 client.
    pub(super) fn parse(&self, text: &[u8]) -> Option<IpAddr> {
        let text = str::from_utf8(text).ok()?.trim();
        match text.split_once('/') {
            Some((first, bits)) if bits.parse() == Ok(self.ipv6_prefix()) => {
                first.parse().ok().map(IpAddr::V6)
            }
            _ => text.parse().ok(),
        }
    }

    /// The identity of the client, or failing that of its nearest known proxy.
    #[inline(always)]
    pub(super) fn identify(&self, request: &Head, hasher: &KeyHasher) -> Option<KeyHash> {
        if self.check.wants_a_sample() {
            self.warn_of_mistake(request, false);
        }
        Some(self.identity(self.counted_address(request)?, hasher))
    }

    #[inline(always)]
    pub(super) fn identity(&self, address: CanonicalIp, hasher: &KeyHasher) -> KeyHash {
        hasher.address(address.group(self.ipv6_mask))
    }

    /// The address that the request counts against, before any grouping by prefix.
    pub(crate) fn address(&self, request: &Head) -> Option<IpAddr> {
        self.counted_address(request).map(IpAddr::from)
    }

    /// Whether the client is known to be in one of these networks. A proxy's address does not
    /// stand in for it here, or a client could gain an exemption by garbling a header.
    pub(crate) fn is_within(&self, networks: &Networks, request: &Head) -> bool {
        matches!(self.trace(request), Trace::Client(client) if networks.contains(client))
    }

    /// Whether the client is in one of these networks, or its trail was lost, so that it may be.
    pub(crate) fn may_be_within(&self, networks: &Networks, request: &Head) -> bool {
        !matches!(self.trace(request), Trace::Client(client) if !networks.contains(client))
    }

    /// Warns if the request shows that clients are being counted as their proxy.
    #[inline(never)]
    pub(crate) fn warn_of_mistake(&self, request: &Head, was_refused: bool) {
        if let Some(mistake) = self.find_mistake(request, was_refused) {
            self.check.warn(mistake, &self.header);
        }
    }

    fn find_mistake<'a>(&self, request: &Head<'a>, was_refused: bool) -> Option<Mistake<'a>> {
        let mut names = request.headers.keys().map(HeaderName::as_str);
        let forwarding = names.find(|name| is_forwarding_header(name));
        let peer = self.peer(request.extensions);
        if self.hops == 0 && !self.trusted.contains(peer?) {
            let peer = peer?;
            // Left to its defaults nginx adds no header, but it does speak HTTP/1.0.
            let is_proxy = match forwarding {
                Some(_) => self.trusted.is_empty() || peer.is_private(),
                None => request.version == http::Version::HTTP_10 && peer.is_private(),
            };
            return is_proxy.then(|| Mistake::UntrustedProxy(peer.into()));
        }

        if request.headers.contains_key(&self.header) {
            return matches!(self.trace(request), Trace::Lost(_)).then_some(Mistake::LostTrail);
        }
        match forwarding {
            Some(name) => Some(Mistake::OtherHeader(name)),
            // A proxy's own health checks have no header, and do no harm until one is refused.
            None => was_refused.then_some(Mistake::NoHeader),
        }
    }

    #[inline(always)]
    fn counted_address(&self, request: &Head) -> Option<CanonicalIp> {
        match self.trace(request) {
            Trace::Client(client) => Some(client),
            Trace::Lost(proxy) => proxy,
        }
    }

    #[inline(always)]
    fn trace(&self, request: &Head) -> Trace {
        match self.peer(request.extensions) {
            Some(peer)
                if self.hops == 0 && (self.trusted.is_empty() || !self.trusted.contains(peer)) =>
            {
                Trace::Client(peer)
            }
            None if self.hops == 0 => Trace::Lost(None),
            proxy => self.trace_behind(proxy, request),
        }
    }

    fn trace_behind(&self, proxy: Option<CanonicalIp>, request: &Head) -> Trace {
        let lines = request.headers.get_all(&self.header).into_iter().rev();
        let lines = lines.map(HeaderValue::as_bytes);
        match self.format {
            Format::List => self.follow(proxy, lines.flat_map(x_forwarded_for)),
            Format::Forwarded => self.follow(proxy, lines.flat_map(forwarded)),
            Format::Single => self.follow(proxy, lines.take(1).flat_map(x_forwarded_for).take(1)),
            Format::SingleWithPort => self.follow(proxy, lines.take(1).map(with_port)),
        }
    }

    /// `entries` run from the right, and `None` is one that is not an address.
    fn follow(
        &self,
        mut last: Option<CanonicalIp>,
        mut entries: impl Iterator<Item = Option<CanonicalIp>>,
    ) -> Trace {
        if self.hops > 0 {
            // A proxy in the middle need not have an address: nginx writes `unix:` for one.
            for entry in entries.by_ref().take(self.hops - 1) {
                last = entry.or(last);
            }
            return entries.next().flatten().map_or(Trace::Lost(last), Trace::Client);
        }

        for (read, entry) in entries.enumerate() {
            // Going on past an entry that cannot be read would reach what the client wrote.
            let (Some(address), ..MAX_HOPS) = (entry, read) else {
                return Trace::Lost(last);
            };
            last = Some(address);
            if !self.trusted.contains(address) {
                break;
            }
        }
        last.map_or(Trace::Lost(None), Trace::Client)
    }

    #[inline(always)]
    fn peer(&self, extensions: &Extensions) -> Option<CanonicalIp> {
        if let Some(find) = &self.peer_from {
            return find(extensions).map(CanonicalIp::from);
        }
        #[cfg(feature = "axum")]
        if let Some(info) = extensions.get::<axum::extract::ConnectInfo<SocketAddr>>() {
            return Some(info.0.ip().into());
        }
        peer_elsewhere(extensions)
    }
}

fn peer_elsewhere(extensions: &Extensions) -> Option<CanonicalIp> {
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
