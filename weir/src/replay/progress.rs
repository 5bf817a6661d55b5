//! A progress bar on standard error. It shows only on a terminal, and only if the work takes a while.

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};

/// Less than this is read in a moment.
const LONG_BYTES: u64 = 20 << 20;
const LONG_REQUESTS: u64 = 200_000;

/// A pipe has no known size.
pub(super) fn reading(bytes: Option<u64>) -> ProgressBar {
    match bytes {
        Some(total) => bar(
            bytes,
            total >= LONG_BYTES,
            "Reading   {wide_bar} {bytes}/{total_bytes}, {eta} left",
        ),
        None => bar(None, true, "Reading   {spinner} {bytes}"),
    }
}

pub(super) fn replaying(requests: u64) -> ProgressBar {
    let template = "Replaying {wide_bar} {human_pos}/{human_len}, {eta} left";
    bar(Some(requests), requests >= LONG_REQUESTS, template)
}

fn bar(length: Option<u64>, is_long: bool, template: &str) -> ProgressBar {
    let target = if is_long { ProgressDrawTarget::stderr() } else { ProgressDrawTarget::hidden() };
    let style =
        ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
    ProgressBar::with_draw_target(length, target)
        .with_style(style)
        .with_finish(ProgressFinish::AndClear)
}
