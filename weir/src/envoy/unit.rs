//! Envoy's units of time.

use std::time::Duration;

use tower_weir::Quota;

/// The numbers are those on the wire.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Unit {
    Second = 1,
    Minute = 2,
    Hour = 3,
    Day = 4,
    Month = 5,
    Year = 6,
    Week = 7,
}

impl Unit {
    const BY_LENGTH: [Self; 7] =
        [Self::Second, Self::Minute, Self::Hour, Self::Day, Self::Week, Self::Month, Self::Year];

    pub(super) fn from_number(number: i32) -> Option<Self> {
        Self::BY_LENGTH.into_iter().find(|&unit| unit as i32 == number)
    }

    pub(super) fn from_name(name: &str) -> Option<Self> {
        Self::BY_LENGTH.into_iter().find(|unit| unit.name().eq_ignore_ascii_case(name))
    }

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Second => "SECOND",
            Self::Minute => "MINUTE",
            Self::Hour => "HOUR",
            Self::Day => "DAY",
            Self::Week => "WEEK",
            Self::Month => "MONTH",
            Self::Year => "YEAR",
        }
    }

    pub(super) fn length(self) -> Duration {
        const DAY: u64 = 86_400;
        Duration::from_secs(match self {
            Self::Second => 1,
            Self::Minute => 60,
            Self::Hour => 3_600,
            Self::Day => DAY,
            Self::Week => 7 * DAY,
            Self::Month => 30 * DAY,
            Self::Year => 365 * DAY,
        })
    }
}

/// A quota, and how Envoy is told of it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Rate {
    pub(super) quota: Quota,
    pub(super) requests_per_unit: u32,
    pub(super) unit: Unit,
}

impl Rate {
    /// A fixed window on the epoch, which blocks if the count is zero.
    pub(super) fn per(unit: Unit, requests_per_unit: u32, has_calendar_months: bool) -> Self {
        let quota = match unit {
            _ if requests_per_unit == 0 => Quota::blocked(),
            Unit::Month if has_calendar_months => Quota::per_month(requests_per_unit),
            _ => Quota::new(requests_per_unit, unit.length()).fixed_window(),
        };
        Self { quota, requests_per_unit, unit }
    }

    /// A period that is no unit is restated in the next longer one, so `5/10s` is 30 a minute.
    pub(super) fn of(quota: Quota) -> Self {
        let holds_the_period = |unit: &Unit| unit.length() >= quota.period();
        let unit = Unit::BY_LENGTH.into_iter().find(holds_the_period).unwrap_or(Unit::Year);
        let count = u128::from(quota.count()) * unit.length().as_nanos();
        let count = count.checked_div(quota.period().as_nanos()).unwrap_or(0);
        Self { quota, requests_per_unit: count.try_into().unwrap_or(u32::MAX), unit }
    }
}
