//! The keys of one set, their counts by the minute, and which of them gives way to a new key.

use std::ops::{Index, IndexMut};
use std::sync::Arc;

use crate::key::{Identity, KeyHash};

/// The places of one set. Their tags fill a cache line.
pub(super) const WAYS: usize = 8;
/// The present minute, and those before it that still count.
pub(super) const MINUTES: usize = 5;

/// What a key can be heavy by.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Measure {
    Requests,
    Refusals,
}

/// One value for each measure.
#[derive(Default, Clone, Copy)]
pub(super) struct ByMeasure<T>([T; 2]);

/// Why a rule refused a key.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[cfg_attr(feature = "admin", derive(serde::Serialize), serde(rename_all = "snake_case"))]
pub(crate) enum Grounds {
    OverQuota,
    /// Its quota is blocked.
    Blocked,
    /// Its cost is more than its quota can ever hold.
    TooCostly,
    /// It gave way to other requests.
    Shed,
    StoreUnavailable,
    MissingKey,
    Banned,
}

/// What is kept of a key's last refusal.
#[derive(Debug, Clone, Copy)]
pub(crate) struct LastRefusal {
    pub(crate) grounds: Grounds,
    /// Whether the request went on all the same.
    pub(crate) is_shadow: bool,
    pub(crate) cost: u32,
}

impl LastRefusal {
    pub(super) fn to_bits(self) -> u64 {
        u64::from(self.cost) << 32 | u64::from(self.is_shadow) << 8 | self.grounds as u64
    }

    pub(super) fn from_bits(bits: u64) -> Self {
        Self {
            grounds: Grounds::ALL[usize::from(bits as u8)],
            is_shadow: bits >> 8 & 1 == 1,
            cost: (bits >> 32) as u32,
        }
    }
}

/// One key that has a place.
pub(super) struct KeyPlace {
    pub(super) hash: KeyHash,
    pub(super) identity: Arc<Identity>,
    /// The present minute first.
    pub(super) minutes: [ByMeasure<u64>; MINUTES],
    /// The weight of the key that it replaced. It makes a set harder to enter as a flood goes on.
    pub(super) inherited: ByMeasure<u64>,
}

/// The places of one set.
#[derive(Default)]
pub(super) struct SetPlaces(pub(super) [Option<Box<KeyPlace>>; WAYS]);

impl Measure {
    pub(super) const ALL: [Self; 2] = [Self::Requests, Self::Refusals];
}

impl<T> Index<Measure> for ByMeasure<T> {
    type Output = T;

    #[inline(always)]
    fn index(&self, measure: Measure) -> &T {
        &self.0[measure as usize]
    }
}

impl<T> IndexMut<Measure> for ByMeasure<T> {
    fn index_mut(&mut self, measure: Measure) -> &mut T {
        &mut self.0[measure as usize]
    }
}

impl Grounds {
    /// In the order of their numbers.
    const ALL: [Self; 7] = [
        Self::OverQuota,
        Self::Blocked,
        Self::TooCostly,
        Self::Shed,
        Self::StoreUnavailable,
        Self::MissingKey,
        Self::Banned,
    ];
}

impl KeyPlace {
    pub(super) fn total(&self, measure: Measure) -> u64 {
        self.minutes.iter().map(|minute| minute[measure]).sum()
    }

    /// Moves its counts this many minutes into the past.
    pub(super) fn age(&mut self, minutes: usize) {
        self.minutes.rotate_right(minutes);
        self.minutes[..minutes].fill(ByMeasure::default());
        for measure in Measure::ALL {
            self.inherited[measure] >>= minutes;
        }
    }
}

impl SetPlaces {
    /// For each measure, the place that a newcomer would take, and its weight. That is the lightest,
    /// leaving out the half that are heaviest by the other measure. So a flood of one kind pushes out no
    /// heavy key of the other.
    pub(super) fn weakest(&self) -> ByMeasure<(usize, u64)> {
        let weights = Measure::ALL.map(|measure| {
            let weight = |place: &KeyPlace| place.total(measure) + place.inherited[measure];
            self.0.each_ref().map(|slot| slot.as_deref().map_or(0, weight))
        });
        let [requests, refusals] = &weights;
        ByMeasure([lightest(requests, refusals), lightest(refusals, requests)])
    }
}

fn lightest(weights: &[u64; WAYS], others: &[u64; WAYS]) -> (usize, u64) {
    let rank = |way: usize| (others[way], way);
    let is_guarded = |way: usize| {
        others[way] > 0 && (0..WAYS).filter(|&it| rank(it) > rank(way)).count() < WAYS / 2
    };
    let open = (0..WAYS).filter(|&way| !is_guarded(way));
    let way = open.min_by_key(|&way| (weights[way], others[way])).unwrap_or(0);
    (way, weights[way])
}
