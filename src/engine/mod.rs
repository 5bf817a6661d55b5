//! Rules bound to a store and a clock, and the one decision on them. Nothing here knows of HTTP.
//!
//! A [`Context`] holds the store and the clock for as long as a layer or limiter lives. A
//! [`RuleSet`] holds its compiled rules and never changes: a change of rules swaps in a new set,
//! which takes over the old one's counts by rule name. So each decision sees one set.
//!
//! A request that needs nothing but its counts may be [admitted at once](RuleSet::admit_at_once). Any
//! other goes like this:
//!
//! 1. The caller fills a `Batch` with a claim for each rule, from [`CompiledRule::charge`].
//! 2. [`decide()`] applies warm-up and the vetoes, has the store commit all the charges or
//!    none, counts the result, and returns an [`Action`].
//! 3. On `Ask`, the caller awaits Redis. On `Queue`, it awaits the [`Waiter`]'s turn, gets ready to
//!    go on, and makes an attempt. Each gives a [`Step`]: decided, or queued again.
//! 4. `explain.rs` reads a refused batch as a [`Refusal`], and an admitted one as an [`Allowance`].
//! 5. An admitted request may get a [`Permit`]: its slots, refundable charges and latency timing.
//!    Dropping it settles them, so completion, cancellation and a panic all end the same way. Each
//!    estimate gets a [`Settlement`], which lasts for as long as the handler keeps it.
//!
//! The engine takes no lock of its own that a request holds while it waits.

mod alerts;
mod allowance;
mod bans;
mod context;
mod counters;
mod decide;
mod explain;
mod headers;
mod live;
#[cfg(feature = "metrics")]
mod metrics;
mod permit;
mod queue;
mod read;
mod refusal;
mod rule;
mod rule_set;
mod settlement;
mod stats;
mod veto;

pub(crate) use alerts::AlertHook;
pub use alerts::UsageAlert;
pub use allowance::Allowance;
pub(crate) use allowance::Figures;
pub(crate) use context::Context;
pub(crate) use decide::{Action, PendingStep, WaitIn, decide};
pub use headers::Headers;
pub(crate) use live::Live;
pub(crate) use permit::Permit;
pub(crate) use queue::{Step, Waiter};
pub(crate) use read::Lookup;
pub(crate) use refusal::MoreHeaders;
pub use refusal::{Reason, Refusal};
pub(crate) use rule::CompiledRule;
pub(crate) use rule_set::{Owner, RuleSet};
pub(crate) use settlement::Settlement;
#[cfg(feature = "admin")]
pub(crate) use stats::RuleTotals;
pub use stats::{RuleStats, Stats};
