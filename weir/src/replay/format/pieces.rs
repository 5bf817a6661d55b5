//! Puts together the long lines that a container's runtime has split.

use memchr::{memchr, memchr2_iter, memmem};

use super::Skip;
use crate::replay::input::MAX_LINE_BYTES;

/// Docker splits at 16 KiB. A shipper may drop the line ends by which that shows.
const LONG_PIECE: usize = 16_000;

/// A whole line, or why there is none yet.
pub(super) type Joined = Result<Vec<u8>, Skip>;

/// The start of the line that standard output, and standard error, are each in the middle of.
#[derive(Default)]
pub(super) struct Pieces {
    streams: [Vec<u8>; 2],
    has_line_ends: bool,
}

impl Pieces {
    pub(super) fn are_waiting(&self) -> bool {
        self.streams.iter().any(|start| !start.is_empty())
    }

    /// `TIME stdout P text` goes on in that stream's next line, up to one with `F`. `None` if `line` is
    /// no piece of a longer one.
    pub(super) fn of_kubernetes(&mut self, line: &[u8]) -> Option<Joined> {
        // After a quote the text may be a client's.
        let head = &line[..memchr(b'"', line).unwrap_or(line.len())];
        let stream_before = |at: usize| match head[..at].split_last_chunk::<8>()? {
            ([.., b'Z' | b'0'..=b'9'], b" stdout ") => Some((0, at)),
            ([.., b'Z' | b'0'..=b'9'], b" stderr ") => Some((1, at)),
            _ => None,
        };
        let (stream, at) = memchr2_iter(b'P', b'F', head).find_map(stream_before)?;
        self.add(stream, line.get(at + 2..).unwrap_or_default(), line[at] == b'F')
    }

    /// In Docker's files a line goes on until its `content` has a line end.
    pub(super) fn of_docker(&mut self, object: &[u8], content: &[u8]) -> Option<Joined> {
        let has_end = content.ends_with(b"\n");
        self.has_line_ends |= has_end;
        let is_last = has_end || !self.has_line_ends && content.len() < LONG_PIECE;
        if is_last && !self.are_waiting() {
            return None;
        }
        let stream = &object[memmem::rfind(object, b"\"stream\":")?..];
        self.add(usize::from(memmem::find(stream, b"\"stderr\"").is_some()), content, is_last)
    }

    fn add(&mut self, stream: usize, piece: &[u8], is_last: bool) -> Option<Joined> {
        let start = &mut self.streams[stream];
        if is_last && start.is_empty() {
            return None;
        }
        if start.len() <= MAX_LINE_BYTES {
            start.extend_from_slice(piece);
        }
        if !is_last {
            return Some(Err(Skip::Piece));
        }
        let line = std::mem::take(start);
        Some(if line.len() > MAX_LINE_BYTES { Err(Skip::TooLong) } else { Ok(line) })
    }
}
