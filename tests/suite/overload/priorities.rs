//! Shedding by priority, and load that a rule leaves out, each case with several seeds.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::FutureExt;
use tower_weir::{Adaptive, Key, Priority, Quota, Rule};

use super::mixes::*;
use super::simulation::{Clients, Job, Pool, Simulation, simulate};
use super::workloads::adaptive;

const SEEDS: [u64; 2] = [11, 12];

/// For a shorter time than the benchmark's.
fn mix(rates: [f64; 3]) -> Mix {
    Mix { measured: 4.0..14.0, ..Mix::new(rates) }
}

fn fair() -> Rule {
    adaptive(100).fair_by(Key::extension::<u32>())
}

#[track_caller]
fn assert_at_least(figure: f64, least: f64, what: &str) {
    assert!(figure >= least, "{what}: {figure}");
}

#[test]
fn each_level_gets_what_those_above_it_leave() {
    let cases = [
        (mix([240.0, 880.0, 880.0]), adaptive(100)),
        (mix([120.0, 220.0, 1_660.0]), fair()),
        (Mix { workers: 2, ..mix([60.0, 220.0, 220.0]) }, adaptive(100)),
    ];
    for (mix, rule) in cases {
        for seed in SEEDS {
            let outcome = mix.run(with_priorities(rule.clone()), seed);
            assert_at_least(mix.in_time(&outcome, CHECKOUT), 0.99, "checkout");
            assert_at_least(mix.share_of_the_rest(&outcome), 0.9, "browsing");
            assert_at_least(mix.goodput(&outcome), 0.95 * 50.0 * mix.workers as f64, "all");
        }
    }
}

#[test]
fn low_traffic_alone_fills_the_service_and_critical_alone_is_shed() {
    for (rates, kind) in [([0.0, 0.0, 2_000.0], CRAWLERS), ([1_000.0, 500.0, 500.0], CHECKOUT)] {
        let mix = mix(rates);
        for seed in SEEDS {
            let outcome = mix.run(with_priorities(adaptive(100)), seed);
            assert_at_least(mix.goodput(&outcome.of(kind)), 380.0, "the highest level");
        }
    }
}

#[test]
fn priorities_hold_on_one_route() {
    let mix = mix([200.0, 100.0, 1_700.0]);
    let by_user =
        |user: u32| [Priority::Critical, Priority::Normal, Priority::Low][user as usize / 1_000];
    let limits = without_priorities(adaptive(100))
        .priority(move |request| by_user(*request.extensions.get().unwrap()));
    let clients = mix.clients().into_iter().map(|clients| clients.on("/")).collect();

    let outcome = simulate(limits, clients, 15.0, SEEDS[0]);
    assert_at_least(mix.in_time(&outcome, CHECKOUT), 0.99, "checkout");
    assert_at_least(mix.in_time(&outcome, BROWSING), 0.99, "browsing");
}

#[test]
fn priorities_hold_across_routes_of_unequal_cost() {
    let mix =
        Mix { work: [5.0, 20.0, 80.0], measured: 5.0..30.0, ..Mix::new([100.0, 400.0, 400.0]) };
    for seed in SEEDS {
        let outcome = mix.run(with_priorities(adaptive(100)), seed);
        assert_at_least(mix.in_time(&outcome, CHECKOUT), 0.99, "checkout");
        assert_at_least(mix.share_of_the_rest(&outcome), 0.85, "browsing");
    }
}

#[test]
fn a_low_route_with_its_own_workers_is_not_shed_for_a_critical_one() {
    let clients = vec![
        Clients::new(150.0, Pool::new(1).taking(20.0)).on("/checkout"),
        Clients::new(300.0, Pool::unlimited().taking(2.0)).on("/crawl"),
    ];
    let outcome = simulate(with_priorities(adaptive(100)), clients, 20.0, SEEDS[0]);
    assert_at_least(outcome.of(0).goodput(5.0..20.0, 0.25), 47.0, "checkout");
    assert_eq!(outcome.of(1).refused(5.0..20.0), 0.0);
}

#[test]
fn priorities_hold_under_a_figure_such_as_a_queues_depth() {
    let mix = Mix { deadline: 0.5, measured: 15.0..25.0, ..Mix::new([100.0, 200.0, 1_700.0]) };
    let depth = Arc::new(AtomicU32::new(0));
    let counted = |clients: Clients| {
        let (handler, depth) = (clients.handler.clone(), depth.clone());
        let handler = move |time, random| {
            let depth = depth.clone();
            depth.fetch_add(1, Relaxed);
            handler(time, random).inspect(move |_| _ = depth.fetch_sub(1, Relaxed)).boxed()
        };
        Clients { handler: Arc::new(handler), ..clients }
    };
    let clients = mix.clients().into_iter().map(counted).collect();
    let by_depth = Adaptive::signal(24.0, move || depth.load(Relaxed).into());
    let rule = Rule::new("overload", Quota::per_second(5_000)).adaptive(by_depth);

    let outcome = simulate(with_priorities(rule), clients, 26.0, SEEDS[0]);
    assert_at_least(mix.in_time(&outcome, CHECKOUT), 0.99, "checkout");
    assert_at_least(mix.in_time(&outcome, BROWSING), 0.9, "browsing");
    assert_at_least(mix.goodput(&outcome), 340.0, "all");
}

