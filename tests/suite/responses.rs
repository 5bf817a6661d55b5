//! Headers, bodies and typed decisions.

use axum::response::IntoResponse;
use axum::{Extension, Router, routing};
use futures_util::FutureExt;
use serde_json::json;
use tower_weir::{Allowance, Headers, Limiter, ManualClock, Quota, Reason, Rule};

use crate::support::*;

on_each_store!(
    async fn headers_describe_the_rule_with_least_left(store: Store) {
        let rig =
            store.rig(limits().global(Quota::per_second(100)).rule(rule(Quota::new(20, secs(30)))));
        let reply = rig.send(user("a").cost(16)).await;
        assert_eq!(reply.header("ratelimit"), Some("\"r\";r=4;t=2"));
        assert_eq!(reply.header("ratelimit-policy"), Some("\"r\";q=20;w=30"));
        assert_eq!(reply.retry_after(), None);
    }

    async fn a_refusal_says_what_is_really_left(store: Store) {
        let rig = store.rig(limits().per_user(Quota::per_day(2)).rule(rule(Quota::per_minute(10))));
        rig.send(user("a").cost(7)).await;
        let refused = rig.send(user("a").cost(5)).await;
        assert_eq!(refused.verdict(), (429, Some(12)));
        assert_eq!(refused.header("ratelimit"), Some("\"r\";r=3;t=6"));
    }

    async fn a_refund_shows_in_its_own_responses_headers(store: Store) {
        let failures = rule(Quota::per_minute(1)).refund_when(|status| status.is_success());
        let rig = store.rig(limits().rule(failures).per_user(Quota::per_hour(3)));
        for expected in ["\"r\";r=1;t=0", "\"r\";r=1;t=0", "\"user\";r=0;t=1200"] {
            assert_eq!(rig.send(user("a")).await.header("ratelimit"), Some(expected));
        }
        let failed = rig.send(user("b").header("x-status", "401")).await;
        assert_eq!(failed.header("ratelimit"), Some("\"r\";r=0;t=60"));
    }

    async fn names_stay_text_in_headers_and_json(store: Store) {
        let name = "a\"b\\c\r\nX-Evil: {é}";
        let rig = store.rig(limits().rule(Rule::new(name, Quota::per_minute(1))));
        rig.send(anyone()).await;
        let refused = rig.send(anyone()).await;
        assert_eq!(
            refused.header("ratelimit"),
            Some(r#""a\"b\\c%0D%0AX-Evil: {%C3%A9}";r=0;t=60"#)
        );
        assert_eq!(refused.json().await["violated-policies"], json!([name]));
    }
);

#[tokio::test]
async fn a_refusal_is_a_problem_document_and_a_typed_value() {
    let rig = Rig::new(limits().global(Quota::per_minute(1)).per_user(Quota::new(1, ms(1_500))));
    rig.send(user("a")).await;
    let refused = rig.send(user("a")).await;
    assert_eq!(refused.header("content-type"), Some("application/problem+json"));
    assert_eq!(
        (refused.refusal().reason(), refused.refusal().retry_after()),
        (Reason::OverQuota, Some(secs(60)))
    );
    let expected = json!({
        "type": "https://iana.org/assignments/http-problem-types#quota-exceeded",
        "title": "Too Many Requests",
        "status": 429,
        "violated-policies": ["global", "user"],
    });
    assert_eq!(refused.json().await, expected);
}

#[tokio::test]
async fn a_policy_window_is_whole_seconds_at_the_true_rate() {
    for (quota, policy) in
        [(Quota::new(10, ms(100)), "\"r\";q=100;w=1"), (Quota::new(3, ms(1_500)), "\"r\";q=4;w=2")]
    {
        assert_eq!(
            Rig::new(only(quota)).send(user("a")).await.header("ratelimit-policy"),
            Some(policy)
        );
    }
}

#[tokio::test]
async fn legacy_headers_give_the_reset_in_epoch_seconds() {
    let rig = Rig::new(only(Quota::per_minute(6)).headers(Headers::Legacy));
    rig.advance(ms(1_000_500));
    let reply = rig.send(user("a")).await;
    let values = ["x-ratelimit-limit", "x-ratelimit-remaining", "x-ratelimit-reset", "ratelimit"]
        .map(|name| reply.header(name));
    assert_eq!(values, [Some("6"), Some("5"), Some("1011"), None]);
}

#[tokio::test]
async fn no_headers_still_sends_retry_after() {
    let rig = Rig::new(only(Quota::per_minute(1)).headers(Headers::None));
    assert!(rig.send(user("a")).await.0.headers().is_empty());
    let refused = rig.send(user("a")).await;
    assert_eq!((refused.retry_after(), refused.header("ratelimit")), (Some(60), None));
}

#[tokio::test]
async fn a_hook_replaces_the_body_and_not_the_verdict() {
    let rig = Rig::new(
        only(Quota::per_minute(1))
            .refusal_body(|refusal| axum::response::Html(format!("{:?}", refusal.retry_after()))),
    );
    rig.send(user("a")).await;
    let refused = rig.send(user("a")).await;
    assert_eq!(refused.verdict(), (429, Some(60)));
    assert_eq!(refused.header("content-type"), Some("text/html; charset=utf-8"));
    assert_eq!(refused.text().await, "Some(60s)");
}

#[tokio::test]
async fn handlers_can_have_the_allowance() {
    let handler = async |Extension(left): Extension<Allowance>| {
        format!("{} {}/{}", left.rule(), left.remaining(), left.limit())
    };
    let layer = only(Quota::per_hour(5)).headers(Headers::None).expose_allowance().build().unwrap();
    let app = Router::new().route("/", routing::get(handler)).layer(layer);
    assert_eq!(send(app, user("a")).await.text().await, "r 4/5");
}

#[tokio::test]
async fn an_outer_layer_keeps_an_inner_ones_headers() {
    let layer =
        |name, count| limits().rule(Rule::new(name, Quota::per_hour(count))).build().unwrap();
    let app = Router::new()
        .route("/", routing::get(async || ""))
        .layer(layer("inner", 1))
        .layer(layer("outer", 2));
    let reply = send(app, anyone()).await;
    let states: Vec<_> = reply.0.headers().get_all("ratelimit").iter().collect();
    assert_eq!(states, ["\"inner\";r=0;t=3600", "\"outer\";r=1;t=1800"]);
}

#[test]
fn memory_decides_on_the_first_poll_with_no_runtime() {
    let rig = Rig::on_tokio_time(only(Quota::per_hour(1)));
    let statuses = [(); 2].map(|()| rig.send(user("a")).now_or_never().map(|reply| reply.status()));
    assert_eq!(statuses, [Some(200), Some(429)]);
}

#[tokio::test]
async fn draft_12_renames_the_parameters_of_the_state_only() {
    let reply =
        Rig::new(only(Quota::per_minute(6)).headers(Headers::Draft12)).send(user("a")).await;
    assert_eq!(reply.header("ratelimit"), Some("\"r\";a=5;w=10"));
    assert_eq!(reply.header("ratelimit-policy"), Some("\"r\";q=6;w=60"));
}

async fn assert_same(one: Reply, other: Reply) {
    assert_eq!((one.status(), one.0.headers()), (other.status(), other.0.headers()));
    assert_eq!(one.refusal().retry_after(), other.refusal().retry_after());
    assert_eq!(one.text().await, other.text().await);
}

#[tokio::test]
async fn a_refusal_converts_to_the_response_that_the_layer_gives() {
    let quota = Quota::per_minute(1);
    let refused = async |headers| {
        let rig = Rig::new(only(quota).headers(headers));
        rig.advance(secs(1_000));
        rig.send(user("a")).await;
        rig.send(user("a")).await
    };
    for headers in [Headers::Ietf, Headers::Draft12, Headers::Legacy, Headers::None] {
        let reply = refused(headers).await;
        assert_same(Reply(reply.refusal().clone().into_response()), reply).await;
    }

    let limiter = Limiter::builder("r", quota).clock(ManualClock::new()).build().unwrap();
    let handler = async move || limiter.try_acquire("name in the body", 1).await;
    let app = Router::new().route("/", routing::get(handler));
    assert_eq!(send(app.clone(), anyone()).await.status(), 200);
    let mut reply = send(app, anyone()).await;
    reply.0.headers_mut().remove("content-length");
    assert_same(reply, refused(Headers::Ietf).await).await;
}

#[tokio::test]
async fn a_hook_can_see_the_request() {
    let rig = Rig::new(only(Quota::per_minute(1)).refusal_body_for(|refusal, request| {
        match request.uri.path() {
            "/api" => refusal.clone().into_response(),
            path => format!("not {path}").into_response(),
        }
    }));
    rig.send(anyone()).await;
    assert_eq!(rig.send(get("/page")).await.text().await, "not /page");
    let refused = rig.send(get("/api")).await;
    assert_eq!(refused.0.headers().get_all("ratelimit").iter().count(), 1);
    assert_eq!(refused.json().await["status"], 429);
    assert_eq!(rig.send(get("/page").method("HEAD")).await.text().await, "");
}
