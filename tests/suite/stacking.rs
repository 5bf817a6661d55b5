//! Several layers on one request.

use axum::{Extension, Router, routing};
use futures_util::FutureExt;
use http::HeaderValue;
use proptest::prelude::*;
use tower_weir::{Allowance, Headers, Quota, RateLimitBuilder, Rule};

use crate::support::*;

fn stacked(outer: RateLimitBuilder, inner: RateLimitBuilder) -> Router {
    let app = Router::new().route("/", routing::get(async || ""));
    app.layer(Rig::new(inner).layer).layer(Rig::new(outer).layer)
}

fn values<'a>(reply: &'a Reply, name: &str) -> Vec<&'a HeaderValue> {
    reply.0.headers().get_all(name).iter().collect()
}

#[tokio::test]
async fn legacy_headers_count_down_with_the_layer_that_has_least_left() {
    let layer = |count| limits().per_user(Quota::per_minute(count)).headers(Headers::Legacy);
    for app in [stacked(layer(2), layer(100)), stacked(layer(100), layer(2))] {
        for (status, left) in [(200, "1"), (200, "0"), (429, "0")] {
            let reply = send(app.clone(), user("a")).await;
            assert_eq!(reply.status(), status);
            assert_eq!(values(&reply, "x-ratelimit-remaining"), [left]);
            assert_eq!(values(&reply, "x-ratelimit-limit"), ["2"]);
        }
    }
}

#[tokio::test]
async fn one_name_has_one_item_which_is_the_one_with_least_left() {
    for (headers, state) in [(Headers::Ietf, ";r=1;t=30"), (Headers::Draft12, ";a=1;w=30")] {
        let layer =
            |name, count| limits().rule(Rule::new(name, Quota::per_minute(count))).headers(headers);
        let (tight, loose) = (layer("a,\";r=9", 2), layer("A,\";R=9", 100));
        for app in [stacked(tight.clone(), loose.clone()), stacked(loose, tight)] {
            let reply = send(app, anyone()).await;
            assert_eq!(values(&reply, "ratelimit"), [&format!(r#""a,\";r=9"{state}"#)]);
            assert_eq!(values(&reply, "ratelimit-policy"), [r#""a,\";r=9";q=2;w=60"#]);
        }
    }
}

fn with_upstream_header(value: HeaderValue) -> Reply {
    let upstream = async move || [("ratelimit", value.clone()), ("ratelimit-policy", value)];
    let layer = Rig::new(limits().global(Quota::per_minute(2))).layer;
    let app = Router::new().route("/", routing::get(upstream)).layer(layer);
    send(app, anyone()).now_or_never().unwrap()
}

#[test]
fn other_items_on_an_upstreams_line_are_kept() {
    let reply = with_upstream_header(HeaderValue::from_static(r#""day";r=5, "global";r=7"#));
    assert_eq!(values(&reply, "ratelimit"), [r#""day";r=5"#, r#""global";r=1;t=30"#]);
}

#[tokio::test]
async fn a_handler_sees_the_allowance_with_least_left() {
    let layer = |count| Rig::new(limits().global(Quota::per_hour(count)).expose_allowance()).layer;
    let handler = async |Extension(left): Extension<Allowance>| left.remaining().to_string();
    for (inner, outer) in [(2, 100), (100, 2)] {
        let app = Router::new().route("/", routing::get(handler));
        let reply = send(app.layer(layer(inner)).layer(layer(outer)), anyone()).await;
        assert_eq!(reply.text().await, "1");
    }
}

proptest! {
    #![proptest_config(seeded(400))]

    #[test]
    fn whatever_an_upstream_sends_our_item_is_added(junk in header_bytes(&["\"", "\\", ",", ";r=", "9", "\"global\"x"])) {
        let reply = with_upstream_header(HeaderValue::from_bytes(&junk).unwrap());
        prop_assert_eq!(values(&reply, "ratelimit").pop().unwrap(), r#""global";r=1;t=30"#);
    }
}

#[cfg(feature = "redis")]
#[tokio::test]
async fn two_quotas_on_the_same_redis_keys_are_reported() {
    let logs = logs::Logs::capture();
    let server = redis_server::Server::start();
    let layer = |quota, store| Rig::new(limits().per_user(quota).store(store));
    let (hourly, fast) = (Quota::per_hour(5), Quota::per_second(100));

    let login = layer(hourly, server.store());
    let _replica = layer(hourly, server.store());
    let _apart = layer(fast, server.store().prefix("pages"));
    assert_eq!((logs.at("ERROR").len(), login.stats("user").clashes_with), (0, None));

    let pages = layer(fast, server.store());
    for words in ["5/h", "100/s", "prefix"] {
        logs.assert_one("ERROR", words);
    }
    assert_eq!(login.stats("user").clashes_with, Some(fast));
    assert_eq!(pages.stats("user").clashes_with, Some(hourly));
    drop(pages);
    assert_eq!(login.stats("user").clashes_with, None);
}

#[cfg(feature = "metrics")]
#[tokio::test]
async fn two_layers_with_the_same_metric_labels_are_warned_of() {
    let logs = logs::Logs::capture();
    let recorder = metrics_exporter_prometheus::PrometheusBuilder::new().build_recorder();
    let _installed = metrics::set_default_local_recorder(&recorder);
    let layer = || limits().per_user(Quota::per_hour(5)).global(Quota::per_hour(5));
    let named = stacked(layer(), layer().name("inner"));
    send(named, user("a")).await;
    assert_eq!(logs.at("WARN"), [""; 0]);

    let layer = || layer().name("same");
    let app = stacked(layer(), layer());
    send(app.clone(), user("a")).await;
    logs.assert_one("WARN", "RateLimitBuilder::name");
}
