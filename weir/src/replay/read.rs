//! Reads every log into the sort, and accounts for every line.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::{self, IsTerminal, Read, stdin};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use serde::Serialize;

use super::format::{Columns, Format, Parser, Skip};
use super::input::{self, Ending, Line};
use super::progress;
use super::record::{Micros, Peer, Record, SECOND};
use super::sort::Sorter;
use crate::rules::Source;
use crate::text::printable;

pub(super) const NO_ROOM: &str =
    "cannot use a temporary file for sorting; set TMPDIR to a folder with room";

/// What has been learnt of the logs as a whole.
#[derive(Default)]
pub(super) struct Reading {
    pub(super) lines: u64,
    pub(super) requests: u64,
    pub(super) skipped: BTreeMap<Skip, Skipped>,
    pub(super) formats: BTreeSet<Format>,
    pub(super) warnings: Vec<String>,
    pub(super) first: Micros,
    pub(super) last: Micros,
    /// Requests whose time has no fraction of a second.
    pub(super) on_whole_seconds: u64,
    /// Requests that the log shows as refused with 429.
    pub(super) already_refused: u64,
    has_addresses: bool,
    has_queries: bool,
    /// A bit for each header that is kept, by its index.
    headers_seen: u64,
}

/// The lines that were skipped for one cause, and the first of them.
#[derive(Serialize)]
pub(super) struct Skipped {
    pub(super) cause: &'static str,
    pub(super) lines: u64,
    /// The first such line's file and number.
    pub(super) at: String,
    pub(super) example: String,
}

pub(super) fn all(paths: &[PathBuf], parser: &Parser) -> Result<(Reading, Sorter)> {
    let paths = distinct(paths)?;
    let size = |path: &PathBuf| Some(path.metadata().ok().filter(|file| file.is_file())?.len());
    let progress = progress::reading(paths.iter().map(size).sum());
    let mut reading = Reading::default();
    let mut sorter = Sorter::new();
    for path in &paths {
        let (name, input): (_, Box<dyn Read>) = if path == Path::new("-") {
            ensure!(
                !stdin().is_terminal(),
                "there is no log; name one, as in: weir replay access.log"
            );
            ("standard input".to_owned(), Box::new(stdin().lock()))
        } else {
            let name = path.display().to_string().replace(char::is_control, "?");
            ensure!(!path.is_dir(), "{name} is a folder; name the logs in it, as in {name}/*");
            let file = File::open(path).with_context(|| format!("cannot read {name}"))?;
            (name, Box::new(file))
        };
        reading.file(&name, progress.wrap_read(input), parser, &mut sorter)?;
    }
    Ok((reading, sorter))
}

/// Each file once, and in one order however they were given. Rotation gives older files later names.
fn distinct(paths: &[PathBuf]) -> Result<Vec<PathBuf>> {
    let mut paths = if paths.is_empty() { vec!["-".into()] } else { paths.to_vec() };
    paths.sort_by(|a, b| b.cmp(a));
    let mut seen = BTreeSet::new();
    paths.retain(|path| seen.insert(path.canonicalize().unwrap_or_else(|_| path.clone())));
    Ok(paths)
}

impl Reading {
    fn file(
        &mut self,
        name: &str,
        input: impl Read,
        parser: &Parser,
        sorter: &mut Sorter,
    ) -> Result<()> {
        let mut columns = Columns::default();
        let mut number = 0;
        let mut first_line = None;
        let mut is_a_log = false;
        let mut cut_lines = 0;
        let each = |line: Line| -> io::Result<()> {
            number += 1;
            let (text, parsed) = match line {
                Line::Whole(text) => (text, parser.parse(text, &mut columns)),
                Line::TooLong(text) => (text, Err(Skip::TooLong)),
                Line::CutOff(text) => (text, Err(Skip::CutOff)),
            };
            if first_line.is_none() && !text.is_empty() {
                first_line = Some(example(text));
            }
            match &parsed {
                Ok((format, record)) => {
                    is_a_log = true;
                    self.count(*format, record);
                    sorter.push(record)?;
                }
                Err(cause) => {
                    is_a_log |= cause.shows_a_log();
                    cut_lines += u64::from(*cause == Skip::CutOff);
                    self.skip(*cause, text, || format!("{name}:{number}"));
                }
            }
            Ok(())
        };
        let ending = input::for_each_line(input, each).context(NO_ROOM)?;
        self.lines += number;

        if let Some(line) = first_line
            && !is_a_log
        {
            bail!(
                "{name} is not an access log that weir can read. Its first line is:\n  {line}\n\
                 It reads Apache, nginx, Envoy, Caddy, Traefik, ALB and CloudFront logs, plain or gzip. \
                 For other JSON, name the fields with --field."
            );
        }
        if let Ending::Failed(error) = ending {
            self.warn(format!(
                "{name} is cut off or damaged ({error}). What came before was read."
            ));
        } else if cut_lines > 0 {
            self.warn(format!(
                "{name} has lines that are cut off, which were skipped: {cut_lines}."
            ));
        }
        Ok(())
    }

    fn warn(&mut self, warning: String) {
        tracing::warn!("{warning}");
        self.warnings.push(warning);
    }

    fn count(&mut self, format: Format, record: &Record) {
        self.first = if self.requests == 0 { record.time } else { self.first.min(record.time) };
        self.last = self.last.max(record.time);
        self.requests += 1;
        self.formats.insert(format);
        self.on_whole_seconds += u64::from(record.time.is_multiple_of(SECOND));
        self.already_refused += u64::from(record.status == 429);
        self.has_addresses |= record.peer != Peer::Unknown;
        self.has_queries = self.has_queries || record.target.contains(&b'?');
        for (index, _) in &record.headers {
            self.headers_seen |= 1 << index;
        }
    }

    fn skip(&mut self, cause: Skip, line: &[u8], place: impl FnOnce() -> String) {
        let first =
            || Skipped { cause: cause.name(), lines: 0, at: place(), example: example(line) };
        self.skipped.entry(cause).or_insert_with(first).lines += 1;
    }

    /// Whether any request has this.
    pub(super) fn has(&self, source: &Source, parser: &Parser) -> bool {
        match source {
            Source::Address => self.has_addresses,
            Source::Path => true,
            Source::Query => self.has_queries,
            Source::Header(name) => {
                let index = parser.headers().iter().position(|it| it == name.as_str());
                index.is_some_and(|index| self.headers_seen >> index & 1 == 1)
            }
        }
    }
}

/// The start of a line, as safe text. Queries are left out, since they may hold API keys.
fn example(line: &[u8]) -> String {
    let shown = printable(line).replace("%22", "\"").replace("%5C", "\\");
    let word = |word: &str| match word.split_once('?') {
        Some((path, query)) if query.contains('=') => format!("{path}?..."),
        _ => word.to_owned(),
    };
    shown.split(' ').map(word).collect::<Vec<_>>().join(" ")
}
