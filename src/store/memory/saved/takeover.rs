//! Adds to a live rule what an older process did to it, between the file that this one started from and
//! the last that the other wrote.

use std::collections::HashMap;

use super::overlap::Overlap;
use super::read::RuleContents;
use crate::alert::Mark;
use crate::algorithm::{Params, Scale};
use crate::ban::BanContents;
use crate::clock::Nanos;
use crate::key::{KeyHash, Pairs};
use crate::store::amendment::{Amendment, Change, Excess};
use crate::store::memory::decide::Memory;
use crate::store::memory::entry::Entry;
use crate::store::memory::rule_state::RuleState;

/// What each of a file's keys is using now, and its quota if that is not the rule's.
type KeyUsages = HashMap<KeyHash, (u32, Option<Box<Params>>)>;

/// As much of a saved rule as applies to the live one.
#[derive(Default)]
struct Comparable {
    counts: KeyUsages,
    /// The units that open requests could give back.
    open: HashMap<KeyHash, u32>,
    bans: BanContents,
    alerts: Pairs<Vec<Mark>>,
}

pub(super) fn merge(
    memory: &Memory,
    live: &RuleState,
    before: Option<RuleContents>,
    after: RuleContents,
    overlap: &Overlap,
    now: Nanos,
) {
    let mut before = Comparable::new(before, live, now);
    let after = Comparable::new(Some(after), live, now);

    before.forget_resets(&after.counts, |key| overlap.was_reset(&live.table, key));
    merge_counts(memory, live, before.counts, after.counts, now);
    if let Some(bans) = &live.bans {
        bans.merge(before.bans, after.bans);
    }
    if let Some(alerts) = &live.alerts {
        alerts.merge(before.alerts, after.alerts);
    }
}

impl Comparable {
    fn new(saved: Option<RuleContents>, live: &RuleState, now: Nanos) -> Self {
        let Some(saved) = saved.filter(|saved| saved.is_keyed == live.table.is_keyed()) else {
            return Self::default();
        };
        let has_like_bans = saved.has_shadow_bans == live.has_shadow_bans;
        let mut open = HashMap::<_, u32>::new();
        for (key, hold) in saved.holds {
            let sum = open.entry(key).or_default();
            *sum = hold.parts.iter().fold(*sum, |sum, &(_, units)| sum.saturating_add(units));
        }
        Self {
            open,
            counts: usages(saved.entries, &saved.params, now),
            bans: if has_like_bans { saved.bans } else { BanContents::default() },
            alerts: saved.alerts,
        }
    }

    /// A key that this process has reset has nothing left of the earlier count to give back. If the other's
    /// count has fallen by more than its open requests explain, it was reset too, and all of it is new.
    fn forget_resets(&mut self, after: &KeyUsages, was_reset: impl Fn(KeyHash) -> bool) {
        for (key, (earlier, _)) in self.counts.iter_mut().filter(|(key, _)| was_reset(**key)) {
            let later = after.get(key).map_or(0, |&(used, _)| used);
            let settled = earlier.saturating_sub(self.open.get(key).copied().unwrap_or(0));
            *earlier = if later < settled { 0 } else { later.min(*earlier) };
        }
    }
}

fn usages(entries: Vec<Entry>, own: &Params, now: Nanos) -> KeyUsages {
    let usage = |mut entry: Entry| {
        entry.advance(now);
        let params = entry.params(own);
        let plan = (params != own).then(|| Box::new(*params));
        (entry.key().into(), (entry.usage(params, now).used, plan))
    };
    entries.into_iter().map(usage).collect()
}

/// A difference is a late charge or a refund, so it changes only the count.
fn merge_counts(
    memory: &Memory,
    live: &RuleState,
    mut before: KeyUsages,
    after: KeyUsages,
    now: Nanos,
) {
    for (key, (used, plan)) in after {
        let earlier = before.remove(&key).map_or(0, |(used, _)| used);
        if used > earlier {
            let params = plan.map_or(live.params, |plan| *plan);
            let excess =
                Excess { units: used - earlier, params, replaces: None, scale: Scale::WHOLE };
            memory.amend(&live.table, (key, None), &Amendment::last(Change::Raise(excess)), 1, now);
        } else if used < earlier {
            live.table.give_back(key, earlier - used, Scale::WHOLE, now);
        }
    }

    for (key, (earlier, _)) in before.into_iter().filter(|(_, (used, _))| *used > 0) {
        live.table.give_back(key, earlier, Scale::WHOLE, now);
    }
}
