//! One log, however it is stored, split or damaged.

use std::fs::File;
use std::io::Write;

use flate2::Compression;
use flate2::write::GzEncoder;
use serde_json::{Value, json};

use crate::support::*;

/// A request each second, from seven clients.
fn lines(count: u64) -> Vec<String> {
    let line =
        |n: u64| logged(n, &format!("192.0.2.{}", n * n % 13), &format!("GET /p{}", n % 5), 200);
    (0..count).map(line).collect()
}

fn gzip(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes.as_ref()).unwrap();
    encoder.finish().unwrap()
}

fn replay(log: impl AsRef<[u8]>) -> Value {
    Folder::with("log", log).replay("--limit 5/min log")
}

#[test]
fn encoding_compression_prefixes_and_order_change_nothing() {
    let lines = lines(600);
    let clean = lines.concat();
    let expected = replay(&clean);
    assert!(expected["refused"].as_u64().unwrap() > 100);

    let windows = format!("\u{feff}{}", clean.replace('\n', "\r\n"));
    let utf16 =
        |order: fn(u16) -> [u8; 2]| windows.encode_utf16().flat_map(order).collect::<Vec<_>>();
    let variants: [Vec<u8>; 9] = [
        clean.replace('\n', "\r").into(),
        windows.clone().into(),
        utf16(u16::to_le_bytes),
        gzip(utf16(u16::to_be_bytes)),
        [gzip(lines[..99].concat()), gzip(lines[99..].concat())].concat(),
        clean.trim_end().into(),
        lines.iter().flat_map(|line| ["nginx-1  | ", line]).collect::<String>().into(),
        (0..600).map(|n| &*lines[n * 77 % 600]).collect::<String>().into(),
        clean.replace("2026:00:", "2026:02:").replace("+0000", "+0200").into(),
    ];
    for (index, variant) in variants.iter().enumerate() {
        assert_eq!(replay(variant), expected, "variant {index}");
    }
}

#[test]
fn files_are_merged_by_time_in_any_order_and_standard_input_is_a_file() {
    // Enough that the sort goes to disk, in runs that overlap.
    let long = |line: &String| line.replace(" HTTP", &format!("?{} HTTP", "q".repeat(600)));
    let lines: Vec<String> = lines(20_000).iter().map(long).collect();
    let node = |first| lines[5_000..].iter().skip(first).step_by(2).cloned().collect::<String>();
    let folder = Folder::with("whole", lines.concat());
    folder.write("a.log", node(0));
    folder.write("b.log", node(1));
    folder.write("a.log.1", "");
    folder.write("a.log.2.gz", gzip(lines[..5_000].concat()));

    let expected = folder.replay("--limit 5/min whole");
    assert_eq!(expected["peak"], json!({ "second": 1, "minute": 60, "hour": 3_600 }));
    assert_eq!(folder.replay("--limit 5/min b.log a.log.2.gz a.log ./a.log a.log.1"), expected);
    let mut command = folder.command("replay --json --limit 5/min a.log - b.log");
    let output = command.stdin(File::open(folder.path("a.log.2.gz")).unwrap()).output().unwrap();
    assert_eq!(serde_json::from_slice::<Value>(&output.stdout).unwrap(), expected);
}

#[test]
fn a_cut_off_line_or_archive_gives_what_came_before_and_a_warning() {
    let log = lines(5_000).concat();
    let cut = Folder::with("log", &log[..log.len() - 4]);
    assert_eq!(cut.replay("log")["requests"], 4_999);
    assert!(cut.run("replay log").stderr.contains("cut off"));

    let archive = gzip(&log);
    let report = replay(&archive[..archive.len() / 2]);
    let read = report["requests"].as_u64().unwrap();
    assert!(
        (2_000..3_000).contains(&read)
            && report["warnings"][0].as_str().unwrap().contains("cut off")
    );
    assert_eq!(report["rules"], replay(lines(read).concat())["rules"]);
}

#[test]
fn skipped_lines_are_counted_by_cause_with_an_example() {
    let good = logged(0, "192.0.2.1", "GET /", 200);
    let long = |bytes| logged(0, "192.0.2.1", &format!("GET /{}", "a".repeat(bytes)), 414);
    let report =
        replay([&good, "\n", &long(5 << 20), "oops\n", &long(1 << 20), "again\n", &good].concat());
    assert_eq!(report["requests"], 2);
    let causes = &report["skipped_by_cause"];
    assert_eq!(
        [&causes[0]["cause"], &causes[0]["lines"]],
        [&json!("longer than 1 MiB"), &json!(2)]
    );
    assert_eq!(
        causes[1],
        json!({ "cause": "in no known format", "lines": 2, "at": "log:4", "example": "oops" })
    );
    assert_eq!(causes[2]["cause"], "blank");
}

