//! Puts each request to the library at its logged time.

use std::io;
use std::net::IpAddr;

use anyhow::{Context, Result};
use foldhash::HashMap;
use http::HeaderName;
use tower_weir::{Charge, Decision, Handle, ManualClock, Outcome};

use super::clients::{ClientId, Clients};
use super::format::last_address;
use super::peaks::Arrivals;
use super::progress;
use super::read::{NO_ROOM, Reading};
use super::record::{FORWARDED_FOR, Micros, Peer, Record, system_time};
use super::request::LoggedRequest;
use super::routes;
use super::sort::Sorter;
use super::tally::{Results, Visit};
use crate::rules::ReplayedRule;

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
    has_refunds: bool,
    request: LoggedRequest,
    /// Kept from one request to the next, to save making it.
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
        has_refunds: setting.rules.iter().any(|rule| rule.refund.is_some()),
        request: LoggedRequest::new(setting.headers, setting.needs_routes),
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
        let peer = self.request.set(record);
        let decision = self.setting.limits.check_request(&self.request.parts).await;
        if self.has_refunds && decision.refusal().is_none() {
            self.refund(&decision, record.status).await;
        }

        let client = decision.client_ip().map(|address| self.count_client(record, peer, address));
        if let Some(client) = client {
            self.arrivals.push(record.time, client)?;
        }
        routes::label(&record.method, &record.target, &mut self.route);
        let visit = Visit { time: record.time, client, route: &self.route };
        self.results.count(&visit, &decision, &self.rule_indices);
        Ok(())
    }

    /// Gives back what the rules with a `refund_when` took for a request that was answered with `status`.
    async fn refund(&self, decision: &Decision, status: u16) {
        let limits = &self.setting.limits;
        for charged in decision.statuses().iter().filter(|it| it.outcome() != Outcome::Refused) {
            let rule = &self.setting.rules[self.rule_indices[charged.rule()]];
            if let Some(refund) = &rule.refund
                && refund.statuses.iter().any(|range| range.contains(&status))
                && let Ok(key) = limits.key_of(&rule.name, &self.request.parts)
            {
                _ = limits.check(&[Charge::new(&rule.name, key).cost(refund.cost).refund()]).await;
            }
        }
    }

    fn count_client(&mut self, record: &Record, peer: Option<IpAddr>, address: IpAddr) -> ClientId {
        let is_peer = peer.is_some_and(|peer| peer.to_canonical() == address);
        let host = match &record.peer {
            Peer::Name(name) if is_peer => Some(&**name),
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
