//! Routes a job, follows redirections, and watches for a failed server to come back.

use std::sync::{Arc, Weak};
use std::task::{Context, Waker};
use std::time::Duration;

use tokio::time::Instant;

use super::address::{Access, Address, Layout};
use super::cluster::Cluster;
use super::connection::{ConnectionConfig, Sending};
use super::health::Health;
use super::job::{Fault, Job, Reply, Retry, Script};
use super::node::Node;
use super::target::Target;
use crate::error::StoreErrorKind::{Timeout, Unavailable};
use crate::error::{ConfigError, ConfigErrorKind, StoreError};
use crate::runtime;
use crate::store::redis::keys;

/// Enough for a reconnection, a redirection or two and loading the script on each server.
const MAX_ATTEMPTS: usize = 6;
const PROBE_INTERVAL: Duration = Duration::from_millis(250);

/// Makes a harmless job for the keys at a given hash_tag.
type Probe = Box<dyn Fn(u16) -> Job + Send + Sync>;

pub(in crate::store::redis) struct Servers {
    /// The only node or, on a Cluster, the one for slots whose holder is not yet known.
    entry: Arc<Node>,
    cluster: Option<Cluster>,
    timeout: Duration,
    health: Arc<Health>,
    probe: Probe,
}

impl Servers {
    pub(in crate::store::redis) fn new(
        name: &str,
        layout: &Layout,
        access: &Access,
        timeout: Duration,
        script: Script,
        probe: Probe,
    ) -> Result<Arc<Self>, ConfigError> {
        let is_cluster = matches!(layout, Layout::Cluster(_));
        let config = Arc::new(ConnectionConfig { script, timeout, is_cluster });
        let holder =
            |address: &Address| address.clone().with_credentials(access).with_roots(access);
        let (target, cluster) = match layout {
            Layout::Single(address) => (Target::AnyOf(vec![holder(address)?]), None),
            Layout::Sentinel(sentinels, service) => {
                let sentinel =
                    |address: &Address| address.clone().without_database().with_roots(access);
                let target = Target::Sentinel {
                    primary: Box::new(holder(&sentinels[0])?),
                    sentinels: sentinels.iter().map(sentinel).collect::<Result<_, _>>()?,
                    service: service.clone(),
                };
                (target, None)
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
        let entry = Node::new(target, config);
        let health = Arc::new(Health::new(name));
        Ok(Arc::new(Self { entry, cluster, timeout, health, probe }))
    }

    pub(in crate::store::redis) fn is_cluster(&self) -> bool {
        self.cluster.is_some()
    }

    pub(in crate::store::redis) fn health(&self) -> &Health {
        &self.health
    }

    /// The deadline for a decision that starts now.
    pub(in crate::store::redis) fn deadline(&self) -> Instant {
        Instant::now() + self.timeout
    }

    pub(in crate::store::redis) async fn run(
        self: &Arc<Self>,
        job: Job,
        deadline: Instant,
    ) -> Reply {
        let hash_tag = job.hash_tag;
        let started = Instant::now();
        let holder = self.cluster.as_ref().and_then(|cluster| cluster.holder(keys::slot(hash_tag)));
        let mut node = holder.unwrap_or_else(|| self.entry.clone());
        // If another server used up the time, this one is not to blame.
        if node.is_resting() || started >= deadline {
            return Err(Fault::Resting);
        }
        let reply = self.deliver(&mut node, job, deadline).await;
        match &reply {
            Ok(_) => self.health.answered(&node, Instant::now() - started),
            Err(Fault::Key(error)) => self.health.bad_key(&error.cause),
            Err(Fault::Server(error)) if self.health.failed(&node, &error.cause) => {
                self.watch(node, hash_tag)
            }
            Err(_) => {}
        }
        reply
    }

    /// Queues a job now, and lets it finish on its own.
    pub(in crate::store::redis) fn run_detached(self: &Arc<Self>, job: Job) {
        let servers = self.clone();
        let mut run = Box::pin(async move { _ = servers.run(job, servers.deadline()).await });
        if run.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending() {
            runtime::current().spawn(run);
        }
    }

    pub(in crate::store::redis) async fn check(
        self: &Arc<Self>,
        time_limit: Duration,
    ) -> Result<(), StoreError> {
        let deadline = Instant::now() + time_limit;
        self.deliver(&mut self.entry.clone(), (self.probe)(0), deadline).await?;
        Ok(())
    }

    /// Sends a job until it has run or failed. `node` ends as the one that was tried last.
    async fn deliver(self: &Arc<Self>, node: &mut Arc<Node>, job: Job, deadline: Instant) -> Reply {
        let job = Arc::new(job);
        let mut sending = Sending::default();
        let mut cause = Unavailable.error("too many redirections");
        for _ in 0..MAX_ATTEMPTS {
            let retry = match runtime::timeout_at(deadline, node.send(job.clone(), sending)).await {
                Some(Err(Fault::Retry(retry))) => retry,
                Some(reply) => return reply,
                None => {
                    // The outage policy may well admit the request, so a late charge stands.
                    job.undo.lock().take();
                    return Err(Fault::Server(Timeout.error("timed out")));
                }
            };
            let (place, slot) = match retry {
                Retry::Reconnect(why) => {
                    cause = why;
                    continue;
                }
                Retry::WithSource => {
                    sending.with_source = true;
                    continue;
                }
                Retry::Moved(place) => (place, Some(keys::slot(job.hash_tag))),
                Retry::Ask(place) => (place, None),
            };
            sending.asking = slot.is_none();
            match self.cluster.as_ref().and_then(|cluster| cluster.redirect(&place, slot)) {
                Some(next) if next.is_resting() => return Err(Fault::Resting),
                Some(next) => *node = next,
                None => break,
            }
            if slot.is_some() {
                self.refresh_map();
            }
        }
        Err(Fault::Server(cause))
    }

    fn refresh_map(self: &Arc<Self>) {
        if self.cluster.as_ref().is_some_and(Cluster::refresh_is_due) {
            let servers = self.clone();
            runtime::current().spawn(async move {
                if let Some(cluster) = &servers.cluster {
                    cluster.refresh().await;
                }
            });
        }
    }

    /// Probes a resting node until it answers, with or without traffic.
    fn watch(self: &Arc<Self>, node: Arc<Node>, hash_tag: u16) {
        self.health.count_resting(1);
        let rest = Rest { servers: Arc::downgrade(self), health: self.health.clone(), node };
        runtime::current().spawn(async move {
            loop {
                tokio::time::sleep(PROBE_INTERVAL).await;
                let Some(servers) = rest.servers.upgrade() else { return };
                if servers.is_back(&rest.node, hash_tag).await {
                    return rest.health.recovered(&rest.node);
                }
            }
        });
    }

    /// Whether a resting node answers, or the Cluster has given its slots to others.
    async fn is_back(self: &Arc<Self>, node: &Arc<Node>, hash_tag: u16) -> bool {
        self.refresh_map();
        if self.cluster.as_ref().is_some_and(|cluster| cluster.is_mapped() && !cluster.knows(node))
        {
            return true;
        }
        let mut tried = node.clone();
        let reply = self.deliver(&mut tried, (self.probe)(hash_tag), self.deadline()).await;
        // A node that sends us elsewhere is well, whatever we find there.
        !Arc::ptr_eq(&tried, node) || matches!(reply, Ok(_) | Err(Fault::Resting))
    }
}

/// A node's time with its breaker open. It ends even if the runtime shuts down under the watcher.
struct Rest {
    servers: Weak<Servers>,
    health: Arc<Health>,
    node: Arc<Node>,
}

impl Drop for Rest {
    fn drop(&mut self) {
        self.node.end_rest();
        self.health.count_resting(-1);
    }
}
