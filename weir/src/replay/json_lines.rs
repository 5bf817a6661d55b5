//! Turns a JSON array, or objects that are spread over lines, into one object on each line.

use std::io::{Read, Result};

/// A reader that changes only white space, and the array's own brackets and commas.
pub(super) struct JsonLines<R> {
    input: R,
    /// How many objects are open.
    depth: usize,
    is_in_string: bool,
    follows_backslash: bool,
    has_just_closed: bool,
}

/// Whether an input that starts so is an array of objects, or an object whose brace is alone on its line.
pub(super) fn is_needed(start: &[u8]) -> bool {
    let start = start.strip_prefix("\u{feff}".as_bytes()).unwrap_or(start);
    match start.trim_ascii_start() {
        [b'[', rest @ ..] => rest.trim_ascii_start().starts_with(b"{"),
        [b'{', b'\n' | b'\r', ..] => true,
        _ => false,
    }
}

impl<R> JsonLines<R> {
    pub(super) fn new(input: R) -> Self {
        Self {
            input,
            depth: 0,
            is_in_string: false,
            follows_backslash: false,
            has_just_closed: false,
        }
    }

    /// What stands for the next byte, if anything does.
    fn translate(&mut self, byte: u8) -> Option<u8> {
        if self.is_in_string {
            self.is_in_string = self.follows_backslash || byte != b'"';
            self.follows_backslash = !self.follows_backslash && byte == b'\\';
            return Some(byte);
        }
        let has_just_closed = std::mem::take(&mut self.has_just_closed);
        match byte {
            b'{' => self.depth += 1,
            b'[' | b']' | b',' | b' ' | b'\t' | b'\r' | b'\n' if self.depth == 0 => {
                return has_just_closed.then_some(b'\n');
            }
            b'\r' | b'\n' => return None,
            b'"' => self.is_in_string = true,
            b'}' => {
                self.depth = self.depth.saturating_sub(1);
                self.has_just_closed = self.depth == 0;
            }
            _ => {}
        }
        Some(byte)
    }
}

impl<R: Read> Read for JsonLines<R> {
    fn read(&mut self, buffer: &mut [u8]) -> Result<usize> {
        loop {
            let read = self.input.read(buffer)?;
            let mut kept = 0;
            for at in 0..read {
                if let Some(byte) = self.translate(buffer[at]) {
                    buffer[kept] = byte;
                    kept += 1;
                }
            }
            if kept > 0 || read == 0 {
                return Ok(kept);
            }
        }
    }
}
