//! Decides which requests an adaptive rule sheds.
//!
//! A latency target bounds the requests in flight, for each route that needs it. Gauges, such as CPU
//! use, bound the rule's total rate. Nothing runs in the background: passing requests do the work.
//!
//! | file | job |
//! |---|---|
//! | `adaptive.rs` | the user's settings |
//! | `shedder.rs` | one rule's overload control, as the engine sees it |
//! | `routes.rs` | which routes share a bound, and which have their own |
//! | `lane.rs` | the control of one route, or of several together |
//! | `onset.rs`, `bound.rs` | when a lane gets a bound in flight, and how that moves |
//! | `goal.rs` | the latency that a lane aims for |
//! | `trial.rs`, `jump.rs` | whether a cut helped, or cannot |
//! | `sample.rs`, `in_flight.rs` | what a lane measures: replies, and requests that have none yet |
//! | `rate.rs` | the rate that gauges allow |
//! | `levels.rs` | how far each priority may go beyond a lane's bound |
//! | `neighbours.rs` | what one lane's priorities mean for another that shares its workers |
//! | `uncounted.rs` | whether load that the rule leaves out explains its latency |
//! | `fairness.rs`, `flood.rs`, `sketch.rs` | what each `fair_by` key has been served, and has asked for |
//! | `load.rs`, `cgroup.rs` | CPU and memory use |

mod adaptive;
mod bound;
#[cfg(feature = "system-load")]
mod cgroup;
mod fairness;
mod flood;
mod goal;
mod in_flight;
mod jump;
mod lane;
mod levels;
#[cfg(feature = "system-load")]
mod load;
mod neighbours;
mod onset;
mod rate;
mod routes;
mod sample;
mod shedder;
mod sketch;
mod trial;
mod uncounted;
mod work;

pub use adaptive::Adaptive;
pub(crate) use routes::Ticket;
pub(crate) use shedder::{BoundedRules, Reservation, Shedder};
pub(crate) use work::{Ending, Work};
