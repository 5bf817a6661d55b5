//! Where days, weeks and months end.

use super::units::{DAY, Nanos};
use super::zone::Zone;

/// Windows that are not all of one length: months, or whole days in a time zone.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Calendar {
    pub(crate) is_monthly: bool,
    pub(crate) zone: Zone,
}

impl Calendar {
    pub(crate) fn to_bits(self) -> u64 {
        u64::from(self.zone.0) << 1 | u64::from(self.is_monthly)
    }

    pub(crate) fn from_bits(bits: u64) -> Self {
        Self { is_monthly: bits & 1 == 1, zone: Zone((bits >> 1) as u16) }
    }

    /// The first boundary after `moment`, for windows whose usual length is `period`.
    #[inline(never)]
    pub(crate) fn next_boundary(self, period: Nanos, moment: Nanos) -> Nanos {
        let days = (period / DAY) as i64;
        // No zone is a whole day behind UTC, so the local date is not before this one.
        let mut day = (moment / DAY) as i64 - 1;
        loop {
            day = if self.is_monthly { next_first(day) } else { (day.div_euclid(days) + 1) * days };
            let midnight = self.zone.midnight(day);
            if midnight > moment {
                return midnight;
            }
        }
    }

    /// The start and end of the window that holds `moment`, and the end of the next.
    #[cfg(feature = "redis")]
    pub(crate) fn boundaries_around(self, period: Nanos, moment: Nanos) -> [Nanos; 3] {
        let end = self.next_boundary(period, moment);
        let in_the_one_before = end.saturating_sub(period + period / 2);
        [self.next_boundary(period, in_the_one_before), end, self.next_boundary(period, end)]
    }
}

/// The first of the month after `day`. Both are counted from 1 January 1970.
fn next_first(day: i64) -> i64 {
    let leap_days_before = |year: i64| (year - 1) / 4 - (year - 1) / 100 + (year - 1) / 400;
    let new_year =
        |year: i64| 365 * (year - 1970) + leap_days_before(year) - leap_days_before(1970);
    let mut year = 1970 + day.div_euclid(366);
    while new_year(year + 1) <= day {
        year += 1;
    }
    let february = 28 + leap_days_before(year + 1) - leap_days_before(year);
    let mut first = new_year(year);
    for length in [31, february, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31] {
        if first <= day {
            first += length;
        }
    }
    first
}
