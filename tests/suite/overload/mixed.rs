//! The latency target on mixed traffic, each case with several seeds.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use http::StatusCode;
use tokio::time::sleep;

use super::simulation::{Clients, Job, Outcome, Pool};
use super::workloads::*;

/// Has `figure` of each seed's outcome under the workload's own rule lie in `range`.
#[track_caller]
fn assert_each(
    workload: &Workload,
    range: impl std::ops::RangeBounds<f64>,
    figure: impl Fn(&Outcome) -> f64,
) {
    for seed in 1..=3 {
        let figure = figure(&workload.run_under(Some(workload.rule.clone()), seed));
        assert!(range.contains(&figure), "{}, seed {seed}: {figure}", workload.name);
    }
}

#[track_caller]
fn assert_goodput(workload: &Workload, least: f64) {
    assert_each(workload, least.., |outcome| workload.goodput(outcome));
}

/// The share of the first clients' requests that is refused.
#[track_caller]
fn assert_refused(workload: &Workload, most: f64) {
    assert_each(workload, ..=most, |outcome| outcome.of(0).refused(workload.measured.clone()));
}

#[test]
fn one_pool_is_kept_full_above_capacity_and_left_alone_below_it() {
    assert_goodput(&steady(1.2), 380.0);
    assert_goodput(&heavy_tail(2.0), 350.0);
    assert_refused(&steady(0.9), 0.0);
    assert_refused(&heavy_tail(0.5), 0.0);
}

#[test]
fn it_follows_a_daily_cycle() {
    let workload = daily_cycle();
    for seed in 1..=3 {
        let outcome = workload.run_under(Some(workload.rule.clone()), seed);
        assert!(outcome.goodput(40.0..50.0, 0.25) >= 380.0);
        assert_eq!(outcome.refused(26.0..34.0), 0.0);
    }
}

#[test]
fn a_retry_storm_dies_down() {
    assert_goodput(&retry_storm(), 300.0);
}

#[test]
fn an_overloaded_route_is_shed_by_itself() {
    for percent in [70.0, 20.0, 5.0] {
        let workload = Workload { measured: 2.0..10.0, ..one_costly_route(percent) };
        assert_each(&workload, 45.0.., |outcome| workload.goodput(&outcome.of(0)));
        assert_each(&workload, ..0.02, |outcome| outcome.of(1).refused(0.0..10.0));
    }
    assert_goodput(&two_costly_routes(), 425.0);
}

#[test]
fn routes_that_share_their_workers_are_shed_together() {
    assert_goodput(&routes_on_one_pool(3), 360.0);
    assert_goodput(&routes_on_one_pool(100), 360.0);
    assert_refused(&quick_and_slow_on_one_pool(100.0), 0.1);
}

#[test]
fn more_routes_than_are_tracked_are_still_protected() {
    let workload = Workload { measured: 8.0..12.0, ..routes_on_one_pool(5_000) };
    let outcome = workload.run_under(Some(workload.rule.clone()), 1);
    assert!(workload.goodput(&outcome) >= 360.0);
}

#[test]
fn long_polls_are_not_overload() {
    for route in ["/", "/poll"] {
        assert_each(&long_polls(0.05, route), ..=0.0, |outcome| outcome.refused(0.0..150.0));
    }
    assert_goodput(&Workload { measured: 2.0..12.0, ..long_polls(2.0, "/") }, 380.0);
}

#[test]
fn a_slow_downstream_gets_its_traffic_back() {
    for rate in [2.0, 20.0, 400.0] {
        for varies in [false, true] {
            assert_refused(&slow_downstream(rate, varies), 0.15);
        }
    }
}

#[test]
fn a_pool_that_is_slower_than_the_target_is_still_kept_from_a_backlog() {
    assert_goodput(&slow_pool(), 0.85 * 8.0 / 0.3);
}

