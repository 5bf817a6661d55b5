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
