//! The laws of docs/architecture.md through outages, and across nodes.

use futures_util::FutureExt;
use tower_weir::{Ban, Limiter, MemoryStore, Outage, Reason, Rule, StoreErrorKind};

use super::*;
use crate::support::link::Link;
use crate::support::logs::Logs;

fn long_quotas(count: u32) -> [Quota; 4] {
    let daily = Quota::per_day(count);
    [Quota::per_month(count), daily, daily.sliding_window(24), daily.sliding_log()]
}

/// Nodes on one clock, each with connections of its own.
fn nodes<const N: usize>(
    builder: &RateLimitBuilder,
    store: impl Fn(usize) -> RedisStore,
) -> [Rig; N] {
    let clock = ManualClock::new();
    std::array::from_fn(|node| Rig::with_clock(builder.clone().store(store(node)), clock.clone()))
}

#[tokio::test]
async fn an_outage_loses_no_surplus_and_no_refund() {
    for quota in long_quotas(100_000) {
        // The real clock too, since Redis's marks and the node's are then a little apart.
        for new_rig in [Rig::new, Rig::on_tokio_time] {
            let server = Server::start();
            let rule = estimated(quota).refund_when(|status| status == 204);
            let rig = new_rig(limits().rule(rule).store(local(&server.url(), 1)));
            let before = rig.send(user("a").cost(4_000)).await.actual_cost();
            let mut after = None;
            with_outage(&server, &[&rig], async || {
                before.set("r", 10);
                drop(before);
                for _ in 0..38 {
                    rig.send(user("a").cost(4_000)).await.actual_cost().set("r", 10);
                    rig.send(user("a").cost(4_000).header("x-status", "204")).await;
                }
                after = Some(rig.send(user("a").cost(4_000)).await.actual_cost());
            })
            .await;
            rig.handle().flush().await.unwrap();
            after.take().unwrap().set("r", 10);

            rig.handle().flush().await.unwrap();
            let other = Rig::with_clock(only(quota).store(server.store()), rig.clock.clone());
            let left = if health(&rig).pending_writes == 0 { rig.left("a").await } else { 0 };
            // A real bucket refills a unit in about a second.
            let refilled = if quota == Quota::per_day(100_000) { 30 } else { 0 };
            assert!((99_600..=99_600 + refilled).contains(&left), "{left} under {quota}");
            assert!(other.left("a").await >= 99_600);
        }
    }
}

#[tokio::test]
async fn a_refund_whose_reply_is_lost_counts_once() {
    for quota in long_quotas(100) {
        let server = Server::start();
        let link = Link::to(server.port, ms(0));
        let builder = Limiter::builder("l", quota).clock(ManualClock::new());
        let limiter = builder.store(local(&link.url(), 1).timeout(ms(200))).build().unwrap();
        eventually("it is connected", async || limiter.available("a").await.is_ok()).await;
        limiter.charge("a", 80).await.unwrap();

        link.lose_replies(true);
        limiter.refund("a", 30).await.unwrap();
        limiter.charge("a", 5).await.unwrap();
        link.lose_replies(false);
        eventually("it is flushed", async || limiter.flush().await.is_ok()).await;
        eventually("it counts once", async || limiter.available("a").await == Ok(45)).await;
    }
}

#[tokio::test]
async fn a_request_that_redis_runs_after_its_connection_was_given_up_counts_once() {
    let server = Server::start();
    let store = local(&server.url(), 1).timeout(secs(1));
    store.check().await.unwrap();
    let rig = Rig::new(only(Quota::per_hour(9)).store(store));
    server.freeze();
    // The first one's silence ends the second one's wait, well before its deadline.
    assert_eq!(rig.passes(2, user("a")).await, 2);
    server.thaw();
    rig.handle().flush().await.unwrap();
    assert_eq!(rig.left("a").await, 7);
}

