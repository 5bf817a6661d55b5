//! The alerts on one rule's keys that this node knows have fired.
//!
//! They are kept apart from the counts, so that no refund, reset or eviction arms one again. For a rule
//! in Redis this only spares asking. `redis/lua/alert.lua` mirrors it.

use parking_lot::Mutex;

use super::thresholds::{Levels, Thresholds};
use crate::clock::Nanos;
use crate::key::{BoundedMap, Edit, KeyHash, Pairs};
use crate::support::table_copy::TableCopy;

/// A key that changes plan again and again within a window keeps only its latest marks.
const MAX_MARKS: usize = 64;

/// One rule's alerts that have fired, in windows that are still open.
pub(crate) struct AlertList(Mutex<BoundedMap<Vec<Mark>>>);

/// The fixed window that a key is in.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Window {
    pub(crate) period: Nanos,
    pub(crate) limit: u32,
    pub(crate) ends: Nanos,
}

/// That one threshold has fired.
#[derive(PartialEq)]
pub(crate) struct Mark {
    pub(crate) share: f64,
    pub(crate) window: Window,
}

impl Mark {
    /// Whether it keeps `share` from firing in `window`, as it does unless the plan has grown.
    fn covers(&self, share: f64, window: &Window, now: Nanos) -> bool {
        let Window { period, limit, ends } = self.window;
        self.share == share && period == window.period && limit >= window.limit && ends > now
    }
}

impl AlertList {
    pub(crate) fn new(max_keys: usize) -> Self {
        Self(Mutex::new(BoundedMap::new(max_keys)))
    }

    /// Those of `levels` that have not fired.
    pub(crate) fn unfired(
        &self,
        key: KeyHash,
        (thresholds, levels): (&Thresholds, Levels),
        window: &Window,
        now: Nanos,
    ) -> Levels {
        if levels == 0 {
            return 0;
        }
        let map = self.0.lock();
        let marks = map.get(key).map_or(&[][..], Vec::as_slice);
        let is_armed = |share| !marks.iter().any(|mark| mark.covers(share, window, now));
        thresholds.of(levels).filter(|&(_, share)| is_armed(share)).map(|(level, _)| level).sum()
    }

    /// Marks `levels` as fired, and returns those that had not been. `None` if there is no room.
    pub(crate) fn mark(
        &self,
        key: KeyHash,
        (thresholds, levels): (&Thresholds, Levels),
        window: &Window,
        now: Nanos,
    ) -> Option<Levels> {
        if levels == 0 {
            return Some(0);
        }
        let mut map = self.0.lock();
        let is_live = |marks: &Vec<Mark>| is_live(marks, now);
        if !map.make_room(key, now, is_live, is_live) {
            return None;
        }

        let marks = map.get_or_default(key);
        marks.retain(|mark| mark.window.ends > now);
        let mut fresh = 0;
        for (level, share) in thresholds.of(levels) {
            if !marks.iter().any(|mark| mark.covers(share, window, now)) {
                marks.push(Mark { share, window: *window });
                fresh |= level;
            }
        }
        marks.drain(..marks.len().saturating_sub(MAX_MARKS));
        Some(fresh)
    }

    /// The bytes that `put` makes of each key's marks, if any still matters at `cutoff`.
    pub(crate) fn copy(&self, cutoff: Nanos, put: fn(KeyHash, &[Mark], &mut Vec<u8>)) -> Vec<u8> {
        TableCopy::make(|copy| {
            self.0.lock().copy_step(copy, |key, marks, out| {
                if is_live(marks, cutoff) {
                    put(key, marks, out);
                }
            });
        })
    }

    /// Whether any mark still matters.
    pub(crate) fn is_live(&self, now: Nanos) -> bool {
        self.0.lock().any(|marks| is_live(marks, now))
    }

    /// Takes in what another process has changed between two copies of its list.
    pub(crate) fn merge(&self, before: Pairs<Vec<Mark>>, after: Pairs<Vec<Mark>>) {
        self.0.lock().presize(after.len());
        for edit in Edit::between(before, after) {
            self.0.lock().apply(edit, |ours, mut theirs| {
                theirs.retain(|mark| !ours.contains(mark));
                ours.append(&mut theirs);
            });
        }
    }
}

fn is_live(marks: &[Mark], now: Nanos) -> bool {
    marks.iter().any(|mark| mark.window.ends > now)
}
