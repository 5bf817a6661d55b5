//! Admitting at once gives what the full decision gives.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::Duration;

use futures_util::FutureExt;
use tower_weir::{Charge, Headers, Key, KeyValue, MissingKey, Quota, Rule};

use crate::support::*;

const HEADERS: [&str; 6] = [
    "ratelimit",
    "ratelimit-policy",
    "retry-after",
    "x-ratelimit-limit",
    "x-ratelimit-remaining",
    "x-ratelimit-reset",
];

fn any_quota(random: &mut fastrand::Rng) -> Quota {
    let period = [Duration::from_millis(700), secs(60), secs(86_400 * 300)][random.usize(..3)];
    let quota = Quota::new(random.u32(1..30), period);
    match random.u8(..7) {
        0 => quota.fixed_window(),
        1 => quota.sliding_window(4),
        2 => quota.sliding_log(),
        3 => quota.leaky_bucket(1),
        _ => quota.burst(random.u32(1..20)),
    }
}

fn any_rule(index: usize, key: &Key, random: &mut fastrand::Rng) -> Rule {
    let mut rule = Rule::new(index.to_string(), any_quota(random));
    if random.u8(..3) > 0 {
        let missing = [MissingKey::Share, MissingKey::Reject][random.usize(..2)];
        rule =
            rule.key(if random.bool() { key.clone() } else { Key::ip() }).on_missing_key(missing);
    }
    match random.u8(..8) {
        0 => rule.shadow(),
        1 | 2 => rule.route("/a"),
        3 => rule.route("/a").refund_when(|status| status == 204),
        _ => rule,
    }
}

#[tokio::test]
async fn admitting_at_once_agrees_with_the_full_decision_at_every_step() {
    let (mut admitted, mut refused) = (0, 0);
    for seed in 0..300 {
        let random = &mut fastrand::Rng::with_seed(seed);
        let key = Key::header("x-name");
        let count = [1, 1, 2, 3, 4, 8][random.usize(..6)];
        let headers = [Headers::Ietf, Headers::Legacy, Headers::None][random.usize(..3)];
        let rules = (0..count).map(|index| any_rule(index, &key, random));
        let builder = rules.fold(limits().headers(headers), |builder, rule| builder.rule(rule));

        // A closure that has to see each request leaves nothing to be admitted at once.
        let quick = Rig::new(builder.clone());
        let full = Rig::with_clock(builder.exempt_when(|_| false), quick.clock.clone());
        for step in 0..150 {
            let rule = random.usize(..count).to_string();
            match random.u8(..24) {
                0..4 => {
                    quick.advance(Duration::from_nanos(random.u64(..1 << 37) >> random.u8(..30)))
                }
                4 => {
                    let quota = any_quota(random);
                    for rig in [&quick, &full] {
                        rig.handle().set_quota(&rule, quota).unwrap();
                    }
                }
                5 => {
                    let charge = [Charge::new(&rule, KeyValue::shared()).cost(2).unconditional()];
                    for rig in [&quick, &full] {
                        _ = rig.handle().check(&charge).await;
                    }
                }
                _ => {
                    let client = random.u8(..3);
                    let mut call =
                        get(["/a", "/b"][random.usize(..2)]).from(&format!("10.0.0.{client}"));
                    if random.u8(..20) > 0 {
                        call = call.header("x-name", client.to_string());
                    }
                    // A request that queues is dropped, as if its client had left.
                    let replies = [&quick, &full].map(|rig| {
                        let reply = rig.send(call.clone()).now_or_never()?;
                        Some((
                            reply.status(),
                            HEADERS.map(|it| reply.header(it).map(str::to_owned)),
                        ))
                    });
                    assert_eq!(replies[0], replies[1], "seed {seed}, step {step}");
                    match replies[0] {
                        Some((200, _)) => admitted += 1,
                        _ => refused += 1,
                    }
                }
            }
        }
        for rule in (0..count).map(|index| index.to_string()) {
            assert_eq!(quick.stats(&rule), full.stats(&rule), "seed {seed}");
        }
    }
    assert!(admitted > 5_000 && refused > 5_000, "{admitted} admitted, {refused} refused");
}

#[test]
fn threads_that_race_changes_and_reads_admit_exactly_the_limit() {
    const LIMIT: u32 = 20_000;
    let quotas = [Quota::per_hour(LIMIT), Quota::per_day(LIMIT)];
    let everyone = Rule::new("global", quotas[0]);
    let rig = Rig::new(limits().rule(everyone).rule(rule(Quota::per_hour(4 * LIMIT))));
    let (passed, is_done) = (AtomicU32::new(0), AtomicBool::new(false));

    std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut least = LIMIT;
            for quota in quotas.into_iter().cycle().take_while(|_| !is_done.load(Relaxed)) {
                rig.handle().set_quota("global", quota).unwrap();
                let read = rig.handle().peek("global", KeyValue::shared()).now_or_never();
                let left = read.unwrap().unwrap().remaining();
                assert!(left <= least, "{left} are left, after {least}");
                least = left;
                std::thread::yield_now();
            }
        });
        let send = || {
            for _ in 0..LIMIT / 2 {
                let status = rig.send(user("a")).now_or_never().unwrap().status();
                passed.fetch_add(u32::from(status == 200), Relaxed);
            }
        };
        let senders = [(); 3].map(|()| scope.spawn(send));
        let results = senders.map(|sender| sender.join());
        is_done.store(true, Relaxed);
        results.into_iter().for_each(Result::unwrap);
    });

    assert_eq!(passed.into_inner(), LIMIT);
    assert_eq!(rig.left("a").now_or_never(), Some(3 * LIMIT));
}

#[tokio::test]
async fn a_removed_rule_holds_no_keys_for_a_thread_that_has_gone_idle() {
    let rig = Rig::new(only(Quota::per_hour(5)));
    for name in 0..100 {
        rig.send(user(name)).await;
    }
    assert_eq!(rig.handle().stats().keys_held, 100);
    rig.handle().replace_rules([]).unwrap();
    assert_eq!(rig.handle().stats().keys_held, 0);
}
