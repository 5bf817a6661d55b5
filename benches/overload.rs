//! Good replies a second in simulated overload: with no limit, the best fixed cap, and the adaptive rule.
//!
//!     cargo bench -p benches --bench overload [-- WORD]
//!
//! A word chooses the workloads that have it in their name. The table of priorities is `priorities`.

#[path = "../tests/suite/overload/mixes.rs"]
mod mixes;
#[path = "../tests/suite/overload/simulation.rs"]
#[expect(dead_code, reason = "some of it is only for the tests")]
mod simulation;
#[path = "../tests/suite/overload/workloads.rs"]
mod workloads;

use mixes::{CHECKOUT, Mix, with_priorities, without_priorities};
use tower_weir::{Key, RateLimitBuilder, Rule};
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

/// The mean share of checkouts in time, browsing's share of the rest, and good replies a second.
fn figures(mix: &Mix, limits: &RateLimitBuilder) -> [f64; 3] {
    let mut means = [0.0; 3];
    for outcome in (0..SEEDS).map(|seed| mix.run(limits.clone(), seed)) {
        let figures = [
            mix.in_time(&outcome, CHECKOUT),
            mix.share_of_the_rest(&outcome),
            mix.goodput(&outcome),
        ];
        means.iter_mut().zip(figures).for_each(|(mean, figure)| *mean += figure / SEEDS as f64);
    }
    means
}

/// The cap and reserve that serve most checkouts, to the nearest per cent, and then most browsing.
fn best_reserve(mix: &Mix) -> ([f64; 3], String) {
    let settings = CAPS[3..10].iter().flat_map(|&cap| [0.25, 0.5, 0.75].map(|share| (cap, share)));
    let tried = settings.map(|(cap, share)| {
        let limits = with_priorities(Rule::in_flight("cap", cap).reserve(share));
        (figures(mix, &limits), format!("{cap}, {share}"))
    });
    let score = |figures: &[f64; 3]| figures.map(|figure| (100.0 * figure).round() as u64);
    tried.max_by_key(|(figures, _)| score(figures)).unwrap_or_default()
}

fn priorities() {
    let costly = |rates, work| Mix { work, deadline: 0.5, measured: 5.0..45.0, ..Mix::new(rates) };
    let mixes = [
        Mix::new([240.0, 880.0, 880.0]),
        Mix::new([240.0, 150.0, 1_610.0]),
        Mix::new([100.0, 200.0, 1_700.0]),
        Mix::new([1_000.0, 500.0, 500.0]),
        costly([100.0, 400.0, 400.0], [5.0, 20.0, 80.0]),
        costly([400.0, 100.0, 160.0], [10.0, 20.0, 200.0]),
        costly([20.0, 1_000.0, 1_000.0], [200.0, 20.0, 20.0]),
    ];
    let show = |[checkout, browsing, all]: [f64; 3]| {
        format!("{:.1}%, {:.0}%, {all:.0}", 100.0 * checkout, 100.0 * browsing)
    };
    println!(
        "| requests a second | ms each | no priorities | best cap and reserve | which | priorities |"
    );
    println!("|---|---|--:|--:|---|--:|");
    for mix in &mixes {
        let list = |figures: [f64; 3]| figures.map(|figure| figure.to_string()).join(", ");
        let alike = show(figures(mix, &without_priorities(adaptive(100))));
        let (capped, cap) = best_reserve(mix);
        let ours = show(figures(mix, &with_priorities(adaptive(100))));
        let (rates, work) = (list(mix.rates), list(mix.work));
        println!("| {rates} | {work} | {alike} | {} | {cap} | {ours} |", show(capped));
    }
}

fn main() {
    let word = std::env::args().skip(1).find(|word| !word.starts_with('-')).unwrap_or_default();
    if word != "priorities" {
        one_priority(&word);
    }
    if word.is_empty() || word == "priorities" {
        priorities();
    }
}

fn one_priority(word: &str) {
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
    for workload in workloads.iter().filter(|workload| workload.name.contains(word)) {
        let (none, (capped, cap)) = (goodput(workload, None), best_cap(workload));
        let adaptive = goodput(workload, Some(workload.rule.clone()));
        let (name, ratio) = (&workload.name, adaptive / capped);
        println!("| {name} | {none:.0} | {capped:.0} | {cap} | {adaptive:.0} | {ratio:.2} |");
    }
}
