//! Which files in a folder are configuration.

use std::collections::HashSet;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

const MAX_ENTRIES: usize = 20_000;

/// The YAML files under a folder, and the other files that were passed over.
#[derive(Default)]
pub(crate) struct Listing {
    /// In the order of their names.
    pub(crate) files: Vec<PathBuf>,
    /// Files that are not named as YAML.
    pub(super) skipped: Vec<PathBuf>,
}

/// The YAML files at or under `root`. Links are followed, and each file counts once. Hidden names are
/// left out, so a ConfigMap's files are seen only through its present links.
pub(crate) fn list(root: &Path) -> Result<Listing> {
    let unreadable = |path: &Path| format!("cannot read {}", path.display());
    let mut listing = Listing::default();
    let mut seen = HashSet::new();
    let mut pending = vec![root.to_owned()];
    while let Some(path) = pending.pop() {
        if path != root && path.is_symlink() && !path.exists() {
            // A ConfigMap's link to a file that has been removed lingers for a moment.
            listing.skipped.push(path);
        } else if !seen.insert(fs::canonicalize(&path).with_context(|| unreadable(&path))?) {
            continue;
        } else if path.is_dir() {
            let first = pending.len();
            for entry in fs::read_dir(&path).with_context(|| unreadable(&path))? {
                let entry = entry.with_context(|| unreadable(&path))?;
                if !entry.file_name().as_encoded_bytes().starts_with(b".") {
                    pending.push(entry.path());
                }
                ensure!(
                    seen.len() + pending.len() <= MAX_ENTRIES,
                    "{} holds more than 20,000 files; name a folder with only the YAML in it",
                    root.display()
                );
            }
            pending[first..].sort_by(|a, b| b.cmp(a));
        } else if path == root || (path.is_file() && is_named_as_yaml(&path)) {
            listing.files.push(path);
        } else {
            listing.skipped.push(path);
        }
    }
    Ok(listing)
}

/// A ConfigMap's key often has no extension.
fn is_named_as_yaml(path: &Path) -> bool {
    match path.extension() {
        Some(extension) => ["yaml", "yml"].iter().any(|it| extension.eq_ignore_ascii_case(it)),
        None => !["README", "LICENSE", "OWNERS", "Makefile"].iter().any(|it| path.ends_with(it)),
    }
}
