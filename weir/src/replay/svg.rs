//! The two plots. Marks stretch to the page's width, and labels are placed by percentage so that they
//! keep their size.

use std::fmt::Write;

use super::choose::{Distribution, PERIOD_NAMES};
use super::report::Interval;
use super::words::number;

/// A label, and its place along an axis from 0 to 1.
type Tick = (f64, String);

/// Served and refused requests in each interval, stacked.
pub(super) fn timeline(intervals: &[Interval], interval_seconds: u64) -> String {
    let highest = intervals.iter().map(|it| it.served + it.refused).max().unwrap_or(0);
    let step = round_step(highest.div_ceil(4));
    let steps = highest.div_ceil(step).max(1);
    let top = (steps * step) as f64;
    let width = 100.0 / intervals.len() as f64;

    let mut marks = String::new();
    for (index, it) in intervals.iter().enumerate() {
        let when = it.start.format("%F %T");
        _ = write!(marks, "<g><title>{when}: {} served, {} refused</title>", it.served, it.refused);
        let mut y = 100.0;
        for (class, requests) in [("served", it.served), ("refused", it.refused)] {
            let height = 100.0 * requests as f64 / top;
            y -= height;
            if requests > 0 {
                let x = index as f64 * width;
                let width = width * 0.9;
                _ = write!(
                    marks,
                    r#"<rect class="{class}" x="{x:.2}" y="{y:.2}" width="{width:.2}" height="{height:.2}"/>"#
                );
            }
        }
        marks += "</g>";
    }

    let pattern = match interval_seconds * intervals.len() as u64 {
        _ if interval_seconds < 60 => "%T",
        ..=172_800 => "%H:%M",
        172_801..=31_536_000 => "%b %-d",
        _ => "%b %Y",
    };
    let labelled = intervals.iter().enumerate().step_by(intervals.len().div_ceil(4).max(1));
    let x = labelled.map(|(index, it)| (index as f64 * width / 100.0, it.start.format(pattern)));
    let y = (0..=steps).map(|index| (index as f64 / steps as f64, short(index * step)));
    plot("Requests served and refused over time", &marks, x.collect(), y.collect())
}

/// The share of clients that each limit would touch. Both axes are logarithmic, since the few matter.
pub(super) fn clients_touched(distribution: &Distribution) -> String {
    let clients = distribution.0[0].len() as f64;
    let highest =
        distribution.0.iter().filter_map(|peaks| peaks.first()).max().copied().unwrap_or(1);
    let x_decades = f64::from(highest).log10().floor() + 1.0;
    let y_decades = clients.log10().floor() + 1.0;

    let mut marks = String::new();
    for (period, name) in PERIOD_NAMES.into_iter().enumerate() {
        let y = |limit| match distribution.touched(period, limit) {
            0 => 100.0,
            touched => 100.0 * (clients / touched as f64).log10() / y_decades,
        };
        let mut limits = distribution.0[period].clone();
        limits.dedup();
        let mut path = format!("M0 {:.2}", y(1));
        for &limit in limits.iter().rev() {
            _ = write!(
                path,
                "H{:.2}V{:.2}",
                100.0 * f64::from(limit).log10() / x_decades,
                y(limit)
            );
        }
        _ = write!(marks, r#"<path class="{name}" d="{path}"/>"#);
    }

    let x = (0..=x_decades as u32)
        .map(|power| (f64::from(power) / x_decades, short(10_u64.pow(power))));
    let y = (0..=y_decades as usize).map(|power| {
        let percent = 100.0 / 10_f64.powi(power as i32);
        let label = if power == y_decades as usize {
            "none".to_owned()
        } else {
            format!("{percent:.*}%", power.saturating_sub(2))
        };
        (1.0 - power as f64 / y_decades, label)
    });
    plot("The share of clients touched, against the limit", &marks, x.collect(), y.collect())
}

/// `marks` are drawn in a square of 100 by 100.
fn plot(title: &str, marks: &str, x: Vec<Tick>, y: Vec<Tick>) -> String {
    let mut svg = format!(
        r#"<div class="plot"><svg role="img" aria-label="{title}" width="100%" height="200">"#
    );
    for (place, label) in y {
        let y = 100.0 * (1.0 - place);
        _ = write!(svg, r#"<line x2="100%" y1="{y:.1}%" y2="{y:.1}%"/>"#);
        _ = write!(svg, r#"<text x="-6" y="{y:.1}%" dy="4" text-anchor="end">{label}</text>"#);
    }
    for (place, label) in x {
        let x = 100.0 * place;
        _ = write!(svg, r#"<line x1="{x:.1}%" x2="{x:.1}%" y1="200" y2="205"/>"#);
        _ = write!(svg, r#"<text x="{x:.1}%" y="219" text-anchor="middle">{label}</text>"#);
    }
    svg + r#"<svg viewBox="0 0 100 100" preserveAspectRatio="none">"# + marks + "</svg></svg></div>"
}

/// The least of 1, 2, 5, 10, 20 and so on that is at least `least`.
fn round_step(least: u64) -> u64 {
    let steps = (0..19).flat_map(|power| [1, 2, 5].map(|digit| digit * 10_u64.pow(power)));
    steps.into_iter().find(|&step| step >= least).unwrap_or(least)
}

fn short(value: u64) -> String {
    match value {
        1_000_000.. => format!("{}M", value as f64 / 1e6),
        10_000.. => format!("{}k", value as f64 / 1e3),
        _ => number(value),
    }
}
