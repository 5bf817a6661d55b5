//! The report as one page, with no scripts and nothing to fetch.

use super::choose::{self, SHARES};
use super::report::{Report, Route, RuleReport};
use super::svg;
use super::words::{count, length, number};

const LISTED: usize = 10;

pub(super) fn page(report: &Report) -> String {
    let mut body =
        element("h1", "Replay of the access log") + &element("p", &report.traffic_in_words());
    if !report.rules.is_empty() {
        let harm = report.harm_in_words(report.refused, report.clients_refused);
        body += &element("p", &format!("The rules would have refused {harm}."));
    }

    let notes: String =
        report.warnings.iter().chain(&report.notes).map(|note| element("p", note)).collect();
    if !notes.is_empty() {
        body += &format!(r#"<div class="notes">{notes}</div>"#);
    }
    if report.requests > 0 {
        body += &over_time(report);
        body.extend(report.rules.iter().map(|rule| one_rule(report, rule)));
        body += &choosing(report);
        body += &traffic(report);
    }

    body += &skipped(report);
    format!(
        r#"<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>weir replay</title>
<style>
{}</style>
</head>
<body>
{body}</body>
</html>
"#,
        include_str!("page.css")
    )
}

fn over_time(report: &Report) -> String {
    let caption = format!("Requests in each {}, by UTC", length(report.interval_seconds));
    element("h2", "Over time")
        + &legend(&caption, &[("served", "served"), ("refused", "refused")])
        + &svg::timeline(&report.timeline, report.interval_seconds)
}

fn one_rule(report: &Report, rule: &RuleReport) -> String {
    let phrases = report.rule_in_words(rule);
    let phrases: String =
        phrases.iter().map(|(label, text)| element("dt", label) + &element("dd", text)).collect();
    let clients = rule
        .worst_clients
        .iter()
        .map(|it| [it.client.clone(), number(it.requests), number(it.refused), number(it.delayed)]);
    let tables = [
        table(["Worst-hit clients", "sent", "refused", "delayed"], clients),
        routes(["Worst-hit routes", "refused or delayed"], &rule.worst_routes),
    ];
    element("h2", &format!("Rule {}", rule.title()))
        + &format!("<dl>{phrases}</dl>")
        + &columns(tables)
}

fn choosing(report: &Report) -> String {
    if report.suggestions.is_empty() {
        return String::new();
    }
    let rows = SHARES.into_iter().map(|(_, share)| report.lowest_limits(share));
    let lines = [("second", "a second"), ("minute", "a minute"), ("hour", "an hour")];
    element("h2", "Choosing a limit")
        + &legend(
            "The share of clients that a limit would touch, for a limit of so many requests",
            &lines,
        )
        + &svg::clients_touched(&report.distribution)
        + &table(["The lowest limit that touches", "a second", "a minute", "an hour"], rows)
        + &choose::snippets(&report.suggestions).map(|code| element("pre", &code)).concat()
}

fn traffic(report: &Report) -> String {
    let heading = ["Busiest clients", "sent", "peak in a second", "in a minute", "in an hour"];
    let tables = [
        table(heading, report.busiest_clients().take(LISTED)),
        routes(["Busiest routes", "requests"], &report.busiest_routes),
    ];
    element("h2", "The traffic") + &columns(tables)
}

fn skipped(report: &Report) -> String {
    if report.skipped == 0 {
        return String::new();
    }
    let mut html = element(
        "h2",
        &format!("Skipped {} of {}", number(report.skipped), count(report.lines, "line")),
    );
    for cause in &report.skipped_by_cause {
        html += &element(
            "p",
            &format!("{}: {}, first at {}", cause.cause, number(cause.lines), cause.at),
        );
        if !cause.example.is_empty() {
            html += &element("pre", &cause.example);
        }
    }
    html
}

/// Each key is a class in the style sheet, and its label.
fn legend(caption: &str, keys: &[(&str, &str)]) -> String {
    let key = |(class, label): &(&str, &str)| format!(r#" <b class="{class}">&#9632; {label}</b>"#);
    format!(r#"<p class="legend">{caption}:{}</p>"#, keys.iter().map(key).collect::<String>())
}

fn routes(heading: [&str; 2], routes: &[Route]) -> String {
    table(heading, routes.iter().map(|it| [it.route.clone(), number(it.requests)]))
}

fn columns(tables: [String; 2]) -> String {
    format!(r#"<div class="columns">{}</div>"#, tables.concat())
}

/// Nothing, if there are no rows.
fn table<const N: usize>(heading: [&str; N], rows: impl Iterator<Item = [String; N]>) -> String {
    let row = |cells: [String; N]| format!("<tr>{}</tr>", cells.concat());
    let rows: String = rows.map(|cells| row(cells.map(|cell| element("td", &cell)))).collect();
    if rows.is_empty() {
        return rows;
    }
    format!("<table>{}{rows}</table>", row(heading.map(|cell| element("th", cell))))
}

/// All text from logs and rules files enters the page here.
fn element(tag: &str, text: &str) -> String {
    let text =
        text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;");
    format!("<{tag}>{text}</{tag}>\n")
}
