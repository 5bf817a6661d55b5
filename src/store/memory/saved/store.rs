//! A store's file, from `build()` until the layer is dropped.

use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{self, Sender};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::catalog::Catalog;
use super::file::{StateFile, is_full_disk};
use super::read::{self, Contents};
use super::saver::{Errand, Role, Saver, read_or_set_aside};
use super::stats::SaveStats;
use crate::clock::{Clock, Nanos};
use crate::error::{ConfigError, ConfigErrorKind, StoreError, StoreErrorKind};
use crate::key::{KeyHash, KeyHasher, Secret, random_secret};
use crate::store::memory::decide::Memory;
use crate::store::memory::rule_state::RuleState;
use crate::store::memory::table::KeyTable;
use crate::support::runtime;

/// The longest that a flush, or the drop of a layer, waits for the disk.
const MAX_WAIT: Duration = Duration::from_secs(10);
/// The longest that a process waits for the first file of another that started with it.
const FIRST_FILE_WAIT: Duration = Duration::from_secs(1);

/// A file that has been read, for a store that has yet to be made.
pub(in crate::store) struct FoundFile {
    file: StateFile,
    role: Role,
    contents: Option<Contents>,
}

/// A memory store's link to its file and its thread.
pub(in crate::store) struct SavedStore {
    secret: Secret,
    catalog: Arc<Catalog>,
    errands: Sender<Errand>,
    stats: Arc<Mutex<SaveStats>>,
}

impl FoundFile {
    pub(in crate::store) fn open(path: &Path) -> Result<Self, ConfigError> {
        Self::read(path).map_err(|error| cannot_save(path, &error))
    }

    fn read(path: &Path) -> io::Result<Self> {
        let mut file = StateFile::open(path)?;
        let started = Instant::now();
        while !file.try_lock()? {
            let bytes = file.read()?;
            if bytes.is_some() || started.elapsed() > FIRST_FILE_WAIT {
                return Ok(Self::of_another_process(file, bytes));
            }
            std::thread::sleep(FIRST_FILE_WAIT / 100);
        }

        let contents = read_or_set_aside(&file, file.read()?.as_deref(), None)?;
        Ok(Self { file, role: Role::Writing(None), contents })
    }

    fn of_another_process(file: StateFile, bytes: Option<Vec<u8>>) -> Self {
        tracing::warn!(
            file = ?file.path(),
            "another process has the file, so this one starts from its last save, and saves nothing until it has gone"
        );
        let contents = bytes.as_deref().map(read::read).transpose().unwrap_or_else(|cause| {
            tracing::error!(file = ?file.path(), "the saved counts are not used, since {cause}");
            None
        });
        Self { file, role: Role::Waiting(bytes), contents }
    }

    /// The time that its store had reached, and how far that was ahead of the date.
    pub(in crate::store) fn time(&self) -> (Nanos, Nanos) {
        self.contents.as_ref().map_or((0, 0), |contents| (contents.time, contents.skew))
    }

    /// Loads the file into `memory`, with every rule dormant, and starts saving.
    pub(in crate::store) fn start(
        self,
        memory: Arc<Memory>,
        clock: Clock,
    ) -> Result<SavedStore, ConfigError> {
        let Self { file, role, contents } = self;
        let path = file.path().to_owned();
        let secret = contents.as_ref().map_or_else(random_secret, |contents| contents.secret);
        let is_waiting = matches!(role, Role::Waiting(_));
        let catalog = Arc::new(Catalog::new(memory, is_waiting));
        if let Some(contents) = contents {
            catalog.load(contents, clock.now());
        }

        let stats = Arc::new(Mutex::new(SaveStats { is_waiting, ..SaveStats::default() }));
        let (errands, inbox) = mpsc::channel();
        let store = SavedStore { secret, catalog: catalog.clone(), errands, stats: stats.clone() };
        let mut saver = Saver { file, role, secret, catalog, clock, stats };

        // Only a real save shows that the path will do. A full disk must not keep the service down.
        match saver.attempt() {
            Err(error) if !is_full_disk(&error) => return Err(cannot_save(&path, &error)),
            result => _ = saver.report(result),
        }
        let thread = std::thread::Builder::new().name("tower-weir-save".into());
        thread.spawn(move || saver.run(&inbox)).map_err(|error| cannot_save(&path, &error))?;
        Ok(store)
    }
}

fn cannot_save(path: &Path, error: &io::Error) -> ConfigError {
    let remedy = match error.kind() {
        ErrorKind::ResourceBusy if error.raw_os_error().is_none() => "give each its own file",
        // A file that is mounted into a container by itself cannot be replaced.
        ErrorKind::ResourceBusy => "mount the folder, and not the file",
        _ => "name a file in a folder that exists, and that this process can write",
    };
    let fault = format_args!("counts cannot be saved to {}: {error}", path.display());
    ConfigErrorKind::Store.error(fault, remedy).in_setting("store")
}

impl SavedStore {
    pub(in crate::store) fn hasher(&self) -> KeyHasher {
        KeyHasher::Saved(self.secret)
    }

    /// What the file had for a rule that is new to this process.
    pub(in crate::store) fn wake(&self, name: &str, is_keyed: bool) -> Option<RuleState> {
        self.catalog.wake(name, is_keyed)
    }

    /// From now on, saves these rules. What the file brought beyond the cap on keys is evicted.
    pub(in crate::store) fn follow(&self, rules: Vec<(String, RuleState)>, now: Nanos) {
        self.catalog.follow(rules, now);
    }

    pub(in crate::store) fn note_reset(&self, table: &KeyTable, key: KeyHash) {
        self.catalog.note_reset(table, key);
    }

    pub(in crate::store) fn has_taken_over(&self) -> bool {
        self.catalog.has_taken_over()
    }

    pub(in crate::store) fn stats(&self) -> SaveStats {
        *self.stats.lock()
    }

    /// Its timer is on the background thread, so it needs no runtime and is bounded in real time.
    pub(in crate::store) async fn flush(&self) -> Result<(), StoreError> {
        let (reply, result) = oneshot::channel();
        _ = self.errands.send(Errand::Flush(reply));
        let in_time = async { tokio::time::timeout(MAX_WAIT, result).await };
        match runtime::background().spawn(in_time).await {
            Ok(Ok(Ok(result))) => result,
            Ok(Err(_)) => Err(StoreErrorKind::Disk.error("the disk took more than ten seconds")),
            _ => Err(StoreErrorKind::Disk.error("the thread that saves them has stopped")),
        }
    }

    /// Saves once more, and returns when the file is free.
    pub(in crate::store) fn close(&self) {
        let (closer, closed) = mpsc::channel();
        _ = self.errands.send(Errand::Close(closer));
        _ = closed.recv_timeout(MAX_WAIT);
    }
}

impl Drop for SavedStore {
    fn drop(&mut self) {
        self.close();
    }
}
