//! A restart with the date set back.

use tower_weir::{Ban, Quota};

use super::*;

#[tokio::test]
async fn it_gives_nothing_and_takes_nothing_and_the_wait_is_true() {
    for quota in every_algorithm(10) {
        for setback in [secs(1), HOUR, 400 * DAY] {
            let machine = Machine::new();
            let rig = machine.start(only(quota));
            rig.passes(7, user("ada")).await;
            drop(rig);

            machine.set_date(START - setback);
            let rig = machine.start(only(quota));
            assert_eq!(rig.passes(9, user("ada")).await, 3, "{quota}");
            let wait = rig.send(user("ada")).await.refusal().retry_after().unwrap();
            assert!(wait < secs(120), "{quota}: {wait:?}");

            rig.advance(wait - ms(1));
            assert_eq!(rig.passes(1, user("ada")).await, 0, "{quota}");
            rig.advance(ms(1));
            assert_eq!(rig.passes(1, user("ada")).await, 1, "{quota}");
        }
    }
}

#[tokio::test]
async fn setting_it_right_again_gives_nothing_either() {
    let quotas = [Quota::per_month(5), Quota::per_day(5), Quota::per_day(5).fixed_window()];
    for quota in quotas {
        for restarts in [false, true] {
            let machine = Machine::new();
            let settings = limits().rule(rule(quota).ban(Ban::lasting(DAY).after(9, HOUR)));
            let rig = machine.start(settings.clone());
            rig.passes(5, user("ada")).await;
            rig.handle().ban("r", "bob", DAY).await.unwrap();
            let wait = rig.send(user("ada")).await.retry_after().unwrap();
            drop(rig);

            machine.set_date(HOUR);
            let mut rig = machine.start(settings.clone());
            rig.passes(1, user("cy")).await;
            if restarts {
                drop(rig);
                machine.set_date(START + secs(60));
                rig = machine.start(settings);
            }
            machine.set_date(START + secs(60));
            assert_eq!(rig.send(user("ada")).await.verdict(), (429, Some(wait - 60)), "{quota}");
            assert_eq!(rig.send(user("bob")).await.verdict(), (429, Some(86_340)), "{quota}");
        }
    }
}

#[tokio::test]
async fn a_day_still_turns_at_midnight() {
    let machine = Machine::new();
    let settings = only(Quota::per_day(1).fixed_window());
    machine.set_date(START + 23 * HOUR);
    machine.start(settings.clone()).passes(1, user("ada")).await;

    machine.set_date(START + 20 * HOUR);
    let rig = machine.start(settings);
    assert_eq!(rig.passes(2, user("bob")).await, 1);
    for name in ["ada", "bob"] {
        assert_eq!(rig.send(user(name)).await.verdict(), (429, Some(4 * 3_600)));
    }
}

#[tokio::test]
async fn after_one_save_far_in_the_future_later_downtime_still_refills() {
    let machine = Machine::new();
    let settings = only(Quota::per_hour(3));
    machine.set_date(START + 365 * DAY);
    drop(machine.start(settings.clone()));

    for hours in 0..3 {
        machine.set_date(START + hours * HOUR);
        assert_eq!(machine.start(settings.clone()).passes(9, user("ada")).await, 3);
    }
}
