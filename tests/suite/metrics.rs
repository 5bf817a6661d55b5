//! The `metrics` feature, read back as Prometheus would.

use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use tower_weir::{Priority, Quota, Rule};

use crate::support::*;

fn value(output: &PrometheusHandle, series: &str) -> Option<f64> {
    output.render().lines().find_map(|line| line.strip_prefix(series)?.trim().parse().ok())
}

#[tokio::test]
async fn counters_follow_requests_and_gauges_fall_when_traffic_stops() {
    let trial = Rule::new("trial", Quota::per_minute(1)).shadow();
    let rig =
        Rig::new(limits().name("api").per_route("/users/{id}", Quota::per_minute(3)).rule(trial));
    let recorder = PrometheusBuilder::new().build_recorder();
    let (output, _installed) = (recorder.handle(), metrics::set_default_local_recorder(&recorder));

    rig.passes(5, get("/users/raw-path").header("x-user", "sk-secret")).await;
    for (rule, result, count) in [
        ("/users/{id}", "allowed", 3.0),
        ("/users/{id}", "rejected", 2.0),
        ("trial", "delayed", 0.0),
        ("trial", "shadow_rejected", 4.0),
    ] {
        let series =
            format!(r#"weir_requests_total{{limiter="api",rule="{rule}",result="{result}"}}"#);
        assert_eq!(value(&output, &series), Some(count), "{series}");
    }

    let gauges = || {
        let of_rule = ["used", "utilisation", "effective_limit"]
            .map(|name| format!(r#"weir_rule_{name}{{limiter="api",rule="/users/{{id}}"}}"#));
        let series = of_rule.into_iter().chain([r#"weir_keys_held{limiter="api"}"#.to_owned()]);
        series.map(|series| value(&output, &series).unwrap()).collect::<Vec<_>>()
    };
    eventually("the gauges rise", async || gauges() == [3.0, 1.0, 3.0, 1.0]).await;
    assert!(!output.render().contains("sk-secret") && !output.render().contains("raw-path"));
    rig.advance(secs(60));
    eventually("the gauges fall", async || gauges() == [0.0, 0.0, 3.0, 0.0]).await;
}

#[cfg(feature = "redis")]
#[tokio::test]
async fn redis_latency_errors_and_outages_are_reported() {
    let recorder = PrometheusBuilder::new().build_recorder();
    let (output, _installed) = (recorder.handle(), metrics::set_default_local_recorder(&recorder));
    let figure =
        |name| value(&output, &format!(r#"weir_redis_{name}{{limiter="default"}}"#)).unwrap();
    let mut server = redis_server::Server::start();
    let rig = Rig::new(only(Quota::per_minute(100)).store(server.store()));

    rig.passes(2, user("a")).await;
    assert_eq!(["latency_seconds_count", "errors_total", "outage"].map(figure), [2.0, 0.0, 0.0]);
    server.kill();
    rig.passes(7, user("a")).await;
    assert_eq!(["errors_total", "fallbacks_total", "outage"].map(figure), [5.0, 7.0, 1.0]);
    server.restart();
    eventually("the outage ends", async || figure("outage") == 0.0).await;
}

#[cfg(feature = "redis")]
#[tokio::test]
async fn requests_that_find_no_room_to_wait_for_redis_are_reported() {
    let recorder = PrometheusBuilder::new().build_recorder();
    let (output, _installed) = (recorder.handle(), metrics::set_default_local_recorder(&recorder));
    let server = redis_server::Server::start();
    let rig = Rig::new(only(Quota::per_minute(9_000)).store(server.store()));

    let mut waiting: Vec<_> = (0..2_000).map(|_| Box::pin(rig.send(user("a")))).collect();
    let refused = waiting.iter_mut().filter_map(futures_util::FutureExt::now_or_never).count();
    let series = r#"weir_redis_overflows_total{limiter="default"}"#;
    assert!(refused > 0 && value(&output, series) == Some(refused as f64), "{refused}");
}

#[tokio::test]
async fn bans_are_reported() {
    let recorder = PrometheusBuilder::new().build_recorder();
    let (output, _installed) = (recorder.handle(), metrics::set_default_local_recorder(&recorder));
    let banning = rule(Quota::per_minute(1)).ban(tower_weir::Ban::lasting(secs(60)));
    let rig = Rig::new(limits().rule(banning).store(tower_weir::MemoryStore::with_max_keys(2)));
    for name in ["a", "b", "c"] {
        rig.send(user(name).cost(2)).await;
    }
    let series =
        |result| format!(r#"weir_bans_total{{limiter="default",rule="r",result="{result}"}}"#);
    assert_eq!(
        ["started", "dropped"].map(|it| value(&output, &series(it))),
        [Some(2.0), Some(1.0)]
    );
}

#[tokio::test]
async fn what_is_shed_is_counted_by_priority() {
    let rule = Rule::new("r", Quota::per_day(2)).reserve(0.5);
    let builder = limits().rule(rule).route_priority("/feed", Priority::Low);
    let rig = Rig::new(builder.route_priority("/pay", Priority::Critical));
    let recorder = PrometheusBuilder::new().build_recorder();
    let (output, _installed) = (recorder.handle(), metrics::set_default_local_recorder(&recorder));

    rig.passes(3, get("/feed")).await;
    rig.passes(1, get("/")).await;
    for (priority, count) in [("low", 2.0), ("normal", 1.0), ("critical", 0.0)] {
        let series =
            format!(r#"weir_shed_total{{limiter="default",rule="r",priority="{priority}"}}"#);
        assert_eq!(value(&output, &series), Some(count), "{series}");
    }
}
