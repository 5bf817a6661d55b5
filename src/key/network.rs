//! Addresses and networks, with each address in one form.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::{IpNet, Ipv4Net};

use crate::error::ConfigError;

const NAT64: Ipv6Addr = Ipv6Addr::new(0x64, 0xff9b, 0, 0, 0, 0, 0, 0);

/// Unwraps an IPv4 address from its IPv4-mapped or NAT64 form. Left wrapped, all IPv4 clients
/// would fall in one IPv6 prefix.
#[inline]
pub(super) fn canonical(address: IpAddr) -> IpAddr {
    match address {
        IpAddr::V6(v6) if v6.to_bits() >> 32 == NAT64.to_bits() >> 32 => {
            Ipv4Addr::from_bits(v6.to_bits() as u32).into()
        }
        _ => address.to_canonical(),
    }
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Networks(Vec<IpNet>);

impl Networks {
    /// Each item is an address or a network, or several with commas or spaces between.
    pub(crate) fn parse(items: &[String], setting: &str) -> Result<Self, ConfigError> {
        let fault = |text: &str| {
            ConfigError::new(
                format_args!("{setting}: {text:?} is not an address or a network"),
                "write it like 10.0.0.0/8, 192.0.2.7 or 2001:db8::/32, and not as a host name",
            )
        };
        let mut networks = Vec::new();
        for item in items {
            let words = item.split(|c: char| c == ',' || c.is_whitespace());
            let mut words = words.filter(|word| !word.is_empty()).peekable();
            words.peek().ok_or_else(|| fault(item))?;
            for word in words {
                networks.push(parse_network(word).ok_or_else(|| fault(word))?);
            }
        }
        Ok(Self(IpNet::aggregate(&networks)))
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// `address` must be canonical.
    #[inline]
    pub(crate) fn contains(&self, address: IpAddr) -> bool {
        self.0.iter().any(|network| network.contains(&address))
    }
}

fn parse_network(text: &str) -> Option<IpNet> {
    let (address, length) = text.split_once('/').map_or((text, None), |(a, l)| (a, Some(l)));
    let bare = address.strip_prefix('[').and_then(|inner| inner.strip_suffix(']'));
    let address: IpAddr = bare.unwrap_or(address).parse().ok()?;
    let network = match length {
        Some(length) => IpNet::new(address, length.parse().ok()?).ok()?,
        None => address.into(),
    };
    Some(match (address, canonical(address), network.prefix_len().checked_sub(96)) {
        (IpAddr::V6(_), IpAddr::V4(v4), Some(length)) => Ipv4Net::new(v4, length).ok()?.into(),
        _ => network,
    })
}
