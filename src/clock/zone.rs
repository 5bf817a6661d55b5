//! Time zones, each named by a small number so that params stay `Copy`.

use super::units::{DAY, Nanos};

/// Zero is UTC. The others are places in a list that only grows, up to the size of the tz database.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Zone(pub(super) u16);

#[cfg(feature = "time-zone")]
static ZONES: parking_lot::RwLock<Vec<jiff::tz::TimeZone>> = parking_lot::RwLock::new(Vec::new());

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
        u16::try_from(index + 1).ok().map(Self)
    }

    /// The first moment of a local day, counted from 1 January 1970. Zero if that is before the epoch.
    pub(super) fn midnight(self, day: i64) -> Nanos {
        #[cfg(feature = "time-zone")]
        if let Some(midnight) = self.local_midnight(day) {
            return midnight.as_nanosecond().try_into().unwrap_or(0);
        }
        Nanos::try_from(day).map_or(0, |day| day * DAY)
    }

    /// Where the clocks skip midnight it is the moment of the skip, and where they repeat it, the first.
    #[cfg(feature = "time-zone")]
    fn local_midnight(self, day: i64) -> Option<jiff::Timestamp> {
        let index = usize::from(self.0.checked_sub(1)?);
        let since_epoch = jiff::SignedDuration::from_hours(24 * day);
        let midnight =
            jiff::civil::date(1970, 1, 1).at(0, 0, 0, 0).checked_add(since_epoch).ok()?;
        ZONES.read().get(index)?.to_timestamp(midnight).ok()
    }
}
