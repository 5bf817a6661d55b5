//! How saving has been going.

/// How a [saved store](crate::MemoryStore::saved_to) has been keeping its file.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
pub struct SaveStats {
    /// Files written, the one at `build()` included.
    pub saves: u64,
    /// Saves that failed, as on a full disk. Each left the last good file as it was.
    pub errors: u64,
    /// Whether the latest one failed.
    pub is_failing: bool,
    /// Whether another process still has the file, so that nothing of this one's is saved yet.
    pub is_waiting: bool,
}
