//! The file on disk. It is only ever replaced whole, and only by whoever holds the lock beside it.

use std::fs::{self, File, OpenOptions};
use std::io::{self, BufWriter, ErrorKind};
use std::path::{Path, PathBuf};

use fs4::{FileExt, TryLockError};

use crate::support::registry::{Registration, Registry};

/// As many links as Linux follows.
const MAX_LINKS: usize = 40;

/// The files that this process's stores use.
static IN_USE: Registry<()> = Registry::new();

/// One store's use of a path.
pub(super) struct StateFile {
    path: PathBuf,
    /// A file of its own, since a lock on the other would be lost at each replacement. It is never removed.
    lock: File,
    is_locked: bool,
    _use: Registration<()>,
}

impl StateFile {
    pub(super) fn open(given: &Path) -> io::Result<Self> {
        let path = resolve(given)?;
        if fs::metadata(&path).is_ok_and(|found| !found.is_file()) {
            return Err(io::Error::other("it is a folder or a device, and not a plain file"));
        }
        let registration = IN_USE.register(path.to_string_lossy().into_owned(), ());
        if registration.find_clash(|(), ()| true).is_some() {
            let fault = "another layer or limiter in this process saves to it";
            return Err(io::Error::new(ErrorKind::ResourceBusy, fault));
        }

        let lock = private().create(true).truncate(false).open(beside(&path, "lock"))?;
        Ok(Self { path, lock, is_locked: false, _use: registration })
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    pub(super) fn is_locked(&self) -> bool {
        self.is_locked
    }

    /// False while another process has the lock.
    pub(super) fn try_lock(&mut self) -> io::Result<bool> {
        if !self.is_locked {
            match FileExt::try_lock(&self.lock) {
                Ok(()) => self.is_locked = true,
                Err(TryLockError::WouldBlock) => {}
                Err(TryLockError::Error(error)) => return Err(error),
            }
        }
        Ok(self.is_locked)
    }

    /// `None` if there is no file.
    pub(super) fn read(&self) -> io::Result<Option<Vec<u8>>> {
        match fs::read(&self.path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            result => result.map(Some),
        }
    }

    /// Has `write` fill a new file, which takes the old one's place once it is on disk.
    pub(super) fn replace<T>(
        &self,
        write: impl FnOnce(&mut BufWriter<File>) -> io::Result<T>,
    ) -> io::Result<T> {
        let new = beside(&self.path, "new");
        // One that a killed process left could have any permissions, or be a link.
        _ = fs::remove_file(&new);
        let fill = || {
            let name_it = |error: io::Error| {
                io::Error::new(error.kind(), format!("{}: {error}", new.display()))
            };
            let mut file = BufWriter::new(private().create_new(true).open(&new).map_err(name_it)?);
            let result = write(&mut file)?;
            file.into_inner()?.sync_all()?;
            fs::rename(&new, &self.path)?;
            Ok(result)
        };
        let result = fill().inspect_err(|_: &io::Error| _ = fs::remove_file(&new))?;

        // Not every system can open a folder, or sync one.
        _ = self.path.parent().map(|folder| File::open(folder)?.sync_all());
        Ok(result)
    }

    /// Gives the file the first name of `FILE.set-aside-1`, `-2` and so on that is free.
    pub(super) fn set_aside(&self) -> io::Result<PathBuf> {
        let mut number = 1_u64;
        loop {
            let place = beside(&self.path, &format!("set-aside-{number}"));
            if fs::symlink_metadata(&place).is_err() {
                return fs::rename(&self.path, &place).map(|()| place);
            }
            number += 1;
        }
    }
}

impl Drop for StateFile {
    fn drop(&mut self) {
        // Closing would not do: a child that is being started has a copy of the descriptor.
        _ = FileExt::unlock(&self.lock);
    }
}

pub(super) fn is_full_disk(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge
    )
}

/// The one name that all spellings of a path have. A link is followed, even to a file that is yet to
/// be made, since replacing the link would leave its target behind.
fn resolve(given: &Path) -> io::Result<PathBuf> {
    let mut path = std::path::absolute(given)?;
    for _ in 0..MAX_LINKS {
        let is_folder = path.to_string_lossy().ends_with(std::path::is_separator);
        let Some((folder, name)) = path.parent().zip(path.file_name()).filter(|_| !is_folder)
        else {
            return Err(io::Error::other("it names a folder, and not a file"));
        };
        let folder = folder.canonicalize()?;
        let Ok(target) = fs::read_link(folder.join(name)) else { return Ok(folder.join(name)) };
        path = folder.join(target);
    }
    Err(io::Error::other("it is a link that leads round in a circle"))
}

fn beside(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(".");
    name.push(suffix);
    name.into()
}

/// Options to write a file that only its owner can read.
fn private() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.write(true);
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options
}
