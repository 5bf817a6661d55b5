//! Batches of charges through a handle.

use std::collections::HashMap;
use std::time::Duration;

use proptest::prelude::*;
use tower_weir::{Charge, KeyValue, Outcome};

use super::rule::{History, ModelRule, SECOND};
use super::{builder, redis_calls};
use crate::support::*;

/// A pause, and then the rule, key and cost of each charge.
pub(super) type Batch = (i128, Vec<(usize, u8, u32)>);

pub(super) fn batches() -> impl Strategy<Value = Vec<Batch>> {
    let charge = || (0..4_usize, 0..40_u8, prop_oneof![5 => Just(1), 1 => 0..5_u32]);
    let charges = prop_oneof![4 => prop::collection::vec(charge(), 1..8), 1 => prop::collection::vec(charge(), 64)];
    prop::collection::vec((prop_oneof![Just(0), 0..2 * SECOND], charges), 30..50)
}

pub(super) async fn compare_batches(store: &Store, rules: &[ModelRule], batches: &[Batch]) {
    let rig = store.rig(builder(rules));
    let names: Vec<_> = (0..rules.len()).map(|index| index.to_string()).collect();
    let mut histories = HashMap::<(usize, u8), History>::new();
    let mut now = 0;
    for (after, batch) in batches {
        now += after;
        rig.advance(Duration::from_micros(*after as u64));
        let mut totals = HashMap::<(usize, u8), u32>::new();
        let (mut keys, mut charges) = (Vec::new(), Vec::new());
        for &(rule, user, cost) in batch {
            let rule = rule % rules.len();
            let key = (rule, if rules[rule].keyed { user } else { 0 });
            let value =
                if rules[rule].keyed { user.to_string().into() } else { KeyValue::shared() };
            *totals.entry(key).or_default() += cost;
            histories.entry(key).or_default();
            keys.push(key);
            charges.push(Charge::new(&names[rule], value).cost(cost));
        }
        let delay = |key: &(usize, u8)| rules[key.0].admits(&histories[key], now, totals[key]);
        let delays: Vec<_> = keys.iter().map(delay).collect();
        let is_admitted = delays.iter().all(Option::is_some);
        if is_admitted {
            totals
                .iter()
                .for_each(|(key, cost)| histories.get_mut(key).unwrap().push((now, *cost)));
        }

        let calls_before = redis_calls(&rig);
        let decision = rig.handle().check(&charges).await.unwrap();
        let was_repeated = calls_before.is_some() && redis_calls(&rig) == calls_before;
        assert_eq!(decision.refusal().is_none(), is_admitted, "at {now}");
        for ((key, delay), status) in keys.iter().zip(delays).zip(decision.statuses()) {
            let expected = match delay {
                None => Outcome::Refused,
                Some(0) => Outcome::Allowed,
                Some(_) => Outcome::Delayed,
            };
            if was_repeated {
                assert!([expected, Outcome::NotAsked].contains(&status.outcome()), "at {now}");
            } else {
                let left = i128::from(status.allowance().unwrap().remaining());
                let expected_left = rules[key.0].left(&histories[key], now);
                assert_eq!((status.outcome(), left), (expected, expected_left), "at {now}");
            }
        }
    }
}
