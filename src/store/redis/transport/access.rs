//! What it takes to be let in: credentials and TLS settings, which are laid over the addresses.

use super::address::Address;
use super::credentials::Credentials;
#[cfg(feature = "redis-tls")]
use super::tls::Tls;
use crate::error::ConfigError;

/// A store's credentials and TLS settings.
#[derive(Clone, Default)]
pub(in crate::store::redis) struct Access {
    pub(in crate::store::redis) credentials: Option<Credentials>,
    #[cfg(feature = "redis-tls")]
    pub(in crate::store::redis) tls: Tls,
}

impl Access {
    /// The way to a server that holds counts.
    pub(super) fn to_holder(&self, mut address: Address) -> Result<Address, ConfigError> {
        address.credentials.clone_from(&self.credentials);
        self.secure(address)
    }

    /// The way to a Sentinel, which keeps its own credentials and has no databases to select.
    pub(super) fn to_sentinel(&self, mut address: Address) -> Result<Address, ConfigError> {
        let handshake = address.info.redis_settings().clone().set_db(0);
        address.info = address.info.set_redis_settings(handshake);
        self.secure(address)
    }

    fn secure(&self, address: Address) -> Result<Address, ConfigError> {
        #[cfg(feature = "redis-tls")]
        let address = self.tls.apply(address)?;
        Ok(address)
    }
}
