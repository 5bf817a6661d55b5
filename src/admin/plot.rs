//! A rule's last minutes as stacked bars, in the units of an SVG.

use std::fmt::Write;

use super::history::{Results, STEP, STEPS, Timeline};
use crate::clock::SECOND;

const BAR_PITCH: usize = 10;
const BAR_WIDTH: usize = 8;
pub(super) const WIDTH: usize = STEPS * BAR_PITCH;
pub(super) const HEIGHT: f64 = 60.0;
/// A few refusals among many requests must still show.
const LEAST_HEIGHT: f64 = 1.5;

/// The paths of one plot.
pub(super) struct Plot {
    /// Each one's class and outline, from the bottom up.
    pub(super) paths: [(&'static str, String); 4],
    /// The requests in the tallest bar.
    pub(super) peak: u64,
    pub(super) step_seconds: u64,
}

impl Plot {
    pub(super) fn new(series: &Timeline) -> Self {
        let peak = series.iter().map(Results::all).max().unwrap_or(0);
        let scale = (HEIGHT - 3.0 * LEAST_HEIGHT) / peak.max(1) as f64;
        let mut paths =
            ["allowed", "shadow", "shed", "refused"].map(|class| (class, String::new()));

        for (step, results) in series.iter().enumerate() {
            let counts = [results.allowed, results.shadow, results.shed, results.refused];
            let mut top = HEIGHT;
            for ((_, path), count) in paths.iter_mut().zip(counts).filter(|(_, count)| *count > 0) {
                let height = (count as f64 * scale).max(LEAST_HEIGHT);
                top -= height;
                _ = write!(
                    path,
                    "M{} {top:.1}h{BAR_WIDTH}v{height:.1}h-{BAR_WIDTH}z",
                    step * BAR_PITCH + 1
                );
            }
        }
        Self { paths, peak, step_seconds: STEP / SECOND }
    }
}
