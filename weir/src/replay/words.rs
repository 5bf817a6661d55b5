//! Figures as people read them.

use super::record::{Micros, SECOND};

/// With commas between the thousands.
pub(super) fn number(value: impl TryInto<u64>) -> String {
    indicatif::HumanCount(value.try_into().unwrap_or(u64::MAX)).to_string()
}

pub(super) fn count(value: impl TryInto<u64>, noun: &str) -> String {
    let number = number(value);
    if number == "1" { format!("1 {noun}") } else { format!("{number} {noun}s") }
}

/// Never 0% or 100% unless it is exactly that.
pub(super) fn share(part: u64, whole: u64) -> String {
    match 100.0 * part as f64 / whole as f64 {
        _ if part == 0 => "0%".to_owned(),
        _ if part == whole => "100%".to_owned(),
        ..0.01 => "under 0.01%".to_owned(),
        percent @ ..1.0 => format!("{percent:.2}%"),
        percent => format!("{:.1}%", percent.min(99.9)),
    }
}

/// A length of time that is a whole number of some unit.
pub(super) fn length(seconds: u64) -> String {
    let units = [(86_400, "day"), (3_600, "hour"), (60, "minute")];
    let (size, unit) =
        units.into_iter().find(|(size, _)| seconds.is_multiple_of(*size)).unwrap_or((1, "second"));
    if seconds == size { unit.to_owned() } else { count(seconds / size, unit) }
}

/// A moment, which is written in UTC.
#[derive(Clone, Copy)]
pub(super) struct Time(pub(super) Micros);

impl Time {
    pub(super) fn format(self, pattern: &str) -> String {
        let moment = jiff::Timestamp::from_second((self.0 / SECOND) as i64).unwrap_or_default();
        moment.strftime(pattern).to_string()
    }

    /// From this to `end`, which has a date only if it is another day's.
    pub(super) fn until(self, end: Self) -> String {
        let pattern = if self.format("%F") == end.format("%F") { "%T" } else { "%F %T" };
        format!("{} to {} UTC", self.format("%F %T"), end.format(pattern))
    }
}

impl serde::Serialize for Time {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.format("%FT%TZ"))
    }
}
