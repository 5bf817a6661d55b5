//! A quota as people type it, and back.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use super::{Algorithm, MAX_SPAN, Quota, anchor};
use crate::clock::{MICROSECOND, MILLISECOND, Nanos, SECOND};
use crate::error::{ConfigError, ConfigErrorKind};

const ALGORITHM: &str = "the algorithm";
const MAX_LENGTH: usize = 256;
const EXAMPLE: &str = "write it like \"100/s\", \"5/10s\" or \"100 per minute burst 20\"";
const OPTIONS: &str = "the options are burst, initial, max_wait, from, token_bucket, leaky_bucket, \
                       fixed_window, sliding_window and sliding_log";

/// Longest first. The first spelling of each is the one that is printed.
const UNITS: [(Nanos, &[&str]); 8] = [
    (604_800 * SECOND, &["week", "w", "wk"]),
    (86_400 * SECOND, &["d", "day"]),
    (3_600 * SECOND, &["h", "hr", "hour"]),
    (60 * SECOND, &["min", "m", "minute"]),
    (SECOND, &["s", "sec", "second"]),
    (MILLISECOND, &["ms", "msec", "millisecond"]),
    (MICROSECOND, &["us", "µs", "μs", "microsecond"]),
    (1, &["ns", "nanosecond"]),
];

fn unit(word: &str) -> Option<Nanos> {
    UNITS.iter().find(|(_, names)| names.contains(&word)).map(|(unit, _)| *unit)
}

fn is_month(word: &str) -> bool {
    ["mo", "mon", "mth", "month", "months"].iter().any(|name| word.eq_ignore_ascii_case(name))
}

fn is_space(character: char) -> bool {
    character.is_whitespace() || character == '\u{feff}'
}

impl FromStr for Quota {
    type Err = ConfigError;

    fn from_str(text: &str) -> Result<Self, ConfigError> {
        if text.len() > MAX_LENGTH {
            return Err(ConfigErrorKind::Quota
                .error(format_args!("the quota is longer than {MAX_LENGTH} bytes"), EXAMPLE));
        }
        let quota = Reader { text, rest: text }.quota()?;
        quota.check()?;
        Ok(quota)
    }
}

/// Reads a length of time as a quota's text spells it: `250ms`, `30 s`, `10min` or `1h30m`. A unit
/// alone, such as `hour`, is one of it.
///
/// ```
/// use std::time::Duration;
///
/// assert_eq!(tower_weir::parse_duration("1h30m"), Ok(Duration::from_secs(5_400)));
/// assert!(tower_weir::parse_duration("30").is_err());
/// ```
///
/// # Errors
///
/// If it is no such text, or is more than 20 years. Only `0` needs no unit.
pub fn parse_duration(text: &str) -> Result<Duration, ConfigError> {
    if text.trim_matches(is_space) == "0" {
        return Ok(Duration::ZERO);
    }
    let mut reader = Reader { text, rest: text };
    let time = reader.duration("a time");
    reader.skip("");

    match time {
        Ok(time) if reader.rest.is_empty() && time <= MAX_SPAN => Ok(time),
        _ => Err(ConfigErrorKind::Quota.error(
            format_args!("{text:?} is not a length of time"),
            "write it as 250ms, 30s, 10min or 1h30m, up to 20 years",
        )),
    }
}

/// A quota's text, and the part of it that has yet to be read.
struct Reader<'a> {
    text: &'a str,
    rest: &'a str,
}

impl<'a> Reader<'a> {
    fn quota(&mut self) -> Result<Quota, ConfigError> {
        let mut quota = self.rate()?;
        let mut seen = Vec::new();
        loop {
            self.skip(",;()");
            if self.rest.is_empty() {
                break;
            }
            let setting;
            (setting, quota) = self.option(quota)?;
            if seen.contains(&setting) {
                return Err(self.fault(format_args!("{setting} is given twice"), "keep one"));
            }
            seen.push(setting);
        }

        // A bucket that was asked for by name is left for the check to refuse.
        Ok(match quota.anchor {
            Some(anchor) if !seen.contains(&ALGORITHM) => quota.with_anchor(anchor),
            _ => quota,
        })
    }

