//! Requests that wait for their turn.
//!
//! A store counts only requests that have gone on. Those that wait are kept here, on the node, so a
//! waiter that leaves has nothing to be refunded, and every rate holds at the moment of leaving.
//!
//! Each key of each rule that somebody waits on has a *line*. A waiter has two kinds of hold on it:
//!
//! - A *reservation* of its cost, which later arrivals count as used. It has one under each of its
//!   client's own rules, and under a shared rule once it has stood in that line.
//! - A *place*, in order of arrival, in the lines that hold it up longest.
//!
//! A waiter that is first in all its lines sleeps until the store will have room, and then asks for
//! all its charges at once. The others sleep until they are first. Every line has the same order, so
//! the oldest waiter is never held up by another.
//!
//! | file | job |
//! |---|---|
//! | `lines.rs` | the holds, behind one lock |
//! | `charges.rs` | what one request asks for, and of which lines |
//! | `arrival.rs` | whether a newcomer goes, waits or is refused |
//! | `waiter.rs` | the wait, and the attempt that ends it |

mod arrival;
mod charges;
mod lines;
mod waiter;

pub(super) use arrival::Newcomer;
pub(super) use lines::Queue;
pub(crate) use waiter::{Step, Waiter};
