//! Small parts that several modules use, and that know nothing of limits.

pub(crate) mod head;
#[cfg(any(feature = "metrics", feature = "redis"))]
pub(crate) mod registry;
pub(crate) mod runtime;
pub(crate) mod warnings;