    /// The count and its period.
    fn rate(&mut self) -> Result<Quota, ConfigError> {
        let whole_text = self.text.trim_matches(is_space);
        if whole_text.eq_ignore_ascii_case("blocked") {
            self.rest = "";
            return Ok(Quota::blocked());
        }
        if whole_text.eq_ignore_ascii_case("unlimited") {
            self.rest = "";
            return Ok(Quota::unlimited());
        }

        let count = self.units("a count")?;
        if let Some(period) = self.abbreviated_period() {
            return Ok(Quota::new(count, Duration::from_nanos(period)));
        }

        self.eat_any(&["requests", "request", "reqs", "req", "r"]);
        if self.eat_any(&["monthly"]) {
            return Ok(Quota::per_month(count));
        }
        if !self.eat_any(&["/", "per", "every", "an", "a"]) {
            return Err(self.expected("\"/\" or \"per\" after the count"));
        }
        if self.eat_one_month() {
            return Ok(Quota::per_month(count));
        }
        Ok(Quota::new(count, self.duration("a period")?))
    }

    fn eat_one_month(&mut self) -> bool {
        let mut ahead = Reader { ..*self };
        let is_one = matches!(ahead.number(), Ok(None | Some(1)));
        ahead.eat_any(&["calendar"]);
        ahead.skip("");
        let is_one_month = is_one && is_month(ahead.take_while(char::is_alphabetic));
        if is_one_month {
            self.rest = ahead.rest;
        }
        is_one_month
    }

    /// The period of `rps`, `qpm` or the like, or of `-H`. In these forms M is always a minute.
    fn abbreviated_period(&mut self) -> Option<Nanos> {
        let start = self.rest;
        if self.eat_any(&["-", "rp", "qp", "tp"]) {
            let letter = self.take_while(char::is_alphabetic).to_lowercase();
            if letter.len() == 1
                && let Some(period) = unit(&letter)
            {
                return Some(period);
            }
        }
        self.rest = start;
        None
    }

    fn another_rate_follows(&self) -> bool {
        let mut ahead = Reader { ..*self };
        ahead.eat_any(&["and", "&", "+", "|"]);
        ahead.rate().is_ok()
    }

    /// Applies the next option, and names the setting that it made.
    fn option(&mut self, quota: Quota) -> Result<(&'static str, Quota), ConfigError> {
        Ok(if self.eat_name("burst") {
            ("burst", quota.burst(self.units("a number after burst")?))
        } else if self.eat_name("initial") {
            let initial = self.units("a number after initial")?;
            ("initial", quota.initial(initial))
        } else if self.eat_name("max_wait") {
            let wait = self.duration("a time after max_wait")?;
            ("max_wait", quota.max_wait(wait))
        } else if self.eat_name("from") || self.eat_name("anchored") {
            let anchor = anchor::read(&mut self.rest, quota.period);
            let anchor = anchor.map_err(|(fault, remedy)| self.fault(fault, remedy))?;
            ("from", Quota { anchor: Some(anchor), ..quota })
        } else if self.eat_name("token_bucket") {
            (ALGORITHM, Quota { algorithm: Algorithm::TokenBucket, ..quota })
        } else if self.eat_name("leaky_bucket") {
            let queue = self.units("the queue's length after leaky_bucket")?;
            (ALGORITHM, quota.leaky_bucket(queue))
        } else if self.eat_name("fixed_window") {
            (ALGORITHM, quota.fixed_window())
        } else if self.eat_name("sliding_window") {
            let segments = self.units("the number of segments after sliding_window")?;
            (ALGORITHM, quota.sliding_window(segments))
        } else if self.eat_name("sliding_log") {
            (ALGORITHM, quota.sliding_log())
        } else if self.another_rate_follows() {
            return Err(self.fault("this is two rates", "use two rules, with one quota each"));
        } else {
            return Err(self.fault(format_args!("{:?} is not an option", self.rest), OPTIONS));
        })
    }

