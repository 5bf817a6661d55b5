//! Reads every log into the sort, and accounts for every line.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::{self, IsTerminal, Read, stdin};
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use anyhow::{Context, Result, bail, ensure};
use regex::Regex;
use serde::Serialize;

use super::filter::Filter;
use super::format::{Format, Found, Parser, Skip};
use super::input::{self, Ending, Line};
use super::progress;
use super::record::{FORWARDED_FOR, Micros, Peer, SECOND};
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
    /// Requests of which the log does not say this.
    pub(super) without_method: u64,
    pub(super) without_path: u64,
    pub(super) without_status: u64,
    /// A sentence on the fields of a JSON or CSV log.
    pub(super) fields_seen: Option<String>,
    /// Whether a flag names proxies to trust.
    pub(super) expects_trails: bool,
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

/// What one file's lines have shown.
#[derive(Default)]
struct FileSummary {
    is_a_log: bool,
    cut_lines: u64,
}

/// The way from a line to the sort.
struct Reader<'a> {
    parser: &'a mut Parser,
    filter: Filter,
    sorter: Sorter,
    reading: Reading,
}

pub(super) fn all(
    paths: &[PathBuf],
    parser: &mut Parser,
    filter: Filter,
) -> Result<(Reading, Sorter)> {
    let paths = distinct(paths)?;
    let size = |path: &PathBuf| Some(path.metadata().ok().filter(|file| file.is_file())?.len());
    let progress = progress::reading(paths.iter().map(size).sum());
    let mut reader = Reader { parser, filter, sorter: Sorter::new(), reading: Reading::default() };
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
        reader.file(&name, progress.wrap_read(input))?;
    }
    reader.finish()
}

/// Each file once, and in one order however they were given. Rotation gives older files later names.
fn distinct(paths: &[PathBuf]) -> Result<Vec<PathBuf>> {
    let mut paths = if paths.is_empty() { vec!["-".into()] } else { paths.to_vec() };
    paths.sort_by(|a, b| b.cmp(a));
    let mut seen = BTreeSet::new();
    paths.retain(|path| seen.insert(path.canonicalize().unwrap_or_else(|_| path.clone())));
    Ok(paths)
}

