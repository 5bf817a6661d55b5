//! The clients of a log. A client is an address, as the library groups them.

use std::collections::hash_map::Entry;
use std::fmt;
use std::hash::BuildHasher;
use std::net::{IpAddr, Ipv6Addr};

use foldhash::HashMap;
use foldhash::quality::FixedState;

use crate::text::printable;

/// A client's index.
pub(super) type ClientId = u32;

/// Every client in the log, each with a number.
pub(super) struct Clients {
    ids: HashMap<IpAddr, ClientId>,
    pub(super) all: Vec<Client>,
    ipv6_prefix: u8,
}

/// One client's name and totals.
pub(super) struct Client {
    pub(super) name: Name,
    pub(super) requests: u64,
    /// Its requests whose `X-Forwarded-For` names somebody else, and was not believed.
    pub(super) forwarded: u64,
    /// The most that it sent in any second, minute and hour.
    pub(super) peaks: [u32; 3],
}

/// What a client is known by.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Name {
    Address(IpAddr),
    Network(Ipv6Addr, u8),
    Host(Box<str>),
}

/// The library tells clients apart by address, so a logged name gets one from the discard range.
pub(super) fn address_for_name(name: &[u8]) -> IpAddr {
    let hash = FixedState::default().hash_one(name);
    Ipv6Addr::from(1 << 120 | u128::from(hash >> 8) << 64).into()
}

impl Clients {
    pub(super) fn new(ipv6_prefix: u8) -> Self {
        Self { ids: HashMap::default(), all: Vec::new(), ipv6_prefix }
    }

    /// `host` is the name that the log has in the address's place.
    pub(super) fn find_or_add(&mut self, address: IpAddr, host: Option<&[u8]>) -> ClientId {
        let address = match address.to_canonical() {
            IpAddr::V6(address) => {
                Ipv6Addr::from(address.to_bits() & u128::MAX << (128 - self.ipv6_prefix)).into()
            }
            address => address,
        };
        match self.ids.entry(address) {
            Entry::Occupied(known) => *known.get(),
            Entry::Vacant(place) => {
                let name = match (host, address) {
                    (Some(host), _) => Name::Host(printable(host).into()),
                    (None, IpAddr::V6(network)) => Name::Network(network, self.ipv6_prefix),
                    (None, address) => Name::Address(address),
                };
                self.all.push(Client { name, requests: 0, forwarded: 0, peaks: [0; 3] });
                *place.insert(self.all.len() as ClientId - 1)
            }
        }
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Address(address) => address.fmt(f),
            Self::Network(network, prefix) => write!(f, "{network}/{prefix}"),
            Self::Host(name) => name.fmt(f),
        }
    }
}
