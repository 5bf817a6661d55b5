//! Caps on requests in flight.

use std::convert::Infallible;

use axum::Router;
use axum::body::{Body, Bytes};
use axum::routing;
use futures_util::{FutureExt, stream};
use http::{Request, Response};
use http_body_util::BodyExt;
use tower::{Layer, ServiceExt, service_fn};
use tower_weir::{Key, Quota, RateLimitLayer, Rule};

use crate::support::*;

fn app(layer: &RateLimitLayer) -> Router {
    let chunks = || stream::iter(["a", "b"].map(|chunk| Ok::<_, Infallible>(Bytes::from(chunk))));
    Router::new()
        .route("/", routing::get(async || ()))
        .route("/stream", routing::get(async move || Body::from_stream(chunks())))
        .route("/hang", routing::get(std::future::pending::<()>))
        .route("/panic", routing::get(async || -> () { std::panic::resume_unwind(Box::new(())) }))
        .layer(layer.clone())
}

fn cap_of_one() -> RateLimitLayer {
    limits().rule(Rule::in_flight("cap", 1)).build().unwrap()
}

#[tokio::test]
async fn a_slot_is_held_until_the_body_ends_or_is_dropped() {
    let app = app(&cap_of_one());
    let mut body = send(app.clone(), get("/stream")).await.0.into_body();
    body.frame().await.unwrap().unwrap();
    let refused = send(app.clone(), get("/")).await;
    assert_eq!(refused.verdict(), (503, Some(1)));
    assert!(
        refused.json().await["type"].as_str().unwrap().ends_with("#temporary-reduced-capacity")
    );

    while body.frame().await.is_some() {}
    let second = send(app.clone(), get("/stream")).await;
    assert_eq!((second.status(), send(app.clone(), get("/")).await.status()), (200, 503));
    drop(second);
    assert_eq!(send(app, get("/")).await.status(), 200);
}

#[tokio::test]
async fn a_slot_comes_back_after_a_disconnect_a_panic_or_an_error() {
    let layer = cap_of_one();
    let status = async || send(app(&layer), get("/")).await.status();

    let mut hanging = send(app(&layer), get("/hang")).boxed();
    assert!((&mut hanging).now_or_never().is_none());
    assert_eq!(status().await, 503);
    drop(hanging);
    assert_eq!(status().await, 200);

    assert!(tokio::spawn(send(app(&layer), get("/panic"))).await.is_err());
    assert_eq!(status().await, 200);

    let failing =
        layer.layer(service_fn(async |_: Request<Body>| Err::<Response<Body>, _>("broken")));
    assert_eq!(failing.oneshot(anyone().into()).await.unwrap_err(), "broken");
    assert_eq!(status().await, 200);
}

