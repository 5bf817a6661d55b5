//! The spellings of a time.

use jiff::Timestamp;
use jiff::civil::{Date, DateTime};
use jiff::tz::Offset;

use super::Skip;
use super::fields::number;
use crate::replay::record::{Micros, SECOND};

/// The years 1971 to 2099. Anything else is a mistake in the log.
const PLAUSIBLE: std::ops::Range<i64> = 31_536_000 * SECOND as i64..4_102_444_800 * SECOND as i64;

/// Apache's form, ISO 8601, or a number since the epoch. With no offset it is UTC.
pub(in crate::replay) fn parse(text: &[u8]) -> Result<Micros, Skip> {
    let other =
        || str::from_utf8(text).ok().and_then(|text| iso(text).or_else(|| since_epoch(text)));
    let micros = apache(text).or_else(other).filter(|micros| PLAUSIBLE.contains(micros));
    micros.map(|micros| micros as Micros).ok_or(Skip::BadTime)
}

/// The ISO 8601 time that a word ends in.
pub(super) fn iso_at_end(word: &[u8]) -> Option<Micros> {
    let is_start = |it: &[u8]| matches!(it, [_, _, _, _, b'-', _, _, b'-', _, _, b'T']);
    parse(&word[word.windows(11).rposition(is_start)?..]).ok()
}

/// A time as a `strftime` pattern writes it.
pub(super) fn by_pattern(pattern: &str, text: &[u8]) -> Result<Micros, Skip> {
    let parts = jiff::fmt::strtime::parse(pattern, text).map_err(|_| Skip::BadTime)?;
    let in_utc = |_| Offset::UTC.to_timestamp(parts.to_datetime()?);
    let time = parts.to_timestamp().or_else(in_utc).map_err(|_| Skip::BadTime)?;
    parse(time.to_string().as_bytes())
}

/// `10/Oct/2000:13:55:36 -0700`, perhaps with a space after the year, a fraction of a second, or no offset.
fn apache(text: &[u8]) -> Option<i64> {
    let months = [
        b"Jan", b"Feb", b"Mar", b"Apr", b"May", b"Jun", b"Jul", b"Aug", b"Sep", b"Oct", b"Nov",
        b"Dec",
    ];
    let (head, tail) = text.split_first_chunk::<20>()?;
    let [_, _, b'/', _, _, _, b'/', _, _, _, _, b':' | b' ', _, _, b':', _, _, b':', _, _] = head
    else {
        return None;
    };
    let two = |digits: &[u8], at: usize| number(&digits[at..at + 2]).map(i64::from);
    let month = months.iter().position(|month| month[..] == head[3..6])? + 1;
    let date = Date::new(number(&head[7..11])? as i16, month as i8, two(head, 0)? as i8).ok()?;
    let midnight = date.duration_since(Date::constant(1970, 1, 1)).as_secs();
    let hour = two(head, 12)?;
    let minute = two(head, 15)?;
    let second = two(head, 18)?;

    let with_offset = tail.split_last_chunk::<6>().filter(|(_, offset)| offset[0] == b' ');
    let (fraction, offset) = with_offset.unwrap_or((tail, b" +0000"));
    let ahead = two(offset, 2)? * 3_600 + two(offset, 4)? * 60;
    let ahead = match offset {
        [b' ', b'+', ..] => ahead,
        [b' ', b'-', ..] => -ahead,
        _ => return None,
    };
    let fraction: f64 = match fraction {
        [] => 0.0,
        [b'.', digits @ ..] if digits.iter().all(u8::is_ascii_digit) => {
            str::from_utf8(fraction).ok()?.parse().ok()?
        }
        _ => return None,
    };
    let seconds = midnight + hour * 3_600 + minute * 60 + second - ahead;
    (hour < 24 && minute < 60 && second <= 60)
        .then(|| seconds * SECOND as i64 + (fraction * 1e6 + 0.5) as i64)
}

fn iso(text: &str) -> Option<i64> {
    let text = text.strip_suffix(" UTC").unwrap_or(text);
    let with_no_offset = || {
        // Caddy's wall formats have slashes, and a bare date is no time.
        let civil: DateTime = text.replace('/', "-").parse().ok().filter(|_| text.contains(':'))?;
        Offset::UTC.to_timestamp(civil).ok()
    };
    text.parse::<Timestamp>().ok().or_else(with_no_offset).map(Timestamp::as_microsecond)
}

/// Its size shows whether it is in seconds, milliseconds, microseconds or nanoseconds.
fn since_epoch(text: &str) -> Option<i64> {
    // A spreadsheet's 1.77E+09 has lost its seconds.
    let number: f64 =
        text.parse().ok().filter(|_| text.len() > 15 || !text.contains(['e', 'E']))?;
    let micros = match number {
        ..1e10 => number * 1e6,
        ..1e13 => number * 1e3,
        ..1e16 => number,
        _ => number / 1e3,
    };
    Some(micros.round() as i64)
}
