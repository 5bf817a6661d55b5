//! Which server holds each slot of a Cluster.

use std::collections::HashMap;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::RwLock;
use redis::Value;
use tokio::task::JoinSet;

use super::address::Address;
use super::config::ConnectionConfig;
use super::discovery::{Discovery, Informant, Survey};
use super::node::Node;
use super::target::Target;
use crate::error::StoreError;
use crate::error::StoreErrorKind::{Server, Timeout};

/// Enough that a server which hangs delays nothing.
const ASKED_AT_ONCE: usize = 3;

/// A Cluster's map of slots, kept up to date.
pub(super) struct Cluster(Discovery<Topology>);

/// The map of slots, and the servers to ask for a new one.
struct Topology {
    /// There is at least one.
    seeds: Vec<Arc<Informant>>,
    config: Arc<ConnectionConfig>,
    map: RwLock<Map>,
    /// Moves on each round, so that all servers take turns at being asked.
    first_asked: AtomicUsize,
}

/// Who serves each slot.
#[derive(Default)]
struct Map {
    /// In the order of their slots.
    ranges: Vec<(RangeInclusive<u16>, Arc<Node>)>,
    /// Slots that a redirection has moved since the ranges were read.
    moved: HashMap<u16, Arc<Node>>,
    members: Vec<ClusterMember>,
}

/// One server of a Cluster, as a source of the map and as a target for jobs.
struct ClusterMember {
    informant: Arc<Informant>,
    node: Arc<Node>,
}

/// A range of slots, and its primary.
type Assignment = (RangeInclusive<u16>, Address);

impl Cluster {
    pub(super) fn new(seeds: Vec<Address>, config: Arc<ConnectionConfig>) -> Self {
        let seeds = seeds.into_iter().map(Informant::new).collect();
        Self(Discovery::new(Topology {
            seeds,
            config,
            map: RwLock::default(),
            first_asked: 0.into(),
        }))
    }

    pub(super) fn holder(&self, slot: u16) -> Option<Arc<Node>> {
        if !self.0.has_started() {
            drop(self.refresh());
        }
        let map = self.0.survey.map.read();
        let range = map.ranges.get(map.ranges.partition_point(|(slots, _)| *slots.end() < slot));
        let in_range = range.filter(|(slots, _)| slots.contains(&slot)).map(|(_, node)| node);
        map.moved.get(&slot).or(in_range).cloned()
    }

    pub(super) fn slots_of(&self, node: &Arc<Node>) -> Vec<RangeInclusive<u16>> {
        let map = self.0.survey.map.read();
        let held = map.ranges.iter().filter(|(_, holder)| Arc::ptr_eq(holder, node));
        held.map(|(slots, _)| slots.clone()).collect()
    }

    /// The node at the `host:port` of a redirection, which from now on holds `slot` if one is given.
    pub(super) fn redirect(&self, place: &str, slot: Option<u16>) -> Option<Arc<Node>> {
        let topology = &self.0.survey;
        let (host, port) = place.rsplit_once(':')?;
        let mut map = topology.map.write();
        let node =
            topology.node_at(&mut map, topology.seeds[0].address.at(host, port.parse().ok()?));
        if let Some(slot) = slot {
            map.moved.insert(slot, node.clone());
            drop(self.refresh());
        }
        Some(node)
    }

    /// Has the whole map read again. If no server answers, the old one stays.
    pub(super) fn refresh(&self) -> impl Future<Output = Result<(), StoreError>> + use<> {
        self.0.refresh()
    }
}

impl Survey for Topology {
    const INTERVAL: Duration = Duration::from_secs(2);

    async fn round(&self) -> Result<(), StoreError> {
        let mut cause = Timeout.error("no node of the Cluster answered");
        for group in self.informants().chunks(ASKED_AT_ONCE) {
            let mut asking: JoinSet<_> = group.iter().cloned().map(ask).collect();
            while let Some(Ok(answer)) = asking.join_next().await {
                match answer {
                    Some(Ok(assignments)) => {
                        asking.detach_all();
                        self.assign(assignments);
                        return Ok(());
                    }
                    Some(Err(error)) => cause = error,
                    None => {}
                }
            }
        }
        Err(cause)
    }
}

impl Topology {
    fn informants(&self) -> Vec<Arc<Informant>> {
        let mut all = self.seeds.clone();
        for ClusterMember { informant, .. } in &self.map.read().members {
            if !self.seeds.iter().any(|seed| seed.address.is_same_server(&informant.address)) {
                all.push(informant.clone());
            }
        }
        let first = self.first_asked.fetch_add(1, Relaxed) % all.len();
        all.rotate_left(first);
        all
    }

    fn node_at(&self, map: &mut Map, address: Address) -> Arc<Node> {
        if let Some(known) =
            map.members.iter().find(|it| it.informant.address.is_same_server(&address))
        {
            return known.node.clone();
        }
        let node = Node::new(Target::AnyOf(vec![address.clone()]), self.config.clone());
        map.members.push(ClusterMember { informant: Informant::new(address), node: node.clone() });
        node
    }

    fn assign(&self, mut assignments: Vec<Assignment>) {
        assignments.sort_by_key(|(slots, _)| *slots.start());
        let mut map = self.map.write();
        map.moved.clear();
        map.members.retain(|member| {
            assignments.iter().any(|(_, address)| address.is_same_server(&member.informant.address))
        });
        let ranges = assignments
            .into_iter()
            .map(|(slots, address)| (slots, self.node_at(&mut map, address)));
        map.ranges = ranges.collect();
    }
}

async fn ask(informant: Arc<Informant>) -> Option<Result<Vec<Assignment>, StoreError>> {
    let replies = informant.ask(redis::pipe().cmd("CLUSTER").arg("SLOTS")).await?;
    Some(replies.and_then(|mut replies| {
        let ranges: Vec<Vec<Value>> = informant.read(replies.pop())?;
        let server = &informant.address;
        let assignments: Vec<_> =
            ranges.iter().filter_map(|range| assignment(server, range)).collect();
        if assignments.is_empty() {
            return Err(server.error(Server, "knows no slots"));
        }
        Ok(assignments)
    }))
}

fn assignment(server: &Address, range: &[Value]) -> Option<Assignment> {
    let [Value::Int(first), Value::Int(last), Value::Array(primary), ..] = range else {
        return None;
    };
    let (host, port) = match &primary[..] {
        [Value::BulkString(host), Value::Int(port), ..] => (str::from_utf8(host).ok()?, port),
        [Value::Nil, Value::Int(port), ..] => ("", port),
        _ => return None,
    };
    let number = |value: &i64| u16::try_from(*value).ok();
    Some((number(first)?..=number(last)?, server.at(host, number(port)?)))
}
