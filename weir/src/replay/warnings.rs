//! What may have made a report's figures wrong, each with its remedy.

use tower_weir::Stats;

use super::clients::{Client, Name};
use super::format::Skip;
use super::read::Reading;
use super::report::RuleReport;
use super::words::{count, number, share};
use crate::rules::ReplayedRule;

/// `clients` has the busiest first.
pub(super) fn all(
    reading: &Reading,
    rules: &[ReplayedRule],
    reports: &[RuleReport],
    clients: &[Client],
    stats: &Stats,
) -> Vec<String> {
    let mut warnings = reading.warnings.clone();
    warnings.extend(on_skipped_lines(reading));
    warnings.extend(on_clients(reading, clients));
    warnings.extend(on_missing_parts(reading, rules));
    warnings.extend(reports.iter().filter(|rule| rule.replayed && rule.requests == 0).map(|rule| {
        format!(
            "Rule {:?} met no request. Compare its routes, hosts and networks with the log's; a path with a \
             final slash is another route.",
            rule.name
        )
    }));
    warnings.extend(on_caps(stats));
    warnings
}

/// Some other messages are usual in a container's log. Many may be requests in a second format.
fn on_skipped_lines(reading: &Reading) -> impl Iterator<Item = String> {
    let is_many =
        |cause: Skip, lines: u64| cause != Skip::Unrecognised || lines * 20 > reading.lines;
    [Skip::BadTime, Skip::BadRequest, Skip::BadJson, Skip::TooLong, Skip::Unrecognised].into_iter().filter_map(move |cause| {
        let skipped = reading.skipped.get(&cause).filter(|it| is_many(cause, it.lines))?;
        Some(format!(
            "The figures leave out {} ({}), first at {}. If they are requests, describe them with \
             --log-format or --field.",
            count(skipped.lines, "line"),
            skipped.cause,
            skipped.at
        ))
    })
}

fn on_clients(reading: &Reading, clients: &[Client]) -> impl Iterator<Item = String> {
    let named: Vec<_> = clients.iter().filter(|it| matches!(it.name, Name::Host(_))).collect();
    let on_names = named.first().map(|busiest| {
        format!(
            "{} of the requests come from clients that are not addresses, such as {:?}. Unless the server \
             logs host names, the wrong field was read: give its format to --log-format.",
            share(named.iter().map(|client| client.requests).sum(), reading.requests),
            busiest.name.to_string()
        )
    });
    let nameless = reading.requests - clients.iter().map(|client| client.requests).sum::<u64>();
    let on_none = (nameless > 0).then(|| {
        format!(
            "The log has no address for {}. They belong to no client, and share one count under a rule by \
             address. {} Envoy logs the address only with use_remote_address.",
            count(nameless, "request"),
            remedy(reading, "client")
        )
    });
    let on_trails = (reading.expects_trails && !reading.has_trails()).then(|| {
        "No request has an X-Forwarded-For, so trusting proxies changed nothing. If the log has one, show \
         where with --log-format or --field x-forwarded-for=NAME."
            .to_owned()
    });
    on_names.into_iter().chain(on_none).chain(on_trails)
}

fn on_missing_parts(reading: &Reading, rules: &[ReplayedRule]) -> impl Iterator<Item = String> {
    let has_refunds = rules.iter().any(|rule| rule.refund.is_some());
    let parts = [
        ("path", reading.without_path, "count as /"),
        ("method", reading.without_method, "count as GET"),
        ("status", if has_refunds { reading.without_status } else { 0 }, "are never refunded"),
    ];
    parts.into_iter().filter(|(_, requests, _)| *requests > 0).map(|(part, requests, effect)| {
        let requests = count(requests, "request");
        format!("The log has no {part} for {requests}, so they {effect}. {}", remedy(reading, part))
    })
}

fn remedy(reading: &Reading, part: &str) -> String {
    match &reading.fields_seen {
        Some(fields) => format!("Name its field with --field {part}=NAME. {fields}"),
        None => "Add it to the server's log format.".to_owned(),
    }
}

fn on_caps(stats: &Stats) -> Option<String> {
    let bans: u64 = stats.rules.iter().map(|rule| rule.bans_dropped).sum();
    (stats.keys_evicted + bans > 0).then(|| {
        format!(
            "Some refusals are missing: there was no room for {} keys and {} bans. Raise --max-keys.",
            number(stats.keys_evicted),
            number(bans)
        )
    })
}
