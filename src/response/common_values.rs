//! The header values that most clients get, made once.
//!
//! Most clients have used little of a bucket, and so get one of a few values. These are kept in memory
//! that is never freed, since threads that clone a counted value all write to its count.

use std::collections::BTreeSet;
use std::sync::OnceLock;

use http::HeaderValue;
use parking_lot::Mutex;

use crate::clock::{Nanos, SECOND};
use crate::engine::Figures;

/// Values are kept for clients that are using fewer units than this.
const UNITS: usize = 32;
/// The most texts that the process keeps for good. Further ones are counted as usual.
const MAX_KEPT: usize = 1_024;

/// One rule's `RateLimit` and `RateLimit-Policy`, for each small number of units in use.
#[derive(Default)]
pub(super) struct CommonValues(OnceLock<Box<[OnceLock<Rendered>; UNITS]>>);

/// The first values that were made for one number of units.
struct Rendered {
    /// What they state: the units left, the reset, and the quota's count and period.
    numbers: (u32, u64, u32, Nanos),
    values: [HeaderValue; 2],
}

impl CommonValues {
    /// What `render` gives for these figures.
    #[inline(always)]
    pub(super) fn get(
        &self,
        figures: &Figures,
        render: impl Fn() -> [HeaderValue; 2],
    ) -> [HeaderValue; 2] {
        let used = figures.used as usize;
        if used >= UNITS || !figures.kind.is_bucket() {
            return render();
        }
        let reset = figures.next.div_ceil(SECOND);
        let numbers = (figures.remaining(), reset, figures.count, figures.period);

        let slot = &self.0.get_or_init(Box::default)[used];
        let kept = slot.get_or_init(|| Rendered { numbers, values: render().map(keep_for_good) });
        if kept.numbers == numbers { kept.values.clone() } else { render() }
    }
}

/// Each text is kept once, however often the rules change.
#[cold]
fn keep_for_good(value: HeaderValue) -> HeaderValue {
    static KEPT: Mutex<BTreeSet<&'static str>> = Mutex::new(BTreeSet::new());
    let Ok(text) = value.to_str() else { return value };
    let mut kept = KEPT.lock();
    if kept.len() < MAX_KEPT && !kept.contains(text) {
        kept.insert(Box::leak(text.into()));
    }
    kept.get(text).copied().map_or(value, HeaderValue::from_static)
}
