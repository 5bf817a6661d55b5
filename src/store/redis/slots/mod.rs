//! Caps on requests in flight that all nodes share.
//!
//! A counter that nodes raise and lower would leak at every crash. So a key in Redis has a *lease* for each
//! node, with that node's number of slots and an expiry. The node knows what it really holds, and says so in
//! a [`Statement`] with each decision, each release and each renewal. A statement can be lost, repeated
//! or overtaken, and the next one puts the lease right.
//!
//! | file | job |
//! |---|---|
//! | `holdings.rs` | what this node holds, and what Redis has yet to hear of that |
//! | `take.rs` | a cap's part in a decision, in Redis or in an outage |
//! | `renew.rs` | sends statements: at a release, and from the background thread |
//!
//! `lua/slots.lua` is the other end.

mod holdings;
mod renew;
mod take;

pub(super) use holdings::{Holdings, Statement};
pub(super) use take::SlotRequest;
