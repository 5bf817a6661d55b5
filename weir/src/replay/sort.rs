//! An external merge sort of records by time. Those with equal times keep their order.
//!
//! Records gather in a buffer, which is sorted and written out as a *run* when it is full. Reading merges
//! the runs. A small log never reaches the disk.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::ops::Range;

use bytes::{Buf, BufMut};
use tempfile::SpooledTempFile;

use super::record::{Micros, Record};

const RUN_BYTES: usize = 4 << 20;
const READ_BYTES: usize = 32 << 10;
/// A record is stored behind its time and its length.
const HEADER_BYTES: usize = 12;

/// Puts records in order of time, in bounded memory.
pub(super) struct Sorter {
    buffer: Vec<u8>,
    /// Each record's time, and where it is in the buffer.
    index: Vec<(Micros, Range<u32>)>,
    sorted: Vec<u8>,
    file: SpooledTempFile,
    runs: Vec<Run>,
}

/// A sorted stretch of the sorter's file.
struct Run {
    first: Micros,
    last: Micros,
    /// The part of the file that is still to be read.
    unread: Range<u64>,
    /// Bytes that have been read, and how many of them have been used.
    buffer: Vec<u8>,
    used: usize,
}

impl Sorter {
    pub(super) fn new() -> Self {
        let file = SpooledTempFile::new(RUN_BYTES);
        Self { buffer: Vec::new(), index: Vec::new(), sorted: Vec::new(), file, runs: Vec::new() }
    }

    pub(super) fn push(&mut self, record: &Record) -> io::Result<()> {
        let start = self.buffer.len();
        record.encode(&mut self.buffer);
        self.index.push((record.time, start as u32..self.buffer.len() as u32));
        if self.buffer.len() >= RUN_BYTES { self.write_run() } else { Ok(()) }
    }

    fn write_run(&mut self) -> io::Result<()> {
        self.index.sort_by_key(|&(time, _)| time);
        let (Some(&(first, _)), Some(&(last, _))) = (self.index.first(), self.index.last()) else {
            return Ok(());
        };
        self.sorted.clear();
        for (time, place) in self.index.drain(..) {
            self.sorted.put_u64(time);
            self.sorted.put_u32(place.end - place.start);
            self.sorted.extend_from_slice(&self.buffer[place.start as usize..place.end as usize]);
        }
        self.buffer.clear();
        self.file.write_all(&self.sorted)?;

        let start = self.runs.last().map_or(0, |run| run.unread.end);
        let end = start + self.sorted.len() as u64;
        match self.runs.last_mut() {
            Some(run) if run.last <= first => (run.last, run.unread.end) = (last, end),
            _ => {
                self.runs.push(Run { first, last, unread: start..end, buffer: Vec::new(), used: 0 })
            }
        }
        Ok(())
    }

    /// Shows `each` every record, in order.
    pub(super) async fn for_each(
        mut self,
        mut each: impl AsyncFnMut(Record) -> io::Result<()>,
    ) -> io::Result<()> {
        self.write_run()?;
        let Self { mut file, mut runs, .. } = self;
        let starts = runs.iter().enumerate().map(|(index, run)| Reverse((run.first, index)));
        let mut next: BinaryHeap<_> = starts.collect();
        while let Some(Reverse((_, index))) = next.pop() {
            let run = &mut runs[index];
            // Runs of one log barely overlap, so this one usually goes on for long.
            let others_turn = next.peek().map(|&Reverse(turn)| turn);
            while run.has(HEADER_BYTES, &mut file)? {
                let mut header = &run.buffer[run.used..];
                let time = header.get_u64();
                if others_turn.is_some_and(|turn| turn < (time, index)) {
                    next.push(Reverse((time, index)));
                    break;
                }
                let length = HEADER_BYTES + header.get_u32() as usize;
                run.has(length, &mut file)?;
                each(Record::decode(time, &run.buffer[run.used..][HEADER_BYTES..length])).await?;
                run.used += length;
            }
        }
        Ok(())
    }
}

impl Run {
    /// Brings this many bytes into the buffer. False at the end, where it frees the buffer.
    fn has(&mut self, bytes: usize, file: &mut SpooledTempFile) -> io::Result<bool> {
        if self.buffer.len() - self.used >= bytes {
            return Ok(true);
        }
        if self.unread.is_empty() {
            self.buffer = Vec::new();
            return Ok(false);
        }
        self.buffer.drain(..std::mem::take(&mut self.used));
        let wanted = (self.unread.end - self.unread.start).min(bytes.max(READ_BYTES) as u64);
        let held = self.buffer.len();
        self.buffer.resize(held + wanted as usize, 0);
        file.seek(SeekFrom::Start(self.unread.start))?;
        file.read_exact(&mut self.buffer[held..])?;
        self.unread.start += wanted;
        Ok(true)
    }
}