    fn units(&mut self, what: &str) -> Result<u32, ConfigError> {
        let number = self.number()?.ok_or_else(|| self.expected(what))?;
        let number = number.saturating_mul(self.multiplier());
        u32::try_from(number).map_err(|_| {
            let fault = format_args!("{number} is above the most, {}", u32::MAX);
            self.fault(fault, "count in larger units")
        })
    }

    /// `k` or `M` straight after a number.
    fn multiplier(&mut self) -> u64 {
        let start = self.rest;
        match self.take_while(char::is_alphabetic) {
            "k" | "K" => 1_000,
            "M" => 1_000_000,
            _ => {
                self.rest = start;
                1
            }
        }
    }

    fn number(&mut self) -> Result<Option<u64>, ConfigError> {
        self.skip("");
        if !self.rest.starts_with(|c: char| c.is_ascii_digit()) {
            return Ok(None);
        }

        let digits = self.take_while(|c| c.is_ascii_digit() || c == '_');
        let mut after = self.rest.chars();
        if let (Some(mark), Some('0'..='9')) = (after.next(), after.next())
            && (".,'".contains(mark) || mark.is_whitespace())
        {
            return Err(self.fault(
                format_args!(
                    "{mark:?} in a number could be a thousands separator or a decimal mark"
                ),
                "write a whole number with no separator, such as 1000/s, or 3/2s for 1.5 a second",
            ));
        }

        match digits.replace('_', "").parse() {
            Ok(number) => Ok(Some(number)),
            Err(_) => Err(self.fault(format_args!("{digits} is too large"), "lower it")),
        }
    }

    /// A time in one unit, or in several from the longest down, as in `1h30m`.
    fn duration(&mut self, what: &str) -> Result<Duration, ConfigError> {
        let multiple = self.number()?.unwrap_or(1);
        let mut last_unit = self.unit(what)?;
        let mut total = last_unit.saturating_mul(multiple);
        loop {
            let mut ahead = Reader { ..*self };
            let Ok(Some(multiple)) = ahead.number() else { break };
            let Some(unit) = ahead.unit(what).ok().filter(|&unit| unit < last_unit) else { break };
            total = total.saturating_add(unit.saturating_mul(multiple));
            last_unit = unit;
            self.rest = ahead.rest;
        }
        Ok(Duration::from_nanos(total))
    }

    fn unit(&mut self, what: &str) -> Result<Nanos, ConfigError> {
        self.skip("");
        let typed = self.take_while(char::is_alphabetic);
        let word = typed.to_lowercase();
        let singular = word.strip_suffix('s').filter(|stem| stem.len() > 1);
        match (typed, unit(&word).or_else(|| unit(singular?))) {
            ("", _) => Err(self.expected(&format!("{what} with its unit"))),
            ("M", _) => Err(self.fault("\"M\" could be a minute or a month", "write min or month")),
            (_, Some(unit)) => Ok(unit),
            _ if is_month(&word) || matches!(singular.unwrap_or(&word), "y" | "year") => Err(self
                .fault(
                    "months and years vary in length, and only a period of one month is counted",
                    "write days, such as 30d or 365d",
                )),
            _ => Err(self.fault(
                format_args!("{typed:?} is not a unit of time"),
                "use ms, s, min, h, d or week",
            )),
        }
    }

    /// An option's name, with its words joined by `_`, `-`, a space or nothing.
    fn eat_name(&mut self, name: &str) -> bool {
        let start = self.rest;
        for word in name.split('_') {
            self.skip("_-");
            if !self.eat_any(&[word]) {
                self.rest = start;
                return false;
            }
        }
        self.skip("=:(");
        true
    }

