//! What comes back after a restart.

use std::sync::mpsc;

use proptest::prelude::*;
use tower_weir::{Ban, Charge, Key, Limiter, Quota, Rule};

use super::*;

fn quotas() -> Vec<Quota> {
    let hourly = Quota::per_hour(10);
    let mut all = vec![
        hourly,
        hourly.burst(20).initial(15),
        hourly.max_wait(secs(900)),
        hourly.leaky_bucket(9),
        hourly.fixed_window(),
        hourly.anchored(UNIX_EPOCH + ms(1_234_567)),
        hourly.sliding_window(6),
        hourly.sliding_log(),
        Quota::per_month(10),
        Quota::new(7, secs(7_305 * 86_400)),
        Quota::new(u32::MAX, ms(500)),
    ];
    let texts = ["10/month from 2026-01-31", "10/week from monday", "10/d from 2026-01-01T09:30Z"];
    all.extend(texts.map(|text| text.parse::<Quota>().unwrap()));
    all
}

#[derive(Debug, Clone)]
enum Step {
    Charge {
        name: u8,
        cost: u32,
        plan: Option<Quota>,
        is_forced: bool,
    },
    SetQuota(Quota),
    Advance(u64),
    /// With this many seconds of downtime, and perhaps another quota.
    Restart(u64, Option<Quota>),
}

fn step() -> impl Strategy<Value = Step> {
    let quota = || prop::sample::select(quotas());
    let charge = (0..3_u8, 1..9_u32, prop::option::weighted(0.3, quota()), any::<bool>());
    prop_oneof![
        6 => charge.prop_map(|(name, cost, plan, is_forced)| Step::Charge { name, cost, plan, is_forced }),
        1 => quota().prop_map(Step::SetQuota),
        2 => (0..2_000_u64).prop_map(Step::Advance),
        2 => (0..2_000_u64, prop::option::weighted(0.3, quota())).prop_map(|(down, to)| Step::Restart(down, to)),
    ]
}

async fn compare_with_a_layer_that_never_stops(mut quota: Quota, steps: Vec<Step>) {
    let settings = |quota| {
        let rule = by_plan(rule(quota));
        #[cfg(feature = "time-zone")]
        let rule = rule.time_zone("America/New_York");
        limits().rule(rule)
    };
    let machine = Machine::new();
    let steady = Rig::with_clock(settings(quota), machine.clock.clone());
    let mut saved = machine.start(settings(quota));

    for step in steps {
        match step {
            Step::Charge { name, cost, plan, is_forced } => {
                let charge = Charge::new("r", name.to_string()).cost(cost);
                let charge = charge.quota(plan.unwrap_or(quota));
                let charges = [if is_forced { charge.unconditional() } else { charge }];
                let expected = steady.handle().check(&charges).await.unwrap();
                let decision = saved.handle().check(&charges).await.unwrap();
                assert_eq!(decision.statuses(), expected.statuses());
            }
            Step::SetQuota(new) => {
                quota = new;
                steady.handle().set_quota("r", quota).unwrap();
                saved.handle().set_quota("r", quota).unwrap();
            }
            Step::Advance(seconds) => machine.clock.advance(secs(seconds)),
            Step::Restart(downtime, new) => {
                drop(saved);
                machine.clock.advance(secs(downtime));
                quota = new.unwrap_or(quota);
                steady.handle().set_quota("r", quota).unwrap();
                saved = machine.start(settings(quota));
            }
        }
    }
}

proptest! {
    #![proptest_config(seeded(60))]

    #[test]
    fn a_restart_changes_no_answer(
        steps in prop::collection::vec(step(), 1..60),
        quota in prop::sample::select(quotas()),
    ) {
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        runtime.block_on(compare_with_a_layer_that_never_stops(quota, steps));
    }
}

#[tokio::test]
async fn the_time_that_was_spent_down_refills() {
    let machine = Machine::new();
    let settings = only(Quota::per_hour(10)).global(Quota::per_hour(20));
    let rig = machine.start(settings.clone());
    assert_eq!(rig.passes(11, user("ada")).await, 10);

    drop(rig);
    machine.clock.advance(secs(3 * 360));
    let rig = machine.start(settings);
    assert_eq!((rig.left("ada").await, rig.stats("global").used), (3, 4));
}

