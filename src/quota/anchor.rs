//! An anchor as people type it, and back.

use std::fmt;
use std::ops::Range;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::clock::{Anchor, DAY_IN_MICROS, Date, Micros};

const SECOND: Micros = 1_000_000;
const WEEK: Duration = Duration::from_secs(7 * 24 * 60 * 60);
const WEEKDAYS: [&str; 7] =
    ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];
/// The first Monday of 1970, which a weekday is counted from.
const FIRST_MONDAY: i64 = 4;
/// The years 1 to 9998. A later moment is most likely milliseconds that were taken for seconds.
const YEARS: Range<Micros> = -719_162 * DAY_IN_MICROS..2_932_532 * DAY_IN_MICROS;

/// What is wrong with an anchor's text, and the remedy.
pub(super) type AnchorFault = (&'static str, &'static str);

const NO_DATE: AnchorFault = (
    "expected a date or a weekday after from",
    "write it like 2026-01-15, 2026-01-15T09:30:00Z or monday",
);

pub(super) fn at(moment: SystemTime) -> Anchor {
    let micros = match moment.duration_since(UNIX_EPOCH) {
        Ok(after) => Micros::try_from(after.as_micros()),
        Err(before) => Micros::try_from(before.duration().as_nanos().div_ceil(1_000)).map(|it| -it),
    };
    Anchor::Moment(micros.unwrap_or(Micros::MAX))
}

pub(super) fn is_in_range(anchor: Anchor) -> bool {
    let (Anchor::Moment(time) | Anchor::Local(time)) = anchor;
    YEARS.contains(&time)
}

/// Reads the anchor that `text` starts with, for windows of `period`, and leaves the rest.
pub(super) fn read(text: &mut &str, period: Duration) -> Result<Anchor, AnchorFault> {
    if text.starts_with(char::is_alphabetic) {
        let day = weekday(text).ok_or(NO_DATE)?;
        if period != WEEK {
            return Err(("a weekday can anchor only a period of one week", "give a date"));
        }
        return Ok(Anchor::Local(day * DAY_IN_MICROS));
    }

    let date = date(text).ok_or(NO_DATE)?;
    if !date.exists() {
        return Err(("there is no such date", "write the year, the month and then the day"));
    }
    let midnight = date.to_days() * DAY_IN_MICROS;
    let after_date = text.strip_prefix(['T', 't']).unwrap_or_else(|| text.trim_start());
    if !after_date.starts_with(|c: char| c.is_ascii_digit()) {
        return Ok(Anchor::Local(midnight));
    }

    *text = after_date;
    let no_time = ("expected a time of day", "write it like 09:30, 09:30:00Z or 09:30:00+01:00");
    let time = midnight + time_of_day(text).ok_or(no_time)?;
    Ok(match offset(text).ok_or(no_time)? {
        Some(offset) => Anchor::Moment(time - offset),
        None => Anchor::Local(time),
    })
}

/// A weekday's name, or three letters or more of it.
fn weekday(text: &mut &str) -> Option<i64> {
    let end = text.find(|c: char| !c.is_alphabetic()).unwrap_or(text.len());
    let word = text[..end].to_lowercase();
    let word = word.strip_suffix("days").map_or(word.clone(), |stem| format!("{stem}day"));
    let index = WEEKDAYS.iter().position(|name| word.len() >= 3 && name.starts_with(&word))?;
    *text = &text[end..];
    Some(FIRST_MONDAY + index as i64)
}

/// The year must come first, since 01-02 is another day in each country.
fn date(text: &mut &str) -> Option<Date> {
    let year = digits(text, 4..5)?;
    *text = text.strip_prefix(['-', '/'])?;
    let month = digits(text, 1..3)?;
    *text = text.strip_prefix(['-', '/'])?;
    Some(Date { year, month, day: digits(text, 1..3)? })
}

fn time_of_day(text: &mut &str) -> Option<Micros> {
    let hour = digits(text, 1..3)?;
    *text = text.strip_prefix(':')?;
    let minute = digits(text, 2..3)?;
    let second = if eat(text, ":") { digits(text, 2..3)? } else { 0 };

    let mut fraction = 0;
    if eat(text, ".") {
        let before = text.len();
        fraction = digits(text, 1..10)? * SECOND / 10_i64.pow((before - text.len()) as u32);
    }
    let is_valid = hour < 24 && minute < 60 && second < 60;
    is_valid.then_some(((hour * 60 + minute) * 60 + second) * SECOND + fraction)
}

/// How far ahead of UTC a time is, if it says. The outer `None` is a mistake.
fn offset(text: &mut &str) -> Option<Option<Micros>> {
    *text = text.trim_start();
    if eat(text, "z") || eat(text, "utc") {
        return Some(Some(0));
    }
    let sign = if text.starts_with('-') { -1 } else { 1 };
    if !eat(text, "+") && !eat(text, "-") {
        return Some(None);
    }

    let hours = text.get(..2)?.parse::<u8>().ok().filter(|hours| *hours < 24)?;
    *text = &text[2..];
    let has_minutes = eat(text, ":") || text.starts_with(|c: char| c.is_ascii_digit());
    let minutes = if has_minutes { digits(text, 2..3).filter(|it| *it < 60)? } else { 0 };
    Some(Some(sign * (Micros::from(hours) * 60 + minutes) * 60 * SECOND))
}

fn digits(text: &mut &str, lengths: Range<usize>) -> Option<i64> {
    let end = text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len());
    let (number, rest) = text.split_at(end);
    *text = rest;
    if lengths.contains(&end) { number.parse().ok() } else { None }
}

fn eat(text: &mut &str, word: &str) -> bool {
    let is_next = text.get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word));
    if is_next {
        *text = &text[word.len()..];
    }
    is_next
}

/// Writes the text that reads back as `anchor`, for windows of `period`.
pub(super) fn write(anchor: Anchor, period: Duration, f: &mut fmt::Formatter<'_>) -> fmt::Result {
    let (Anchor::Moment(time) | Anchor::Local(time)) = anchor;
    let days = time.div_euclid(DAY_IN_MICROS);
    let is_midnight = anchor == Anchor::Local(days * DAY_IN_MICROS);
    let weekday = usize::try_from(days - FIRST_MONDAY).ok().and_then(|index| WEEKDAYS.get(index));
    if let Some(weekday) = weekday
        && is_midnight
        && period == WEEK
    {
        return f.write_str(weekday);
    }

    let Date { year, month, day } = Date::from_days(days);
    write!(f, "{year:04}-{month:02}-{day:02}")?;
    if is_midnight {
        return Ok(());
    }

    let seconds = time.rem_euclid(DAY_IN_MICROS) / SECOND;
    write!(f, "T{:02}:{:02}:{:02}", seconds / 3_600, seconds / 60 % 60, seconds % 60)?;
    if time % SECOND != 0 {
        write!(f, ".{:06}", time.rem_euclid(SECOND))?;
    }
    f.write_str(if matches!(anchor, Anchor::Moment(_)) { "Z" } else { "" })
}