    fn eat_any(&mut self, words: &[&str]) -> bool {
        self.skip("");
        let rest = words.iter().find_map(|word| {
            let (start, rest) = self.rest.split_at_checked(word.len())?;
            start.eq_ignore_ascii_case(word).then_some(rest)
        });
        self.rest = rest.unwrap_or(self.rest);
        rest.is_some()
    }

    /// Passes over white space, a byte-order mark and any of `marks`.
    fn skip(&mut self, marks: &str) {
        self.take_while(|c| is_space(c) || marks.contains(c));
    }

    fn take_while(&mut self, wanted: impl Fn(char) -> bool) -> &'a str {
        let end = self.rest.find(|c| !wanted(c)).unwrap_or(self.rest.len());
        let taken;
        (taken, self.rest) = self.rest.split_at(end);
        taken
    }

    fn expected(&self, what: &str) -> ConfigError {
        match self.rest {
            "" => self.fault(format_args!("expected {what}"), EXAMPLE),
            found => self.fault(format_args!("expected {what}, found {found:?}"), EXAMPLE),
        }
    }

    fn fault(&self, fault: impl fmt::Display, remedy: &str) -> ConfigError {
        ConfigErrorKind::Quota.error(format_args!("quota {:?}: {fault}", self.text), remedy)
    }
}

/// A time as a whole number of the longest unit that divides it.
fn in_units(time: Duration) -> (u128, &'static str) {
    let time = time.as_nanos();
    UNITS
        .iter()
        .find(|(unit, _)| time > 0 && time.is_multiple_of(u128::from(*unit)))
        .map_or((0, "s"), |(unit, names)| (time / u128::from(*unit), names[0]))
}

/// The text that parses back to this quota.
impl fmt::Display for Quota {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match in_units(self.period) {
            _ if matches!(self.algorithm, Algorithm::Blocked | Algorithm::Unlimited) => {}
            _ if self.is_monthly => write!(f, "{}/month", self.count)?,
            (1, unit) => write!(f, "{}/{unit}", self.count)?,
            (multiple, unit) => write!(f, "{}/{multiple}{unit}", self.count)?,
        }

        match self.algorithm {
            Algorithm::TokenBucket => {}
            Algorithm::LeakyBucket { queue } => write!(f, " leaky_bucket {queue}")?,
            Algorithm::Blocked => f.write_str("blocked")?,
            Algorithm::Unlimited => f.write_str("unlimited")?,
            Algorithm::FixedWindow if self.is_monthly || self.anchor.is_some() => {}
            Algorithm::FixedWindow => f.write_str(" fixed_window")?,
            Algorithm::SlidingWindow { segments } => write!(f, " sliding_window {segments}")?,
            Algorithm::SlidingLog => f.write_str(" sliding_log")?,
        }

        if let Some(anchor) = self.anchor {
            f.write_str(" from ")?;
            anchor::write(anchor, self.period, f)?;
        }
        if let Some(burst) = self.burst {
            write!(f, " burst {burst}")?;
        }
        if let Some(initial) = self.initial {
            write!(f, " initial {initial}")?;
        }
        if let Some((multiple, unit)) = self.max_wait.map(in_units) {
            write!(f, " max_wait {multiple}{unit}")?;
        }
        Ok(())
    }
}

#[cfg(feature = "serde")]
impl serde::Serialize for Quota {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

#[cfg(feature = "serde")]
impl<'de> serde::Deserialize<'de> for Quota {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct QuotaVisitor;

        impl serde::de::Visitor<'_> for QuotaVisitor {
            type Value = Quota;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "a quota as text; {EXAMPLE}")
            }

            fn visit_str<E: serde::de::Error>(self, text: &str) -> Result<Quota, E> {
                text.parse().map_err(E::custom)
            }

            fn visit_bytes<E: serde::de::Error>(self, bytes: &[u8]) -> Result<Quota, E> {
                self.visit_str(&String::from_utf8_lossy(bytes))
            }
        }

        deserializer.deserialize_string(QuotaVisitor)
    }
}
