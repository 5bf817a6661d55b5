//! Real processes: killed, out of disk, and overlapping in a deploy.

use std::path::Path;

use tower_weir::{Ban, Charge, Limiter, Quota, StoreErrorKind};

use super::*;
use crate::support::process::{self, Child};

const CROWD: usize = 30_000;
const LIMIT: u32 = 1_000_000;

fn clock() -> ManualClock {
    let clock = ManualClock::new();
    clock.set(UNIX_EPOCH + START);
    clock
}

fn limiter(path: impl AsRef<Path>) -> Limiter {
    let builder = Limiter::builder("r", Quota::per_month(LIMIT)).clock(clock());
    builder.store(MemoryStore::default().saved_to(path)).build().unwrap()
}

fn add_crowd(limiter: &Limiter) {
    (0..CROWD).for_each(|name| limiter.charge_blocking(&name.to_string(), 1).unwrap());
}

impl Machine {
    fn child(&self) -> Child {
        Child::start(self.path().to_str().unwrap())
    }
}

#[test]
fn a_kill_in_the_middle_of_a_save_leaves_the_last_whole_file() {
    if let Some(path) = process::argument() {
        let limiter = limiter(path);
        add_crowd(&limiter);
        for total in 1..1_000 {
            limiter.charge_blocking("ada", 1).unwrap();
            limiter.flush_blocking().unwrap();
            process::say(total);
        }
        return;
    }

    let is_killed_in_a_save = |_| {
        let machine = Machine::new();
        let mut child = machine.child();
        let first = child.hear().unwrap();
        let has_begun = || machine.beside("new").metadata().is_ok_and(|new| new.len() > 0);
        let deadline = std::time::Instant::now() + secs(30);
        while !has_begun() && std::time::Instant::now() < deadline {}
        child.kill();

        let was_saving = has_begun();
        let flushed: u32 =
            std::iter::from_fn(|| child.hear()).last().unwrap_or(first).parse().unwrap();
        let limiter = limiter(machine.path());
        let used = LIMIT - limiter.available_blocking("ada").unwrap();
        assert!(used == flushed || used == flushed + 1 && !was_saving, "{used} of {flushed}");
        assert_eq!(limiter.stats().keys_held, CROWD + 1);
        was_saving
    };
    assert!((0..20).any(is_killed_in_a_save));
}

#[tokio::test]
async fn with_no_flush_a_kill_loses_only_what_came_since_the_last_save() {
    if let Some(path) = process::argument() {
        let limiter = limiter(path);
        limiter.charge("ada", 3).await.unwrap();
        eventually("it is saved", async || limiter.stats().saved.unwrap().saves == 2).await;
        limiter.charge("ada", 4).await.unwrap();
        process::say("saved");
        return process::await_parent();
    }

    let machine = Machine::new();
    let mut child = machine.child();
    child.hear().unwrap();
    child.kill();
    assert_eq!(limiter(machine.path()).available("ada").await, Ok(LIMIT - 3));
}

#[test]
fn a_full_disk_keeps_the_last_good_file_and_the_service_up() {
    if let Some(path) = process::argument() {
        let logs = logs::Logs::capture();
        let limiter = limiter(path);
        logs.assert_one("ERROR", "the last good file stays");
        limiter.charge_blocking("0", 1).unwrap();
        assert_eq!(limiter.available_blocking("0"), Ok(LIMIT - 2));
        assert_eq!(limiter.flush_blocking().unwrap_err().kind(), StoreErrorKind::Disk);
        let stats = limiter.stats().saved.unwrap();
        return assert_eq!((stats.saves, stats.errors, stats.is_failing), (0, 2, true));
    }

    let machine = Machine::new();
    add_crowd(&limiter(machine.path()));
    let last_good = machine.bytes();
    Child::start_after("trap '' XFSZ; ulimit -f 64", machine.path().to_str().unwrap()).finish();
    assert!(machine.bytes() == last_good && !machine.beside("new").exists());
}

#[tokio::test]
async fn in_a_deploy_the_new_process_adds_what_the_old_one_counted_meanwhile() {
    let start = |path: &Path, quota| {
        let banning = by_plan(rule(quota)).ban(Ban::lasting(HOUR));
        let builder = limits().rule(banning).global(Quota::per_day(1_000));
        Rig::with_clock(builder.store(MemoryStore::default().saved_to(path)), clock())
    };
    if let Some(path) = process::argument() {
        let old = start(path.as_ref(), Quota::per_month(100));
        let handle = old.handle();
        old.passes(10, user("both")).await;
        old.passes(10, user("reset")).await;
        handle.ban("r", "lifted", DAY).await.unwrap();
        handle.flush().await.unwrap();
        process::say("serving");

        process::await_parent();
        old.passes(5, user("both")).await;
        old.passes(6, user("old").with(Quota::per_day(7).sliding_log())).await;
        handle.reset("r", "reset").await.unwrap();
        handle.lift_ban("r", "lifted").await.unwrap();
        handle.ban("r", "banned", DAY).await.unwrap();
        handle.set_rule(tower_weir::Rule::for_charges("later")).unwrap();
        let charge = Charge::new("later", "ada").quota(Quota::per_day(3));
        return drop(handle.check(&[charge]).await.unwrap());
    }

    let machine = Machine::new();
    let mut old = machine.child();
    old.hear().unwrap();
    let new = start(&machine.path(), Quota::per_month(200));
    assert_eq!((new.left("both").await, saves(&new).is_waiting), (190, true));
    new.passes(2, user("both")).await;
    new.passes(2, user("reset")).await;
    new.handle().ban("r", "new", DAY).await.unwrap();
    let before = machine.bytes();
    assert!(new.handle().flush().await.unwrap_err().to_string().contains("another process"));
    assert_eq!(machine.bytes(), before);

    old.go_on();
    old.finish();
    eventually("the file is taken over", async || saves(&new).saves > 0).await;
    assert!(!saves(&new).is_waiting);
    drop(new);

    let next = start(&machine.path(), Quota::per_month(200));
    assert_eq!((used(&next, "both").await, used(&next, "reset").await), (17, 2));
    assert_eq!((next.left("old").await, next.stats("global").used), (1, 35));
    for (name, status) in [("lifted", 200), ("banned", 429), ("new", 429)] {
        assert_eq!(next.send(user(name)).await.status(), status, "{name}");
    }
    next.handle().set_rule(tower_weir::Rule::for_charges("later")).unwrap();
    assert_eq!(next.handle().peek("later", "ada").await.unwrap().remaining(), 2);
}
