//! `--state`: counts that outlast the process.

use crate::support::*;

const FLAGS: &str = "--rules rules.toml --envoy limits --state counts";

/// A rule and a domain with one name.
fn files() -> Folder {
    let rules = "[[rule]]\nname = 'd'\nkey = 'ip'\nquota = '5/day sliding_log'";
    let folder = Folder::with("rules.toml", rules);
    folder.write("limits/d.yaml", domain(&node("key: k", 7)));
    folder
}

fn passes(weir: &Weir, times: usize) -> [usize; 2] {
    let auth = (0..times).filter(|_| weir.auth("192.0.2.1", "GET /", &[]).status == 200);
    [auth.count(), weir.passes(times, &["k"])]
}

/// A new process, on the files of an `old` one.
fn successor(old: &Weir) -> Weir {
    let state = old.folder.path("counts");
    files().serve(&format!("--rules rules.toml --envoy limits --state {}", state.display()))
}

#[test]
fn what_is_counted_while_it_drains_comes_back() {
    let mut old = files().serve(&format!("{FLAGS} --drain 1h"));
    assert_eq!(passes(&old, 2), [2, 2]);
    old.terminate();
    eventually("it is draining", || old.get("/healthcheck").status == 500);
    assert_eq!(passes(&old, 1), [1, 1]);
    old.terminate();
    assert!(old.process.wait().unwrap().success());

    assert_eq!(passes(&successor(&old), 9), [2, 4]);
}

#[test]
fn a_kill_while_it_drains_loses_nothing_from_before_the_signal() {
    let mut old = files().serve(&format!("{FLAGS} --drain 1h"));
    assert_eq!(passes(&old, 2), [2, 2]);
    old.terminate();
    for limiter in ["auth", "envoy"] {
        let series = format!("weir_saves_total{{limiter=\"{limiter}\"}}");
        eventually("it has saved", || old.metric(&series) == 2);
    }
    old.process.kill().unwrap();
    old.process.wait().unwrap();

    assert_eq!(passes(&successor(&old), 9), [3, 5]);
}

#[test]
fn two_that_overlap_lose_no_count() {
    let mut old = files().serve(&format!("{FLAGS} --drain 0"));
    let new = successor(&old);
    assert_eq!([passes(&old, 2), passes(&new, 1)], [[2, 2], [1, 1]]);
    let unsaved =
        || ["auth", "envoy"].map(|it| new.metric(&format!("weir_unsaved{{limiter=\"{it}\"}}")));
    eventually("it shows that it is waiting", || unsaved() == [1, 1]);

    old.terminate();
    assert!(old.process.wait().unwrap().success());
    eventually("it has taken over", || unsaved() == [0, 0]);
    assert_eq!(passes(&new, 9), [2, 4]);
}

#[test]
fn a_state_that_cannot_be_kept_stops_the_start() {
    for (arguments, cause) in [
        ("--state absent/counts", "a folder that exists"),
        ("--envoy limits --state limits", "is a folder"),
        ("--state counts --redis 127.0.0.1:1", "these are in Redis"),
    ] {
        let ended = files().run(&format!("serve --http 0 --grpc 0 {arguments}"));
        assert!(!ended.is_success && ended.stderr.contains(cause), "{arguments}: {}", ended.stderr);
    }
}

#[test]
fn a_last_save_that_fails_is_an_error() {
    let mut weir = files().serve(&format!("{FLAGS} --drain 0"));
    assert_eq!(passes(&weir, 1), [1, 1]);
    std::fs::create_dir(weir.folder.path("counts.new")).unwrap();
    weir.terminate();
    assert!(!weir.process.wait().unwrap().success());
}
