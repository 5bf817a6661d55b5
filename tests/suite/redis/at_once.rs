//! The script's first stage gives what the rest of it gives.

use std::time::Duration;

use futures_util::future::join_all;
use tower_weir::{Key, Rule};

use super::*;

fn any_quota(random: &mut fastrand::Rng) -> Quota {
    let period = [ms(700), secs(60), secs(86_400), secs(86_400 * 300)][random.usize(..4)];
    let quota = Quota::new(random.u32(1..30), period);
    match random.u8(..5) {
        0 => Quota::per_month(random.u32(1..30)),
        1 | 2 => quota.fixed_window(),
        _ => quota.burst(random.u32(1..20)),
    }
}

/// The bytes of every count under a prefix, by the rest of its name.
fn stored(server: &Server, prefix: &str) -> Vec<(String, Vec<u8>)> {
    let mut keys: Vec<String> = server.run(&["KEYS", &format!("{prefix}:*")]);
    keys.retain(|key| key.rsplit(':').next().is_some_and(|digest| digest.len() == 32));
    keys.retain(|key| !key.contains(":full:") && !key.contains("}::"));
    keys.sort();
    keys.iter().map(|key| (key[prefix.len()..].to_owned(), server.run(&["GET", key]))).collect()
}

#[tokio::test]
async fn the_first_stage_answers_and_stores_what_the_full_script_does() {
    let server = Server::start();
    let mut admitted = 0;
    for seed in 0..25 {
        let random = &mut fastrand::Rng::with_seed(seed);
        let builder = limits()
            .rule(rule(any_quota(random)).cost(stated_cost))
            .rule(Rule::new("global", any_quota(random)));
        // One rule of another kind leaves a whole job to the rest of the script.
        let sliding = Quota::per_day(u32::MAX).sliding_window(2);
        let unusual = Rule::new("full", sliding).key(Key::ip()).shadow();
        let prefixes = ["quick", "slow"].map(|name| format!("{name}{seed}"));
        let store = |index: usize| server.store().prefix(&prefixes[index]);
        let quick = Rig::new(builder.clone().store(store(0)));
        let full = Rig::with_clock(builder.rule(unusual).store(store(1)), quick.clock.clone());

        for step in 0..60 {
            quick.advance(Duration::from_micros(random.u64(..1 << 37) >> random.u8(..37)));
            if random.u8(..20) == 0 {
                let quota = any_quota(random);
                for rig in [&quick, &full] {
                    rig.handle().set_quota("r", quota).unwrap();
                }
            }

            // Requests that come together share a call.
            let count = random.usize(1..4);
            let calls: Vec<_> = (0..count).map(|name| user(name).cost(random.u32(1..4))).collect();
            let mut replies = Vec::new();
            for rig in [&quick, &full] {
                let sent = join_all(calls.iter().map(|call| rig.send(call.clone()))).await;
                let seen = |it: &Reply| (it.verdict(), it.header("ratelimit").map(str::to_owned));
                replies.push(sent.iter().map(seen).collect::<Vec<_>>());
            }
            assert_eq!(replies[0], replies[1], "seed {seed}, step {step}");
            admitted += replies[0].iter().filter(|((status, _), _)| *status == 200).count();
        }
        assert_eq!(stored(&server, &prefixes[0]), stored(&server, &prefixes[1]), "seed {seed}");
    }
    assert!(admitted > 500, "{admitted}");
}
