//! The settings of a memory store.

use std::path::{Path, PathBuf};

/// Keeps counts in this process. This is the default store.
///
/// It grows as keys arrive, up to a hard cap, and reclaims state that has run out a little at a
/// time as requests pass. At the cap it drops the keys that have used least of their allowance,
/// but spares the newest 1%. So a flood of new keys does not free a client at its limit, and a
/// newcomer is still served and limited.
///
/// This is only the settings. Each layer or limiter that is built from it, or from a clone, has counts of
/// its own. To share counts, clone the layer.
///
/// Dropping state that still counted is logged and shows in [`Stats`](crate::Stats).
///
/// ```
/// use tower_weir::{MemoryStore, Quota, RateLimitLayer};
///
/// let limits = RateLimitLayer::builder()
///     .per_user(Quota::per_second(10))
///     .store(MemoryStore::with_max_keys(10_000_000))
///     .build()?;
/// # Ok::<(), tower_weir::ConfigError>(())
/// ```
#[derive(Debug, Clone)]
pub struct MemoryStore {
    pub(super) max_keys: usize,
    pub(in crate::store) file: Option<PathBuf>,
}

impl MemoryStore {
    /// A store of at most `max_keys` keys. A client takes one key in each keyed rule that it meets.
    pub fn with_max_keys(max_keys: usize) -> Self {
        Self { max_keys, file: None }
    }

    /// Keeps counts, debts, bans and fired alerts in a file, so that they outlast a restart.
    ///
    /// `build()` loads the file, and the time that was spent down refills. A thread then saves it every
    /// ten seconds if anything has changed, at [`flush`](crate::Handle::flush), and when the last layer
    /// and handle are dropped. No request waits for the disk, and a kill leaves a whole file.
    ///
    /// ```
    /// use tower_weir::{Limiter, MemoryStore, Quota};
    ///
    /// # let folder = tempfile::tempdir()?;
    /// # let path = folder.path().join("counts.weir");
    /// let store = MemoryStore::default().saved_to(path);
    /// let exports = Limiter::builder("exports", Quota::per_day(5)).store(store);
    ///
    /// let first_run = exports.clone().build()?;
    /// first_run.try_acquire_blocking("ada", 2)?;
    /// drop(first_run);
    ///
    /// assert_eq!(exports.build()?.available_blocking("ada")?, 3);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// Give each layer its own file, in a folder that exists. A path that cannot be written is an error
    /// from `build()`. A damaged file is set aside and logged, and the store starts empty.
    ///
    /// If another process has the file, as in a rolling deploy, this one starts from its last save. Once
    /// the other has gone, this one adds what it counted meanwhile, and takes the file over.
    #[must_use]
    pub fn saved_to(mut self, path: impl AsRef<Path>) -> Self {
        self.file = Some(path.as_ref().to_owned());
        self
    }
}

/// A store of at most 1,000,000 keys.
impl Default for MemoryStore {
    fn default() -> Self {
        Self::with_max_keys(1_000_000)
    }
}
