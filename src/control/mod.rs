//! What lets through less than a rule's quota: warm-up, and overload control. Neither knows of stores.
//!
//! Warm-up yields a factor on the quota. Overload control leaves the quota alone, and sheds requests
//! by itself, the lowest priority first.

mod overload;
mod priority;
mod warm_up;

pub use overload::Adaptive;
pub(crate) use overload::{BoundedRules, Ending, Reservation, Shedder, Ticket, Work};
pub(crate) use priority::ByPriority;
pub use priority::Priority;
pub(crate) use warm_up::WarmUp;
