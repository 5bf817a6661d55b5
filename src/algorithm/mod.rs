//! The counting itself: pure functions of a key's state, a quota's [`Params`], a cost and the time.
//! Nothing here reads a clock, takes a lock or knows whose key it is.
//!
//! Every algorithm keeps one contract, which `dispatch.rs` spells out as one exhaustive `match` for
//! each operation:
//!
//! | operation | does |
//! |---|---|
//! | `check` | gives a [`Verdict`] on a cost, and changes nothing |
//! | `commit` | takes a cost that `check` has just passed, and cannot fail |
//! | `refund` | gives back as much of a committed cost as still counts |
//! | `overdraw` | takes a cost whether or not it fits, up to a cap on debt |
//! | `give_back` | frees the newest units in use, whoever took them |
//! | `usage` | says how many units are in use, and when one more is free |
//! | `expiry` | says when the state stops mattering, so that a store can drop it |
//!
//! Checking is apart from committing so that a store can ask every rule before it changes any, as
//! in a two-phase commit. A refusal's wait is exact: the same check passes then, and no sooner.
//!
//! Buckets (GCRA), fixed windows and caps in flight keep their whole state in one [`PackedState`].
//! Sliding windows and logs keep a list. A [`BoxedState`] holds either together with its own params,
//! and converts from one quota to another.
//!
//! Waiting requests are in no key's state. `queueing.rs` works out what they mean for a newcomer.
//!
//! `quota/check.rs` bounds every setting, and the arithmetic relies on that against overflow.
//! `store/redis/lua/` mirrors this folder, and `tests/suite/model/` holds both to one model.

mod boxed;
mod bucket;
mod contract;
mod dispatch;
mod fixed_window;
mod gcra;
mod in_flight;
mod params;
mod queueing;
mod refund;
mod reserve;
mod scale;
mod sliding;
#[cfg(feature = "redis")]
mod snapshot;

pub(crate) use boxed::{BoxedState, Carried};
pub(crate) use contract::{Checked, Conversion, Demand, PackedState, SkewChange, Usage, Verdict};
pub(crate) use dispatch::State;
pub(crate) use gcra::Gcra;
pub(crate) use params::{Kind, Params};
pub(crate) use queueing::Arrival;
pub(crate) use refund::{Move, Refund};
pub(crate) use reserve::Reserve;
pub(crate) use scale::Scale;
pub(crate) use sliding::Entries;
#[cfg(feature = "redis")]
pub(crate) use snapshot::Snapshot;