on_each_store!(
    async fn a_cap_across_nodes_answers_as_the_ordinary_one(store: Store) {
        let shared = Rule::in_flight("all", 3).across_nodes();
        let own =
            Rule::in_flight("r", 2).key(Key::header("x-user")).cost(stated_cost).across_nodes();
        let rig = store.rig(limits().rule(shared).rule(own).per_user(Quota::per_hour(3)));
        let stream =
            |name, cost| send(app(&rig.layer), get("/stream").header("x-user", name).cost(cost));

        let first = stream("a", 2).await;
        assert_eq!(first.header("ratelimit"), Some("\"r\";r=0"));
        assert_eq!(stream("a", 1).await.verdict(), (429, Some(1)));
        assert_eq!(stream("b", 3).await.verdict(), (429, None));
        let others = [stream("b", 1).await, stream("c", 0).await];
        assert_eq!(stream("d", 1).await.verdict(), (503, Some(1)));
        assert_eq!((rig.left("b").await, rig.left("d").await, rig.stats("all").used), (1, 2, 3));

        drop((first, others));
        assert_eq!(rig.passes(3, user("a")).await, 2);
        rig.handle().flush().await.unwrap();
        assert_eq!((rig.left("a").await, rig.stats("all").used), (2, 0));
    }

    async fn each_plan_has_its_own_cap(store: Store) {
        let cap = Rule::in_flight("r", 1).key(Key::header("x-user"));
        let cap = cap.cap_from(|request| request.extensions.get().copied());
        for cap in [cap.clone(), cap.across_nodes()] {
            let rig = store.rig(limits().rule(cap));
            let call = |plan: u32| get("/stream").header("x-user", "a").with(plan);
            let stream = |plan| send(app(&rig.layer), call(plan));

            let mut open = vec![stream(3).await, stream(3).await, stream(3).await];
            assert_eq!(
                open[2].header("ratelimit-policy"),
                Some("\"r\";q=3;qu=\"concurrent-requests\"")
            );
            assert_eq!(stream(3).await.verdict(), (429, Some(1)));
            let read = rig.handle().peek("r", "a").await.unwrap();
            assert_eq!((read.used(), read.limit(), read.reset()), (3, 3, secs(0)));
            let head = Request::from(call(5)).into_parts().0;
            assert_eq!(rig.handle().usage(&head).await.unwrap()[0].remaining(), 2);
            let check = [tower_weir::Charge::new("r", "a").check_only()];
            let decision = rig.handle().check(&check).await.unwrap();
            assert_eq!(decision.refusal().unwrap().retry_after(), Some(secs(1)));

            // A smaller plan waits for the open requests, however long they take.
            rig.advance(secs(86_400));
            open.pop();
            assert_eq!(stream(2).await.status(), 429);
            assert_eq!(rig.send(user("a")).await.status(), 429);
            open.pop();
            assert_eq!(stream(2).await.status(), 200);
            drop(open);

            let suspended = stream(0).await;
            assert!(suspended.verdict() == (429, None) && suspended.refusal().is_blocked());
            assert_eq!(rig.passes(2, user("a")).await, 2);
        }
    }

    async fn a_cap_is_part_of_the_one_decision(store: Store) {
        let cap = Rule::in_flight("cap", 1).key(Key::header("x-user"));
        let rig = store.rig(limits().rule(cap).per_user(Quota::per_hour(2)));
        let stream = |name| send(app(&rig.layer), get("/stream").header("x-user", name));

        let first = stream("a").await;
        assert_eq!(
            first.header("ratelimit-policy"),
            Some("\"cap\";q=1;qu=\"concurrent-requests\"")
        );
        assert_eq!(stream("a").await.verdict(), (429, Some(1)));
        assert_eq!(stream("b").await.status(), 200);
        drop(first);
        assert_eq!(stream("a").await.status(), 200);

        assert_eq!(stream("a").await.verdict(), (429, Some(1_800)));
        assert_eq!(rig.stats("cap").used, 0);
    }
);

#[tokio::test]
async fn slots_carry_over_when_the_cap_changes() {
    let layer = cap_of_one();
    let first = send(app(&layer), get("/stream")).await;
    layer.handle().replace_rules([Rule::in_flight("cap", 2)]).unwrap();
    let second = send(app(&layer), get("/stream")).await;
    assert_eq!((second.status(), send(app(&layer), get("/")).await.status()), (200, 503));
    drop(first);
    assert_eq!(send(app(&layer), get("/")).await.status(), 200);
}

#[tokio::test]
async fn a_websocket_keeps_its_slot_until_it_closes() {
    use axum::extract::ws::WebSocketUpgrade;
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    let chat = async |upgrade: WebSocketUpgrade| {
        let slots = tower_weir::SlotGuard::new();
        let kept = slots.clone();
        let response = upgrade.on_upgrade(async move |mut socket| {
            while let Some(Ok(_)) = socket.recv().await {}
            drop(kept);
        });
        (slots, response)
    };
    let [outer, inner] =
        [5, 1].map(|cap| Rig::new(limits().rule(Rule::in_flight("r", cap).key(Key::ip()))));
    let app = axum::Router::new().fallback(chat).layer(inner.layer).layer(outer.layer.clone());
    let address = serve(app).await;
    let connect = async || {
        let mut socket = tokio::net::TcpStream::connect(address).await.unwrap();
        let head = "GET / HTTP/1.1\r\nhost: x\r\nconnection: upgrade\r\nupgrade: websocket\r\n\
                    sec-websocket-version: 13\r\nsec-websocket-key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n";
        socket.write_all(head.as_bytes()).await.unwrap();
        let mut line = [0; 12];
        socket.read_exact(&mut line).await.unwrap();
        (String::from_utf8_lossy(&line[9..]).into_owned(), socket)
    };

    let (status, first) = connect().await;
    assert_eq!((&*status, outer.stats("r").used), ("101", 1));
    assert_eq!(connect().await.0, "429");
    drop(first);
    eventually("the slot is free", async || connect().await.0 == "101").await;
}

#[test]
fn a_caps_options_on_the_wrong_rule_are_errors() {
    let rate = || Rule::new("r", Quota::per_second(1));
    for (rule, setting) in [
        (rate().across_nodes(), "across_nodes"),
        (Rule::in_flight("r", 1).across_nodes().local(), "across_nodes"),
        (rate().cap_from(|_| None), "cap_from"),
    ] {
        assert_eq!(limits().rule(rule).build().unwrap_err().setting(), Some(setting));
    }
}
