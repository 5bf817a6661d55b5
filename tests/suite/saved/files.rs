//! The file itself: who can use it, and what happens when it cannot be read or written.

use std::fs;

use tower_weir::{ConfigErrorKind, Quota, StoreErrorKind};

use super::*;
use crate::support::logs::Logs;

fn monthly() -> RateLimitBuilder {
    only(Quota::per_month(10))
}

fn error_for(path: impl AsRef<std::path::Path>) -> String {
    let error = monthly().store(MemoryStore::default().saved_to(path)).build().unwrap_err();
    assert_eq!(error.kind(), ConfigErrorKind::Store);
    error.to_string()
}

#[tokio::test]
async fn it_holds_no_keys_text_and_each_file_has_digests_of_its_own() {
    let files = [Machine::new(), Machine::new()].map(async |machine| {
        let rule = rule(Quota::per_month(1)).alert_at([1.0]).ban(tower_weir::Ban::lasting(DAY));
        let rig = machine.start(limits().rule(rule).on_alert(|_| {}));
        rig.passes(2, user("sk_live_secret")).await;
        drop(rig);
        machine.bytes()
    });
    let [first, second] = &futures_util::future::join_all(files).await[..] else { unreachable!() };

    assert!(!String::from_utf8_lossy(first).contains("secret"));
    let last_key = |file: &[u8]| file[file.len() - 67..][..11].to_vec();
    assert_ne!(last_key(first), last_key(second));
}

#[cfg(unix)]
#[tokio::test]
async fn only_its_owner_can_read_it() {
    use std::os::unix::fs::PermissionsExt;

    let machine = Machine::new();
    drop(machine.start(monthly()));
    fs::write(machine.beside("new"), "left by a killed process").unwrap();
    for path in [machine.path(), machine.beside("new")] {
        fs::set_permissions(path, PermissionsExt::from_mode(0o666)).unwrap();
    }

    let _rig = machine.start(monthly());
    assert_eq!(fs::metadata(machine.path()).unwrap().permissions().mode() & 0o777, 0o600);
}

#[tokio::test]
async fn it_is_written_only_if_something_has_changed() {
    let machine = Machine::new();
    let rig = machine.start(monthly());
    let saves_after_flush = async || rig.handle().flush().await.map(|()| saves(&rig).saves);
    assert_eq!(saves_after_flush().await, Ok(2));
    rig.passes(10, user("ada")).await;
    assert_eq!(saves_after_flush().await, Ok(3));

    rig.advance(HOUR);
    assert_eq!((rig.passes(1, user("ada")).await, rig.left("bob").await), (0, 10));
    assert_eq!(saves_after_flush().await, Ok(3));
    fs::remove_file(machine.path()).unwrap();
    assert_eq!(saves_after_flush().await, Ok(4));
}

#[tokio::test]
async fn one_that_cannot_be_read_is_set_aside_whole_and_the_service_starts() {
    let machine = Machine::new();
    machine.start(monthly()).passes(3, user("ada")).await;
    let good = machine.bytes();
    let with = |index: usize, byte| [&good[..index], &[byte], &good[index + 1..]].concat();
    let cases = [
        (with(60, !good[60]), "its checksum is wrong"),
        (good[..good.len() - 1].to_vec(), "its checksum is wrong"),
        (Vec::new(), "it ends too soon"),
        (b"[[rule]]\nname = 'a file of another kind'".to_vec(), "does not begin"),
        (with(8, 2), "a later release, in format 2"),
    ];

    for (number, (bytes, cause)) in (1..).zip(cases) {
        fs::write(machine.path(), &bytes).unwrap();
        let logs = Logs::capture();
        assert_eq!(machine.start(monthly()).left("ada").await, 10);
        logs.assert_one("ERROR", cause);
        assert_eq!(fs::read(machine.beside(&format!("set-aside-{number}"))).unwrap(), bytes);
    }
}

#[test]
fn a_path_that_cannot_be_written_is_an_error() {
    let machine = Machine::new();
    let folder = machine.folder.path();
    assert!(error_for(folder.join("absent/counts")).contains("a folder that exists"));
    assert!(error_for(folder).contains("not a plain file"));
    assert!(error_for(folder.join("state/")).contains("names a folder"));
    assert!(error_for("").contains("cannot be saved"));

    fs::create_dir(machine.beside("new")).unwrap();
    assert!(error_for(machine.path()).contains("counts"));
}

#[tokio::test]
async fn a_build_that_fails_leaves_the_counts_and_frees_the_file() {
    let machine = Machine::new();
    machine.start(monthly()).passes(3, user("ada")).await;
    let store = MemoryStore::default().saved_to(machine.path());
    let wrong = monthly().global(Quota::per_second(0)).clock(machine.clock.clone());
    assert_eq!(wrong.store(store).build().unwrap_err().kind(), ConfigErrorKind::Quota);

    assert_eq!(machine.start(monthly()).left("ada").await, 7);
}

#[tokio::test]
async fn a_second_layer_cannot_have_it_until_the_last_handle_is_dropped() {
    let machine = Machine::new();
    let rig = machine.start(monthly());
    rig.passes(3, user("ada")).await;
    let handle = rig.handle();
    drop(rig);
    let respelt = machine.folder.path().join(".").join("counts");
    assert!(error_for(respelt).contains("give each its own file"));

    drop(handle);
    let rig = machine.start(monthly());
    assert_eq!((rig.left("ada").await, saves(&rig).is_waiting), (7, false));
}

#[cfg(unix)]
#[tokio::test]
async fn a_link_is_followed_and_not_replaced() {
    let machine = Machine::new();
    std::os::unix::fs::symlink("counts.real", machine.path()).unwrap();
    let rig = machine.start(monthly());
    assert!(error_for(machine.beside("real")).contains("another layer"));
    rig.passes(3, user("ada")).await;

    assert_eq!(machine.restart(rig, monthly()).left("ada").await, 7);
    assert!(machine.path().is_symlink() && machine.beside("real").is_file());
}

#[tokio::test]
async fn a_save_that_fails_shows_until_one_succeeds() {
    let machine = Machine::new();
    let rig = machine.start(monthly());
    let last_good = machine.bytes();
    rig.passes(3, user("ada")).await;

    fs::create_dir(machine.beside("new")).unwrap();
    assert_eq!(rig.handle().flush().await.unwrap_err().kind(), StoreErrorKind::Disk);
    assert_eq!((saves(&rig).errors, saves(&rig).is_failing), (1, true));
    assert_eq!(machine.bytes(), last_good);

    fs::remove_dir(machine.beside("new")).unwrap();
    rig.handle().flush().await.unwrap();
    assert_eq!((saves(&rig).errors, saves(&rig).is_failing), (1, false));
}
