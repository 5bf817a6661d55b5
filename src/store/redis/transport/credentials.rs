//! A user and a password, and the handshake that sends them.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use redis::RedisConnectionInfo;

/// Gives a user and a password, or says why not.
type Provider = dyn Fn() -> BoxFuture<'static, Result<(String, String), String>> + Send + Sync;

/// A user and a password, or a way to get them.
#[derive(Clone)]
pub(in crate::store::redis) enum Credentials {
    Fixed(String, String),
    /// Asked for at each connection.
    Provided(Arc<Provider>),
}

impl Credentials {
    /// The error is what a provider said in place of giving any.
    pub(super) async fn handshake(&self, database: i64) -> Result<RedisConnectionInfo, String> {
        let (user, password) = match self {
            Self::Fixed(user, password) => (user.clone(), password.clone()),
            Self::Provided(provide) => provide().await?,
        };

        let mut handshake = RedisConnectionInfo::default().set_db(database).set_skip_set_lib_name();
        if !user.is_empty() {
            handshake = handshake.set_username(&user);
        }
        if !user.is_empty() || !password.is_empty() {
            handshake = handshake.set_password(password);
        }
        Ok(handshake)
    }
}