#[test]
fn the_target_holds_again_once_a_slow_spell_is_over() {
    let clients = || {
        let handler = Pool::new(8).working(|job| if job.time < 10.0 { 300.0 } else { 20.0 });
        vec![Clients::varying(|time| if time < 10.0 { 20.0 } else { 800.0 }, handler)]
    };
    let workload = Workload::new("overload after a slow spell", clients);
    assert_goodput(&Workload { deadline: 0.1, measured: 33.0..38.0, ..workload }, 370.0);
}

#[test]
fn slow_failures_keep_the_cut_until_they_end() {
    let workload = Workload::new("slow errors from second 2 to 20", || {
        let handler = |time, _| {
            let (wait, status) = match time {
                2.0..20.0 => (300, StatusCode::BAD_GATEWAY),
                _ => (20, StatusCode::OK),
            };
            sleep(Duration::from_millis(wait)).map(move |()| status).boxed()
        };
        vec![Clients::new(200.0, Arc::new(handler))]
    });
    let workload = Workload { measured: 0.0..26.0, ..workload };
    assert_each(&workload, 0.9.., |outcome| outcome.refused(5.0..20.0));
    assert_each(&workload, ..=0.0, |outcome| outcome.refused(24.0..26.0));
}

#[test]
fn a_route_that_hangs_is_bounded_and_the_others_go_on() {
    let workload = Workload::new("one route hangs from second 2", || {
        let hanging = Pool::unlimited().working(|job| if job.time < 2.0 { 20.0 } else { 1e9 });
        vec![
            Clients::new(200.0, Pool::new(8).taking(20.0)),
            Clients::new(200.0, hanging).on("/hangs"),
        ]
    });
    assert_refused(&Workload { measured: 0.0..10.0, ..workload }, 0.01);
}

#[test]
fn a_thrashing_service_drains() {
    assert_goodput(&thrashing(), 240.0);
    assert_goodput(&Workload { measured: 21.0..30.0, ..thrashing() }, 90.0);
}

#[test]
fn clients_that_give_up_before_the_target_count_as_late() {
    assert_goodput(&impatient_clients(), 360.0);
}

#[test]
fn clients_that_hang_up_at_once_cannot_get_others_shed() {
    let workload = Workload::new("a flood that leaves after 15 ms", || {
        let handler = Pool::unlimited().taking(20.0);
        let flood = Clients::new(500.0, handler.clone());
        vec![
            Clients::new(50.0, handler),
            Clients { patience: Some(Duration::from_millis(15)), ..flood },
        ]
    });
    assert_refused(&Workload { measured: 0.0..10.0, ..workload }, 0.0);
}

#[test]
fn a_keyed_rule_sheds_however_light_its_users_are() {
    assert_goodput(&many_light_users(), 380.0);
}

#[test]
fn fair_by_sheds_the_heavy_user_first() {
    let workload = Workload { measured: 1.0..12.0, ..one_heavy_user() };
    assert_refused(&workload, 0.02);
    assert_goodput(&workload, 380.0);
}

#[test]
fn a_large_burst_setting_does_not_prolong_a_step() {
    assert_each(&Workload { measured: 5.0..9.0, ..sudden_step() }, ..1.0, |outcome| {
        let late = outcome.0.iter().filter(|attempt| attempt.took > 0.1);
        late.map(|attempt| attempt.sent + attempt.took - 5.0).fold(0.0, f64::max)
    });
}

#[test]
fn a_downstream_that_slows_to_seconds_loses_little_of_the_next_minute() {
    for (rate, milliseconds) in [(20.0, 3_000.0), (150.0, 3_000.0), (60.0, 1_200.0)] {
        let slows = move |job: Job| if job.time < 5.0 { 20.0 } else { milliseconds };
        let clients = move || vec![Clients::new(rate, Pool::unlimited().working(slows))];
        let workload =
            Workload { measured: 5.0..70.0, ..Workload::new("a slow downstream", clients) };
        assert_each(&workload, ..0.15, |outcome| outcome.refused(5.0..65.0));
    }
}
