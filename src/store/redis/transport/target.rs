//! Finds and connects to the server that a node stands for.

use std::fmt;
use std::pin::pin;
use std::time::Duration;

use futures_util::future::select_ok;
use redis::aio::MultiplexedConnection;

use super::address::Address;
use super::sentinel::Sentinels;
use crate::error::StoreError;
use crate::error::StoreErrorKind::Unavailable;

const MOVE_CHECK_INTERVAL: Duration = Duration::from_millis(100);

/// Where a node's connections go.
pub(super) enum Target {
    /// Whichever of these accepts first. There is at least one.
    AnyOf(Vec<Address>),
    Primary(Sentinels),
}

impl Target {
    pub(super) async fn connect(&self) -> Result<(MultiplexedConnection, Address), StoreError> {
        let address = match self {
            Self::AnyOf(addresses) => {
                let attempts = addresses.iter().map(|address| Box::pin(address.connect()));
                return select_ok(attempts).await.map(|(first, _)| first);
            }
            Self::Primary(sentinels) => sentinels.find_primary().await?,
        };
        // A frozen primary never finishes its handshake, and is about to be replaced.
        let mut connecting = pin!(address.connect());
        while !self.has_moved_from(&address) {
            if let Ok(result) = tokio::time::timeout(MOVE_CHECK_INTERVAL, &mut connecting).await {
                return result;
            }
        }
        Err(address.error(Unavailable, "no longer the primary"))
    }

    /// Whether the Sentinels now name another primary. The old one may take writes for a while yet.
    pub(super) fn has_moved_from(&self, address: &Address) -> bool {
        matches!(self, Self::Primary(sentinels) if sentinels.name_other_than(address))
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::AnyOf(addresses) => addresses[0].fmt(f),
            Self::Primary(_) => f.write_str("the primary"),
        }
    }
}
