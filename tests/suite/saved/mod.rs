//! A memory store that is saved to a file.

mod clocks;
mod files;
mod format;
#[cfg(unix)]
mod overlap;
#[cfg(unix)]
mod processes;
mod restarts;

use std::path::PathBuf;
use std::time::{Duration, UNIX_EPOCH};

use tempfile::TempDir;
use tower_weir::{ManualClock, MemoryStore, RateLimitBuilder, SaveStats};

use crate::support::*;

const HOUR: Duration = secs(3_600);
const DAY: Duration = secs(86_400);
/// Midnight on 15 March 2027.
const START: Duration = secs(1_805_068_800);

/// A folder and a clock that outlast the layers on them.
struct Machine {
    folder: TempDir,
    clock: ManualClock,
}

impl Machine {
    fn new() -> Self {
        let machine = Self { folder: tempfile::tempdir().unwrap(), clock: ManualClock::new() };
        machine.set_date(START);
        machine
    }

    fn set_date(&self, since_epoch: Duration) {
        self.clock.set(UNIX_EPOCH + since_epoch);
    }

    fn path(&self) -> PathBuf {
        self.folder.path().join("counts")
    }

    fn beside(&self, suffix: &str) -> PathBuf {
        self.path().with_extension(suffix)
    }

    fn bytes(&self) -> Vec<u8> {
        std::fs::read(self.path()).unwrap()
    }

    fn start(&self, builder: RateLimitBuilder) -> Rig {
        self.start_with(MemoryStore::default(), builder)
    }

    fn start_with(&self, store: MemoryStore, builder: RateLimitBuilder) -> Rig {
        Rig::with_clock(builder.store(store.saved_to(self.path())), self.clock.clone())
    }

    fn restart(&self, old: Rig, builder: RateLimitBuilder) -> Rig {
        drop(old);
        self.start(builder)
    }
}

fn saves(rig: &Rig) -> SaveStats {
    rig.handle().stats().saved.unwrap()
}

async fn used(rig: &Rig, name: &str) -> u32 {
    rig.handle().peek("r", name).await.unwrap().used()
}
