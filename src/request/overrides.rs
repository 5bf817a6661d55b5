//! The quotas that a rule has for particular keys and networks.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::net::IpAddr;

use crate::algorithm::Params;
use crate::error::{ConfigError, ConfigErrorKind};
use crate::key::{ClientFinder, ClientNetwork, KeyHash, KeyHasher, KeySource, KeyValue, Labeller};
use crate::rule::Rule;

/// One rule's overrides, checked.
#[derive(Default)]
pub(super) struct Overrides {
    /// The keys, until the rule has its store and so its hasher.
    unbound: Vec<(KeyValue, Params)>,
    by_key: HashMap<KeyHash, Params>,
    /// The narrowest first.
    by_network: Vec<(ClientNetwork, Params)>,
}

impl Overrides {
    /// An error names a key by its place, since it may be a secret.
    pub(super) fn new(
        given: &Rule,
        key: Option<&KeySource>,
        clients: &ClientFinder,
    ) -> Result<Self, ConfigError> {
        let mut overrides = Self::default();
        if given.overrides.is_empty() {
            return Ok(overrides);
        }
        let refuse = |fault: String, remedy| {
            ConfigErrorKind::Key.error(fault, remedy).in_setting("quota_for")
        };
        let Some(key) = key else {
            return Err(refuse(
                "the rule has overrides, but no key".to_owned(),
                "give it the key that they are values of",
            ));
        };

        let hasher = KeyHasher::keyed();
        let labeller =
            Labeller { key, display: &given.display, clients, hasher: &hasher, all_hashers: &[] };
        let mut seen_keys = HashMap::new();
        let mut seen_networks = HashMap::new();
        for (number, (text, quota)) in (1..).zip(&given.overrides) {
            let params =
                given.config.params_of(*quota).map_err(|error| error.in_setting("quota_for"))?;
            let mut earlier = Vec::new();
            if let Some(network) = clients.network(text).filter(|_| key.has_address()) {
                earlier.extend(seen_networks.insert(network, params));
                overrides.by_network.push((network, params));
            } else {
                let values = labeller.readings(text);
                if values.is_empty() {
                    let fault =
                        format!("the rule's key cannot have the value of override key {number}");
                    return Err(refuse(
                        fault,
                        "write an address, a network, or a joined key with a space between its parts",
                    ));
                }
                for value in values {
                    earlier
                        .extend(seen_keys.insert(value.hash(Some(key), clients, &hasher), params));
                    overrides.unbound.push((value, params));
                }
            }

            if earlier.iter().any(|other| *other != params) {
                let fault = format!(
                    "override key {number} names a client that an earlier one gives another quota"
                );
                return Err(refuse(fault, "keep one of the two"));
            }
        }
        overrides.by_network.sort_by_key(|(network, _)| Reverse(network.prefix()));
        Ok(overrides)
    }

    /// Hashes the keys as the rule's store does, and forgets their values.
    pub(super) fn bind(&mut self, hash: impl Fn(&KeyValue) -> Option<KeyHash>) {
        let hashed =
            self.unbound.drain(..).filter_map(|(value, params)| Some((hash(&value)?, params)));
        self.by_key = hashed.collect();
    }

    /// `address` gives the address in the key's value, if it has one.
    #[inline]
    pub(super) fn find(
        &self,
        key: KeyHash,
        address: impl FnOnce() -> Option<IpAddr>,
    ) -> Option<Params> {
        if !self.by_key.is_empty()
            && let Some(params) = self.by_key.get(&key)
        {
            return Some(*params);
        }
        if self.by_network.is_empty() {
            return None;
        }
        let address = address()?;
        self.by_network
            .iter()
            .find(|(network, _)| network.contains(address))
            .map(|(_, params)| *params)
    }
}
