//! Notices that files have changed, by looking at them.
//!
//! Notices from the operating system miss a ConfigMap's swap of links, and network file systems.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::Result;
use metrics::counter;

use crate::notices;

const INTERVAL: Duration = Duration::from_millis(250);
/// Files are read once they have stopped changing, or after this many looks.
const MAX_UNSETTLED_LOOKS: u32 = 5;

/// Lists the files under a path that are to be watched.
type List = fn(&Path) -> Result<Vec<PathBuf>>;

/// A file or folder, and how it stood when it was last loaded.
pub(super) struct Watch {
    root: PathBuf,
    list: List,
    loaded: Option<Vec<Stamp>>,
}

/// What differs if a file has been written or replaced.
#[derive(PartialEq, Eq, Clone)]
struct Stamp {
    real_path: PathBuf,
    length: u64,
    modified: SystemTime,
    /// Tools that copy a file can keep its time of modification, but not these.
    #[cfg(unix)]
    inode_and_change_time: (u64, i64, i64),
}

impl Stamp {
    fn of(path: &Path) -> Option<Self> {
        #[cfg(unix)]
        use std::os::unix::fs::MetadataExt;
        let file = fs::metadata(path).ok()?;
        Some(Self {
            real_path: fs::canonicalize(path).ok()?,
            length: file.len(),
            modified: file.modified().ok()?,
            #[cfg(unix)]
            inode_and_change_time: (file.ino(), file.ctime(), file.ctime_nsec()),
        })
    }
}

impl Watch {
    /// Call this before the first load, so that a change during that load is seen.
    pub(super) fn new(root: &Path, list: List) -> Self {
        let mut watch = Self { root: root.to_owned(), list, loaded: None };
        watch.loaded = watch.look();
        watch
    }

    /// `None` if a file cannot be seen.
    fn look(&self) -> Option<Vec<Stamp>> {
        (self.list)(&self.root).ok()?.iter().map(|path| Stamp::of(path)).collect()
    }

    /// Counts the first load, and calls `load` after each change from now on.
    pub(super) fn spawn(mut self, load: impl Fn() -> Result<()> + Send + 'static) -> Result<()> {
        let successes = counter!("ratelimit_service_config_load_success");
        let errors = counter!("ratelimit_service_config_load_error");
        successes.increment(1);
        std::thread::Builder::new().name("reload".to_owned()).spawn(move || {
            loop {
                self.wait_for_change();
                let subject = format!("reload {}", self.root.display());
                match load() {
                    Ok(()) => {
                        tracing::info!("reloaded {}", self.root.display());
                        notices::clear(&subject);
                        successes.increment(1);
                    }
                    Err(error) => {
                        tracing::error!("the old rules stay in force: {error:#}");
                        // The cause quotes the file, which can hold API keys.
                        let file = self.root.display();
                        notices::post(&subject, format!("the reload of {file} failed, so the old rules stay in force; the log has the cause"));
                        errors.increment(1);
                    }
                }
            }
        })?;
        Ok(())
    }

    fn wait_for_change(&mut self) {
        let mut previous = self.loaded.clone();
        let mut unsettled_looks = 0;
        loop {
            std::thread::sleep(INTERVAL);
            let present = self.look();
            if present != self.loaded {
                unsettled_looks += 1;
                if present == previous || unsettled_looks >= MAX_UNSETTLED_LOOKS {
                    self.loaded = present;
                    return;
                }
            }
            previous = present;
        }
    }
}
