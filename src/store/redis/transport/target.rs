//! Finds and connects to the server that a node stands for.

use std::time::Duration;

use futures_util::future::select_ok;
use redis::FromRedisValue;
use redis::aio::MultiplexedConnection;

use super::address::Address;
use crate::error::StoreError;
use crate::error::StoreErrorKind::{Settings, Timeout};

/// How long a server has to say where another is.
const DISCOVERY_TIMEOUT: Duration = Duration::from_secs(1);

pub(super) enum Target {
    /// Whichever of these accepts first. There is at least one.
    AnyOf(Vec<Address>),
    /// The primary that the Sentinels name, reached in the way of `primary`.
    Sentinel { sentinels: Vec<Address>, service: String, primary: Box<Address> },
}

impl Target {
    pub(super) async fn connect(&self) -> Result<(MultiplexedConnection, Address), StoreError> {
        let candidates = match self {
            Self::AnyOf(addresses) => addresses.clone(),
            Self::Sentinel { sentinels, service, primary } => {
                vec![find_primary(sentinels, service, primary).await?]
            }
        };
        let attempts = candidates
            .into_iter()
            .map(|address| Box::pin(async move { Ok((address.connect().await?, address)) }));
        select_ok(attempts).await.map(|(first, _)| first)
    }

    pub(super) fn can_move(&self) -> bool {
        matches!(self, Self::Sentinel { .. })
    }

    /// Whether the Sentinels now name another primary. The old one may take writes for a while yet.
    pub(super) async fn has_moved_from(&self, address: &Address) -> bool {
        let Self::Sentinel { sentinels, service, primary } = self else {
            return false;
        };
        let found = find_primary(sentinels, service, primary).await;
        found.is_ok_and(|found| found.to_string() != address.to_string())
    }
}

async fn find_primary(
    sentinels: &[Address],
    service: &str,
    primary: &Address,
) -> Result<Address, StoreError> {
    let mut question = redis::cmd("SENTINEL");
    question.arg("GET-MASTER-ADDR-BY-NAME").arg(service);
    let read = |_: &Address, place: Option<(String, u16)>| match place {
        Some((host, port)) => Ok(primary.at(&host, port)),
        None => Err(Settings.error(format!("the Sentinel knows no service {service:?}"))),
    };
    ask_any(sentinels, &question, read).await
}

/// Asks all the servers at once, so that one which hangs delays nothing, and takes the first answer
/// that `read` accepts. There is at least one server.
pub(super) async fn ask_any<R: FromRedisValue, T>(
    servers: &[Address],
    question: &redis::Cmd,
    read: impl Fn(&Address, R) -> Result<T, StoreError>,
) -> Result<T, StoreError> {
    let read = &read;
    let attempts: Vec<_> = (servers.iter())
        .map(|server| {
            Box::pin(async move {
                let reply = question.query_async(&mut server.connect().await?).await;
                read(server, reply.map_err(|error| server.failure(&error))?)
            })
        })
        .collect();
    match tokio::time::timeout(DISCOVERY_TIMEOUT, select_ok(attempts)).await {
        Ok(answer) => answer.map(|(first, _)| first),
        Err(_) => Err(Timeout.error(format!("none of {servers:?} answered"))),
    }
}
