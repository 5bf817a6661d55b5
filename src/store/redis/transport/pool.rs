//! All of a store's servers. Routes a job, and follows redirections.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::access::Access;
use super::address::{Address, Layout};
use super::cluster::Cluster;
use super::config::ConnectionConfig;
use super::job::{Fault, Job, Reply, Retry, Script, Sending};
use super::node::Node;
use super::routing::{Routing, Sharding};
use super::sentinel::Sentinels;
use super::target::Target;
use crate::error::StoreErrorKind::Unavailable;
use crate::error::{ConfigError, ConfigErrorKind};
use crate::store::redis::keys;
use crate::support::runtime;

/// Enough for a reconnection, a redirection or two and loading the script on each server.
const MAX_ATTEMPTS: usize = 8;

/// The servers of a `RedisStore` and its clones.
pub(in crate::store::redis) struct Pool {
    /// The only node or, on a Cluster, the one for slots whose holder is not yet known.
    entry: Arc<Node>,
    pub(super) cluster: Option<Cluster>,
    config: Arc<ConnectionConfig>,
}

impl Pool {
    pub(in crate::store::redis) fn new(
        layout: &Layout,
        access: &Access,
        timeout: Duration,
        script: Script,
    ) -> Result<Self, ConfigError> {
        let is_cluster = matches!(layout, Layout::Cluster(_));
        let routing = match layout {
            Layout::Single(_) => Routing::unknown(),
            Layout::Sentinel(..) => Routing::known(Sharding::None),
            Layout::Cluster(_) => Routing::known(Sharding::ByTag),
        };
        let config = Arc::new(ConnectionConfig { script, timeout, is_cluster, routing });
        let holder = |address: &Address| access.to_holder(address.clone());
        let (target, cluster) = match layout {
            Layout::Single(address) => (Target::AnyOf(vec![holder(address)?]), None),
            Layout::Sentinel(sentinels, service) => {
                let primary = holder(&sentinels[0])?;
                let sentinels = sentinels.iter().map(|address| access.to_sentinel(address.clone()));
                let sentinels =
                    Sentinels::new(sentinels.collect::<Result<_, _>>()?, service, primary);
                (Target::Primary(sentinels), None)
            }
            Layout::Cluster(seeds) if seeds.iter().any(|seed| seed.database() != 0) => {
                return Err(ConfigErrorKind::Store
                    .error("a Redis Cluster has only database 0", "use a prefix instead"));
            }
            Layout::Cluster(seeds) => {
                let seeds = seeds.iter().map(holder).collect::<Result<Vec<_>, _>>()?;
                (Target::AnyOf(seeds.clone()), Some(Cluster::new(seeds, config.clone())))
            }
        };
        Ok(Self { entry: Node::new(target, config.clone()), cluster, config })
    }

    pub(super) fn timeout(&self) -> Duration {
        self.config.timeout
    }

    pub(super) fn routing(&self) -> &Routing {
        &self.config.routing
    }

    /// The node that is thought to hold the keys at `hash_tag`.
    pub(super) fn holder(&self, hash_tag: u16) -> Arc<Node> {
        let holder = self.cluster.as_ref().and_then(|cluster| cluster.holder(keys::slot(hash_tag)));
        holder.unwrap_or_else(|| self.entry.clone())
    }

    pub(super) fn slots_of(&self, node: &Arc<Node>) -> Vec<RangeInclusive<u16>> {
        self.cluster.as_ref().map_or(Vec::new(), |cluster| cluster.slots_of(node))
    }

    /// Sends a job until it has run or failed. `node` ends as the one that was tried last.
    pub(super) async fn deliver(
        &self,
        node: &mut Arc<Node>,
        job: &Arc<Job>,
        mut sending: Sending,
        deadline: Instant,
    ) -> Result<Reply, Fault> {
        let mut cause = Unavailable.error("too many redirections");
        for _ in 0..MAX_ATTEMPTS {
            let retry = match node.send(job, sending, deadline).await {
                Err(Fault::Retry(retry)) => retry,
                Err(fault @ Fault::Server(_)) => {
                    *node = self.successor(node, job, deadline).await.ok_or(fault)?;
                    continue;
                }
                result => return result,
            };
            match retry {
                Retry::Reconnect(why) => cause = why,
                Retry::WithSource => sending.with_source = true,
                Retry::Alone => sending.alone = true,
                Retry::Late => cause = Unavailable.error("its clock keeps jumping"),
                Retry::Moved(place) => {
                    *node = self.redirect(&place, Some(keys::slot(job.hash_tag)))?;
                    sending.asking = false;
                }
                Retry::Ask(place) => {
                    *node = self.redirect(&place, None)?;
                    sending.asking = true;
                }
            }
        }
        Err(Fault::Server(cause))
    }

    fn redirect(&self, place: &str, slot: Option<u16>) -> Result<Arc<Node>, Fault> {
        let next = self.cluster.as_ref().and_then(|cluster| cluster.redirect(place, slot));
        next.ok_or_else(|| Fault::Server(Unavailable.error("a redirection names no server")))
    }

    /// Asks a Cluster whether another node has taken over from one that failed, and returns that if
    /// the job can still go to it.
    async fn successor(
        &self,
        failed: &Arc<Node>,
        job: &Job,
        deadline: Instant,
    ) -> Option<Arc<Node>> {
        let refreshed = self.cluster.as_ref()?.refresh();
        if job.sent().is_some() || Instant::now() >= deadline {
            return None;
        }
        runtime::timeout_at(deadline, refreshed).await?.ok()?;
        let holder = self.holder(job.hash_tag);
        (!Arc::ptr_eq(&holder, failed)).then_some(holder)
    }
}
