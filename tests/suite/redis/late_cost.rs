//! Late costs and months, where Redis is out, leased from or on its own clock.

use futures_util::FutureExt;
use tower_weir::{Limiter, Outage};

use super::*;

#[tokio::test]
async fn an_excess_during_an_outage_is_charged_afterwards_under_every_policy() {
    for policy in [Outage::Local, Outage::Allow, Outage::Refuse] {
        for quota in
            [Quota::per_hour(100), Quota::per_month(100), Quota::per_hour(100).sliding_log()]
        {
            let server = Server::start();
            let store = local(&server.url(), 2).on_outage(policy);
            let rig = Rig::new(limits().rule(estimated(quota)).store(store));
            rig.advance(secs(30 * 86_400 + 60));
            let cost = rig.send(user("a").cost(10)).await.actual_cost();
            with_outage(&server, &[&rig], async || {
                cost.set("r", 90);
                eventually("it has failed", async || health(&rig).errors > 0).await;
            })
            .await;
            eventually("it is written back", async || rig.left("a").await == 10).await;
        }
    }
}

#[tokio::test]
async fn a_charge_survives_its_caller_and_an_outage_is_no_error() {
    let mut server = Server::start();
    let builder = Limiter::builder("l", Quota::per_day(10)).store(server.store());
    let limiter = builder.build().unwrap();
    assert!(limiter.charge("a", 7).now_or_never().is_none());
    eventually("it is charged", async || limiter.available("a").await == Ok(3)).await;
    server.kill();
    assert_eq!(limiter.refund("a", 1).await, Ok(()));
    assert_eq!(limiter.charge("a", 1).await, Ok(()));
}

#[tokio::test]
async fn a_lease_is_not_spent_while_its_bucket_is_in_debt() {
    let server = Server::start();
    let rule = estimated(Quota::per_hour(1_000)).leased();
    let rig = Rig::new(limits().rule(rule).store(server.store()));
    assert_eq!(
        (rig.passes(50, user("a")).await, rig.passes(2_000, user("a").cost(0)).await),
        (50, 2_000)
    );
    rig.send(user("a")).await.actual_cost().set("r", 950);
    assert_eq!(rig.send(user("a")).await.verdict(), (429, Some(4)));
}

#[tokio::test]
async fn on_redis_time_a_month_is_a_fixed_window_that_ends_on_the_first() {
    let server = Server::start();
    let on = |quota| Rig::on_tokio_time(only(quota).store(server.store()));
    let (monthly, thirty_days) =
        (on(Quota::per_month(2)), on(Quota::new(2, secs(30 * 86_400)).fixed_window()));
    assert_eq!(
        (monthly.passes(1, user("a")).await, thirty_days.passes(5, user("a")).await),
        (1, 1)
    );

    let wait = monthly.send(user("a")).await.retry_after().unwrap();
    let turn = jiff::Timestamp::now() + jiff::SignedDuration::from_secs(wait as i64);
    assert!(turn.to_string().contains("-01T00:00:0") && wait <= 31 * 86_400, "{turn}");
    let value: Vec<u8> = server.run(&["GET", &server.keys()[0]]);
    assert_eq!((value[0], &value[7..15]), (3, &(30.0 * 86_400e6_f64).to_le_bytes()[..]));
}