#[test]
fn a_file_that_is_no_log_is_an_error_that_shows_its_first_line() {
    for (content, shown) in [
        (&b"\nname,age\nada,36\n"[..], "name,age"),
        (b"{\"level\":\"info\"}", "{\"level\":\"info\"}"),
        (b"\x89PNG\x1b\n\0\0", "%89PNG%1B"),
    ] {
        let folder = Folder::with("other", content);
        folder.write("log", lines(3).concat());
        let ended = folder.run("replay log other");
        assert!(!ended.is_success && ended.stderr.contains(shown), "{}", ended.stderr);
    }
    let empty = Folder::with("log", "");
    let ended = empty.run("replay --limit 1/s --html page.html log");
    assert!(!ended.is_success && ended.stderr.contains("no requests"), "{}", ended.stderr);
}

#[test]
fn wrappers_split_lines_zstd_and_arrays_change_nothing() {
    let lines = lines(600);
    let expected = replay(lines.concat());
    let each = |wrap: &dyn Fn(&str) -> String| lines.iter().map(|it| wrap(it)).collect::<String>();
    let docker = |piece: &str| format!("{}\n", json!({ "log": piece, "stream": "stdout" }));
    let pod = "2026-03-05T09:00:00Z stdout";
    let objects: Vec<_> = lines.iter().map(|line| json!({ "message": line, "n": [{}] })).collect();
    let variants: [Vec<u8>; 12] = [
        objects.iter().map(Value::to_string).collect::<String>().into(),
        format!("{:#}", json!({ "events": objects, "nextToken": "a{" })).into(),
        lines.chunks(3).map(|it| docker(&it.concat())).collect::<String>().into(),
        lines
            .chunks(3)
            .map(|it| format!("Mar  5 09:00:00 web1 app: {}\n", it.concat().replace('\n', "#012")))
            .collect::<String>()
            .into(),
        each(&|line| {
            format!("Mar  5 09:00:00 web1 app: message repeated 1 times: [ {}]\n", line.trim_end())
        })
        .into(),
        each(&|line| format!("Mar  5 09:00:00 web1 nginx: {line}")).into(),
        each(&|line| {
            format!("{pod} P {}\n{pod} P {}\n{pod} F {}", &line[..10], &line[10..60], &line[60..])
        })
        .into(),
        (docker(&lines[0])
            + &lines[1..]
                .iter()
                .map(|it| docker(&it[..50]) + &docker(&it[50..]))
                .collect::<String>())
            .into(),
        zstd::encode_all(lines.concat().as_bytes(), 1).unwrap(),
        serde_json::to_vec(&objects).unwrap(),
        gzip(serde_json::to_vec_pretty(&objects).unwrap()),
        objects.iter().map(|it| format!("{it:#}\n")).collect::<String>().into(),
    ];
    for (index, variant) in variants.iter().enumerate() {
        assert_eq!(replay(variant), expected, "variant {index}");
    }
}

#[test]
fn an_error_about_json_lists_its_fields_and_shows_no_secret() {
    let line = json!({ "api_key": "sk-1", "ts": 1_772_704_807, "ip": "192.0.2.1", "method": "GET", "where": { "to": "/a" } });
    for log in [line.to_string(), json!({ "log": line.to_string() }).to_string()] {
        let ended = Folder::with("log", log).run("replay --field path=where.too log");
        assert!(!ended.is_success && ended.stderr.contains("ts, where.to."), "{}", ended.stderr);
    }
    let ended = Folder::with("log", line.to_string().replace("ts", "at")).run("replay log");
    assert!(
        ended.stderr.contains("api_key, at, ip") && !ended.stderr.contains("sk-1"),
        "{}",
        ended.stderr
    );
}

#[test]
fn a_line_that_syslog_has_folded_counts_as_often_as_it_came() {
    let line = logged(0, "192.0.2.1", "GET /cart;jsessionid=secret", 200);
    let report = replay(format!(
        "Mar  5 09:00:00 web1 app: message repeated 9 times: [ {}]",
        line.trim_end()
    ));
    assert_eq!([&report["requests"], &report["refused"]], [9, 4]);
    assert!(!report.to_string().contains("secret"));
}
