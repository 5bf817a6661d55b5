//! Which files in a folder are configuration.

use std::collections::HashSet;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

const MAX_ENTRIES: usize = 20_000;

/// A folder of YAML, or one such file.
#[derive(Clone)]
pub(crate) struct Files {
    pub(super) root: PathBuf,
    /// Whether `config.yaml` and the like, beside a root of `config`, count too.
    has_siblings: bool,
}

/// What is under a folder.
#[derive(Default)]
pub(super) struct Listing {
    /// In the order of their names.
    pub(super) files: Vec<PathBuf>,
    /// Files that are not named as YAML, or are hidden.
    pub(super) skipped: Vec<PathBuf>,
    folders: Vec<PathBuf>,
}

impl Files {
    pub(crate) fn at(root: &Path) -> Self {
        Self { root: root.to_owned(), has_siblings: false }
    }

    /// As upstream reads its folder under `RUNTIME_WATCH_ROOT`.
    pub(crate) fn at_and_beside(root: &Path) -> Self {
        Self { root: root.to_owned(), has_siblings: true }
    }

    /// The paths whose change can change the limits.
    pub(crate) fn watched(&self) -> Result<Vec<PathBuf>> {
        let Listing { files, folders, .. } = self.list()?;
        Ok([files, folders].concat())
    }

    /// Links are followed, and each file counts once. Hidden names are left out, so a ConfigMap's files
    /// are seen only through its present links.
    pub(super) fn list(&self) -> Result<Listing> {
        let mut listing = Listing::default();
        let mut pending = self.siblings(&mut listing);
        if pending.is_empty() || self.root.exists() {
            pending.push(self.root.clone());
        }

        let mut seen = HashSet::new();
        while let Some(path) = pending.pop() {
            if path != self.root && path.is_symlink() && !path.exists() {
                // A ConfigMap's link to a file that has been removed lingers for a moment.
                listing.skipped.push(path);
            } else if !seen.insert(fs::canonicalize(&path).with_context(|| unreadable(&path))?) {
                continue;
            } else if path.is_dir() {
                let (hidden, mut shown): (Vec<_>, Vec<_>) =
                    entries(&path)?.into_iter().partition(|it| name(it).starts_with(b"."));
                ensure!(
                    seen.len() + pending.len() + shown.len() <= MAX_ENTRIES,
                    "{} holds more than 20,000 files; name a folder with only the YAML in it",
                    self.root.display()
                );
                shown.sort_by(|a, b| b.cmp(a));
                pending.extend(shown);
                listing.skipped.extend(hidden.into_iter().filter(|it| has_yaml_extension(it)));
                listing.folders.push(path);
            } else if path == self.root || (path.is_file() && is_named_as_yaml(&path)) {
                listing.files.push(path);
            } else {
                listing.skipped.push(path);
            }
        }
        Ok(listing)
    }

    fn siblings(&self, listing: &mut Listing) -> Vec<PathBuf> {
        let Some(parent) = self.root.parent().filter(|_| self.has_siblings) else {
            return Vec::new();
        };
        listing.folders.push(parent.to_owned());

        let prefix = [name(&self.root), b"."].concat();
        let mut siblings = entries(parent).unwrap_or_default();
        siblings.retain(|path| name(path).starts_with(&prefix));
        siblings.sort_by(|a, b| b.cmp(a));
        siblings
    }
}

fn entries(folder: &Path) -> Result<Vec<PathBuf>> {
    let read =
        || fs::read_dir(folder)?.take(MAX_ENTRIES + 1).map(|entry| Ok(entry?.path())).collect();
    let entries: std::io::Result<_> = read();
    entries.with_context(|| unreadable(folder))
}

fn name(path: &Path) -> &[u8] {
    path.file_name().unwrap_or_default().as_encoded_bytes()
}

fn unreadable(path: &Path) -> String {
    format!("cannot read {}", path.display())
}

/// A ConfigMap's key often has no extension.
fn is_named_as_yaml(path: &Path) -> bool {
    let is_prose =
        || ["README", "LICENSE", "OWNERS", "Makefile"].iter().any(|it| path.ends_with(it));
    has_yaml_extension(path) || path.extension().is_none() && !is_prose()
}

fn has_yaml_extension(path: &Path) -> bool {
    path.extension().is_some_and(|extension| {
        ["yaml", "yml"].iter().any(|it| extension.eq_ignore_ascii_case(it))
    })
}