#[test]
fn a_cost_that_is_set_as_the_runtime_ends_is_there_after_a_flush() {
    struct SetOnDrop(tower_weir::ActualCost, u32);
    impl Drop for SetOnDrop {
        fn drop(&mut self) {
            self.0.set("r", self.1);
        }
    }

    for actual in [10, 900] {
        let server = Server::start();
        let [rig, other] =
            nodes(&limits().rule(estimated(Quota::per_month(1_000))), |_| server.store());
        let runtime = || tokio::runtime::Runtime::new().unwrap();
        runtime().block_on(async {
            let stream = SetOnDrop(rig.send(user("a").cost(500)).await.actual_cost(), actual);
            tokio::spawn(std::future::pending::<()>().map(move |()| drop(stream)));
        });
        runtime().block_on(rig.handle().flush()).unwrap();
        assert_eq!(runtime().block_on(other.left("a")), 1_000 - actual);
    }
}

#[tokio::test]
async fn a_flush_gives_up_on_a_silent_redis_and_keeps_what_it_has() {
    let server = Server::start();
    let rig = Rig::new(limits().rule(estimated(Quota::per_month(1_000))).store(server.store()));
    let cost = rig.send(user("a").cost(500)).await.actual_cost();
    server.freeze();
    cost.set("r", 20);
    drop(cost);
    assert_eq!(rig.handle().flush().await.unwrap_err().kind(), StoreErrorKind::Timeout);
    assert_eq!(health(&rig).pending_writes, 2, "the surplus, and the end of the request");

    server.thaw();
    rig.handle().flush().await.unwrap();
    assert_eq!((rig.left("a").await, health(&rig).pending_writes), (980, 0));
}

#[tokio::test]
async fn a_flush_returns_leased_tokens() {
    let server = Server::start();
    let [rig, other] =
        nodes(&limits().rule(rule(Quota::per_hour(1_000)).leased()), |_| server.store());
    assert_eq!(rig.passes(50, user("a")).await, 50);
    assert!(other.left("a").await < 950);
    rig.handle().flush().await.unwrap();
    assert_eq!(other.left("a").await, 950);
}

#[tokio::test]
async fn a_running_total_takes_a_few_calls_and_reaches_other_nodes_by_itself() {
    for quota in long_quotas(1_000) {
        let server = Server::start();
        let [rig, other] = nodes(&limits().rule(estimated(quota)), |_| server.store());
        let cost = rig.send(user("a").cost(1)).await.actual_cost();
        let started = std::time::Instant::now();
        for total in 1..=500 {
            cost.set("r", total);
            tokio::task::yield_now().await;
        }
        let most = 3 + started.elapsed().as_millis() / 500;
        eventually("the other node sees it", async || other.left("a").await == 500).await;
        assert!(u128::from(health(&rig).calls) <= most, "{:?}", health(&rig));
    }
}

#[tokio::test]
async fn a_full_journal_says_so_and_a_call_that_fails_changes_nothing() {
    let (logs, server) = (Logs::capture(), Server::start());
    let store = local(&server.url(), 1).memory(MemoryStore::with_max_keys(10));
    let limiter = Limiter::builder("l", Quota::per_day(5)).store(store).build().unwrap();
    // While Redis is well, the journal's size loses nothing.
    for name in 0..30 {
        limiter.charge(&format!("well-{name}"), 1).await.unwrap();
    }
    assert_eq!(limiter.available("well-29").await, Ok(4));

    with_outage(&server, &[], async || {
        for name in 0..30 {
            limiter.try_acquire(&name.to_string(), 1).await.unwrap();
        }
        assert!(limiter.charge("late", 5).await.is_err() && limiter.reset("29").await.is_err());
        assert!(
            limiter.try_acquire("29", 5).await.is_err()
                && limiter.try_acquire("late", 5).await.is_ok()
        );
    })
    .await;
    assert!(limiter.stats().redis.unwrap().lost_writes >= 20);
    assert!(logs.at("WARN").iter().any(|line| line.contains("the journal is full")));
}

