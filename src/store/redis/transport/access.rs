//! What it takes to be let in: credentials and TLS settings, which are laid over the addresses.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use redis::RedisConnectionInfo;

use super::address::Address;
#[cfg(feature = "redis-tls")]
use super::tls::Tls;
use crate::error::{ConfigError, StoreError, StoreErrorKind};

/// Gives a user and a password, or says why not.
type Provider = dyn Fn() -> BoxFuture<'static, Result<(String, String), String>> + Send + Sync;

#[derive(Clone)]
pub(in crate::store::redis) enum Credentials {
    Fixed(String, String),
    /// Asked for at each connection.
    Provided(Arc<Provider>),
}

impl Credentials {
    pub(super) async fn handshake(
        &self,
        address: &Address,
    ) -> Result<RedisConnectionInfo, StoreError> {
        let (user, password) = match self {
            Self::Fixed(user, password) => (user.clone(), password.clone()),
            Self::Provided(provide) => provide().await.map_err(|error| {
                address.error(
                    StoreErrorKind::Denied,
                    format_args!("no credentials were given: {error}"),
                )
            })?,
        };
        let mut handshake =
            RedisConnectionInfo::default().set_db(address.database()).set_skip_set_lib_name();
        if !user.is_empty() {
            handshake = handshake.set_username(&user);
        }
        if !user.is_empty() || !password.is_empty() {
            handshake = handshake.set_password(password);
        }
        Ok(handshake)
    }
}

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