#[test]
fn one_client_that_floods_checkout_loses_its_priority() {
    let mix = mix([80.0, 200.0, 500.0]);
    for rate in [300.0, 1_500.0] {
        let mut clients = mix.clients();
        let flood = Clients::new(rate, clients[CHECKOUT].handler.clone()).on("/checkout");
        clients.push(Clients { users: 7_777..7_778, ..flood });

        let outcome = simulate(with_priorities(fair()), clients, 15.0, SEEDS[0]);
        assert_at_least(mix.in_time(&outcome, CHECKOUT), 0.99, "checkout");
        assert_at_least(mix.in_time(&outcome, BROWSING), 0.95, "browsing");
    }
}

#[test]
fn one_busy_client_keeps_its_priority_while_it_leaves_room() {
    let mix = mix([200.0, 900.0, 900.0]);
    let mut clients = mix.clients();
    clients[CHECKOUT].users = 0..1;
    let outcome = simulate(with_priorities(fair()), clients, 15.0, SEEDS[0]);
    assert_at_least(mix.in_time(&outcome, CHECKOUT), 0.99, "checkout");
}

#[test]
fn load_that_the_rule_leaves_out_is_no_proof_of_a_slow_service() {
    let cases = [
        (200.0, without_priorities(adaptive(100).except_route("/checkout"))),
        (300.0, without_priorities(adaptive(100).except_route("/checkout"))),
        (300.0, without_priorities(adaptive(100).route("/crawl"))),
        (300.0, without_priorities(adaptive(100)).exempt_route("/checkout")),
    ];
    for (rate, limits) in cases {
        let mix = Mix::new([rate, 0.0, 800.0]);
        for seed in SEEDS {
            assert_at_least(mix.in_time(&mix.run(limits.clone(), seed), CHECKOUT), 0.9, "checkout");
        }
    }
}

#[test]
fn a_downstream_that_slows_for_all_is_seen_for_that_with_priorities_or_a_route_left_out() {
    let slows = |job: Job| if job.time < 5.0 { 20.0 } else { 300.0 };
    let left_out = without_priorities(adaptive(100).except_route("/checkout"));
    for limits in [with_priorities(adaptive(100)), left_out] {
        let on = |route| Clients::new(100.0, Pool::unlimited().working(slows)).on(route);
        let outcome = simulate(limits, vec![on("/checkout"), on("/crawl")], 30.0, SEEDS[0]);
        assert_eq!(outcome.refused(15.0..29.0), 0.0);
    }
}

#[tokio::test(start_paused = true)]
async fn stats_count_what_was_shed_at_each_level() {
    let mut simulation = Simulation::new(with_priorities(adaptive(100)), SEEDS[0]);
    simulation.offer(mix([600.0, 300.0, 200.0]).clients(), 5.0).await;
    tokio::time::sleep(std::time::Duration::from_secs(1)).await;

    let outcome = simulation.outcome();
    let refused = |kind| {
        outcome.of(kind).0.iter().filter(|it| it.status.is_some_and(|it| it == 503)).count() as u64
    };
    let stats = simulation.layer.handle().stats().rules.remove(0);
    let shed = [stats.shed_critical, stats.shed_normal, stats.shed_low];
    assert_eq!(shed, [CHECKOUT, BROWSING, CRAWLERS].map(refused));
    assert!(shed.iter().all(|&count| count > 0) && shed.iter().sum::<u64>() == stats.rejected);
}

/// The mix, with three seconds of waiting after the work for one kind, from second 5 on.
fn with_slow_downstream(mix: &Mix, kind: usize) -> Vec<Clients> {
    let mut clients = mix.clients();
    let work = clients[kind].handler.clone();
    let downstream = Pool::unlimited().working(|job| if job.time < 5.0 { 0.0 } else { 3_000.0 });
    clients[kind].handler = Arc::new(move |time, random| {
        let wait = downstream(time, random);
        work(time, random).then(|_| wait).boxed()
    });
    clients
}

#[test]
fn a_critical_route_whose_downstream_slows_is_soon_served_again_under_fair_by() {
    let clients = with_slow_downstream(&mix([30.0, 100.0, 100.0]), CHECKOUT);
    let outcome = simulate(with_priorities(fair()), clients, 40.0, SEEDS[0]);
    assert_eq!(outcome.refused(20.0..35.0), 0.0);
}

#[test]
fn a_low_route_too_slow_to_measure_the_wait_still_gives_way() {
    let mix = Mix { measured: 25.0..45.0, ..Mix::new([30.0, 200.0, 600.0]) };
    for seed in SEEDS {
        let outcome =
            simulate(with_priorities(fair()), with_slow_downstream(&mix, CRAWLERS), 46.0, seed);
        assert_at_least(1.0 - outcome.of(CHECKOUT).refused(mix.measured.clone()), 0.98, "checkout");
    }
}