#[tokio::test]
async fn a_key_keeps_the_plan_of_its_latest_admission_wherever_that_was() {
    let (minute, month) = (Quota::per_minute(1_000).fixed_window(), Quota::per_month(1_000));
    for is_month_on_the_cut_node in [false, true] {
        let server = Server::with("user cut on nopass ~* +@all");
        let store = |node| local(&server.url(), 1).credentials(["cut", "default"][node], "any");
        let [cut, well] = nodes(&limits().rule(by_plan(estimated(minute))), store);
        let [first, second] = if is_month_on_the_cut_node { [&well, &cut] } else { [&cut, &well] };

        server.run::<()>(&["ACL", "SETUSER", "cut", "-@scripting"]);
        let old = first.send(user("a").cost(10)).await.actual_cost();
        cut.advance(secs(1));
        assert_eq!(second.send(user("a").cost(900).with(month)).await.status(), 200);
        cut.advance(secs(1));
        old.set("r", 20);
        drop(old);
        well.handle().flush().await.unwrap();
        server.run::<()>(&["ACL", "SETUSER", "cut", "+@scripting"]);
        cut.handle().flush().await.unwrap();

        cut.advance(secs(3_600));
        assert_eq!(well.left("a").await, 80, "{is_month_on_the_cut_node}");
    }
}

#[tokio::test]
async fn a_surplus_does_not_reach_across_another_nodes_reset() {
    for quota in long_quotas(1_000) {
        let server = Server::start();
        let [rig, other] = nodes(&limits().rule(estimated(quota)), |_| server.store());
        let cost = rig.send(user("a").cost(500)).await.actual_cost();
        other.handle().reset("r", "a").await.unwrap();
        assert_eq!(other.send(user("a").cost(1_000)).await.status(), 200);
        cost.set("r", 0);
        drop(cost);
        assert_eq!(rig.left("a").await, 0, "{quota}");
        assert!(server.keys().iter().all(|key| server.run::<i64>(&["PTTL", key]) > 0));
    }
}

#[tokio::test]
async fn a_spent_key_stays_spent_in_an_outage_under_any_new_quota() {
    for (old, new) in every_algorithm(100).into_iter().zip(every_algorithm(100).into_iter().rev()) {
        let server = Server::start();
        let rig = Rig::new(only(old).store(local(&server.url(), 4)));
        rig.send(user("spent").cost(100)).await;
        rig.send(user("part").cost(60)).await;
        rig.handle().set_quota("r", new).unwrap();
        with_outage(&server, &[], async || {
            assert_eq!(
                [rig.passes(30, user("spent")).await, rig.passes(30, user("part")).await],
                [0, 10]
            );
            rig.handle().set_quota("r", old).unwrap();
            assert_eq!(rig.passes(30, user("part")).await, 0, "{old}");
        })
        .await;
    }
}

#[tokio::test]
async fn good_logins_on_several_nodes_earn_no_ban_and_guesses_cannot_outrun_the_limit() {
    let acl = "user weir on >secret ~weir:* +eval +evalsha +time +getrange +set +setrange +pexpire";
    for (is_good, next) in [(true, (200, None)), (false, (429, Some(600)))] {
        let server = Server::with(acl);
        let logins = rule(Quota::per_minute(3).sliding_log()).refund_when(move |_| is_good);
        let builder = limits().rule(logins.ban(Ban::lasting(secs(600))));
        let all: [Rig; 4] = nodes(&builder, |_| server.store().credentials("weir", "secret"));

        let held = join_all(all[..3].iter().map(|node| node.hold(1, user("a")))).await;
        for node in &all {
            assert_eq!(node.send(user("a")).await.refusal().reason(), Reason::OverQuota);
        }
        for (node, (release, replies)) in all.iter().zip(held) {
            drop(release);
            join_all(replies).await;
            node.handle().flush().await.unwrap();
        }
        all[3].advance(secs(1));
        assert_eq!(all[3].send(user("a")).await.verdict(), next);
    }
}

