//! Who is being limited: each rule's most refused and busiest keys, and labels for its bans.
//!
//! | file | holds |
//! |---|---|
//! | `top.rs` | a table of fixed size that keeps the heavy keys of the last minutes |
//! | `places.rs` | the keys of one of its sets, and which of them gives way to a new one |
//! | `tracker.rs` | one rule's table and ban labels |
//! | `client.rs` | a key and its figures, as users see them |
//!
//! Requests come in through `request/tracking.rs`. Nothing here bears on a decision.

mod client;
mod places;
mod top;
mod tracker;

pub use client::Client;
pub(crate) use places::{Grounds, LastRefusal};
pub(crate) use tracker::{Tracker, Visit};
