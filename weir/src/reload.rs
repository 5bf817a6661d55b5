//! Loads files again when they change, when a load has failed for a passing reason, and at SIGHUP.
//!
//! It looks at the files, since notices from the operating system miss a ConfigMap's swap of links, and
//! network file systems.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Error, Result};
use metrics::{Counter, Gauge, counter, gauge};
use parking_lot::Mutex;

use crate::notices;

const INTERVAL: Duration = Duration::from_millis(250);
/// With many files, looks are spaced out so that they take one part in this many of a core.
const IDLE_RATIO: u32 = 40;
/// Files are read once they have stopped changing, or after this many looks.
const MAX_UNSETTLED_LOOKS: u32 = 5;
const RETRY_INTERVAL: Duration = Duration::from_secs(2);

/// Wakes each watch.
static WATCHES: Mutex<Vec<SyncSender<()>>> = Mutex::new(Vec::new());

/// Some files, and how they stood when they were last loaded.
pub(crate) struct Watch {
    /// Lists the files, and the folders that another could appear in.
    list: Box<dyn Fn() -> Result<Vec<PathBuf>> + Send>,
    paths: Vec<PathBuf>,
    loaded: Vec<Option<Stamp>>,
}

/// Tells the log, the metrics and the admin page how the loads from one source go.
pub(crate) struct LoadReport {
    source: Source,
    successes: Counter,
    errors: Counter,
    is_failing: Gauge,
    last_error: Option<String>,
}

/// What is loaded.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Source {
    Rules,
    Envoy,
    Xds,
    Certificates,
}

/// What differs if a file has been written or replaced.
#[derive(PartialEq, Eq, Clone)]
struct Stamp {
    length: u64,
    modified: SystemTime,
    /// Tools that copy a file can keep its time of modification, but not these.
    #[cfg(unix)]
    inode_and_change_time: (u64, i64, i64),
}

/// Has every watch load its files now.
pub(crate) fn everything() {
    WATCHES.lock().iter().for_each(|watch| _ = watch.try_send(()));
}

impl Stamp {
    fn of(path: &Path) -> Option<Self> {
        #[cfg(unix)]
        use std::os::unix::fs::MetadataExt;
        let file = fs::metadata(path).ok()?;
        Some(Self {
            length: file.len(),
            modified: file.modified().ok()?,
            #[cfg(unix)]
            inode_and_change_time: (file.ino(), file.ctime(), file.ctime_nsec()),
        })
    }
}

impl Watch {
    /// Call this before the first load, so that a change during that load is seen.
    pub(crate) fn new(list: impl Fn() -> Result<Vec<PathBuf>> + Send + 'static) -> Self {
        let mut watch = Self { list: Box::new(list), paths: Vec::new(), loaded: Vec::new() };
        _ = watch.take_stock();
        watch
    }

    pub(crate) fn of_files(paths: Vec<PathBuf>) -> Self {
        Self::new(move || Ok(paths.clone()))
    }

    /// Counts the first load, and calls `load` for each later one.
    pub(crate) fn spawn(
        mut self,
        source: Source,
        load: impl Fn() -> Result<()> + Send + 'static,
    ) -> Result<()> {
        let mut report = LoadReport::new(source);
        report.successes.increment(1);
        let (waker, woken) = mpsc::sync_channel(1);
        WATCHES.lock().push(waker);

        std::thread::Builder::new().name("reload".to_owned()).spawn(move || {
            let mut may_pass = false;
            loop {
                let is_retry = !self.wait(&woken, may_pass.then_some(RETRY_INTERVAL));
                let listed = self.take_stock();
                let is_unlisted = listed.is_err();
                let result = listed.and_then(|()| load());

                // A mistake in a file stays until the file changes. A lack of descriptors does not.
                let is_io = |error: &Error| error.chain().any(|it| it.is::<std::io::Error>());
                may_pass = is_unlisted || result.as_ref().is_err_and(is_io);
                report.note(result.as_ref().err(), is_retry);
            }
        })?;
        Ok(())
    }

    fn take_stock(&mut self) -> Result<()> {
        let listed = (self.list)().map(|paths| self.paths = paths);
        self.loaded = self.look();
        listed
    }

    fn look(&self) -> Vec<Option<Stamp>> {
        self.paths.iter().map(|path| Stamp::of(path)).collect()
    }

    /// False if only `patience` has run out.
    fn wait(&self, woken: &Receiver<()>, patience: Option<Duration>) -> bool {
        let began = Instant::now();
        let mut pause = INTERVAL;
        let mut previous = self.loaded.clone();
        let mut unsettled_looks = 0;
        while woken.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
            let looked_at = Instant::now();
            let present = self.look();
            pause = INTERVAL.max(IDLE_RATIO * looked_at.elapsed());

            if present != self.loaded {
                unsettled_looks += 1;
                pause = INTERVAL;
                if present == previous || unsettled_looks >= MAX_UNSETTLED_LOOKS {
                    return true;
                }
            } else if patience.is_some_and(|patience| began.elapsed() >= patience) {
                return false;
            }
            previous = present;
        }
        true
    }
}

impl Source {
    /// Its label in the metrics, and its name in a sentence.
    fn names(self) -> (&'static str, &'static str) {
        match self {
            Self::Rules => ("rules", "the rules file"),
            Self::Envoy => ("envoy", "Envoy's YAML"),
            Self::Xds => ("xds", "the limits from xDS"),
            Self::Certificates => ("certificates", "the certificates"),
        }
    }
}

impl LoadReport {
    pub(crate) fn new(source: Source) -> Self {
        // Upstream's two counters are of limits alone.
        let counter =
            |name| if source == Source::Certificates { Counter::noop() } else { counter!(name) };
        Self {
            source,
            successes: counter("ratelimit_service_config_load_success"),
            errors: counter("ratelimit_service_config_load_error"),
            is_failing: gauge!("weir_reload_failing", "source" => source.names().0),
            last_error: None,
        }
    }

    /// A retry that fails as the last load did is not told of again.
    pub(crate) fn note(&mut self, error: Option<&Error>, is_retry: bool) {
        let (subject, name) = self.source.names();
        let error = error.map(|error| format!("{error:#}"));
        let kept = if self.source == Source::Certificates { "certificates" } else { "rules" };
        self.is_failing.set(u8::from(error.is_some()));

        match &error {
            None => {
                tracing::info!("reloaded {name}");
                notices::clear(subject);
                self.successes.increment(1);
            }
            Some(_) if is_retry && error == self.last_error => {}
            Some(cause) => {
                tracing::error!("the old {kept} stay in force: {cause}");
                // The cause quotes the file, which can hold API keys.
                let message = format!(
                    "{name} could not be loaded, so the old {kept} stay in force; the log has the cause"
                );
                notices::post(subject, message);
                self.errors.increment(1);
            }
        }
        self.last_error = error;
    }
}
