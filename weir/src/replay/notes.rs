//! What the log cannot tell, in sentences.

use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use tower_weir::Rule;

use super::clients::{Client, Name};
use super::format::Format;
use super::read::Reading;
use super::words::{count, share};
use crate::rules::ReplayedRule;

/// Networks that no client on the internet has, and then Cloudflare's.
const PROXY_NETWORKS: &str = "10.0.0.0/8 172.16.0.0/12 192.168.0.0/16 127.0.0.0/8 100.64.0.0/10 \
    169.254.0.0/16 ::/64 fc00::/7 fe80::/10 \
    103.21.244.0/22 103.22.200.0/22 103.31.4.0/22 104.16.0.0/13 104.24.0.0/14 108.162.192.0/18 \
    131.0.72.0/22 141.101.64.0/18 162.158.0.0/15 172.64.0.0/13 173.245.48.0/20 188.114.96.0/20 \
    190.93.240.0/20 197.234.240.0/22 198.41.128.0/17 2400:cb00::/32 2405:8100::/32 2405:b500::/32 \
    2606:4700::/32 2803:f800::/32 2a06:98c0::/29 2c0f:f248::/32";
/// A burst that refills within this time is small beside times of one second.
const QUICK_REFILL: Duration = Duration::from_secs(10);

/// `clients` has the busiest first.
pub(super) fn all(reading: &Reading, rules: &[ReplayedRule], clients: &[Client]) -> Vec<String> {
    let mut notes: Vec<String> = rules.iter().flat_map(|rule| rule.notes.clone()).collect();
    notes.extend(on_proxies(reading, clients));
    notes.extend(on_whole_seconds(reading, rules));
    if reading.formats.contains(&Format::Haproxy) {
        notes.push("HAProxy logs its local time with no offset. It was taken for UTC.".to_owned());
    }

    if reading.already_refused > 0 {
        notes.push(format!(
            "The log shows {} refused with 429 already. They are replayed like the rest, retries included.",
            count(reading.already_refused, "request")
        ));
    }
    notes
}

fn on_proxies(reading: &Reading, clients: &[Client]) -> Option<String> {
    let networks: Vec<IpNet> = PROXY_NETWORKS.split_whitespace().flat_map(str::parse).collect();
    let is_listed = |address: IpAddr| networks.iter().any(|network| network.contains(&address));
    let forwards = |client: &Client| client.forwarded * 2 > client.requests;
    let is_suspect = |client: &&Client| match client.name {
        _ if forwards(client) => true,
        _ if client.requests >= 100 && client.requests * 10 >= reading.requests * 9 => true,
        Name::Address(address) => is_listed(address),
        Name::Network(network, _) => is_listed(network.into()),
        Name::Host(_) => false,
    };
    let suspects: Vec<&Client> = clients.iter().filter(is_suspect).collect();
    let requests: u64 = suspects.iter().map(|client| client.requests).sum();
    if requests * 10 < reading.requests {
        return None;
    }

    let names: Vec<String> =
        suspects.iter().take(3).map(|client| client.name.to_string()).collect();
    let remedy = if suspects.iter().any(|client| forwards(client)) {
        "Name your proxies with --trusted-proxies, or count them with --trusted-hops."
    } else {
        "If so, log X-Forwarded-For, and name your proxies with --trusted-proxies."
    };
    Some(format!(
        "{} of the requests come from addresses that look like a proxy's or a CDN's, such as {}. Each may \
         stand for many clients. {remedy}",
        share(requests, reading.requests),
        names.join(", ")
    ))
}

fn on_whole_seconds(reading: &Reading, rules: &[ReplayedRule]) -> Option<String> {
    if reading.on_whole_seconds * 2 <= reading.requests {
        return None;
    }
    let has_small_burst = |rule: &&Rule| {
        rule.quota().is_some_and(|quota| {
            let refill = quota.period().as_secs_f64() * f64::from(quota.capacity())
                / f64::from(quota.count());
            quota.capacity() == 1 || refill <= QUICK_REFILL.as_secs_f64()
        })
    };
    let small = rules.iter().filter_map(|it| it.rule.as_ref()).filter(has_small_burst);
    let names: Vec<String> = small.take(5).map(|rule| format!("{:?}", rule.name())).collect();
    let lead = "The log's times are in whole seconds";
    if !names.is_empty() {
        let names = names.join(", ");
        return Some(format!(
            "{lead}, so the requests of one second look simultaneous. That overstates what is refused under \
             the small burst of {names}."
        ));
    }

    rules
        .is_empty()
        .then(|| format!("{lead}, so a true peak in one second may be up to twice that shown."))
}
