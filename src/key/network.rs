//! Addresses and networks, with each address in one form.

use std::net::{IpAddr, Ipv6Addr};
use std::ops::RangeInclusive;

use ipnet::IpNet;

use crate::error::{ConfigError, ConfigErrorKind};

const MAPPED: u128 = Ipv6Addr::new(0, 0, 0, 0, 0, 0xffff, 0, 0).to_bits();
const NAT64: u128 = Ipv6Addr::new(0x64, 0xff9b, 0, 0, 0, 0, 0, 0).to_bits();

/// An IPv6 address, or an IPv4 address in its IPv4-mapped form however it arrived. Left wrapped in
/// another form, all IPv4 clients would fall in one IPv6 prefix.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct CanonicalIp(u128);

impl From<IpAddr> for CanonicalIp {
    #[inline(always)]
    fn from(address: IpAddr) -> Self {
        Self(match address {
            IpAddr::V4(v4) => MAPPED | u128::from(v4.to_bits()),
            IpAddr::V6(v6) if v6.to_bits() >> 32 == NAT64 >> 32 => v6.to_bits() ^ NAT64 ^ MAPPED,
            IpAddr::V6(v6) => v6.to_bits(),
        })
    }
}

impl From<CanonicalIp> for IpAddr {
    fn from(address: CanonicalIp) -> Self {
        Ipv6Addr::from_bits(address.0).to_canonical()
    }
}

impl CanonicalIp {
    /// Whether this is on the machine or a private network, where proxies are and clients seldom.
    pub(super) fn is_private(self) -> bool {
        match IpAddr::from(self) {
            IpAddr::V4(v4) => {
                let is_shared_space = matches!(v4.octets(), [100, 64..128, ..]);
                v4.is_loopback() || v4.is_private() || v4.is_link_local() || is_shared_space
            }
            IpAddr::V6(v6) => {
                v6.is_loopback() || v6.is_unique_local() || v6.is_unicast_link_local()
            }
        }
    }

    #[inline]
    fn is_ipv4(self) -> bool {
        self.0 >> 32 == MAPPED >> 32
    }

    /// The bits that stand for all the addresses which one client can choose from.
    #[inline]
    pub(super) fn group(self, ipv6_mask: u128) -> u128 {
        if self.is_ipv4() { self.0 } else { self.0 & ipv6_mask }
    }
}

/// A network of whole clients: an IPv6 one is no narrower than the prefix that makes one client.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct ClientNetwork(IpNet);

impl ClientNetwork {
    pub(super) fn parse(text: &str, ipv6_prefix: u8) -> Option<Self> {
        let range = range(parse_network(text.trim())?);
        let host_bits = (range.start().0 ^ range.end().0).count_ones() as u8;
        let first = IpAddr::from(*range.start());
        let prefix =
            if first.is_ipv4() { 32 - host_bits } else { ipv6_prefix.min(128 - host_bits) };
        Some(Self(IpNet::new(first, prefix).ok()?.trunc()))
    }

    pub(crate) fn prefix(&self) -> u8 {
        self.0.prefix_len()
    }

    pub(crate) fn contains(&self, address: IpAddr) -> bool {
        self.0.contains(&IpAddr::from(CanonicalIp::from(address)))
    }
}

/// A set of addresses, as ranges.
#[derive(Debug, Clone, Default)]
pub(crate) struct Networks(Vec<RangeInclusive<CanonicalIp>>);

impl Networks {
    /// Each item is an address or a network, or several with commas or spaces between.
    pub(crate) fn parse(items: &[String], setting: &'static str) -> Result<Self, ConfigError> {
        let fault = |item: &str, text: &str| {
            let error = ConfigErrorKind::Address.error(
                format_args!("{setting}: {text:?} is not an address or a network"),
                "write it like 10.0.0.0/8, 192.0.2.7 or 2001:db8::/32, and not as a host name",
            );
            error.in_setting(setting).with_value(item)
        };

        let mut ranges = Vec::new();
        for item in items {
            let words = item.split(|c: char| c == ',' || c.is_whitespace());
            let mut words = words.filter(|word| !word.is_empty()).peekable();
            words.peek().ok_or_else(|| fault(item, item))?;
            for word in words {
                ranges.push(parse_network(word).map(range).ok_or_else(|| fault(item, word))?);
            }
        }
        Ok(Self(ranges))
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether one is wider than any private range, such as 10.0.0.0/8 or fc00::/7.
    pub(super) fn is_too_wide_for_proxies(&self) -> bool {
        self.0.iter().any(|range| {
            let host_bits = (range.end().0 ^ range.start().0).count_ones();
            host_bits > if range.start().is_ipv4() { 32 - 8 } else { 128 - 7 }
        })
    }

    /// An IPv6 network holds no IPv4 address, even one as wide as `::/0`.
    #[inline]
    pub(super) fn contains(&self, address: CanonicalIp) -> bool {
        self.0
            .iter()
            .any(|range| range.contains(&address) && range.start().is_ipv4() == address.is_ipv4())
    }
}

fn parse_network(text: &str) -> Option<IpNet> {
    let (address, length) = text.split_once('/').map_or((text, None), |(a, l)| (a, Some(l)));
    let bare = address.strip_prefix('[').and_then(|inner| inner.strip_suffix(']'));
    let address: IpAddr = bare.unwrap_or(address).parse().ok()?;
    match length {
        Some(length) => IpNet::new(address, length.parse().ok()?).ok(),
        None => Some(address.into()),
    }
}

fn range(network: IpNet) -> RangeInclusive<CanonicalIp> {
    match network {
        IpNet::V6(wide) if wide.prefix_len() < 96 => {
            CanonicalIp(wide.network().to_bits())..=CanonicalIp(wide.broadcast().to_bits())
        }
        _ => network.network().into()..=network.broadcast().into(),
    }
}
