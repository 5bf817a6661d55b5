//! The ways in which a key's settled usage rises.

/// What a request has just done to its key's settled usage.
#[derive(Debug, Clone, Copy)]
#[cfg_attr(not(feature = "redis"), expect(dead_code))]
pub(in crate::engine) enum Rise {
    /// It has been admitted, and none of its cost can come back. The key was then using this much.
    Admitted {
        used: u32,
    },
    /// It is still open, and has stated a figure.
    Stated,
    Settled,
}