impl Reader<'_> {
    fn file(&mut self, name: &str, input: impl Read) -> Result<()> {
        let mut number = 0;
        let mut first_line = None;
        let mut file = FileSummary::default();
        let each = |line: Line| -> io::Result<()> {
            number += 1;
            let place = || format!("{name}:{number}");
            let (text, parsed) = match line {
                Line::Whole(text) => (text, self.parser.parse(text)),
                Line::TooLong(text) => (text, Err(Skip::TooLong)),
                Line::CutOff(text) => (text, Err(Skip::CutOff)),
            };
            if first_line.is_none() && !text.trim_ascii().is_empty() {
                first_line = Some(example(text));
            }
            self.account(text, &parsed, &mut file, place)?;
            while let Some((text, times)) = self.parser.next_held() {
                let parsed = self.parser.parse(&text);
                (0..times).try_for_each(|_| self.account(&text, &parsed, &mut file, place))?;
            }
            Ok(())
        };
        let ending = input::for_each_line(input, each).context(NO_ROOM)?;
        let cut_lines = file.cut_lines + u64::from(self.parser.end_file());

        if let Some(line) = first_line
            && !file.is_a_log
        {
            bail!(
                "{name} is not an access log that weir can read. Its first line is:\n  {line}\n{}",
                self.advice()
            );
        }
        let warnings = &mut self.reading.warnings;
        if let Ending::Failed(error) = ending {
            warnings.push(format!(
                "{name} is cut off or damaged ({error}). What came before was read."
            ));
        } else if cut_lines > 0 {
            warnings.push(format!(
                "{name} has lines that are cut off, which were skipped: {cut_lines}."
            ));
        }
        Ok(())
    }

    fn account(
        &mut self,
        line: &[u8],
        parsed: &Result<Found, Skip>,
        file: &mut FileSummary,
        place: impl FnOnce() -> String,
    ) -> io::Result<()> {
        let skipped = match parsed {
            Ok(found) => self.take(found)?.err(),
            Err(Skip::Piece) => return Ok(()),
            Err(cause) => Some(*cause),
        };
        self.reading.lines += 1;
        file.is_a_log |= skipped.is_none_or(Skip::shows_a_log);
        if let Some(cause) = skipped {
            file.cut_lines += u64::from(cause == Skip::CutOff);
            self.reading.skip(cause, line, place);
        }
        Ok(())
    }

    fn take(&mut self, found: &Found) -> io::Result<Result<(), Skip>> {
        if !self.filter.keeps(&found.record) {
            return Ok(Err(Skip::NotChosen));
        }
        self.reading.count(found);
        self.sorter.push(&found.record).map(Ok)
    }

    fn advice(&self) -> String {
        if self.reading.skipped.contains_key(&Skip::BadTime)
            && self.parser.missing_field().is_none()
        {
            return "A time must be written as 2026-03-05 09:00:00, as Apache writes it, or as a Unix time.".to_owned();
        }
        match (self.parser.missing_field(), self.parser.fields_seen()) {
            (Some(field), Some(fields)) => format!("No line has the --field {field:?}. {fields}"),
            (Some(field), None) => {
                format!("No line has the --field {field:?}, which is for JSON and CSV.")
            }
            (None, Some(fields)) => format!(
                "{fields} Name those of a request with --field, as in: --field time=at --field path=url. \
                 If the records are in a list, take them out first, as with: jq -c '.list[]'"
            ),
            (None, None) => {
                "Give the server's own log_format or LogFormat string to --log-format. For JSON or \
                             CSV, name the fields with --field."
                    .to_owned()
            }
        }
    }

    fn finish(mut self) -> Result<(Reading, Sorter)> {
        for found in self.parser.unfinished() {
            if self.take(&found).context(NO_ROOM)?.is_ok() {
                self.reading.skipped.entry(Skip::Start).and_modify(|it| it.lines -= 1);
            }
        }
        self.reading.skipped.retain(|_, it| it.lines > 0);
        self.reading.fields_seen = self.parser.fields_seen();
        ensure!(self.parser.missing_field().is_none(), "{}", self.advice());
        if self.reading.requests > 0 {
            return Ok((self.reading, self.sorter));
        }

        if let Some(others) = self.reading.skipped.get(&Skip::NotChosen) {
            bail!(
                "none of the log's {} requests fits --route, --client, --since and --until; run without them \
                 to see its routes, clients and times",
                others.lines
            );
        }
        let mut message = "the log has no requests".to_owned();
        for Skipped { cause, lines, at, example } in self.reading.skipped.values() {
            message += &format!("\n  {cause}: {lines}, first at {at}\n    {example}");
        }
        self.reading.warnings.iter().for_each(|warning| message += &format!("\n{warning}"));
        if self.reading.lines > 0 {
            message += &format!("\n{}", self.advice());
        }
        bail!(message)
    }
}

impl Reading {
    fn count(&mut self, found: &Found) {
        let record = &found.record;
        self.first = if self.requests == 0 { record.time } else { self.first.min(record.time) };
        self.last = self.last.max(record.time);
        self.requests += 1;
        self.formats.insert(found.format);
        self.without_method += u64::from(found.lacks_method);
        self.without_path += u64::from(found.lacks_path);
        self.without_status += u64::from(record.status == 0);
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

    pub(super) fn has_trails(&self) -> bool {
        self.headers_seen >> FORWARDED_FOR & 1 == 1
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

/// The start of a line, as safe text. Queries and fields that may hold API keys are left out.
fn example(line: &[u8]) -> String {
    static SECRET: LazyLock<Regex> = LazyLock::new(|| {
        let pattern = r#"(?i-u)((?:auth|key|token|secret|pass|cookie|sess)[\w-]*\\*"? ?[:=] ?\[?\\*"?|bearer |basic )(?:bearer |basic )?[!#-\[\]-~]+"#;
        Regex::new(pattern).expect("the pattern is sound")
    });
    let shown = printable(line.trim_ascii_end()).replace("%22", "\"").replace("%5C", "\\");
    let shown = SECRET.replace_all(&shown, "$1...");
    let word = |word: &str| match word.split_once('?') {
        Some((path, query)) if query.contains('=') => format!("{path}?..."),
        _ => word.to_owned(),
    };
    shown.split(' ').map(word).collect::<Vec<_>>().join(" ")
}
