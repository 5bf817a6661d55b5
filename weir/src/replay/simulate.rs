//! Puts each request to the library at its logged time.

use std::io;
use std::net::{IpAddr, SocketAddr};

use anyhow::{Context, Result};
use axum::extract::ConnectInfo;
use foldhash::HashMap;
use http::request::Parts;
use http::{HeaderName, HeaderValue, Method, Request};
use tower_weir::{Handle, ManualClock};

use super::clients::{ClientId, Clients, address_for_name};
use super::format::last_address;
use super::peaks::Arrivals;
use super::progress;
use super::read::{NO_ROOM, Reading};
use super::record::{FORWARDED_FOR, Micros, Peer, Record, system_time};
use super::routes;
use super::sort::Sorter;
use super::tally::{Results, Visit};
use crate::rules::{LoggedStatus, ReplayedRule};
use crate::text;

/// The limits that a log is replayed against, and what they need of it.
pub(super) struct Setting<'a> {
    pub(super) limits: Handle,
    pub(super) clock: ManualClock,
    pub(super) rules: &'a [ReplayedRule],
    /// The headers that records have, by index.
    pub(super) headers: &'a [HeaderName],
    pub(super) ipv6_prefix: u8,
    /// Whether any rule could read a request's method or target.
    pub(super) needs_routes: bool,
}

/// A replay under way.
struct Simulation<'a> {
    setting: &'a Setting<'a>,
    rule_indices: HashMap<&'a str, usize>,
    results: Results,
    clients: Clients,
    arrivals: Arrivals,
    now: Micros,
    /// These two are kept from one request to the next, to save making them.
    request: Parts,
    route: Vec<u8>,
}

pub(super) fn run(setting: &Setting, reading: &Reading, requests: Sorter) -> Result<Results> {
    let mut simulation = Simulation {
        setting,
        rule_indices: setting.rules.iter().map(|rule| &*rule.name).zip(0..).collect(),
        results: Results::new(reading, setting.rules.len()),
        clients: Clients::new(setting.ipv6_prefix),
        arrivals: Arrivals::new(),
        now: reading.first,
        request: Request::new(()).into_parts().0,
        route: Vec::new(),
    };
    let progress = progress::replaying(reading.requests);
    let replay = requests.for_each(async |record| {
        if simulation.results.total.requests.is_multiple_of(10_000) {
            progress.set_position(simulation.results.total.requests);
        }
        simulation.step(&record).await
    });
    let runtime = tokio::runtime::Builder::new_current_thread().build()?;
    runtime.block_on(replay).context(NO_ROOM)?;

    let Simulation { mut results, clients, arrivals, .. } = simulation;
    results.clients = clients.all;
    results.peaks = arrivals.find_peaks(&mut results.clients).context(NO_ROOM)?;
    Ok(results)
}

impl Simulation<'_> {
    async fn step(&mut self, record: &Record<'_>) -> io::Result<()> {
        if record.time != self.now {
            self.now = record.time;
            self.setting.clock.set(system_time(record.time));
        }
        let peer = self.describe(record);
        let decision = self.setting.limits.check_request(&self.request).await;

        let client = decision.client_ip().map(|address| self.count_client(record, peer, address));
        if let Some(client) = client {
            self.arrivals.push(record.time, client)?;
        }
        routes::label(&record.method, &record.target, &mut self.route);
        let visit = Visit { time: record.time, client, route: &self.route };
        self.results.count(&visit, &decision, &self.rule_indices);
        Ok(())
    }

    /// Makes `request` the one that the record describes. Returns its peer.
    fn describe(&mut self, record: &Record) -> Option<IpAddr> {
        let request = &mut self.request;
        if self.setting.needs_routes {
            request.method = Method::from_bytes(&record.method).unwrap_or_default();
            request.uri = text::target(&record.target).unwrap_or_default();
        }

        request.headers.clear();
        for (index, value) in &record.headers {
            if let Ok(value) = HeaderValue::from_bytes(value) {
                request.headers.insert(&self.setting.headers[usize::from(*index)], value);
            }
        }

        let status = LoggedStatus(record.status);
        *request.extensions.get_or_insert(status) = status;
        let peer = match record.peer {
            Peer::Address(address) => address,
            Peer::Name(name) => address_for_name(name),
            Peer::Unknown => {
                request.extensions.remove::<ConnectInfo<SocketAddr>>();
                return None;
            }
        };
        let connection = ConnectInfo(SocketAddr::new(peer, 0));
        *request.extensions.get_or_insert(connection) = connection;
        Some(peer)
    }

    fn count_client(&mut self, record: &Record, peer: Option<IpAddr>, address: IpAddr) -> ClientId {
        let is_peer = peer.is_some_and(|peer| peer.to_canonical() == address);
        let host = match record.peer {
            Peer::Name(name) if is_peer => Some(name),
            _ => None,
        };
        let id = self.clients.find_or_add(address, host);
        let client = &mut self.clients.all[id as usize];
        client.requests += 1;
        if let Some(trail) = record.header(FORWARDED_FOR)
            && is_peer
        {
            client.forwarded += u64::from(trail.contains(&b',') || last_address(trail) != peer);
        }
        id
    }
}
