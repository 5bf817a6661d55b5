//! Log lines, which go to standard error.

use std::io::stderr;

use anyhow::{Result, bail};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::refusal_log;

/// For a command that a person runs: warnings, with no times.
pub(crate) fn for_terminal() {
    let lines = tracing_subscriber::fmt().with_writer(stderr).with_max_level(LevelFilter::WARN);
    lines.log_internal_errors(false).without_time().with_target(false).init();
}

/// For a service. The levels have the names that envoyproxy/ratelimit gives them.
pub(crate) fn for_service(level: Option<&str>, format: Option<&str>) -> Result<()> {
    let level = match level.unwrap_or("info").to_lowercase().as_str() {
        "trace" => LevelFilter::TRACE,
        "debug" => LevelFilter::DEBUG,
        "info" => LevelFilter::INFO,
        "warn" | "warning" => LevelFilter::WARN,
        "error" | "fatal" | "panic" => LevelFilter::ERROR,
        other => bail!("LOG_LEVEL is {other:?}; choose debug, info, warn or error"),
    };

    // At its lower levels the HTTP stack logs headers, which hold API keys.
    let filter = Targets::new()
        .with_default(level.min(LevelFilter::WARN))
        .with_targets([("weir", level), ("tower_weir", level)])
        .with_target(refusal_log::TARGET, LevelFilter::INFO)
        // A change on the admin page must leave a trace at any level.
        .with_target("tower_weir::admin", level.max(LevelFilter::WARN));
    // Reporting that a line could not be written would panic on the same closed pipe.
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(stderr)
        .with_target(false)
        .log_internal_errors(false);
    let lines = match format.unwrap_or("text").to_lowercase().as_str() {
        "text" => lines.boxed(),
        "json" => lines.json().boxed(),
        other => bail!("LOG_FORMAT is {other:?}; choose text or json"),
    };
    tracing_subscriber::registry().with(lines).with(filter).init();
    Ok(())
}
