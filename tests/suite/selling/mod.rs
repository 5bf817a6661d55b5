//! What it takes to sell a plan: billing days, usage, alerts, budgets and the responses.

mod anchors;

use std::time::SystemTime;

use tower_weir::Quota;

use crate::support::*;

const DAY: u64 = 86_400;

fn moment(text: &str) -> SystemTime {
    SystemTime::try_from(text.parse::<jiff::Timestamp>().unwrap()).unwrap()
}

fn quota(text: &str) -> Quota {
    text.parse().unwrap()
}
