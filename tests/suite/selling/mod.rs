//! What it takes to sell a plan: billing days, usage, alerts, budgets and the responses.

pub(crate) mod alerts;
mod anchors;
mod budgets;
mod responses;
mod usage;

use std::time::SystemTime;

use axum::body::Body;
use http::Request;
use tower_weir::{Allowance, Quota};

use crate::support::*;

const DAY: u64 = 86_400;

fn moment(text: &str) -> SystemTime {
    SystemTime::try_from(text.parse::<jiff::Timestamp>().unwrap()).unwrap()
}

fn quota(text: &str) -> Quota {
    text.parse().unwrap()
}

pub(crate) async fn usage(rig: &Rig, call: Call) -> Vec<Allowance> {
    rig.handle().usage(&Request::<Body>::from(call).into_parts().0).await.unwrap()
}