#[tokio::test]
async fn buckets_that_began_part_full_do_not_begin_again() {
    let machine = Machine::new();
    let settings = only(Quota::per_hour(10).initial(2));
    let rig = machine.start(settings.clone());
    rig.handle().reset("r", "bob").await.unwrap();

    rig.advance(secs(360));
    let rig = machine.restart(rig, settings.clone());
    assert_eq!((rig.left("ada").await, rig.left("bob").await), (3, 10));
    rig.advance(HOUR);
    let rig = machine.restart(rig, settings.clone());
    assert_eq!(machine.restart(rig, settings).left("ada").await, 10);
}

#[test]
fn a_limiters_debt_comes_back() {
    let machine = Machine::new();
    let store = MemoryStore::default().saved_to(machine.path());
    let settings = Limiter::builder("mail", Quota::per_hour(1)).clock(machine.clock.clone());
    let settings = settings.store(store);
    settings.clone().build().unwrap().charge_blocking("ada", 5).unwrap();

    let refusal = settings.build().unwrap().try_acquire_blocking("ada", 1).unwrap_err();
    assert_eq!(refusal.retry_after(), Some(5 * HOUR));
}

#[tokio::test]
async fn bans_come_back_with_their_doubling_and_the_refusals_towards_them() {
    let machine = Machine::new();
    let ban = Ban::lasting(HOUR).after(2, DAY).doubling_up_to(DAY);
    let key = Key::header("x-user").and(Key::bearer().or(Key::ip()));
    let settings = limits().rule(rule(Quota::per_minute(1)).key(key).ban(ban));
    let mut rig = machine.start(settings.clone());

    for length in [3_600, 7_200] {
        assert_eq!(rig.passes(2, user("ada")).await, 1);
        rig = machine.restart(rig, settings.clone());
        assert_eq!(rig.send(user("ada")).await.verdict(), (429, Some(length)));

        rig.advance(secs(600));
        rig = machine.restart(rig, settings.clone());
        assert_eq!(rig.send(user("ada")).await.verdict(), (429, Some(length - 600)));
        rig.advance(secs(length));
        rig = machine.restart(rig, settings.clone());
    }
}

#[tokio::test]
async fn a_shadow_rules_ban_does_not_come_back_as_a_real_one() {
    let machine = Machine::new();
    let banning = rule(Quota::per_minute(1)).ban(Ban::lasting(DAY));
    let rig = machine.start(limits().rule(banning.clone().shadow()));
    rig.passes(2, user("ada")).await;
    assert_eq!(rig.stats("r").bans, 1);

    rig.advance(HOUR);
    let rig = machine.restart(rig, limits().rule(banning));
    assert_eq!(rig.send(user("ada")).await.status(), 200);
}

#[tokio::test]
async fn an_alert_does_not_fire_again() {
    let machine = Machine::new();
    let (sender, alerts) = mpsc::channel();
    let settings = limits()
        .rule(rule(Quota::per_month(10)).alert_at([0.5, 0.8]))
        .on_alert(move |alert| sender.send(alert.share()).unwrap());
    let rig = machine.start(settings.clone());
    rig.passes(6, user("ada")).await;

    let rig = machine.restart(rig, settings);
    rig.passes(4, user("ada")).await;
    assert_eq!(alerts.try_iter().collect::<Vec<_>>(), [0.5, 0.8]);
}

#[tokio::test]
async fn a_rule_that_is_blocked_at_the_restart_keeps_its_counts() {
    let machine = Machine::new();
    let rig = machine.start(only(Quota::per_month(10)));
    rig.passes(6, user("ada")).await;

    let rig = machine.restart(rig, only(Quota::blocked()));
    let rig = machine.restart(rig, only(Quota::per_month(10)));
    assert_eq!(rig.left("ada").await, 4);
}

#[tokio::test]
async fn a_key_is_read_in_the_quota_that_its_charges_gave_it() {
    let machine = Machine::new();
    let settings = limits().rule(Rule::for_charges("r"));
    let rig = machine.start(settings.clone());
    let charge = Charge::new("r", "ada").cost(4).quota(Quota::per_month(10));
    drop(rig.handle().check(&[charge]).await.unwrap());

    assert_eq!(machine.restart(rig, settings).left("ada").await, 6);
}