#[tokio::test]
async fn another_nodes_lease_or_warm_up_earns_no_ban() {
    let banning = rule(Quota::per_hour(60)).ban(Ban::lasting(secs(9_000)));
    let warming = banning.clone().warm_up(secs(600));
    for (first, second, passes) in [
        (banning.clone().leased(), banning.clone().leased(), 35),
        (warming, banning.clone().refund_when(|_| false), 20),
    ] {
        let (server, clock) = (Server::start(), ManualClock::new());
        let node = |rule| Rig::with_clock(limits().rule(rule).store(server.store()), clock.clone());
        let (first, second) = (node(first), node(second));
        assert_eq!(first.passes(passes, user("a")).await, passes);
        assert_eq!(second.send(user("a").cost(20)).await.refusal().reason(), Reason::OverQuota);
    }
}

#[tokio::test]
async fn an_outages_share_bans_nobody_and_tells_everyone_to_retry() {
    let ban = Ban::lasting(secs(600)).after(3, secs(60));
    for (count, cost, passes) in [(5, 1, 1), (100, 30, 0)] {
        for quota in every_algorithm(count) {
            let server = Server::start();
            let rig = Rig::new(limits().rule(rule(quota).ban(ban)).store(local(&server.url(), 4)));
            with_outage(&server, &[&rig], async || {
                assert_eq!(rig.passes(6, user("a").cost(cost)).await, passes, "{quota}");
                assert_eq!(
                    rig.send(user("a").cost(cost)).await.verdict(),
                    (429, Some(1)),
                    "{quota}"
                );
            })
            .await;
            assert_eq!(
                (rig.send(user("a").cost(cost)).await.status(), rig.stats("r").bans),
                (200, 0)
            );
        }
    }
}

#[tokio::test]
async fn a_key_that_is_known_to_be_spent_keeps_its_true_wait_in_an_outage() {
    let server = Server::start();
    let rig = Rig::new(only(Quota::per_hour(5).fixed_window()).store(local(&server.url(), 4)));
    rig.send(user("a").cost(5)).await;
    with_outage(&server, &[], async || {
        assert_eq!(rig.send(user("a")).await.verdict(), (429, Some(3_600)))
    })
    .await;
}

#[tokio::test]
async fn a_ban_or_a_reset_that_fails_changes_nothing() {
    let server = Server::start();
    let rule = rule(Quota::per_day(1).fixed_window()).ban(Ban::lasting(secs(60)).after(9, secs(1)));
    let rig = Rig::new(limits().rule(rule).store(local(&server.url(), 1)));
    let handle = rig.handle();
    handle.ban("r", "banned", secs(3_600)).await.unwrap();
    with_outage(&server, &[&rig], async || {
        assert_eq!(rig.passes(1, user("spent")).await, 1);
        assert!(handle.ban("r", "banned", secs(86_400)).await.is_err());
        assert!(
            handle.lift_ban("r", "banned").await.is_err()
                && handle.reset("r", "spent").await.is_err()
        );
        assert_eq!(rig.send(user("banned")).await.verdict(), (429, Some(3_600)));
        assert_eq!(rig.passes(1, user("spent")).await, 0);
    })
    .await;
    assert_eq!(rig.left("spent").await, 0);
}

#[test]
fn two_layers_that_share_an_allowance_under_different_names_are_warned_of() {
    let logs = Logs::capture();
    let store = RedisStore::new("127.0.0.1:1").unwrap().prefix("shared by mistake");
    let layer = |name| only(Quota::per_hour(5)).name(name).store(store.clone()).build().unwrap();
    let _layers = ["pages", "pages", "logins"].map(layer);
    logs.assert_one("WARN", "share one allowance");
}

