//! The summary that a person reads in a terminal. Text from the log has been made printable already.

use std::io::{Result, Write};

use super::choose::SHARES;
use super::report::{Report, Route, RuleReport};
use super::words::{count, number};

const WIDTH: usize = 100;

pub(super) fn summary(report: &Report, out: &mut impl Write) -> Result<()> {
    if !report.warnings.is_empty() {
        writeln!(out, "Warnings")?;
        report.warnings.iter().try_for_each(|warning| wrapped(warning, out))?;
        writeln!(out)?;
    }
    writeln!(out, "{}", report.traffic_in_words())?;
    if report.rules.is_empty() {
        traffic(report, out)?;
    }

    for rule in &report.rules {
        one_rule(report, rule, out)?;
    }
    if report.rules.len() > 1 {
        writeln!(
            out,
            "\nTogether they refused {}",
            report.harm_in_words(report.refused, report.clients_refused)
        )?;
    }

    if !report.suggestions.is_empty() {
        suggestions(report, out)?;
    }
    if report.skipped > 0 {
        writeln!(out, "\nSkipped {} of {}", number(report.skipped), count(report.lines, "line"))?;
        for cause in &report.skipped_by_cause {
            writeln!(out, "  {}: {}, first at {}", cause.cause, number(cause.lines), cause.at)?;
            if !cause.example.is_empty() {
                writeln!(out, "    {}", cause.example)?;
            }
        }
    }

    if !report.notes.is_empty() {
        writeln!(out, "\nNotes")?;
        report.notes.iter().try_for_each(|note| wrapped(note, out))?;
    }
    if report.rules.is_empty() {
        writeln!(out, "\nTry a limit with --limit 100/min, and see plots with --html report.html")?;
    }
    Ok(())
}

fn traffic(report: &Report, out: &mut impl Write) -> Result<()> {
    let second = number(report.peak.second);
    let minute = number(report.peak.minute);
    if report.clients > 0 {
        writeln!(out, "At the peak, {second} in a second and {minute} in a minute")?;
        let heading = ["Busiest clients", "requests", "peak/second", "peak/minute", "peak/hour"];
        table(heading, report.busiest_clients().take(5), out)?;
    }
    let rows =
        report.busiest_routes.iter().take(5).map(|it| [it.route.clone(), number(it.requests)]);
    table(["Busiest routes", "requests"], rows, out)
}

fn one_rule(report: &Report, rule: &RuleReport, out: &mut impl Write) -> Result<()> {
    let clients = rule.worst_clients.iter().take(3);
    let clients = clients.map(|it| format!("{} ({})", it.client, number(it.refused + it.delayed)));
    let route = |it: &Route| format!("{} ({})", it.route, number(it.requests));
    let routes = rule.worst_routes.iter().take(3).map(route);
    let lists = [("clients", clients.collect::<Vec<_>>()), ("routes", routes.collect())];
    let lists = lists.map(|(label, items)| (label, items.join(", ")));

    writeln!(out, "\nRule {}", rule.title())?;
    for (label, text) in report.rule_in_words(rule).into_iter().chain(lists) {
        if !text.is_empty() {
            writeln!(out, "  {label:<7}  {text}")?;
        }
    }
    Ok(())
}

fn suggestions(report: &Report, out: &mut impl Write) -> Result<()> {
    let rows = SHARES.into_iter().map(|(_, share)| report.lowest_limits(share));
    table(["The lowest limit that touches", "a second", "a minute", "an hour"], rows, out)?;
    let rows = SHARES.into_iter().map(|(_, share)| report.setters(share));
    table(["The client that sets it", "a second", "a minute", "an hour"], rows, out)?;
    if report.rules.is_empty() {
        for (title, snippet) in ["As Rust", "As TOML"].into_iter().zip(&report.snippets) {
            writeln!(out, "\n{title}")?;
            snippet.lines().try_for_each(|line| writeln!(out, "  {line}"))?;
        }
    }
    Ok(())
}

/// The first column is text, and the others are figures.
fn table<const N: usize>(
    heading: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
    out: &mut impl Write,
) -> Result<()> {
    let indented = rows.map(|mut row| {
        row[0].insert_str(0, "  ");
        row
    });
    let rows: Vec<_> = [heading.map(String::from)].into_iter().chain(indented).collect();
    let width = |column: usize| rows.iter().map(|row| row[column].len()).max().unwrap_or(0);
    writeln!(out)?;
    for row in &rows {
        write!(out, "{:<1$}", row[0], width(0))?;
        (1..N).try_for_each(|column| write!(out, "  {:>1$}", row[column], width(column)))?;
        writeln!(out)?;
    }
    Ok(())
}

fn wrapped(text: &str, out: &mut impl Write) -> Result<()> {
    let mut line = "  -".to_owned();
    for word in text.split(' ') {
        if line.len() + 1 + word.len() > WIDTH {
            writeln!(out, "{}", std::mem::replace(&mut line, "   ".to_owned()))?;
        }
        line.push(' ');
        line.push_str(word);
    }
    writeln!(out, "{line}")
}
