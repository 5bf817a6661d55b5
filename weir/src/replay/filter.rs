//! Chooses the requests that are read: by route, client and time.

use std::net::IpAddr;
use std::pin::pin;
use std::task::{Context, Poll, Waker};

use anyhow::{Result, anyhow, ensure};
use http::HeaderName;
use ipnet::IpNet;
use jiff::civil::Date;
use tower_weir::{Handle, Quota, RateLimitBuilder, Rule};

use super::clients::address_for_name;
use super::format::parse_time;
use super::record::{Micros, Record};
use super::request::LoggedRequest;

/// The flags that narrow a replay.
#[derive(clap::Args)]
pub(super) struct Flags {
    /// Read only the requests to this route, such as "POST /login", and suggest limits for it
    #[arg(long, value_name = "PATTERN")]
    pub(super) route: Vec<String>,
    /// Read only the requests of these addresses or networks, separated by commas
    #[arg(long, value_name = "CLIENTS", value_delimiter = ',')]
    client: Vec<String>,
    /// Read only the requests from this time on, such as "2026-03-05 09:00". With no offset it is UTC
    #[arg(long, value_name = "TIME", value_parser = moment)]
    since: Option<Micros>,
    /// Read only the requests before this time
    #[arg(long, value_name = "TIME", value_parser = moment)]
    until: Option<Micros>,
}

/// The flags, ready to test records.
pub(super) struct Filter {
    span: std::ops::Range<Micros>,
    clients: Vec<IpNet>,
    /// A layer that limits nothing. It matches routes and finds clients as the rules' own will.
    matcher: Option<(Handle, LoggedRequest)>,
}

impl Filter {
    pub(super) fn new(
        flags: &Flags,
        settings: RateLimitBuilder,
        headers: &[HeaderName],
        ipv6_prefix: u8,
    ) -> Result<Self> {
        let span = flags.since.unwrap_or(0)..flags.until.unwrap_or(Micros::MAX);
        ensure!(!span.is_empty(), "--until is not after --since; swap them");
        let clients = flags.client.iter().map(|text| network(text.trim(), ipv6_prefix));
        let mut filter = Self { span, clients: clients.collect::<Result<_>>()?, matcher: None };

        if !flags.route.is_empty() || !flags.client.is_empty() {
            let rule = flags
                .route
                .iter()
                .fold(Rule::new("--route", Quota::unlimited()), |rule, it| rule.route(it));
            let limits = settings.rule(rule).build()?.handle();
            filter.matcher = Some((limits, LoggedRequest::new(headers, true)));
        }
        Ok(filter)
    }

    pub(super) fn keeps(&mut self, record: &Record) -> bool {
        if !self.span.contains(&record.time) {
            return false;
        }
        let Some((limits, request)) = &mut self.matcher else { return true };
        request.set(record);
        let decision = pin!(limits.check_request(&request.parts));
        let Poll::Ready(decision) = decision.poll(&mut Context::from_waker(Waker::noop())) else {
            unreachable!("a decision in memory never waits");
        };
        let is_chosen =
            |client: IpAddr| self.clients.iter().any(|it| it.contains(&client.to_canonical()));
        !decision.statuses().is_empty()
            && (self.clients.is_empty() || decision.client_ip().is_some_and(is_chosen))
    }
}

/// A client as the report prints it: an address, a network, or a logged name.
fn network(text: &str, ipv6_prefix: u8) -> Result<IpNet> {
    let is_name = text.contains(char::is_alphabetic) && !text.contains([':', '/']);
    let address = if is_name { Ok(address_for_name(text.as_bytes())) } else { text.parse() };
    match address.map(|it: IpAddr| it.to_canonical()) {
        Ok(address @ IpAddr::V4(_)) => Ok(address.into()),
        Ok(address) => Ok(IpNet::new(address, ipv6_prefix)?),
        Err(_) => text.parse().map_err(|_| {
            anyhow!(
                "--client {text:?} is no address; write 192.0.2.7, or a network as 192.0.2.0/24"
            )
        }),
    }
}

fn moment(text: &str) -> Result<Micros, &'static str> {
    let text = text.trim();
    let midnight =
        || Some(format!("{}T00:00", text.parse::<Date>().ok().filter(|_| text.len() <= 10)?));
    parse_time(midnight().as_deref().unwrap_or(text).as_bytes()).map_err(|_| {
        "write a date and a time, such as 2026-03-05, \"2026-03-05 09:00\" or 2026-03-05T09:00+01:00"
    })
}
