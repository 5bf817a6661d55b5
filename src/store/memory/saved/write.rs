//! Turns live rules into the file's bytes, one shard at a time.

use std::collections::HashMap;

use bytes::BufMut;

use super::format::{MAGIC, PACKED_SIZE, VERSION, put_text, record};
use super::quota;
use crate::alert::Mark;
use crate::algorithm::Params;
use crate::ban::{BanRecord, Refusals};
use crate::clock::Nanos;
use crate::key::{KeyHash, Secret, random_hasher};
use crate::store::memory::entry::Entry;
use crate::store::memory::rule_state::RuleState;

/// Gives `emit` a file's header and records, piece by piece, until it fails. What has run out by `cutoff`
/// is left out. Returns the latest time that a count is from.
pub(super) fn encode<E>(
    secret: &Secret,
    rules: &[(String, RuleState)],
    cutoff: Nanos,
    mut emit: impl FnMut(&[u8]) -> Result<(), E>,
) -> Result<Nanos, E> {
    emit(&[&MAGIC[..], &VERSION.to_le_bytes(), secret].concat())?;
    let mut latest = cutoff;
    for (name, rule) in rules {
        emit(&heading(name, rule))?;

        let mut plans = Plans::new(rule.params);
        for shard in 0..rule.table.shard_count() {
            let (counts, time) = rule.table.copy_shard(shard, cutoff, |entry, params, out| {
                put_count(entry, params, plans.number(params), cutoff, out);
            });
            latest = latest.max(time);
            emit(&std::mem::take(&mut plans.new_records))?;
            emit(&counts)?;
            emit(&open_requests(rule, shard))?;
        }

        if let Some(bans) = &rule.bans {
            emit(&bans.copy_bans(cutoff, put_ban))?;
            emit(&bans.copy_refusals(cutoff, put_refusals))?;
        }
        if let Some(alerts) = &rule.alerts {
            emit(&alerts.copy(cutoff, put_alerts))?;
        }
    }
    Ok(latest)
}

/// The quotas that one rule's counts are in, numbered as they are met. The rule's own is 0.
struct Plans {
    own: Params,
    numbers: HashMap<Params, u32, ahash::RandomState>,
    /// The records of those that are new, which go before the counts that name them.
    new_records: Vec<u8>,
}

impl Plans {
    fn new(own: Params) -> Self {
        Self { own, numbers: HashMap::with_hasher(random_hasher()), new_records: Vec::new() }
    }

    fn number(&mut self, params: &Params) -> u32 {
        if *params == self.own {
            return 0;
        }
        let next = self.numbers.len() as u32 + 1;
        *self.numbers.entry(*params).or_insert_with(|| {
            self.new_records.put_u8(record::PLAN);
            quota::put(params, &mut self.new_records);
            next
        })
    }
}

fn heading(name: &str, rule: &RuleState) -> Vec<u8> {
    let mut out = vec![record::RULE];
    put_text(name, &mut out);
    out.put_u8(rule.table.is_keyed().into());
    out.put_u8(rule.has_shadow_bans.into());
    out.put_u64_le(rule.table.born());
    quota::put(&rule.params, &mut out);
    out
}

fn put_key(kind: u8, key: KeyHash, out: &mut Vec<u8>) {
    out.put_u8(kind);
    out.put_u64_le(key.high());
    out.extend(key.check());
}

fn put_count(entry: &Entry, params: &Params, plan: u32, cutoff: Nanos, out: &mut Vec<u8>) {
    let (state, carried) = entry.parts();
    let kind = match (carried, plan) {
        (Some(_), _) => record::CARRIED_COUNT,
        (None, 0) => record::COUNT,
        (None, _) => record::COUNT_IN_PLAN,
    };
    put_key(kind, entry.key().into(), out);
    if kind != record::COUNT {
        out.put_u32_le(plan);
    }

    if params.kind.keeps_a_list() {
        let expired = state.list.iter().take_while(|&(expiry, _)| expiry <= cutoff).count();
        put_timed_units(state.list.iter().skip(expired), out);
    } else {
        out.extend(&state.packed.to_le_bytes()[..PACKED_SIZE]);
    }
    if let Some(carried) = carried {
        out.put_u64_le(carried.since);
        out.put_u64_le(carried.until.get());
    }
}

fn open_requests(rule: &RuleState, shard: usize) -> Vec<u8> {
    let mut out = Vec::new();
    for (key, hold) in rule.table.copy_holds(shard) {
        put_key(record::OPEN_REQUEST, key.into(), &mut out);
        out.put_u32_le(hold.firm);
        put_timed_units(hold.parts.into_iter(), &mut out);
    }
    out
}

fn put_ban(key: KeyHash, ban: &BanRecord, out: &mut Vec<u8>) {
    put_key(record::BAN, key, out);
    for time in [ban.ends, ban.length, ban.forgotten_at] {
        out.put_u64_le(time);
    }
}

fn put_refusals(key: KeyHash, refusals: &Refusals, out: &mut Vec<u8>) {
    put_key(record::REFUSALS, key, out);
    put_timed_units(refusals.iter().copied(), out);
}

fn put_alerts(key: KeyHash, marks: &[Mark], out: &mut Vec<u8>) {
    put_key(record::ALERTS, key, out);
    out.put_u32_le(marks.len() as u32);
    for Mark { share, window } in marks {
        out.put_f64_le(*share);
        out.put_u64_le(window.period);
        out.put_u32_le(window.limit);
        out.put_u64_le(window.ends);
    }
}

fn put_timed_units(items: impl ExactSizeIterator<Item = (Nanos, u32)>, out: &mut Vec<u8>) {
    out.put_u32_le(items.len() as u32);
    for (expiry, units) in items {
        out.put_u64_le(expiry);
        out.put_u32_le(units);
    }
}