#[tokio::test]
async fn an_absent_rules_counts_wait_for_it_until_they_run_out() {
    let machine = Machine::new();
    let monthly = rule(Quota::per_month(10)).ban(Ban::lasting(HOUR));
    let rig = machine.start(limits().rule(monthly.clone()));
    rig.passes(6, user("ada")).await;
    rig.handle().ban("r", "bob", DAY).await.unwrap();

    let rig = machine.restart(rig, limits().global(Quota::per_hour(5)));
    rig.passes(1, anyone()).await;
    let rig = machine.restart(rig, limits());
    assert_eq!(rig.handle().stats().keys_held, 0);
    rig.handle().set_rule(monthly).unwrap();
    assert_eq!((rig.left("ada").await, rig.handle().stats().keys_held), (4, 1));
    assert_eq!(rig.send(user("bob")).await.verdict(), (429, Some(86_400)));

    let rig = machine.restart(rig, limits());
    rig.advance(31 * DAY);
    rig.handle().flush().await.unwrap();
    assert_eq!(machine.bytes().len(), format::EMPTY_SIZE);
}

#[tokio::test]
async fn a_rule_that_is_removed_while_serving_loses_its_counts() {
    let machine = Machine::new();
    let rig = machine.start(only(Quota::per_month(10)));
    rig.passes(6, user("ada")).await;
    rig.handle().flush().await.unwrap();
    rig.handle().replace_rules([]).unwrap();

    assert_eq!(machine.restart(rig, only(Quota::per_month(10))).left("ada").await, 10);
}

#[tokio::test]
async fn a_rule_that_has_lost_its_key_starts_afresh_and_says_so() {
    let machine = Machine::new();
    let rig = machine.start(only(Quota::per_month(10)));
    rig.passes(6, anyone()).await;

    let logs = logs::Logs::capture();
    let rig = machine.restart(rig, limits().rule(Rule::new("r", Quota::per_month(10))));
    logs.assert_one("WARN", "gained or lost its key");
    assert_eq!(rig.passes(11, anyone()).await, 10);
}

#[tokio::test]
async fn the_cap_on_keys_may_differ_and_the_fullest_keys_stay() {
    let machine = Machine::new();
    let settings = only(Quota::per_month(10));
    let start = |cap| machine.start_with(MemoryStore::with_max_keys(cap), settings.clone());
    let rig = start(3_000);
    for name in 0..2_500 {
        rig.send(user(name).cost(if name % 100 == 0 { 10 } else { 1 })).await;
    }
    drop(rig);

    let rig = start(20_000_000);
    for name in 0..2_500 {
        assert_eq!(used(&rig, &name.to_string()).await, if name % 100 == 0 { 10 } else { 1 });
    }
    drop(rig);

    let rig = start(100);
    let stats = rig.handle().stats();
    assert_eq!((stats.keys_held, stats.keys_evicted), (100, 2_400));
    for name in (0..2_500).step_by(100) {
        assert_eq!(rig.left(&name.to_string()).await, 0);
    }
}

#[tokio::test]
async fn slots_in_flight_end_with_their_process() {
    let machine = Machine::new();
    let settings = limits().rule(Rule::in_flight("r", 1));
    let rig = machine.start(settings.clone());
    let slot = rig.handle().check(&[Charge::new("r", tower_weir::KeyValue::shared())]).await;

    // The open decision keeps the old rules, and must not keep the file.
    let rig = machine.restart(rig, settings);
    assert_eq!(rig.send(anyone()).await.status(), 200);
    drop(slot);
}

#[cfg(feature = "redis")]
#[tokio::test]
async fn beside_redis_the_local_rules_are_saved() {
    let server = redis_server::Server::start();
    let machine = Machine::new();
    let store = server.store().memory(MemoryStore::default().saved_to(machine.path()));
    let settings = limits().rule(rule(Quota::per_month(10)).local()).per_user(Quota::per_month(8));
    let start = || Rig::with_clock(settings.clone().store(store.clone()), machine.clock.clone());
    assert_eq!(start().passes(6, user("ada")).await, 6);

    let rig = start();
    assert_eq!(rig.passes(6, user("ada")).await, 2);
    assert_eq!(rig.left("ada").await, 2);
}
