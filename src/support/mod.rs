//! Small parts that several modules use, and that know nothing of limits.

pub(crate) mod head;
pub(crate) mod registry;
pub(crate) mod runtime;
pub(crate) mod table_copy;
pub(crate) mod warnings;
