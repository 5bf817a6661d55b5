//! Warm-up and adaptation. Each yields a factor on a rule's quota, and knows nothing of stores.

mod adaptive;
#[cfg(feature = "system-load")]
mod cgroup;
mod controller;
#[cfg(feature = "system-load")]
mod load;
mod regulator;
mod warm_up;

pub use adaptive::Adaptive;
pub(crate) use regulator::{Ending, Regulator};
pub(crate) use warm_up::WarmUp;
