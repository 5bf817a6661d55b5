//! What is stored. Format 1 is a promise: these names and bytes must open in every later release.

use futures_util::FutureExt;
use tower_weir::{Key, Quota, Rule};

use super::*;
use crate::support::redis_server::Server;

#[tokio::test]
async fn key_names_hold_a_digest_and_one_pair_of_braces() {
    let server = Server::start();
    let pair = Key::route().or(Key::ip()).and(Key::header("x-user"));
    let builder = limits()
        .global(Quota::per_hour(9))
        .per_route("GET /{*rest}", Quota::per_hour(9))
        .rule(Rule::new("address", Quota::per_hour(9)).key(Key::ip()))
        .rule(Rule::new("pair", Quota::per_hour(9)).key(pair));
    Rig::new(builder.store(server.store())).send(get("/a").header("x-user", "{ada}")).await;
    let mut keys = server.keys();
    keys.sort();
    // Worked out apart from this crate, by the method in docs/redis-format.md.
    let expected = [
        "weir:v1:{0000}:global:00000000000000000000000000000000",
        "weir:v1:{1faa}:GET /%7B*rest%7D:1faa32fc0cd412b752d4fce08b8a0dcc",
        "weir:v1:{ff4a}:address:ff4ac16111c68c65b13c3142d3e02c96",
        "weir:v1:{ff4a}:pair:ceac3957c266ca884961dbed1abb1a5b",
    ];
    assert_eq!(keys, expected);
}

#[tokio::test]
async fn values_stored_in_format_1_open_whole() {
    let server = Server::start();
    let double =
        |values: &[f64]| values.iter().flat_map(|value| value.to_le_bytes()).collect::<Vec<_>>();
    let terms = |kind: u8, segments: u16, rest| {
        [&[kind][..], &segments.to_le_bytes(), &10_u32.to_le_bytes(), &double(rest)].concat()
    };
    // Each has used 3 of 10 a minute at 5 s, and 4 more at 25 s.
    let times = double(&[25e6, 0.0, 0.0, 0.0]);
    let (tick, minute) = (2_f64.powi(-17), &[60e6, 2_f64.powi(-32), 0.0, 60e6]);
    let bucket = &[0.0, tick, 6e9 / tick, 60e6];
    let quota = Quota::per_minute(10);
    for (quota, terms, state, left, reset) in [
        (quota, terms(1, 0, bucket), double(&[24e9 / tick]), 6, 6),
        (quota.leaky_bucket(9), terms(2, 0, bucket), double(&[24e9 / tick]), 6, 6),
        (quota.fixed_window(), terms(3, 1, minute), double(&[0.0, 1.0, 1.0, 60e6, 7.0]), 3, 35),
        (
            quota.sliding_window(6),
            terms(4, 6, minute),
            double(&[0.0, 1.0, 2.0, 60e6, 3.0, 80e6, 7.0]),
            3,
            35,
        ),
        (
            quota.sliding_log(),
            terms(5, 0, minute),
            double(&[0.0, 1.0, 2.0, 65e6, 3.0, 85e6, 7.0]),
            3,
            40,
        ),
    ] {
        let rig = Rig::new(limits().global(quota).store(server.store()));
        let key = "weir:v1:{0000}:global:00000000000000000000000000000000";
        let mut connection = redis::Client::open(server.url()).unwrap().get_connection().unwrap();
        let value = [terms, times.clone(), state].concat();
        redis::cmd("SET").arg(key).arg(&value).exec(&mut connection).unwrap();
        rig.advance(secs(25));
        let allowance = rig.handle().peek("global", tower_weir::KeyValue::shared()).await.unwrap();
        assert_eq!((allowance.remaining(), allowance.reset()), (left, secs(reset)), "{quota}");
        assert_eq!(
            server.run::<Vec<u8>>(&["GET", key]),
            value,
            "{quota} was not taken as its own terms"
        );
    }
}

#[tokio::test]
async fn every_key_has_a_ttl_that_outlives_its_state() {
    let server = Server::start();
    let year = 365 * 86_400_000;
    let yearly = Quota::new(1, ms(year));
    for (quota, lasts) in
        [(Quota::per_second(100).burst(1), 10), (yearly, year), (yearly.sliding_log(), year)]
    {
        server.run::<()>(&["FLUSHALL"]);
        let rig = Rig::on_tokio_time(only(quota).store(server.store()));
        let replies = join_all([(); 2].map(|()| rig.send(user("a")))).await;
        assert_eq!(replies.iter().map(Reply::status).collect::<Vec<_>>(), [200, 429], "{quota}");
        let ttl: u64 = server.run(&["PTTL", &server.keys()[0]]);
        assert!((lasts..=lasts + 1_001).contains(&ttl), "{quota}: {ttl}");
    }
}

#[tokio::test]
async fn a_log_takes_room_by_the_requests_it_holds() {
    let server = Server::start();
    let rig = Rig::new(only(Quota::per_second(1_000_000).sliding_log()).store(server.store()));
    for _ in 0..1_000 {
        assert_eq!(rig.send(user("a").cost(9_000)).await.status(), 200);
        rig.advance(ms(10));
    }
    let key = &server.keys()[0];
    assert!(server.run::<usize>(&["STRLEN", key]) <= 100 + 2 * 100 * 16);
    assert!(server.run::<i64>(&["PTTL", key]) > 0);
}

#[tokio::test]
async fn a_refund_behind_20_000_entries_takes_a_few_commands() {
    let server = Server::start();
    let quota = Quota::per_hour(30_000).sliding_log();
    let builder = limits().rule(rule(quota).refund_when(|_| true));
    let refunding = Rig::new(builder.store(server.store()));
    let rig = Rig::with_clock(only(quota).store(server.store()), refunding.clock.clone());
    rig.send(user("a")).await;
    rig.advance(ms(1));
    let (release, held) = refunding.hold(1, user("a").cost(7)).await;
    let mut sending = Vec::new();
    for _ in 0..20_000 {
        rig.advance(ms(1));
        let mut reply = rig.send(user("a")).boxed();
        assert!((&mut reply).now_or_never().is_none());
        sending.push(reply);
        if sending.len() == 500 {
            join_all(sending.drain(..)).await;
        }
    }
    assert!(server.run::<usize>(&["STRLEN", &server.keys()[0]]) > 20_000 * 16);

    server.run::<()>(&["CONFIG", "RESETSTAT"]);
    let calls = health(&refunding).calls;
    drop(release);
    join_all(held).await;
    eventually("the refund is answered", async || health(&refunding).calls > calls).await;
    let commands: u32 =
        ["getrange", "set", "setrange"].map(|it| calls_of(&server, it)).iter().sum();
    assert!(commands <= 10, "{commands}");

    let left = async || rig.handle().peek("r", "a").await.unwrap().remaining();
    assert_eq!(left().await, 9_999);
    rig.advance(secs(3_600) - ms(10_000));
    assert_eq!(left().await, 20_000);
}
