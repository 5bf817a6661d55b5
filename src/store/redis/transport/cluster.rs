//! Which server holds each slot of a Cluster.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use redis::Value;

use super::address::Address;
use super::connection::ConnectionConfig;
use super::node::Node;
use super::target::{Target, ask_any};
use super::throttle::Throttle;
use crate::error::StoreErrorKind;

const REFRESH_INTERVAL: Duration = Duration::from_millis(500);

pub(super) struct Cluster {
    /// There is at least one.
    seeds: Vec<Address>,
    config: Arc<ConnectionConfig>,
    map: RwLock<Map>,
    refreshes: Throttle,
}

#[derive(Default)]
struct Map {
    slots: HashMap<u16, Arc<Node>>,
    nodes: HashMap<String, (Address, Arc<Node>)>,
}

/// A range of slots, and its primary.
type Assignment = (u16, u16, Address);

impl Cluster {
    pub(super) fn new(seeds: Vec<Address>, config: Arc<ConnectionConfig>) -> Self {
        Self { seeds, config, map: RwLock::default(), refreshes: Throttle::default() }
    }

    pub(super) fn holder(&self, slot: u16) -> Option<Arc<Node>> {
        self.map.read().slots.get(&slot).cloned()
    }

    pub(super) fn knows(&self, node: &Arc<Node>) -> bool {
        self.map.read().nodes.values().any(|(_, known)| Arc::ptr_eq(known, node))
    }

    pub(super) fn is_mapped(&self) -> bool {
        !self.map.read().slots.is_empty()
    }

    /// The node at the `host:port` of a redirection, which from now on holds `slot` if one is given.
    pub(super) fn redirect(&self, place: &str, slot: Option<u16>) -> Option<Arc<Node>> {
        let (host, port) = place.rsplit_once(':')?;
        let mut map = self.map.write();
        let node = self.node_at(&mut map, self.seeds[0].at(host, port.parse().ok()?));
        map.slots.extend(slot.map(|slot| (slot, node.clone())));
        Some(node)
    }

    fn node_at(&self, map: &mut Map, address: Address) -> Arc<Node> {
        let new = || {
            (address.clone(), Node::new(Target::AnyOf(vec![address.clone()]), self.config.clone()))
        };
        map.nodes.entry(address.to_string()).or_insert_with(new).1.clone()
    }

    /// Whether enough time has passed since this last said yes.
    pub(super) fn refresh_is_due(&self) -> bool {
        self.refreshes.is_due(REFRESH_INTERVAL)
    }

    /// Reads the whole map from any server that answers. If none does, the old one stays.
    pub(super) async fn refresh(&self) {
        let mut servers = self.seeds.clone();
        servers.extend(self.map.read().nodes.values().map(|(address, _)| address.clone()));
        let read = |server: &Address, ranges: Vec<Vec<Value>>| {
            let read_range = |range: &Vec<Value>| assignment(server, range);
            let assignments: Vec<_> = ranges.iter().filter_map(read_range).collect();
            if assignments.is_empty() {
                Err(server.error(StoreErrorKind::Server, "knows no slots"))
            } else {
                Ok(assignments)
            }
        };
        let Ok(assignments) = ask_any(&servers, redis::cmd("CLUSTER").arg("SLOTS"), read).await
        else {
            return;
        };
        let mut map = self.map.write();
        map.slots.clear();
        map.nodes
            .retain(|name, _| assignments.iter().any(|(.., address)| address.to_string() == *name));
        for (first, last, address) in assignments {
            let node = self.node_at(&mut map, address);
            map.slots.extend((first..=last).map(|slot| (slot, node.clone())));
        }
    }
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
    Some((number(first)?, number(last)?, server.at(host, number(port)?)))
}
