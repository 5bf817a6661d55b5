//! Rules, a store and a clock, with one decision primitive under trying, waiting and peeking.
//! Nothing here knows of HTTP.

mod config;
mod counters;
mod decide;
mod permit;
mod refusal;
#[cfg(feature = "metrics")]
mod reporter;
mod rule;
mod rule_set;
mod stats;

pub(crate) use config::{Limit, RuleConfig};
pub(crate) use permit::Permit;
pub(crate) use refusal::Figures;
pub use refusal::{Allowance, Reason, Refusal};
pub(crate) use rule_set::{Context, RuleSet};
pub use stats::{RuleStats, Stats};
