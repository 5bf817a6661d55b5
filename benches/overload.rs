//! Good replies a second in simulated overload: with no limit, the best fixed cap, and the adaptive rule.
//!
//!     cargo bench -p benches --bench overload [-- WORD]

#[path = "../tests/suite/overload/simulation.rs"]
#[expect(dead_code, reason = "some of it is only for the tests")]
mod simulation;
#[path = "../tests/suite/overload/workloads.rs"]
mod workloads;

use tower_weir::{Key, Rule};
use workloads::*;

const SEEDS: u64 = 3;
const CAPS: [u32; 14] = [2, 4, 6, 8, 10, 12, 16, 24, 32, 64, 128, 256, 1_024, 4_096];

fn goodput(workload: &Workload, rule: Option<Rule>) -> f64 {
    let of_seed = |seed| workload.goodput(&workload.run_under(rule.clone(), seed));
    (0..SEEDS).map(of_seed).sum::<f64>() / SEEDS as f64
}

/// The best of all caps, on the whole service or on each route, chosen with hindsight.
fn best_cap(workload: &Workload) -> (f64, String) {
    let mut best = (0.0, String::new());
    for cap in CAPS {
        let whole = Rule::in_flight("cap", cap);
        for (rule, scope) in [(whole.clone(), ""), (whole.key(Key::route()), " a route")] {
            let goodput = goodput(workload, Some(rule));
            if goodput > best.0 {
                best = (goodput, format!("{cap}{scope}"));
            }
        }
    }
    best
}

fn main() {
    let word = std::env::args().skip(1).find(|word| !word.starts_with('-')).unwrap_or_default();
    let workloads = [
        steady(0.9),
        steady(1.2),
        steady(5.0),
        sudden_step(),
        heavy_tail(0.5),
        heavy_tail(2.0),
        daily_cycle(),
        retry_storm(),
        impatient_clients(),
        thrashing(),
        one_costly_route(20.0),
        one_costly_route(5.0),
        two_costly_routes(),
        routes_on_one_pool(3),
        routes_on_one_pool(100),
        quick_and_slow_on_one_pool(100.0),
        quick_and_slow_on_one_pool(1_000.0),
        long_polls(0.05, "/poll"),
        long_polls(0.05, "/"),
        long_polls(2.0, "/"),
        slow_downstream(20.0, false),
        slow_downstream(400.0, true),
        slow_pool(),
        many_light_users(),
        one_heavy_user(),
    ];
    println!("| workload | no limit | best cap | which | adaptive | ratio |");
    println!("|---|--:|--:|---|--:|--:|");
    for workload in workloads.iter().filter(|workload| workload.name.contains(&word)) {
        let (none, (capped, cap)) = (goodput(workload, None), best_cap(workload));
        let adaptive = goodput(workload, Some(workload.rule.clone()));
        let (name, ratio) = (&workload.name, adaptive / capped);
        println!("| {name} | {none:.0} | {capped:.0} | {cap} | {adaptive:.0} | {ratio:.2} |");
    }
}
