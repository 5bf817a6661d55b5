//! Where fixed windows end, if not at whole periods from the epoch.

use super::civil::Date;
use super::units::{DAY, DAY_IN_MICROS, MICROSECOND, Micros, Nanos};
use super::zone::{ZONE_BITS, Zone};

/// Windows that are months, that follow a time zone, or that have an anchor.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Calendar {
    pub(crate) is_monthly: bool,
    /// UTC unless the windows are whole days.
    pub(crate) zone: Zone,
    /// How far into a month, or into a period since the epoch, the windows turn, by the zone's clocks.
    /// It is under 20 years, which takes 50 bits.
    pub(crate) phase: Micros,
}

/// A moment at which a fixed window turns.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Anchor {
    /// The same moment in every zone.
    Moment(Micros),
    /// What the clocks show in the rule's zone.
    Local(Micros),
}

impl Calendar {
    /// What having no calendar comes to.
    pub(crate) const EPOCH: Self = Self { is_monthly: false, zone: Zone::UTC, phase: 0 };

    /// `None` for windows that simply turn at each `period` from the epoch.
    pub(crate) fn new(
        period: Nanos,
        is_monthly: bool,
        anchor: Option<Anchor>,
        zone: Zone,
    ) -> Option<Self> {
        let follows_zone = period.is_multiple_of(DAY);
        let start = match anchor {
            None => 0,
            Some(Anchor::Moment(moment)) if follows_zone => zone.local_time(moment),
            Some(Anchor::Local(time)) if !follows_zone => zone.moment(time),
            Some(Anchor::Moment(start) | Anchor::Local(start)) => start,
        };

        let phase = if is_monthly {
            let day = Date::from_days(start.div_euclid(DAY_IN_MICROS)).day;
            (day - 1) * DAY_IN_MICROS + start.rem_euclid(DAY_IN_MICROS)
        } else {
            start.rem_euclid(micros(period))
        };
        let zone = if follows_zone { zone } else { Zone::UTC };
        Some(Self { is_monthly, zone, phase }).filter(|calendar| *calendar != Self::EPOCH)
    }

    /// The first anchor since the epoch that gives these windows.
    pub(crate) fn anchor(self, period: Nanos) -> Option<Anchor> {
        match self.phase {
            0 => None,
            phase if period.is_multiple_of(DAY) => Some(Anchor::Local(phase)),
            phase => Some(Anchor::Moment(phase)),
        }
    }

    pub(crate) fn to_bits(self) -> u64 {
        (self.phase.cast_unsigned() << ZONE_BITS | u64::from(self.zone.0)) << 1
            | u64::from(self.is_monthly)
    }

    pub(crate) fn from_bits(bits: u64) -> Self {
        Self {
            is_monthly: bits & 1 == 1,
            zone: Zone((bits >> 1) as u16 % (1 << ZONE_BITS)),
            phase: (bits >> (1 + ZONE_BITS)).cast_signed(),
        }
    }

    /// The first boundary after `moment`, for windows whose usual length is `period`.
    #[inline(never)]
    pub(crate) fn next_boundary(self, period: Nanos, moment: Nanos) -> Nanos {
        let moment = micros(moment);
        // No zone is a whole day behind UTC, so the local time is not before this.
        let mut time = if self.zone == Zone::UTC { moment } else { moment - DAY_IN_MICROS };
        loop {
            time = self.next_turn(micros(period), time);
            let boundary = self.zone.moment(time);
            if boundary > moment {
                return boundary.cast_unsigned() * MICROSECOND;
            }
        }
    }

    /// The start and end of the window that holds `moment`, and the end of the next.
    pub(crate) fn boundaries_around(self, period: Nanos, moment: Nanos) -> [Nanos; 3] {
        let end = self.next_boundary(period, moment);
        let in_the_one_before = end.saturating_sub(period + period / 2);
        // A window that began before the epoch is taken to begin with it.
        let start = self.next_boundary(period, in_the_one_before);
        [if start < end { start } else { 0 }, end, self.next_boundary(period, end)]
    }

    /// The first local time after `time` at which a window turns.
    fn next_turn(self, period: Micros, time: Micros) -> Micros {
        if !self.is_monthly {
            return time + period - (time - self.phase).rem_euclid(period);
        }

        // Each turn is worked out from the anchor, so that a short month does not move the later ones.
        let turn_in = |month: Date| {
            let day = month.on_day(self.phase / DAY_IN_MICROS + 1).to_days();
            day * DAY_IN_MICROS + self.phase % DAY_IN_MICROS
        };
        let today = Date::from_days(time.div_euclid(DAY_IN_MICROS));
        if turn_in(today) > time { turn_in(today) } else { turn_in(today.next_month()) }
    }
}

fn micros(time: Nanos) -> Micros {
    (time / MICROSECOND).cast_signed()
}
