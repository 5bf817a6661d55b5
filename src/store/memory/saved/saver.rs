//! The thread that writes the file.

use std::hash::Hasher;
use std::io::{self, Write};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::catalog::Catalog;
use super::file::StateFile;
use super::format::checksum;
use super::read::{self, Contents};
use super::stats::SaveStats;
use super::write::encode;
use crate::clock::{Clock, Nanos};
use crate::error::{StoreError, StoreErrorKind};
use crate::key::Secret;

const INTERVAL: Duration = Duration::from_secs(10);
/// How often the lock is tried while another process has it.
const WAITING_INTERVAL: Duration = Duration::from_millis(100);

/// What the thread can be asked to do.
pub(super) enum Errand {
    Flush(oneshot::Sender<Result<(), StoreError>>),
    /// Save, free the file and end. The sender is dropped once that is done.
    Close(Sender<()>),
}

/// Whether the file is this process's to write.
pub(super) enum Role {
    /// Another process has the lock. These are the bytes that this one started from, if any.
    Waiting(Option<Vec<u8>>),
    Writing(Option<LastSave>),
}

/// What the file was last written from.
pub(super) struct LastSave {
    cutoff: Nanos,
    /// The checksum so far after each piece, so that a comparison can stop at the first that differs.
    checksums: Vec<u64>,
}

/// All that the thread owns.
pub(super) struct Saver {
    pub(super) file: StateFile,
    pub(super) role: Role,
    pub(super) secret: Secret,
    pub(super) catalog: Arc<Catalog>,
    pub(super) clock: Clock,
    pub(super) stats: Arc<Mutex<SaveStats>>,
}

impl Saver {
    pub(super) fn run(mut self, errands: &Receiver<Errand>) {
        let mut started = Instant::now();
        loop {
            let stats = *self.stats.lock();
            let interval =
                if stats.is_waiting && !stats.is_failing { WAITING_INTERVAL } else { INTERVAL };
            let first = errands.recv_timeout(interval.saturating_sub(started.elapsed()));
            let mut is_last = matches!(first, Err(RecvTimeoutError::Disconnected));
            // One save answers all who asked before it began.
            let asked: Vec<_> = first.into_iter().chain(errands.try_iter()).collect();

            started = Instant::now();
            if self.file.is_locked() {
                self.catalog.prune(self.clock.now());
            }
            let result = self.attempt();
            let result = self.report(result);
            let mut closers = Vec::new();
            for errand in asked {
                match errand {
                    Errand::Flush(reply) => _ = reply.send(result.clone()),
                    Errand::Close(closer) => closers.push(closer),
                }
            }

            is_last |= !closers.is_empty();
            if is_last {
                return self.stop(result);
            }
        }
    }

    fn stop(self, last_save: Result<(), StoreError>) {
        if let Err(error) = last_save {
            tracing::error!("stopping with counts that are now lost: {error}");
        }
    }

    /// Saves, if this process may and anything has changed. False if it may not.
    pub(super) fn attempt(&mut self) -> io::Result<bool> {
        if !self.file.try_lock()? {
            return Ok(false);
        }
        if let Role::Waiting(_) = self.role {
            self.take_over()?;
        }

        if let Role::Writing(Some(last)) = &self.role
            && self.file.path().exists()
            && self.is_unchanged(last)
        {
            return Ok(true);
        }

        self.role = Role::Writing(Some(self.file.replace(|file| self.write(file))?));
        self.stats.lock().saves += 1;
        Ok(true)
    }

    /// Requests set no flag, which would cost each of them a write. The records say whether any came.
    fn is_unchanged(&self, last: &LastSave) -> bool {
        let mut checksum = checksum();
        let mut expected = last.checksums.iter();
        let compared = encode(&self.secret, &self.catalog.states(), last.cutoff, |piece| {
            checksum.write(piece);
            let is_alike = piece.is_empty() || expected.next() == Some(&checksum.finish());
            if is_alike { Ok(()) } else { Err(()) }
        });
        compared.is_ok() && expected.next().is_none()
    }

    fn write(&self, file: &mut impl Write) -> io::Result<LastSave> {
        let mut checksum = checksum();
        let mut saved = LastSave { cutoff: self.clock.now(), checksums: Vec::new() };
        let latest = encode(&self.secret, &self.catalog.states(), saved.cutoff, |piece| {
            checksum.write(piece);
            saved.checksums.extend((!piece.is_empty()).then(|| checksum.finish()));
            file.write_all(piece)
        })?;

        // The time is read last, so that no count is from a later one.
        let trailer = [latest.max(self.clock.now()), self.catalog.skew()].map(u64::to_le_bytes);
        checksum.write(trailer.as_flattened());
        file.write_all(trailer.as_flattened())?;
        file.write_all(&checksum.finish().to_le_bytes())?;
        Ok(saved)
    }

    /// Adds what the last holder of the lock has saved since this process read the file.
    fn take_over(&mut self) -> io::Result<()> {
        let bytes = self.file.read()?;
        let theirs = read_or_set_aside(&self.file, bytes.as_deref(), Some(&self.secret))?;
        if let Role::Waiting(earlier) = std::mem::replace(&mut self.role, Role::Writing(None)) {
            let earlier = earlier.and_then(|bytes| read::read(&bytes).ok());
            self.catalog.take_over(earlier, theirs, self.clock.now());
        }
        self.stats.lock().is_waiting = false;
        tracing::info!(file = ?self.file.path(), "the other process has gone, and this one now saves the counts");
        Ok(())
    }

    /// Counts and logs the result of an attempt, and gives it as `flush` does.
    pub(super) fn report(&self, result: io::Result<bool>) -> Result<(), StoreError> {
        let file = self.file.path();
        let mut stats = self.stats.lock();
        let was_failing = std::mem::replace(&mut stats.is_failing, result.is_err());
        stats.errors += u64::from(result.is_err());
        drop(stats);

        match &result {
            Err(error) if !was_failing => {
                tracing::error!(?file, %error, "the counts cannot be saved; the last good file stays, and limits still hold");
            }
            Ok(true) if was_failing => tracing::info!(?file, "the counts are being saved again"),
            _ => {}
        }
        let cause = match result {
            Ok(true) => return Ok(()),
            Ok(false) => "another process still has it".to_owned(),
            Err(error) => error.to_string(),
        };
        Err(StoreErrorKind::Disk.error(format_args!("{}: {cause}", file.display())))
    }
}

/// The contents of a file whose lock is held. One that cannot be read, or whose keys were not digested
/// with the `secret` in use, is moved out of the way.
pub(super) fn read_or_set_aside(
    file: &StateFile,
    bytes: Option<&[u8]>,
    secret: Option<&Secret>,
) -> io::Result<Option<Contents>> {
    let cause = match bytes.map(read::read) {
        None => return Ok(None),
        Some(Ok(contents)) if secret.is_none_or(|it| *it == contents.secret) => {
            return Ok(Some(contents));
        }
        Some(Ok(_)) => "it is not the one that this process started from".to_owned(),
        Some(Err(unreadable)) => unreadable.to_string(),
    };
    let moved_to = file.set_aside()?;
    tracing::error!(file = ?file.path(), ?moved_to, "the saved counts are not used, and their file is set aside, since {cause}");
    Ok(None)
}
