//! A configuration file's text, and messages that point into it.

use std::fmt::Display;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Error, Result, anyhow, ensure};

use crate::text;

const MAX_BYTES: u64 = 16 << 20;

/// A configuration file's text, with the name that its errors give.
#[derive(Default)]
pub(crate) struct ConfigFile {
    pub(crate) name: String,
    pub(crate) text: String,
}

impl ConfigFile {
    /// Reads UTF-8 or UTF-16, with or without a byte-order mark.
    pub(crate) fn read(path: &Path) -> Result<Self> {
        let name = path.display().to_string();
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes))
            .with_context(|| format!("cannot read {name}"))?;
        ensure!(bytes.len() as u64 <= MAX_BYTES, "{name}: it is larger than 16 MiB; split it");

        let (text, has_bad_bytes) = text::encoding(&bytes).decode_with_bom_removal(&bytes);
        let file = Self { name, text: text.replace("\r\n", "\n").replace('\r', "\n") };
        match file.text.find(char::REPLACEMENT_CHARACTER).filter(|_| has_bad_bytes) {
            Some(offset) => {
                Err(file
                    .error(file.line_at(offset), "this is not UTF-8 text; save the file as UTF-8"))
            }
            None => Ok(file),
        }
    }

    pub(crate) fn line_at(&self, offset: usize) -> usize {
        1 + self.text.bytes().take(offset).filter(|&byte| byte == b'\n').count()
    }

    /// `message` is a cause and then a remedy. What comes from no file has the line 0.
    pub(crate) fn error(&self, line: usize, message: impl Display) -> Error {
        match line {
            0 => anyhow!("{}: {message}", self.name),
            _ => anyhow!("{}:{line}: {message}", self.name),
        }
    }
}

pub(crate) fn read_bytes(path: &Path) -> Result<Vec<u8>> {
    std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))
}
