//! The two plots. Marks stretch to the page's width, and labels are placed by percentage so that they
//! keep their size.

use std::fmt::Write;

use askama::Template;

use crate::replay::choose::{Distribution, PERIOD_NAMES};
use crate::replay::report::Interval;
use crate::replay::words::number;

/// A label, and its place along an axis from 0 to 1.
type Tick = (f64, String);

/// Its marks are drawn in a square of 100 by 100.
#[derive(Template)]
#[template(path = "plot.html")]
pub(super) struct Plot {
    title: &'static str,
    bars: Vec<Bar>,
    /// Each has its class and its path.
    lines: Vec<(&'static str, String)>,
    x: Vec<Tick>,
    y: Vec<Tick>,
}

/// One part of a stacked bar.
struct Bar {
    class: &'static str,
    title: String,
    x: f64,
    y: f64,
    width: f64,
    height: f64,
}

/// Served and refused requests in each interval, stacked.
pub(super) fn timeline(intervals: &[Interval], interval_seconds: u64) -> Plot {
    let highest = intervals.iter().map(|it| it.served + it.refused).max().unwrap_or(0);
    let step = round_step(highest.div_ceil(4));
    let steps = highest.div_ceil(step).max(1);
    let top = (steps * step) as f64;
    let width = 100.0 / intervals.len() as f64;

    let mut bars = Vec::new();
    for (index, it) in intervals.iter().enumerate() {
        let title =
            format!("{}: {} served, {} refused", it.start.format("%F %T"), it.served, it.refused);
        let (x, mut y) = (index as f64 * width, 100.0);
        for (class, requests) in [("allowed", it.served), ("refused", it.refused)] {
            let height = 100.0 * requests as f64 / top;
            y -= height;
            if requests > 0 {
                bars.push(Bar { class, title: title.clone(), x, y, width: width * 0.9, height });
            }
        }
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
    let title = "Requests served and refused over time";
    Plot { title, bars, lines: Vec::new(), x: x.collect(), y: y.collect() }
}

/// The share of clients that each limit would touch. Both axes are logarithmic, since the few matter.
pub(super) fn clients_touched(distribution: &Distribution) -> Plot {
    let clients = distribution.0[0].len() as f64;
    let highest =
        distribution.0.iter().filter_map(|peaks| peaks.first()).max().copied().unwrap_or(1);
    let x_decades = f64::from(highest).log10().floor() + 1.0;
    let y_decades = clients.log10().floor() + 1.0;

    let mut lines = Vec::new();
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
        lines.push((name, path));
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
    let title = "The share of clients touched, against the limit";
    Plot { title, bars: Vec::new(), lines, x: x.collect(), y: y.collect() }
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
