//! The report as one page, with no scripts and nothing to fetch.

mod plot;

use std::fmt;

use askama::Template;

use self::plot::Plot;
use super::choose::SHARES;
use super::report::{Report, Route, RuleReport};
use super::words::{count, length, number, share};

const LISTED: usize = 10;
const THEME: &str = include_str!("../../../../src/admin/theme.css");
const STYLE: &str = include_str!("page.css");

/// All that the page shows.
#[derive(Template)]
#[template(path = "page.html")]
struct Page<'a> {
    report: &'a Report,
}

/// Text in the first column, and figures in the others. With no rows it shows nothing.
#[derive(Template)]
#[template(path = "table.html")]
struct Table {
    heading: Vec<&'static str>,
    rows: Vec<Vec<String>>,
}

/// Escapes as `&lt;`, which a person can read in the page's source.
#[derive(Clone, Copy)]
pub(crate) struct NamedEntities;

pub(super) fn render(report: &Report) -> askama::Result<String> {
    Page { report }.render()
}

impl Page<'_> {
    /// Each has a label, a figure, and a line under that.
    fn tiles(&self) -> [(&'static str, String, String); 4] {
        let Report { requests, refused, clients, clients_refused, peak, .. } = self.report;
        let if_tried = |text: String| {
            if self.report.rules.is_empty() { "no rule was tried".to_owned() } else { text }
        };
        [
            ("Requests", number(*requests), format!("from {}", count(*clients, "client"))),
            (
                "Peak in a minute",
                number(peak.minute),
                format!("{} in a second", number(peak.second)),
            ),
            (
                "Would be refused",
                number(*refused),
                if_tried(share(*refused, *requests) + " of the requests"),
            ),
            (
                "Clients refused",
                number(*clients_refused),
                if_tried(share(*clients_refused as u64, *clients as u64) + " of the clients"),
            ),
        ]
    }

    fn timeline(&self) -> Plot {
        plot::timeline(&self.report.timeline, self.report.interval_seconds)
    }

    fn clients_touched(&self) -> Plot {
        plot::clients_touched(&self.report.distribution)
    }

    fn hit_by(rule: &RuleReport) -> [Table; 2] {
        let clients = (rule.worst_clients.iter()).map(|it| {
            [it.client.clone(), number(it.requests), number(it.refused), number(it.delayed)]
        });
        [
            Table::new(["Worst-hit clients", "sent", "refused", "delayed"], clients),
            Table::of_routes(["Worst-hit routes", "refused or delayed"], &rule.worst_routes),
        ]
    }

    fn limits(&self) -> [Table; 2] {
        let limits = SHARES.map(|(_, share)| self.report.lowest_limits(share));
        let setters = SHARES.map(|(_, share)| self.report.setters(share));
        [
            Table::new(
                ["The lowest limit that touches", "a second", "a minute", "an hour"],
                limits,
            ),
            Table::new(["The client that sets it", "a second", "a minute", "an hour"], setters),
        ]
    }

    fn busiest(&self) -> [Table; 2] {
        let heading = ["Busiest clients", "sent", "peak/second", "/minute", "/hour"];
        [
            Table::new(heading, self.report.busiest_clients().take(LISTED)),
            Table::of_routes(["Busiest routes", "requests"], &self.report.busiest_routes),
        ]
    }
}

impl Table {
    fn new<const N: usize>(
        heading: [&'static str; N],
        rows: impl IntoIterator<Item = [String; N]>,
    ) -> Self {
        Self { heading: heading.into(), rows: rows.into_iter().map(Vec::from).collect() }
    }

    fn of_routes(heading: [&'static str; 2], routes: &[Route]) -> Self {
        Self::new(heading, routes.iter().map(|it| [it.route.clone(), number(it.requests)]))
    }
}

impl askama::filters::Escaper for NamedEntities {
    fn write_escaped_str<W: fmt::Write>(&self, mut out: W, text: &str) -> fmt::Result {
        text.chars().try_for_each(|character| match character {
            '&' => out.write_str("&amp;"),
            '<' => out.write_str("&lt;"),
            '>' => out.write_str("&gt;"),
            '"' => out.write_str("&quot;"),
            '\'' => out.write_str("&apos;"),
            other => out.write_char(other),
        })
    }
}
