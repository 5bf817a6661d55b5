//! Finds the record in a line, whatever stands around it.
//!
//! Every format but the tables has a quote at a place of its own: after the time's bracket, after a brace,
//! after so many fields. So the quotes are tried from the left, and a format reads outwards from its own.
//! The first record wins, and a later one that a client has put in a header is never seen.

use anyhow::{Result, ensure};
use http::HeaderName;
use memchr::memchr_iter;

use super::json::{self, Survey};
use super::named::Names;
use super::pieces::{Joined, Pieces};
use super::spans::Spans;
use super::template::Template;
use super::wrapper::{self, Envelope};
use super::{Format, Found, Kept, Skip, aws, combined, csv, envoy, fields, haproxy, heroku, w3c};
use crate::replay::record::{FORWARDED_FOR, Peer};

const MAX_HEADERS: usize = 64;
/// These bound the work on one line.
const MAX_WRAPPERS: u8 = 6;
const MAX_QUOTES: usize = 32;

/// What the command line says about how to read.
#[derive(Default)]
pub(in crate::replay) struct Choices<'a> {
    pub(in crate::replay) only: Option<Format>,
    /// The headers that the rules read.
    pub(in crate::replay) headers: &'a [String],
    pub(in crate::replay) fields: &'a [(String, String)],
    pub(in crate::replay) log_format: Option<&'a str>,
}

/// Reads lines in order, and keeps what one line says about the next.
pub(in crate::replay) struct Parser {
    only: Option<Format>,
    kept: Kept,
    names: Names,
    template: Option<Template>,
    spans: Spans,
    survey: Survey,
    file: FileState,
}

/// What holds for one file only.
#[derive(Default)]
struct FileState {
    columns: w3c::Columns,
    table: Option<csv::Table>,
    pieces: Pieces,
    envelope: Envelope,
    has_records: bool,
    /// The lines of a message that held several, each with how often it came.
    held: Vec<(Vec<u8>, u32)>,
}

impl Parser {
    pub(in crate::replay) fn new(choices: &Choices) -> Result<Self> {
        let mut kept = vec![HeaderName::from_static("x-forwarded-for")];
        for name in choices.headers {
            let name = HeaderName::try_from(name)?;
            if !kept.contains(&name) {
                kept.push(name);
            }
        }
        ensure!(
            kept.len() <= MAX_HEADERS,
            "the rules read more than 63 headers; replay fewer at once"
        );

        let names = Names::new(&kept, choices.fields)?;
        Ok(Self {
            only: choices.only,
            template: choices.log_format.map(|text| Template::new(text, &names)).transpose()?,
            names,
            kept: Kept(kept),
            spans: Spans::default(),
            survey: Survey::default(),
            file: FileState::default(),
        })
    }

    pub(in crate::replay) fn headers(&self) -> &[HeaderName] {
        &self.kept.0
    }

    /// A sentence on the fields that the first JSON objects or a table had, if there were any.
    pub(in crate::replay) fn fields_seen(&self) -> Option<String> {
        self.survey.in_words()
    }

    /// A `--field` that no line had.
    pub(in crate::replay) fn missing_field(&self) -> Option<&str> {
        self.names.missing_choice()
    }

    /// Forgets a file's own layout. True if it ended in the middle of a line.
    pub(in crate::replay) fn end_file(&mut self) -> bool {
        std::mem::take(&mut self.file).pieces.are_waiting()
    }

    /// A line that the last one held beside others, and how often it came. It is still to be parsed.
    pub(in crate::replay) fn next_held(&mut self) -> Option<(Vec<u8>, u32)> {
        self.file.held.pop()
    }

