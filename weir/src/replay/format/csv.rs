//! A table with a header row, between commas, semicolons or tabs.

use std::borrow::Cow;

use memchr::memchr;

use super::Skip;
use super::named::{Names, Part, Slot, Values, normalised};

const MAX_COLUMNS: usize = 500;
const MAX_PREFIX_WORDS: usize = 16;

/// What a header row says about the rows under it.
pub(super) struct Table {
    separator: u8,
    /// The words that a wrapper has put before each row.
    prefix_words: usize,
    columns: Vec<(String, Option<Slot>)>,
}

impl Table {
    /// `None` unless the row names a time, and a client or a request.
    pub(super) fn from_header(row: &[u8], names: &Names) -> Option<Self> {
        let separator =
            *b"\t;,".iter().max_by_key(|&&it| row.iter().filter(|&&byte| byte == it).count())?;
        let read = |prefix_words| {
            let column = |cell: &Cow<[u8]>| {
                let name = String::from_utf8_lossy(cell.trim_ascii()).into_owned();
                let slot = names.slot(&normalised(&name).collect::<String>());
                (name, slot)
            };
            let cells = cells(after_words(row, prefix_words), separator).ok()?;
            Some(Self { separator, prefix_words, columns: cells.iter().map(column).collect() })
        };
        // A first name of plain words, such as `Response Time`, has no wrapper in it.
        let is_prefix = |words: &usize| {
            let prefix = &row[..row.len() - after_words(row, *words).len()];
            *words == 0 || prefix.iter().any(|&byte| !byte.is_ascii_alphabetic() && byte != b' ')
        };
        let known = |table: &Self| table.columns.iter().filter(|(_, slot)| slot.is_some()).count();
        let table =
            (0..MAX_PREFIX_WORDS).rev().filter(is_prefix).filter_map(read).max_by_key(known)?;

        let has = |parts: &[Part]| {
            let mut slots = table.columns.iter().filter_map(|(_, slot)| *slot);
            slots.any(|slot| parts.iter().any(|&part| slot.is(part)))
        };
        let is_log = has(&[Part::Time, Part::Date])
            && has(&[Part::Client, Part::Path, Part::EncodedPath, Part::Request]);
        is_log.then_some(table)
    }

    pub(super) fn names(&self) -> impl Iterator<Item = &str> {
        self.columns.iter().map(|(name, _)| name.as_str())
    }

    pub(super) fn read(&self, row: &[u8], names: &Names) -> Result<Values, Skip> {
        let cells = cells(after_words(row, self.prefix_words), self.separator)?;
        let extra = cells.get(self.columns.len()..).ok_or(match cells.len() {
            1 => Skip::Unrecognised,
            _ => Skip::CutOff,
        })?;
        // A separator that was not quoted has moved the cells.
        if extra.iter().any(|cell| !cell.trim_ascii().is_empty()) {
            return Err(Skip::Unrecognised);
        }
        let mut values = names.no_values();
        for (cell, (_, slot)) in cells.iter().zip(&self.columns) {
            if let Some(slot) = slot {
                names.offer(&mut values, *slot, || cell.trim_ascii().to_vec());
            }
        }
        Ok(values)
    }
}

fn after_words(row: &[u8], words: usize) -> &[u8] {
    (0..words).fold(row, |rest, _| super::fields::word(rest).1.trim_ascii_start())
}

fn cells(row: &[u8], separator: u8) -> Result<Vec<Cow<'_, [u8]>>, Skip> {
    let mut cells = Vec::new();
    let mut rest = row;
    while cells.len() < MAX_COLUMNS {
        let spaces = rest.iter().take_while(|&&byte| byte == b' ').count();
        let mut quoted = None;
        if let Some(inside) = rest[spaces..].strip_prefix(b"\"") {
            let mut end = memchr(b'"', inside).ok_or(Skip::CutOff)?;
            while inside.get(end + 1) == Some(&b'"') {
                end += 2 + memchr(b'"', &inside[end + 2..]).ok_or(Skip::CutOff)?;
            }
            quoted = Some(undoubled(&inside[..end]).into());
            rest = &inside[end + 1..];
        }
        let end = memchr(separator, rest);
        cells.push(quoted.unwrap_or(rest[..end.unwrap_or(rest.len())].into()));
        let Some(end) = end else { break };
        rest = &rest[end + 1..];
    }
    Ok(cells)
}

/// A quoted cell's text, in which each quote is written twice.
pub(super) fn undoubled(text: &[u8]) -> Vec<u8> {
    let mut is_second = true;
    let is_kept = |byte: &u8| {
        is_second ^= *byte == b'"';
        *byte != b'"' || is_second
    };
    text.iter().copied().filter(is_kept).collect()
}
