//! Many threads at once.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use futures_util::FutureExt;
use tower_weir::{Charge, Key, KeyValue, MemoryStore, Quota, Rule};

use crate::support::*;

/// Runs `work` on eight threads, and adds up what they return.
fn on_threads(work: impl Fn(usize) -> usize + Sync) -> usize {
    thread::scope(|scope| {
        let work = &work;
        let threads: Vec<_> = (0..8).map(|index| scope.spawn(move || work(index))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).sum()
    })
}

fn passes(rig: &Rig, call: Call) -> usize {
    rig.passes(1, call).now_or_never().unwrap()
}

#[test]
fn overlapping_keys_admit_exactly_the_limit() {
    for (global, expected) in [(700, 700), (100_000, 1_000)] {
        let by_team =
            Rule::new("team", Quota::per_hour(100_000).sliding_log()).key(Key::header("x-team"));
        let rig = Rig::new(
            limits()
                .global(Quota::per_hour(global))
                .rule(by_team)
                .per_user(Quota::per_hour(50).fixed_window()),
        );
        let passed = on_threads(|thread| {
            (0..2_000)
                .map(|n| {
                    passes(&rig, user((n + thread) % 20).header("x-team", (n % 7).to_string()))
                })
                .sum()
        });
        assert_eq!(passed, expected);
        assert_eq!(rig.stats("global").used as usize, expected);
    }
}

#[test]
fn threads_that_read_the_clock_in_one_order_and_lock_in_another_lose_no_tokens() {
    let rig = Rig::on_tokio_time(only(Quota::per_day(1).burst(4_000)));
    assert_eq!(on_threads(|_| (0..500).map(|_| passes(&rig, user("a"))).sum()), 4_000);
}

#[test]
fn quota_changes_racing_with_traffic_never_admit_more_than_the_larger() {
    let (rig, done) = (Rig::new(only(Quota::per_minute(300))), AtomicBool::new(false));
    let passed = thread::scope(|scope| {
        scope.spawn(|| {
            let quotas = [every_algorithm(300), every_algorithm(7)].concat();
            for quota in quotas.into_iter().cycle().step_by(3).take_while(|_| !done.load(Relaxed)) {
                rig.handle().set_quota("r", quota).unwrap();
            }
        });
        let passed = on_threads(|_| (0..2_000).map(|_| passes(&rig, user("a"))).sum());
        done.store(true, Relaxed);
        passed
    });
    rig.handle().set_quota("r", Quota::per_minute(300)).unwrap();
    assert_eq!(passed + (0..400).map(|_| passes(&rig, user("a"))).sum::<usize>(), 300);
}

#[test]
fn eviction_and_new_rules_under_traffic_never_deadlock() {
    let rules =
        || ["a", "b"].map(|name| Rule::new(name, Quota::per_hour(5)).key(Key::header("x-user")));
    let rig = Rig::new(limits().store(MemoryStore::with_max_keys(600)));
    let passed = on_threads(|thread| {
        let step = |n: usize| {
            if n.is_multiple_of(100) {
                let mut rules = rules();
                rules.rotate_left(thread % 2);
                rig.handle().replace_rules(rules).unwrap();
                rig.handle().stats();
            }
            passes(&rig, user(format!("{thread}-{n}")))
        };
        (0..1_500).map(step).sum()
    });
    assert_eq!(passed, 12_000);
    assert!((590..=600).contains(&rig.handle().stats().keys_held));
}

#[test]
fn batches_of_many_keys_in_any_order_never_deadlock_and_are_all_or_nothing() {
    // Few shards, so that a batch has several keys in each.
    let builder = only(Quota::per_hour(60).sliding_log())
        .per_user(Quota::per_hour(100_000))
        .global(Quota::per_hour(100_000))
        .store(MemoryStore::with_max_keys(1_000));
    let handle = Rig::new(builder).handle();
    let admitted = on_threads(|thread| {
        let batch = |round: usize| {
            let key = |n: usize| ((n * (2 * thread + 1) + round * 7) % 128).to_string();
            let mut charges = vec![Charge::new("global", KeyValue::shared())];
            charges.extend((0..64).map(|n| Charge::new(["r", "user"][n % 2], key(n / 2))));
            let decision = handle.check(&charges).now_or_never().unwrap().unwrap();
            usize::from(decision.refusal().is_none())
        };
        (0..200).map(batch).sum()
    });
    let used = |rule| -> u32 {
        let left = |key: usize| handle.peek(rule, key.to_string()).now_or_never().unwrap().unwrap();
        (0..128).map(left).map(|left| left.limit() - left.remaining()).sum()
    };
    assert!((60..=240).contains(&admitted), "{admitted}");
    assert_eq!([used("r"), used("user")], [32 * admitted as u32; 2]);
    assert_eq!(handle.stats().rule("global").unwrap().used, admitted as u32);
}

#[test]
fn more_threads_than_counters_have_stripes_lose_no_count() {
    let rig = Rig::new(limits().global(Quota::per_hour(100_000)));
    let all_started = std::sync::Barrier::new(40);
    let work = || {
        passes(&rig, anyone());
        all_started.wait();
        (0..499).for_each(|_| _ = passes(&rig, anyone()));
    };
    thread::scope(|scope| (0..40).for_each(|_| _ = scope.spawn(work)));
    assert_eq!(rig.stats("global").allowed, 20_000);
}

#[tokio::test]
async fn ten_thousand_rules_on_one_request_are_one_decision() {
    let rules = (0..10_000).map(|n| Rule::new(n.to_string(), Quota::per_hour(10_001 - n)));
    let rig = Rig::new(rules.fold(limits(), |builder, rule| builder.rule(rule)));
    assert_eq!(rig.passes(4, anyone()).await, 2);
    assert_eq!(rig.stats("0").used, 2);
}
