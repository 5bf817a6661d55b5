//! Time zones, each named by a small number so that params stay `Copy`.

#[cfg(feature = "time-zone")]
use jiff::{Timestamp, tz::TimeZone};

use super::units::Micros;

/// Room for many times the zones that there are.
pub(super) const ZONE_BITS: u32 = 13;

/// Zero is UTC. The others are places in a list that only grows, up to the size of the tz database.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Zone(pub(super) u16);

#[cfg(feature = "time-zone")]
static ZONES: parking_lot::RwLock<Vec<TimeZone>> = parking_lot::RwLock::new(Vec::new());

impl Zone {
    pub(crate) const UTC: Self = Self(0);

    /// The zone with this IANA name, in any case.
    #[cfg(feature = "time-zone")]
    pub(crate) fn named(name: &str) -> Option<Self> {
        let name = name.trim().replace(' ', "_");
        // Debian keeps older names, such as US/Eastern, in a package of their own.
        let databases = [jiff::tz::db().clone(), jiff::tz::TimeZoneDatabase::bundled()];
        let mut found = databases.iter().filter_map(|database| database.get(&name).ok());
        let zone = found.find(|zone| !zone.is_unknown())?;
        let mut zones = ZONES.write();
        let index = zones.iter().position(|known| *known == zone).unwrap_or_else(|| {
            zones.push(zone);
            zones.len() - 1
        });
        (index + 1 < 1 << ZONE_BITS).then_some(Self(index as u16 + 1))
    }

    /// Without the feature no name is known.
    #[cfg(not(feature = "time-zone"))]
    pub(crate) fn named(_: &str) -> Option<Self> {
        None
    }

    /// Its IANA name. `None` for UTC.
    pub(crate) fn name(self) -> Option<String> {
        #[cfg(feature = "time-zone")]
        return self.with_rules(|zone| zone.iana_name().map(str::to_owned));
        #[cfg(not(feature = "time-zone"))]
        None
    }

    /// When the clocks show a local `time`. If they skip it, that is as long after the skip. If they
    /// repeat it, it is the first time.
    pub(super) fn moment(self, time: Micros) -> Micros {
        #[cfg(feature = "time-zone")]
        if let Some(moment) = self.with_rules(|zone| {
            let time = TimeZone::UTC.to_datetime(Timestamp::from_microsecond(time).ok()?);
            zone.to_timestamp(time).ok()
        }) {
            return moment.as_microsecond();
        }
        time
    }

    /// What the clocks show at `moment`.
    pub(super) fn local_time(self, moment: Micros) -> Micros {
        #[cfg(feature = "time-zone")]
        if let Some(offset) =
            self.with_rules(|zone| Some(zone.to_offset(Timestamp::from_microsecond(moment).ok()?)))
        {
            return moment + Micros::from(offset.seconds()) * 1_000_000;
        }
        moment
    }

    /// `None` for UTC.
    #[cfg(feature = "time-zone")]
    fn with_rules<T>(self, read: impl FnOnce(&TimeZone) -> Option<T>) -> Option<T> {
        let index = usize::from(self.0.checked_sub(1)?);
        read(ZONES.read().get(index)?)
    }
}