#[tokio::test]
async fn a_waiter_that_a_cap_refuses_while_a_lease_refills_is_no_overflow() {
    let server = Server::start();
    let builder = only(Quota::per_hour(1).leaky_bucket(1))
        .rule(Rule::new("leased", Quota::per_day(1_000)).leased())
        .rule(Rule::in_flight("cap", 1).route("/capped"));
    let rig = Rig::new(builder.store(server.store()));
    let capped = |name| get("/capped").header("x-user", name);
    rig.send(capped("a")).await;
    let waiter = rig.queue(capped("a")).await;
    let _held = rig.hold(1, capped("b")).await;

    rig.advance(secs(3_600));
    let mut refilling = rig.send(user("c")).boxed();
    assert!((&mut refilling).now_or_never().is_none());
    let (refused, _) = tokio::join!(biased; waiter, refilling);
    assert_eq!((refused.refusal().reason(), health(&rig).overflows), (Reason::Overloaded, 0));
}

#[tokio::test(start_paused = true)]
async fn on_paused_time_a_silent_redis_is_an_outage() {
    for _ in 0..20 {
        let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let store = RedisStore::new(&silent.local_addr().unwrap().to_string()).unwrap();
        let builder = only(Quota::per_hour(1)).global(Quota::per_hour(1));
        let rig = Rig::on_tokio_time(builder.store(store.on_outage(Outage::Allow)));
        assert_eq!(rig.passes(10, user("a")).await, 10);
    }
}

#[tokio::test]
async fn an_error_from_redis_is_not_called_silence() {
    let server = Server::with("user few on >few ~* +eval +evalsha");
    let error = server.store().credentials("few", "few").check().await.unwrap_err().to_string();
    assert!(error.starts_with("Redis denied access: ") && error.contains("can't run"), "{error}");
}

#[tokio::test]
async fn a_wait_behind_another_nodes_open_requests_is_a_second() {
    let ban = Ban::lasting(secs(600)).after(100, secs(60));
    for quota in long_quotas(5) {
        for rule in [estimated(quota), estimated(quota).ban(ban)] {
            let server = Server::start();
            let [rig, other] = nodes(&limits().rule(rule), |_| server.store());
            let cost = rig.send(user("a").cost(5)).await.actual_cost();
            // The second refusal is repeated from the node's memory.
            for _ in 0..2 {
                assert_eq!(other.send(user("a").cost(1)).await.retry_after(), Some(1), "{quota}");
            }

            drop(cost);
            rig.handle().flush().await.unwrap();
            rig.advance(secs(1));
            assert!(other.send(user("a").cost(1)).await.retry_after() > Some(3_600), "{quota}");
        }
    }
}

#[tokio::test]
async fn a_request_far_from_its_limit_that_costs_its_estimate_takes_one_call() {
    let server = Server::start();
    let rig = Rig::new(limits().rule(estimated(Quota::per_month(1_000))).store(server.store()));
    rig.send(user("a").cost(1)).await;
    let before = calls_of(&server, "evalsha");
    rig.send(user("a").cost(1)).await;
    rig.handle().flush().await.unwrap();
    assert_eq!(calls_of(&server, "evalsha") - before, 1);
}

#[tokio::test]
async fn a_reset_also_ends_what_another_node_had_yet_to_send() {
    for quota in long_quotas(1_000) {
        for (later_total, left) in [(900, 1_000), (950, 950)] {
            let server = Server::start();
            let [rig, other] = nodes(&limits().rule(estimated(quota)), |_| server.store());
            let cost = rig.send(user("a").cost(100)).await.actual_cost();
            cost.set("r", 900);

            // The running total is still gathering on its node.
            rig.advance(ms(1));
            other.handle().reset("r", "a").await.unwrap();
            rig.handle().flush().await.unwrap();
            cost.set("r", later_total);
            drop(cost);
            rig.handle().flush().await.unwrap();
            assert_eq!(other.left("a").await, left, "{quota}");
        }
    }
}

