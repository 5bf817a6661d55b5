//! `weir replay` beside GoAccess on one combined log, and its memory as the log grows.
//!
//!     cargo bench -p weir --profile release --bench replay
//!
//! It needs Linux, `goaccess` on the PATH, and 3 GB for temporary files.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

const CLIENTS: u64 = 50_000;
/// GoAccess spends much of its time on the user agent.
const AGENTS: [(&str, &str); 2] = [("a browser's", BROWSER), ("curl's", "curl/8.5")];
const BROWSER: &str = "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0 Safari/537.36";

/// One day's requests, a little out of order, in which a few clients send most.
fn write_log(path: &Path, lines: u64, agent: &str) {
    let mut log = BufWriter::new(File::create(path).unwrap());
    let mut state = 1_u64;
    let mut below = |limit: u64| {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (state >> 33) % limit
    };
    for line in 0..lines {
        let client = if below(5) == 0 { below(10) } else { below(CLIENTS) };
        let [.., high, low] = client.to_be_bytes();
        let time = line * 86_390 / lines + below(3);
        let (hour, minute, second) = (time / 3_600, time / 60 % 60, time % 60);
        let path = match below(4) {
            0 => "/".to_owned(),
            1 => format!("/search?q=word{}", below(500)),
            2 => format!("/assets/file-{}.js", below(50)),
            _ => format!("/items/{}", below(2_000)),
        };
        let time = format!("05/Mar/2026:{hour:02}:{minute:02}:{second:02} +0000");
        let rest = format!(r#"200 {} "https://shop.example/" "{agent}""#, below(20_000));
        writeln!(log, r#"198.18.{high}.{low} - - [{time}] "GET {path} HTTP/1.1" {rest}"#).unwrap();
    }
    log.flush().unwrap();
}

/// Its time in seconds, and its peak memory in MB.
fn measure(command: &mut Command) -> (f64, f64) {
    let start = Instant::now();
    let child = command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).spawn();
    let mut child = child.expect("goaccess must be on the PATH");
    let peak = |id: u32| {
        let status = std::fs::read_to_string(format!("/proc/{id}/status")).ok()?;
        let line = status.lines().find(|line| line.starts_with("VmHWM"))?;
        Some(line.split_whitespace().nth(1)?.parse::<f64>().ok()? * 1.024 / 1000.0)
    };
    let mut megabytes = 0.0;
    while child.try_wait().unwrap().is_none() {
        megabytes = peak(child.id()).unwrap_or(megabytes);
        std::thread::sleep(Duration::from_millis(5));
    }
    assert!(child.wait().unwrap().success());
    (start.elapsed().as_secs_f64(), megabytes)
}

/// The time for one log inside each wrapper, over its time bare. Each is the least of five turns.
fn wrappers(log: &Path, weir: &mut Command) {
    write_log(log, 500_000, BROWSER);
    let bare = std::fs::read_to_string(log).unwrap();
    let stamp = "2026-03-05T09:00:00.123456789Z";
    let wrap = |name, line: &str| match name {
        "syslog" => format!("Mar  5 09:00:00 web1 nginx[7]: {line}\n"),
        "Kubernetes" => format!("{stamp} stdout F {line}\n"),
        "docker compose, in colour" => format!("\x1b[36mweb-1  | \x1b[0m{line}\n"),
        _ => format!(
            "{}\n",
            serde_json::json!({ "log": format!("{line}\n"), "stream": "stdout", "time": stamp })
        ),
    };
    let mut time = |text: &str| {
        std::fs::write(log, text).unwrap();
        measure(weir).0
    };

    println!("\n| wrapper | seconds | bare | ratio |\n|---|--:|--:|--:|");
    for name in ["syslog", "Kubernetes", "docker compose, in colour", "Docker's JSON"] {
        let wrapped: String = bare.lines().map(|line| wrap(name, line)).collect();
        let turns = [(); 5].map(|()| [time(&wrapped), time(&bare)]);
        let [ours, bare] =
            [0, 1].map(|it| turns.iter().map(|turn| turn[it]).fold(f64::MAX, f64::min));
        println!("| {name} | {ours:.2} | {bare:.2} | {:.2} |", ours / bare);
    }
}

fn main() {
    let folder = tempfile::tempdir().unwrap();
    let log = folder.path().join("access.log");
    let mut weir = Command::new(env!("CARGO_BIN_EXE_weir"));
    weir.args(["replay", "--limit", "15/min"]).arg(&log);
    let mut goaccess = Command::new("goaccess");
    goaccess.arg(&log).args(["--log-format=COMBINED", "--no-progress", "-o"]);
    goaccess.arg(folder.path().join("report.json"));

    println!("| user agent | weir, lines a second | GoAccess | ratio |\n|---|--:|--:|--:|");
    for (name, agent) in AGENTS {
        write_log(&log, 500_000, agent);
        for _ in 0..3 {
            let (ours, theirs) = (5e5 / measure(&mut weir).0, 5e5 / measure(&mut goaccess).0);
            println!("| {name} | {ours:.0} | {theirs:.0} | {:.1} |", ours / theirs);
        }
    }
    wrappers(&log, &mut weir);

    println!("\n| lines from {CLIENTS} clients | seconds | peak memory, MB |\n|--:|--:|--:|");
    for lines in [1_000_000, 10_000_000] {
        write_log(&log, lines, BROWSER);
        let (seconds, megabytes) = measure(&mut weir);
        println!("| {lines} | {seconds:.1} | {megabytes:.0} |");
    }
}