    /// The requests that started and never finished.
    pub(in crate::replay) fn unfinished(&mut self) -> Vec<Found<'static>> {
        self.spans.unfinished()
    }

    pub(in crate::replay) fn parse<'a>(&mut self, line: &'a [u8]) -> Result<Found<'a>, Skip> {
        let mut found = self.line(line, MAX_WRAPPERS)?;
        self.file.has_records = true;
        // Envoy logs no peer, and a Unix socket has none. The proxy has put it last in the header.
        let record = &mut found.record;
        if record.peer == Peer::Unknown {
            let last = record.header(FORWARDED_FOR).and_then(fields::last_address);
            record.peer = last.map_or(Peer::Unknown, Peer::Address);
        }
        Ok(found)
    }

    /// `depth` is how many more wrappers may be taken off.
    fn line<'a>(&mut self, line: &'a [u8], depth: u8) -> Result<Found<'a>, Skip> {
        if let Some(plain) = wrapper::without_colour(line) {
            return self.inner(&plain, depth);
        }
        if let Some(joined) = self.file.pieces.of_kubernetes(line) {
            return self.joined(joined, depth);
        }
        if let Some(lines) = wrapper::several(line) {
            self.file.held.extend(lines.into_iter().rev());
            return Err(Skip::Piece);
        }
        // A file that was emptied under its writer has zero bytes up to the next line.
        let line = &line[line.iter().take_while(|&&byte| matches!(byte, 0 | b' ')).count()..];
        if line.trim_ascii_end().is_empty() {
            return Err(Skip::Blank);
        }

        let result = match self.record(line, depth) {
            Err(Skip::Unrecognised) => match wrapper::quoted(line) {
                Some(text) => self.inner(&text, depth),
                None if line.starts_with(b"{\"") && json::is_damaged(line) => Err(Skip::BadJson),
                None => Err(combined::cause_with_no_request(line)),
            },
            result => result,
        }?;
        let is_wanted = self.only.is_none_or(|only| only == result.format);
        if is_wanted { Ok(result) } else { Err(Skip::Unrecognised) }
    }

    fn inner(&mut self, text: &[u8], depth: u8) -> Result<Found<'static>, Skip> {
        self.line(text, depth.checked_sub(1).ok_or(Skip::Unrecognised)?).map(Found::into_owned)
    }

    fn joined(&mut self, joined: Joined, depth: u8) -> Result<Found<'static>, Skip> {
        self.inner(&joined?, depth)
    }

    fn record<'a>(&mut self, whole_line: &'a [u8], depth: u8) -> Result<Found<'a>, Skip> {
        let line = whole_line.trim_ascii_end();
        if let Some(template) = &self.template
            && (template.is_json() || !wrapper::ends_as_json(line))
            && let Some(values) = template.read(line, &self.names)
        {
            return values?.request(Format::Custom, &self.kept);
        }
        let as_row = match &self.file.table {
            Some(table) if !wrapper::ends_as_json(line) => table.read(whole_line, &self.names),
            _ => Err(Skip::Unrecognised),
        };
        let as_row = as_row.and_then(|values| {
            if values.is_a_wrapper() { Err(Skip::Unrecognised) } else { Ok(values) }
        });
        let as_row = match as_row.and_then(|values| values.request(Format::Csv, &self.kept)) {
            Ok(found) => return Ok(found),
            Err(cause) => cause,
        };

        match self.by_quotes(line, depth) {
            Err(Skip::Unrecognised) => {}
            result => return result,
        }
        if self.template.is_some() {
            return Err(Skip::Unrecognised);
        }
        match w3c::parse(line, &mut self.file.columns, &self.kept) {
            Err(Skip::Unrecognised) => {}
            result => return result,
        }

        // Joined exports repeat their header row.
        if (!self.file.has_records || self.file.table.is_some())
            && let Some(table) = csv::Table::from_header(line, &self.names)
        {
            self.survey.add(table.names());
            self.file.table = Some(table);
            return Err(Skip::Header);
        }
        Err(as_row)
    }

    fn by_quotes<'a>(&mut self, line: &'a [u8], depth: u8) -> Result<Found<'a>, Skip> {
        let mut cause = Skip::Unrecognised;
        let mut searched = 0;
        for quote in memchr_iter(b'"', line).take(MAX_QUOTES) {
            let before = &line[..quote];
            let result = match before {
                _ if quote < searched => continue,
                // A wrapper has doubled the quotes.
                _ if matches!(line[quote + 1..], [b'"', b'A'..=b'Z' | b'/', ..]) => continue,
                _ if before.trim_ascii_end().ends_with(b"{") => {
                    let start = before.trim_ascii_end().len() - 1;
                    let (result, length) = self.object(&line[start..], depth);
                    searched = start + length;
                    result
                }
                _ if self.template.is_some() => continue,
                [.., b']', b' '] if envoy::is_at(line, quote) => {
                    envoy::parse(line, quote, &self.kept)
                }
                [.., b']', b' '] => combined::parse(line, quote, &self.kept),
                [.., b' '] => match haproxy::parse(line, quote, &self.kept) {
                    Err(Skip::Unrecognised) => aws::parse(line, quote, &self.kept),
                    result => result,
                },
                _ if before.ends_with(b" path=") => heroku::parse(line, quote, &self.kept),
                _ => continue,
            };
            match result {
                Err(Skip::Unrecognised) => {}
                // This may have been a wrapper's own.
                Err(other @ (Skip::BadTime | Skip::OtherMessage)) => cause = other,
                result => return result,
            }
        }
        Err(cause)
    }

    /// The request that a JSON object is or holds, and the length of the object if it is sound.
    fn object(&mut self, text: &[u8], depth: u8) -> (Result<Found<'static>, Skip>, usize) {
        let mut cause_inside = None;
        if let Some(content) = self.file.envelope.open(text) {
            let result = match self.file.pieces.of_docker(text, &content) {
                Some(joined) => self.joined(joined, depth),
                None => self.inner(&content, depth),
            };
            match result {
                Err(cause @ (Skip::Unrecognised | Skip::Blank)) => cause_inside = Some(cause),
                result => return (result, text.len()),
            }
        }

        let (values, length) = match json::read(text, &self.names) {
            Ok(read) => read,
            Err(cause) => return (Err(cause), 0),
        };
        let text = &text[..length];
        if !values.is_surely_a_request() {
            if let Some(result) = self.contents(text, depth) {
                return (result, length);
            }
            if let Some(cause) = cause_inside {
                self.survey.add_object(text);
                return (Err(cause), length);
            }
        }
        self.survey.add_object(text);
        let stage = values.stage();
        let result = values.request(Format::Json, &self.kept);
        (result.and_then(|found| self.spans.pair(found, stage)), length)
    }

    /// The record in one of an object's values, if there is one.
    fn contents(&mut self, object: &[u8], depth: u8) -> Option<Result<Found<'static>, Skip>> {
        for (name, content) in wrapper::contents(object) {
            let is_text = name.is_some();
            match self.inner(&content, depth) {
                Err(Skip::OtherMessage) if is_text => return Some(Err(Skip::OtherMessage)),
                Err(cause) if !cause.shows_a_log() && cause != Skip::Piece => {}
                result => {
                    name.inspect(|name| self.file.envelope = Envelope::new(name));
                    return Some(result);
                }
            }
        }
        None
    }
}
