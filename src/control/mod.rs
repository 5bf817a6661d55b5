//! What lets through less than a rule's quota: warm-up, and overload control. Neither knows of stores.
//!
//! Warm-up yields a factor on the quota. Overload control leaves the quota alone, and sheds requests
//! by itself.

mod overload;
mod warm_up;

pub use overload::Adaptive;
pub(crate) use overload::{Ending, Reservation, Shedder, Ticket, Work};
pub(crate) use warm_up::WarmUp;
