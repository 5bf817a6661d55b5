//! A log's lines, whatever its compression, encoding and line ends.

use std::io::{self, Cursor, ErrorKind, Read};

use encoding_rs::UTF_8;
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;
use memchr::memchr2_iter;

use super::json_lines::{self, JsonLines};
use crate::text;

pub(super) const MAX_LINE_BYTES: usize = 1 << 20;
const READ_BYTES: usize = 128 << 10;
const PEEKED_BYTES: u64 = 64 << 10;

/// One line of a log, and whether it is all there.
pub(super) enum Line<'a> {
    /// Without its line end.
    Whole(&'a [u8]),
    /// The start of one that is too long.
    TooLong(&'a [u8]),
    /// What came before the input failed.
    CutOff(&'a [u8]),
}

/// A log's bytes, at any stage of unpacking.
type Input<'a> = Box<dyn Read + 'a>;

/// Shows `each` every line, until it or the input fails.
pub(super) fn for_each_line(
    input: impl Read,
    mut each: impl FnMut(Line) -> io::Result<()>,
) -> io::Result<Ending> {
    let mut input = match decode(Box::new(input)) {
        Ok(input) => input,
        Err(error) => return Ok(Ending::Failed(error)),
    };
    let mut buffer = vec![0; MAX_LINE_BYTES + READ_BYTES];
    let mut held = 0;
    let mut is_skipping = false;
    let mut follows_cr = false;
    loop {
        let read = match input.read(&mut buffer[held..held + READ_BYTES]) {
            Err(error) if error.kind() == ErrorKind::Interrupted => continue,
            Ok(read @ 1..) => read,
            Ok(0) if held == 0 => return Ok(Ending::Clean),
            Ok(0) => return each(line(&buffer[..held])).map(|()| Ending::Clean),
            Err(error) if held == 0 => return Ok(Ending::Failed(error)),
            Err(error) => {
                return each(Line::CutOff(&buffer[..held])).map(|()| Ending::Failed(error));
            }
        };
        let end = held + read;
        let mut start = 0;
        for line_end in memchr2_iter(b'\n', b'\r', &buffer[held..end]).map(|offset| held + offset) {
            let ends_crlf = follows_cr && line_end == start && buffer[line_end] == b'\n';
            follows_cr = buffer[line_end] == b'\r';
            if !std::mem::take(&mut is_skipping) && !ends_crlf {
                each(line(&buffer[start..line_end]))?;
            }
            start = line_end + 1;
        }

        if !is_skipping && end - start > MAX_LINE_BYTES {
            each(Line::TooLong(&buffer[start..end]))?;
            is_skipping = true;
        }
        held = if is_skipping { 0 } else { end - start };
        buffer.copy_within(start..start + held, 0);
    }
}

/// How reading a log stopped.
pub(super) enum Ending {
    Clean,
    Failed(io::Error),
}

/// Joined files can have a byte-order mark on any line.
fn line(bytes: &[u8]) -> Line<'_> {
    let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
    if bytes.len() > MAX_LINE_BYTES { Line::TooLong(bytes) } else { Line::Whole(bytes) }
}

/// Goes by the content and not by the name, which a pipe does not have.
fn decode(input: Input<'_>) -> io::Result<Input<'_>> {
    let (mut start, mut input) = peek(input);
    match start[..] {
        [0x1f, 0x8b, ..] => (start, input) = peek(Box::new(MultiGzDecoder::new(input))),
        // The second is a frame to be skipped, as pzstd writes first.
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            (start, input) = peek(Box::new(zstd::Decoder::new(input)?));
        }
        _ => {}
    }
    let encoding = text::encoding(&start);
    if encoding != UTF_8 {
        let decoder = DecodeReaderBytesBuilder::new().encoding(Some(encoding)).build(input);
        (start, input) = peek(Box::new(decoder));
    }
    let Some(offset) = json_lines::first_object(&start) else { return Ok(input) };
    input.read_exact(&mut start[..offset])?;
    Ok(Box::new(JsonLines::new(input)))
}

/// An error after the first bytes is met again when it is their turn.
fn peek(mut input: Input<'_>) -> (Vec<u8>, Input<'_>) {
    let mut start = Vec::new();
    if let Err(error) = input.by_ref().take(PEEKED_BYTES).read_to_end(&mut start) {
        input = Box::new(Failed(Some(error)));
    }
    (start.clone(), Box::new(Cursor::new(start).chain(input)))
}

/// An input that has only its error left.
struct Failed(Option<io::Error>);

impl Read for Failed {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        self.0.take().map_or(Ok(0), Err)
    }
}
