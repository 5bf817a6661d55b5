//! The laws of docs/architecture.md, checked with every feature and fault at once.
//!
//! A seed gives a set of rules and a list of steps. Each step goes to real layers through the public
//! API, and into a plain ledger of what every request cost. The layers must agree with the ledger.
//!
//! | file | job |
//! |---|---|
//! | `scenario.rs` | the rules and steps that a seed gives |
//! | `fleet.rs` | the nodes, their store and its faults |
//! | `ledger.rs` | what each key has used, worked out with no code of the product's |
//! | `world.rs` | the state of one run, and what each step does to it |
//! | `requests.rs`, `calls.rs` | the steps of a request's life, and those of the handle |
//! | `judge.rs` | whether a decision kept the laws |
//! | `alerts.rs` | whether each alert fired when it was due, and once |
//! | `slots.rs` | what the cap in flight must and may do |
//! | `restarts.rs` | a node ends, and another takes over its file |
//!
//! `WEIR_SEEDS=5000` runs that many seeds, and `WEIR_SEED=17` runs that one and shrinks any failure.
#![cfg(all(feature = "axum", feature = "redis", feature = "time-zone"))]

mod alerts;
mod calls;
mod clients;
mod fleet;
mod judge;
mod ledger;
#[path = "../suite/support/ports.rs"]
mod ports;
#[path = "../suite/support/redis_server.rs"]
#[expect(dead_code, reason = "the suite uses more of it")]
mod redis_server;
mod requests;
mod restarts;
mod scenario;
mod slots;
mod switch;
mod world;

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Mutex;

use self::redis_server::Server;
use self::scenario::{Scenario, Setup, Step};
use self::world::{Tally, World};

/// Runs on Redis spend most of their time waiting for timeouts.
const RUNS_AT_ONCE: usize = 4;

fn seeds(usual_count: u64) -> Range<u64> {
    let number = |name| Some(std::env::var(name).ok()?.parse::<u64>().expect(name));
    match number("WEIR_SEED") {
        Some(seed) => seed..seed + 1,
        None => 0..number("WEIR_SEEDS").unwrap_or(usual_count),
    }
}

/// The error is the steps that were taken, if one broke a law.
fn play(setup: &Setup, steps: &[Step], redis: Option<&Server>) -> Result<Tally, Vec<String>> {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_all().start_paused(redis.is_none()).build().unwrap();

    let mut story = Vec::new();
    let run = async { World::new(setup, redis).await.play(steps, &mut story).await };
    let outcome = catch_unwind(AssertUnwindSafe(|| runtime.block_on(run)));
    outcome.map_err(|_| {
        redis.iter().for_each(|server| server.thaw());
        story
    })
}

/// Prints the seed and its steps if a law is broken. With `shrinks`, only the steps that it takes.
fn run(seed: u64, redis: Option<&Server>, shrinks: bool) -> Option<Tally> {
    let Scenario { setup, mut steps } = Scenario::new(seed, redis.is_some());
    let mut story = match play(&setup, &steps, redis) {
        Ok(tally) => return Some(tally),
        Err(story) => story,
    };

    steps.truncate(story.len());
    for index in (0..steps.len()).rev().take_while(|_| shrinks) {
        let fewer = [&steps[..index], &steps[index + 1..]].concat();
        if let Err(shorter) = play(&setup, &fewer, redis) {
            steps = fewer;
            story = shorter;
        }
    }
    println!("WEIR_SEED={seed} broke a law.\n{setup}\n{}\n", story.join("\n"));
    None
}

fn run_all(seeds: Range<u64>, start_redis: fn() -> Option<Server>) {
    let is_lone = seeds.end - seeds.start == 1;
    let seeds = Mutex::new(seeds);
    let outcomes = Mutex::new(Vec::new());
    let next_seed = || seeds.lock().unwrap().next();
    std::thread::scope(|scope| {
        for _ in 0..RUNS_AT_ONCE {
            scope.spawn(|| {
                let redis = start_redis();
                while let Some(seed) = next_seed() {
                    let outcome = run(seed, redis.as_ref(), is_lone);
                    outcomes.lock().unwrap().push(outcome.ok_or(seed));
                }
            });
        }
    });

    let outcomes = outcomes.into_inner().unwrap();
    let failed: Vec<_> = outcomes.iter().filter_map(|outcome| outcome.err()).collect();
    assert!(failed.is_empty(), "{} seeds broke a law: {failed:?}", failed.len());

    // A ledger that doubted everything would let anything pass.
    let total = |part: fn(&Tally) -> u64| outcomes.iter().flatten().map(part).sum::<u64>();
    let (exact, bounded) = (total(|it| it.exact), total(|it| it.bounded));
    println!("{exact} counts were checked exactly, and {bounded} within bounds");
    assert!(is_lone || exact > bounded);
    println!("{} alerts were required", total(|it| it.alerts));
    assert!(is_lone || total(|it| it.alerts) > 0);
}

#[test]
fn the_laws_hold_in_memory() {
    run_all(seeds(300), || None);
}

#[test]
fn the_laws_hold_across_nodes_on_a_redis_that_fails() {
    run_all(seeds(40), || Some(Server::start()));
}
