//! Rules, a store and a clock, with one decision primitive under trying, waiting and peeking.
//! Nothing here knows of HTTP.

mod hold;
mod limits;
mod meter;
mod outcome;
#[cfg(feature = "metrics")]
mod reporter;
mod spec;
mod standalone;
mod stats;
mod tally;
mod verdict;

pub(crate) use hold::Hold;
pub(crate) use limits::{Engine, Limits};
pub(crate) use outcome::Figures;
pub use outcome::{Allowance, Reason, Refusal};
pub(crate) use spec::{Limit, Spec};
pub use standalone::{Limiter, LimiterBuilder};
pub use stats::{RuleStats, Stats};
