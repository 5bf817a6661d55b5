//! Dates, as days since 1 January 1970. jiff could do this, but the default build goes without it.

/// A day of the Gregorian calendar. Months and days count from 1.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Date {
    pub(crate) year: i64,
    pub(crate) month: i64,
    pub(crate) day: i64,
}

impl Date {
    pub(crate) fn from_days(days: i64) -> Self {
        // The guess is at most a year out.
        let mut year = 1970 + (days * 400).div_euclid(146_097) + 1;
        while new_year(year) > days {
            year -= 1;
        }

        let mut date = Self { year, month: 1, day: days - new_year(year) + 1 };
        while date.day > date.month_length() {
            date.day -= date.month_length();
            date.month += 1;
        }
        date
    }

    pub(crate) fn to_days(self) -> i64 {
        let months_before = (1..self.month).map(|month| Self { month, ..self }.month_length());
        new_year(self.year) + months_before.sum::<i64>() + self.day - 1
    }

    pub(crate) fn exists(self) -> bool {
        (1..=12).contains(&self.month) && (1..=self.month_length()).contains(&self.day)
    }

    /// The given day of this month, or the last if the month is too short.
    pub(super) fn on_day(self, day: i64) -> Self {
        Self { day: day.min(self.month_length()), ..self }
    }

    /// The first of the next month.
    pub(super) fn next_month(self) -> Self {
        Self { year: self.year + self.month / 12, month: self.month % 12 + 1, day: 1 }
    }

    fn month_length(self) -> i64 {
        match self.month {
            2 => 28 + leap_days_before(self.year + 1) - leap_days_before(self.year),
            4 | 6 | 9 | 11 => 30,
            _ => 31,
        }
    }
}

fn new_year(year: i64) -> i64 {
    365 * (year - 1970) + leap_days_before(year) - leap_days_before(1970)
}

fn leap_days_before(year: i64) -> i64 {
    (year - 1).div_euclid(4) - (year - 1).div_euclid(100) + (year - 1).div_euclid(400)
}
