//! The threads that limiters start. They are counted for the whole process, so this is one test.
#![cfg(all(target_os = "linux", feature = "metrics"))]

use metrics_exporter_prometheus::PrometheusBuilder;
use tower_weir::{Limiter, Quota};

fn threads() -> usize {
    std::fs::read_dir("/proc/self/task").unwrap().count()
}

#[test]
fn thousands_of_limiters_share_a_few_threads() {
    PrometheusBuilder::new().install_recorder().unwrap();
    let before = threads();
    let used = |index| {
        let limiter = Limiter::new(format!("limiter-{index}"), Quota::per_second(1)).unwrap();
        limiter.try_acquire_blocking("a", 1).unwrap();
        limiter
    };
    let _limiters: Vec<_> = (0..2_000).map(used).collect();
    assert!((1..=2).contains(&(threads() - before)), "{before} threads, then {}", threads());
}
