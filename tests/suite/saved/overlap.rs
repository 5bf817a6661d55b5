//! A deploy in which the old process has open requests, or keys are reset.

use std::path::Path;
use std::sync::{Arc, Mutex};

use tower_weir::{Ban, Quota};

use super::*;
use crate::support::process::{self, Child};

fn settings() -> RateLimitBuilder {
    let plan = estimated(Quota::per_month(10)).alert_at([0.5, 1.0]);
    limits().rule(plan.ban(Ban::lasting(HOUR).after(1, HOUR))).on_alert(|_| {})
}

/// The old process's layer, if this is that process.
fn as_old_process() -> Option<Rig> {
    let store = MemoryStore::default().saved_to(Path::new(&process::argument()?));
    let clock = ManualClock::new();
    clock.set(UNIX_EPOCH + START);
    Some(Rig::with_clock(settings().store(store), clock))
}

/// Saves, and serves on until the new process wants it gone.
async fn await_successor(old: &Rig) {
    old.handle().flush().await.unwrap();
    process::say("saved");
    process::await_parent();
}

/// The two processes, and the shares of the new one's alerts.
fn overlap(machine: &Machine) -> (Child, Rig, Arc<Mutex<Vec<f64>>>) {
    let mut old = Child::start(machine.path().to_str().unwrap());
    old.hear().unwrap();
    let alerts = Arc::<Mutex<Vec<f64>>>::default();
    let heard = alerts.clone();
    let new = machine.start(settings().on_alert(move |it| heard.lock().unwrap().push(it.share())));
    (old, new, alerts)
}

async fn take_over(mut old: Child, new: &Rig) {
    old.go_on();
    old.finish();
    eventually("it has taken over", async || !saves(new).is_waiting).await;
}

#[tokio::test]
async fn the_old_ones_open_estimates_earn_no_ban_and_fire_no_alert() {
    if let Some(old) = as_old_process() {
        let open = old.send(user("ada").cost(9)).await.actual_cost();
        await_successor(&old).await;
        return open.set("r", 1);
    }

    let machine = Machine::new();
    let (old, new, alerts) = overlap(&machine);
    assert_eq!(new.passes(1, user("ada").cost(1)).await, 1);
    assert_eq!(new.send(user("ada").cost(1)).await.verdict(), (429, Some(1)));
    take_over(old, &new).await;

    assert_eq!(new.passes(1, user("ada").cost(1)).await, 1);
    assert_eq!((used(&new, "ada").await, new.stats("r").bans), (3, 0));
    assert!(alerts.lock().unwrap().is_empty());
}

#[tokio::test]
async fn a_key_that_both_reset_keeps_what_each_counted_afterwards() {
    if let Some(old) = as_old_process() {
        for name in ["both", "idle", "new"] {
            old.passes(8, user(name).cost(1)).await;
        }
        await_successor(&old).await;
        for name in ["both", "idle"] {
            old.handle().reset("r", name).await.unwrap();
        }
        old.passes(2, user("both").cost(1)).await;
        old.passes(1, user("new").cost(1)).await;
        return;
    }

    let machine = Machine::new();
    let (old, new, _) = overlap(&machine);
    for name in ["both", "idle", "new"] {
        new.handle().reset("r", name).await.unwrap();
        new.passes(3, user(name).cost(1)).await;
    }
    take_over(old, &new).await;
    let counts = [used(&new, "both").await, used(&new, "idle").await, used(&new, "new").await];
    assert_eq!(counts, [5, 3, 4]);
}

#[tokio::test]
async fn a_threshold_that_only_the_sum_reaches_fires_at_the_next_request() {
    if let Some(old) = as_old_process() {
        await_successor(&old).await;
        old.passes(6, user("ada").cost(1)).await;
        return;
    }

    let machine = Machine::new();
    let (old, new, alerts) = overlap(&machine);
    new.passes(4, user("ada").cost(1)).await;
    take_over(old, &new).await;
    assert_eq!(new.passes(1, user("ada").cost(1)).await, 0);
    assert_eq!(*alerts.lock().unwrap(), [1.0]);
}
