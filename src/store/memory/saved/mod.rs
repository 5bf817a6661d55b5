//! Keeps a memory store in a file, so that its counts, bans and fired alerts outlast a restart.
//!
//! Requests know nothing of it, but for the hash of their keys. One thread copies the tables a few
//! entries at a time, and writes them to a new file that then takes the place of the old.
//!
//! | file | job |
//! |---|---|
//! | `store.rs` | the one way in: loads the file, and starts and stops the thread |
//! | `saver.rs` | the thread |
//! | `catalog.rs` | the rules that there are to save, those that only the file had included |
//! | `overlap.rs`, `takeover.rs` | adds what an older process counted while the two overlapped |
//! | `file.rs` | the file on disk, its lock and its replacement |
//! | `format.rs`, `quota.rs`, `write.rs`, `read.rs` | its bytes, which docs/saved-format.md describes |
//! | `stats.rs` | how saving has been going |

mod catalog;
mod file;
mod format;
mod overlap;
mod quota;
mod read;
mod saver;
mod stats;
mod store;
mod takeover;
mod write;

pub use stats::SaveStats;
pub(in crate::store) use store::{FoundFile, SavedStore};
