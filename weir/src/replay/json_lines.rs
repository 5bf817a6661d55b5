//! Puts each object on a line of its own, where a file has them in an array, spread over lines or run together.

use std::collections::VecDeque;
use std::io::{Read, Result};

/// The lists in which AWS's tools wrap their events.
const LISTS: [&str; 3] = ["events", "logEvents", "Records"];

/// A reader that passes on the outermost objects, and nothing that stands between them.
pub(super) struct JsonLines<R> {
    input: R,
    scanner: Scanner,
    ready: VecDeque<u8>,
}

/// A place in JSON text.
#[derive(Default)]
struct Scanner {
    /// How many objects are open.
    depth: usize,
    is_in_string: bool,
    follows_backslash: bool,
}

/// Where the objects begin, if an input that starts so does not have them one on each line.
pub(super) fn first_object(start: &[u8]) -> Option<usize> {
    let text = start.strip_prefix("\u{feff}".as_bytes()).unwrap_or(start).trim_ascii_start();
    let head: Vec<u8> =
        text.iter().copied().filter(|it| !it.is_ascii_whitespace()).take(20).collect();
    let is_list = |name| head.starts_with(format!("{{\"{name}\":[{{").as_bytes());
    let offset = start.len() - text.len();
    match text {
        [b'[', ..] if head.starts_with(b"[{") => Some(offset),
        [b'{', ..] if LISTS.into_iter().any(is_list) => Some(offset + 1),
        [b'{', b'\n' | b'\r', ..] => Some(offset),
        [b'{', ..] => {
            let mut scanner = Scanner::default();
            let end = text.iter().position(|&byte| scanner.step(byte) && scanner.depth == 0)?;
            matches!(text[end + 1..], [b'{', ..] | [b' ' | b',', b'{', ..]).then_some(offset)
        }
        _ => None,
    }
}

impl Scanner {
    /// Whether the byte belongs to an object.
    fn step(&mut self, byte: u8) -> bool {
        let was_inside = self.depth > 0;
        match byte {
            _ if self.is_in_string => {
                self.is_in_string = self.follows_backslash || byte != b'"';
                self.follows_backslash = !self.follows_backslash && byte == b'\\';
            }
            b'"' => self.is_in_string = true,
            b'{' => self.depth += 1,
            b'}' => self.depth = self.depth.saturating_sub(1),
            b'\r' | b'\n' => return false,
            _ => {}
        }
        was_inside || self.depth > 0
    }
}

impl<R> JsonLines<R> {
    pub(super) fn new(input: R) -> Self {
        Self { input, scanner: Scanner::default(), ready: VecDeque::new() }
    }
}

impl<R: Read> Read for JsonLines<R> {
    fn read(&mut self, buffer: &mut [u8]) -> Result<usize> {
        while self.ready.is_empty() {
            let read = self.input.read(buffer)?;
            if read == 0 {
                break;
            }
            for &byte in &buffer[..read] {
                if self.scanner.step(byte) {
                    self.ready.push_back(byte);
                    self.ready.extend((self.scanner.depth == 0).then_some(b'\n'));
                }
            }
        }
        self.ready.read(buffer)
    }
}