#[tokio::test]
async fn a_reset_ends_what_a_node_admitted_in_an_outage_on_a_key_that_redis_never_saw() {
    let server = Server::start();
    server.run::<()>(&["ACL", "SETUSER", "cut", "on", ">cut", "~*", "+@all", "-@scripting"]);
    let stores = [local(&server.url(), 1).credentials("cut", "cut"), server.store()];
    let [rig, other] = nodes(&only(Quota::per_month(1_000)), |node| stores[node].clone());
    assert_eq!(rig.passes(5, user("a")).await, 5);
    assert_eq!(rig.passes(5, user("b")).await, 5);

    rig.advance(secs(2));
    other.handle().reset("r", "a").await.unwrap();
    server.run::<()>(&["ACL", "SETUSER", "cut", "+@scripting"]);
    eventually("it is flushed", async || rig.handle().flush().await.is_ok()).await;
    assert_eq!((other.left("a").await, other.left("b").await), (1_000, 995));
}

#[tokio::test]
async fn an_estimate_above_a_share_is_settled_in_full_beside_a_queue() {
    let server = Server::start();
    let paced = Rule::new("paced", Quota::per_second(100).leaky_bucket(10));
    let builder = limits().rule(estimated(Quota::per_month(12))).rule(paced);
    let rig = Rig::new(builder.store(local(&server.url(), 2)));
    with_outage(&server, &[&rig], async || {
        rig.send(user("a").cost(10)).await.actual_cost().set("r", 3);
    })
    .await;
    rig.handle().flush().await.unwrap();
    assert_eq!(rig.left("a").await, 9);
}

#[tokio::test]
async fn a_refund_in_an_outage_shows_no_figures_that_it_does_not_have() {
    let server = Server::start();
    let rig = Rig::new(only(Quota::per_hour(10)).store(local(&server.url(), 1)));
    rig.send(user("a").cost(8)).await;
    with_outage(&server, &[&rig], async || {
        let refund = [tower_weir::Charge::new("r", "a").refund()];
        let decision = rig.handle().check(&refund).await.unwrap();
        assert_eq!((decision.statuses()[0].allowance(), decision.headers().len()), (None, 0));
    })
    .await;
}

#[tokio::test]
async fn a_full_queue_earns_a_lone_node_s_ban_in_an_outage() {
    let server = Server::start();
    let rule = rule(Quota::per_minute(1).leaky_bucket(1)).ban(Ban::lasting(secs(900)));
    let rig = Rig::new(limits().rule(rule).store(local(&server.url(), 1)));
    with_outage(&server, &[&rig], async || {
        assert_eq!(rig.passes(1, user("a")).await, 1);
        let _waiter = rig.queue(user("a")).await;
        assert_eq!(rig.send(user("a")).await.refusal().reason(), Reason::Banned);
    })
    .await;
}

#[tokio::test]
async fn a_waiter_does_not_pass_one_that_a_stalled_redis_is_holding_up() {
    let server = Server::start();
    let paced = only(Quota::per_second(2).leaky_bucket(4));
    let rig = Rig::on_tokio_time(paced.store(local(&server.url(), 1).timeout(ms(350))));
    assert_eq!(rig.passes(1, user("a")).await, 1);
    let mut waiters = Vec::new();
    for _ in 0..3 {
        let reply = rig.queue(user("a")).await;
        waiters
            .push(tokio::spawn(reply.map(|reply| (reply.status(), tokio::time::Instant::now()))));
    }

    assert_eq!(rig.left("a").await, 1);

    // Redis comes back just after the second waiter has been admitted without it, at 1.7 s.
    server.run::<()>(&["CLIENT", "PAUSE", "1730"]);
    let mut left_at = Vec::new();
    for waiter in waiters {
        let (status, moment) = waiter.await.unwrap();
        assert_eq!(status, 200);
        left_at.push(moment);
    }
    assert!(left_at[2] > left_at[1] + ms(250), "two went together: {left_at:?}");
}
