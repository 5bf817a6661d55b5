//! The start-up check: every primary, the whole ACL, and the round trip against the timeout.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::try_join_all;
use tokio::time::Instant;

use super::job::{Fault, Job, Sending};
use super::node::Node;
use super::pool::Pool;
use super::routing::{SCATTERED, Sharding};
use crate::error::StoreError;
use crate::error::StoreErrorKind::{Server, Settings, Timeout};
use crate::store::redis::keys;
use crate::support::runtime;

const LEAST_TIME_LIMIT: Duration = Duration::from_secs(5);
/// The quickest of this many counts, so that one pause on either side fails nothing.
const ROUND_TRIPS: usize = 3;

/// Jobs that change no count.
pub(in crate::store::redis) trait Probes: Sync {
    /// A real write, which fails wherever a charge would.
    fn write(&self, hash_tag: u16) -> Job;
    /// One that runs every command that the script can.
    fn every_command(&self, hash_tag: u16) -> Job;
    /// One with a key in each of two slots.
    fn two_slots(&self) -> Job;
}

/// Leaves each connection open, with the script loaded and the server's clock learnt.
pub(in crate::store::redis) async fn check(
    pool: &Pool,
    probes: &impl Probes,
) -> Result<(), StoreError> {
    let deadline = Instant::now() + pool.timeout().max(LEAST_TIME_LIMIT);
    let check = Check { pool, probes, deadline };
    let hash_tags = check.one_tag_for_each_primary().await?;
    try_join_all(hash_tags.into_iter().map(|hash_tag| check.primary(hash_tag))).await?;
    Ok(())
}

/// One run of the start-up check.
struct Check<'a, P> {
    pool: &'a Pool,
    probes: &'a P,
    deadline: Instant,
}

impl<P: Probes> Check<'_, P> {
    async fn one_tag_for_each_primary(&self) -> Result<Vec<u16>, StoreError> {
        let Some(cluster) = &self.pool.cluster else {
            return match self.run(self.probes.two_slots(), Sending::default()).await {
                Ok(()) => Ok(vec![0]),
                Err(Fault::KeysApart) if self.pool.routing().sharding() == Sharding::Scattered => {
                    Err(Settings.error(format_args!("{}: {SCATTERED}", self.pool.holder(0).name())))
                }
                // The survey was refused. A short call gets the reason, where a long one may be hung up on.
                Err(Fault::KeysApart) if self.pool.routing().sharding() == Sharding::Unknown => {
                    self.run(self.probes.write(0), Sending::default()).await?;
                    Ok(vec![0])
                }
                // These reach a proxy's shards, and show up one node of a Cluster, which does not hold them all.
                Err(Fault::KeysApart) => Ok((0..32).collect()),
                Err(fault) => Err(fault.into()),
            };
        };
        let refreshed = runtime::timeout_at(self.deadline, cluster.refresh()).await;
        refreshed.ok_or_else(|| Timeout.error("no node of the Cluster answered"))??;
        let mut primaries: Vec<(u16, Arc<Node>)> = Vec::new();
        for hash_tag in 0..=u16::MAX {
            let slot = keys::slot(hash_tag);
            let holder = cluster.holder(slot);
            let holder = holder.ok_or_else(|| {
                Server.error(format!("no node of the Cluster serves slot {slot}"))
            })?;
            if !primaries.iter().rev().any(|(_, known)| Arc::ptr_eq(known, &holder)) {
                primaries.push((hash_tag, holder));
            }
        }
        Ok(primaries.into_iter().map(|(hash_tag, _)| hash_tag).collect())
    }

    async fn primary(&self, hash_tag: u16) -> Result<(), StoreError> {
        let probe = || self.probes.every_command(hash_tag);
        let asking = self.pool.cluster.is_some();
        self.run(probe(), Sending { with_source: true, asking, ..Sending::default() }).await?;

        let timeout = self.pool.timeout();
        let mut quickest = Duration::MAX;
        for _ in 0..ROUND_TRIPS {
            let started = Instant::now();
            self.run(probe(), Sending::default()).await?;
            quickest = quickest.min(started.elapsed());
            if quickest < timeout {
                return Ok(());
            }
        }
        Err(Timeout.error(format_args!(
            "a round trip to {} takes {quickest:.0?}, and the timeout is {timeout:?}; raise the timeout",
            self.pool.holder(hash_tag).name()
        )))
    }

    async fn run(&self, job: Job, sending: Sending) -> Result<(), Fault> {
        let mut holder = self.pool.holder(job.hash_tag);
        self.pool.deliver(&mut holder, &Arc::new(job), sending, self.deadline).await.map(drop)
    }
}
