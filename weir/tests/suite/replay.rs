//! What `weir replay` says about a log.

use serde_json::{Value, json};

use crate::support::*;

const ADA: &str = "192.0.2.1";
const BOB: &str = "192.0.2.2";

fn with_rules(log: impl AsRef<[u8]>, rules: &str) -> Value {
    let folder = Folder::with("log", log);
    folder.write("rules.toml", rules);
    folder.replay("--rules rules.toml log")
}

fn pick<const N: usize>(object: &Value, names: [&str; N]) -> Value {
    names.iter().map(|name| object[name].clone()).collect()
}

fn has_note(report: &Value, words: &str) -> bool {
    report["notes"].as_array().unwrap().iter().any(|note| note.as_str().unwrap().contains(words))
}

#[test]
fn rules_are_one_decision_and_each_says_whom_it_hit_where_and_when() {
    let logins = (0..8).map(|n| logged(100 + n, ADA, "POST //x/../%6cogin", 401));
    let pages = (0..4).map(|n| logged(200 + n, BOB, &format!("GET /items/{n}"), 200));
    let log: String = logins.chain(pages).chain([logged(300, BOB, "GET /health", 200)]).collect();
    let report = with_rules(
        log,
        "exempt_routes = '/health'
        rule = [
            { name = 'all', quota = '5/h sliding_log' },
            { name = 'login', quota = '2/min sliding_log', key = 'ip', routes = 'POST /login' },
            { name = 'trial', quota = '1/h', key = 'ip', shadow = true },
        ]",
    );
    assert_eq!(
        pick(&report, ["requests", "refused", "clients", "clients_refused"]),
        json!([13, 7, 2, 2])
    );
    let figures = |index: usize| {
        pick(&report["rules"][index], ["name", "requests", "refused", "clients_refused"])
    };
    assert_eq!(
        [0, 1, 2].map(figures),
        [json!(["all", 12, 1, 1]), json!(["login", 8, 6, 1]), json!(["trial", 12, 10, 2])]
    );

    let login = &report["rules"][1];
    assert_eq!(
        pick(login, ["first", "last"]),
        json!(["2026-03-05T00:01:42Z", "2026-03-05T00:01:47Z"])
    );
    assert_eq!(
        login["worst_clients"],
        json!([{ "client": ADA, "requests": 8, "refused": 6, "delayed": 0 }])
    );
    assert_eq!(login["worst_routes"], json!([{ "route": "POST /login", "requests": 6 }]));
    assert_eq!(report["rules"][0]["worst_routes"][0]["route"], "GET /items/{id}");
    let total = |name: &str| {
        report["timeline"]
            .as_array()
            .unwrap()
            .iter()
            .map(|it| it[name].as_u64().unwrap())
            .sum::<u64>()
    };
    assert_eq!([total("served"), total("refused")], [6, 7]);
}

#[test]
fn the_clock_is_the_logs_for_queues_bans_windows_and_refunds() {
    let at = |seconds: &[u64], status| {
        seconds.iter().map(|&it| logged(it, ADA, "GET /", status)).collect::<String>()
    };
    let outcome = |log: String, options: &str| {
        let report = with_rules(log, &format!("[[rule]]\nname = 'r'\nkey = 'ip'\n{options}"));
        pick(&report["rules"][0], ["refused", "delayed", "longest_delay_ms"])
    };
    assert_eq!(outcome(at(&[0; 5], 200), "quota = '1/s leaky_bucket 2'"), json!([2, 2, 2_000]));
    assert_eq!(
        outcome(at(&[58, 59, 60, 61], 200), "quota = '1/min fixed_window'"),
        json!([2, 0, 0])
    );
    assert_eq!(
        outcome(at(&[0, 0, 59, 60], 200), "quota = '1/s'\nban = { lasting = '1min' }"),
        json!([2, 0, 0])
    );
    assert_eq!(outcome(at(&[0, 0, 2], 200), "quota = '1/s initial 0'"), json!([2, 0, 0]));
    let logins = at(&[0, 1, 2], 200) + &at(&[3, 4], 401) + &at(&[5], 200);
    assert_eq!(outcome(logins, "quota = '2/h'\nrefund_when = '2xx'"), json!([1, 0, 0]));
}

#[test]
fn each_suggested_limit_touches_what_it_says_and_one_lower_touches_more() {
    let mut log = String::new();
    for client in 0..2_000_u64 {
        let requests = 2 + 40_u64.saturating_sub(client) * 3;
        let address = format!("198.18.{}.{}", client / 250, client % 250);
        log.extend(
            (0..requests).map(|n| logged(client + n * n / (requests * 2), &address, "GET /", 200)),
        );
    }
    let folder = Folder::with("log", log);
    let suggestions = folder.replay("log")["suggestions"].as_array().unwrap().clone();
    assert_eq!(suggestions.len(), 9);
    for (suggestion, allowed) in suggestions.iter().zip([0, 2, 20].into_iter().cycle()) {
        let limit = suggestion["limit"].as_u64().unwrap();
        let toml = suggestion["toml"].as_str().unwrap();
        let touched = |toml: &str| {
            folder.write("rules.toml", toml);
            folder.replay("--rules rules.toml log")["clients_refused"].as_u64().unwrap()
        };
        assert_eq!(suggestion["clients_touched"], touched(toml));
        assert!(suggestion["clients_touched"].as_u64().unwrap() <= allowed);
        assert!(
            touched(&toml.replace(&format!("\"{limit}/"), &format!("\"{}/", limit - 1))) > allowed
        );
    }
}

#[test]
fn a_client_is_what_the_library_counts_as_one() {
    let clients = [
        "2001:db8::1",
        "2001:db8::2",
        "::ffff:192.0.2.1",
        ADA,
        "pc.example",
        "pc.example",
        "mac.example",
    ];
    let log: String = clients
        .iter()
        .zip([0, 59, 0, 60, 0, 0, 0])
        .map(|(it, at)| logged(at, it, "GET /", 200))
        .collect();
    let report = Folder::with("log", log).replay("--limit 1/h log");
    let peaks = report["client_peaks"].as_array().unwrap().iter();
    let peaks: Value = peaks.map(|it| pick(it, ["client", "second", "minute", "hour"])).collect();
    let expected = json!([
        [ADA, 1, 1, 2],
        ["2001:db8::/64", 1, 2, 2],
        ["pc.example", 2, 2, 2],
        ["mac.example", 1, 1, 1]
    ]);
    assert_eq!(peaks, expected);
    assert_eq!(
        pick(&report["rules"][0], ["name", "refused", "clients_refused"]),
        json!(["1/h", 3, 3])
    );
}

#[test]
fn a_proxys_address_is_noted_until_a_flag_or_the_file_trusts_it() {
    let through = |client: &str| {
        logged(0, "198.51.100.1", "GET /", 200).replace('\n', &format!(" \"{client}\"\n"))
    };
    let folder = Folder::with("log", [ADA, BOB, "203.0.113.9, 192.0.2.2"].map(through).concat());
    folder.write("rules.toml", "trusted_hops = 2\nrule = [{ name = 'r', quota = '9/h' }]");
    for (flags, refused, is_noted) in [
        ("", 2, true),
        ("--trusted-proxies 198.51.100.0/24", 1, false),
        ("--trusted-hops 1", 1, false),
        ("--rules rules.toml", 0, false),
        ("--rules rules.toml --trusted-hops 0", 2, true),
    ] {
        let report = folder.replay(&format!("--limit 1/h {flags} log"));
        assert_eq!(
            (&report["refused"], has_note(&report, "proxy")),
            (&refused.into(), is_noted),
            "{flags}"
        );
    }
    assert!(has_note(
        &Folder::with("log", logged(0, "162.158.1.1", "GET /", 200)).replay("log"),
        "CDN"
    ));
}

#[test]
fn it_says_what_the_log_cannot_tell() {
    let report = with_rules(
        logged(0, ADA, "GET /", 429).repeat(3),
        "rule = [
            { name = 'key', quota = '1/h', key = 'header:x-api-key' },
            { name = 'either', quota = '2/h', key = 'bearer or ip' },
            { name = 'cap', in_flight = 1 },
            { name = 'load', quota = '5/s', adaptive = { latency = '1s' } },
        ]",
    );
    let outcomes: Value = report["rules"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| pick(it, ["replayed", "refused"]))
        .collect();
    assert_eq!(outcomes, json!([[false, 0], [true, 1], [false, 0], [true, 0]]));
    for words in [
        "lacks its key",
        "lacks part of its key",
        "depends on latency",
        "adapts to latency",
        "burst of \"load\"",
        "429 already",
    ] {
        assert!(has_note(&report, words), "{words}");
    }
}

#[test]
fn a_json_log_can_have_its_own_field_names_and_a_key_that_is_never_shown() {
    let line = |key| json!({ "at": 1_772_704_807.5, "peer": { "ip": ADA }, "uri": "/?key=secret", "auth": key });
    let folder = Folder::with(
        "log",
        ["secret-a", "secret-b", "secret-a"].map(|key| line(key).to_string()).join("\n"),
    );
    folder.write("rules.toml", "rule = [{ name = 'r', quota = '1/s', key = 'header:X-Api-Key' }]");
    assert!(folder.run("replay log").stderr.contains("--field"));
    let report = folder.replay(
        "--rules rules.toml --field time=at --field client=peer.ip --field x-api-key=auth log",
    );
    assert_eq!(pick(&report, ["refused", "clients_refused", "notes"]), json!([1, 1, []]));
    assert!(!report.to_string().contains("secret"));
}

#[test]
fn text_from_the_log_stays_text_in_the_terminal_the_json_and_the_page() {
    let hostile = logged(0, "<i>\x1b[2J", r"GET /<script>\x1b[31m\x22&\xc2\x9b\xff", 200);
    let folder = Folder::with(
        "log",
        hostile.repeat(2) + "</pre><img src=x>\x1b]0;title\x07 /?token=secret\n",
    );
    let terminal = folder.run("replay --limit 1/h --html page.html log").stdout;
    let page = std::fs::read_to_string(folder.path("page.html")).unwrap();
    assert!(
        terminal.contains("GET /<script>%1B[31m%22&%C2%9B%FF")
            && page.contains("/&lt;script&gt;%1B[31m%22&amp;")
    );
    assert!(
        ["<script", "<img", "<i>", "http"]
            .iter()
            .all(|markup| !page.replace("http-equiv", "").contains(markup))
    );
    for output in [terminal, page, folder.replay("log").to_string()] {
        assert!(
            output.bytes().all(|byte| matches!(byte, b'\n' | b' '..=b'~'))
                && !output.contains("secret")
        );
    }
}

#[test]
fn a_mistake_in_the_flags_is_an_error_with_its_cause() {
    let folder = Folder::with("log", logged(0, ADA, "GET /", 200));
    for (flags, cause) in [
        ("--limit lots", "--limit"),
        ("--limit 0/s", "count is zero"),
        ("--trusted-proxies office", "office"),
        ("--field colour=c", "colour"),
        ("--format alb", "not an access log"),
        ("--html log", "would overwrite log"),
        ("missing.log", "cannot read missing.log"),
        (".", "is a folder"),
    ] {
        let ended = folder.run(&format!("replay {flags} log"));
        assert!(!ended.is_success && ended.stderr.contains(cause), "{flags}: {}", ended.stderr);
    }
}

#[test]
fn the_manual_shows_what_the_sample_log_gives() {
    let folder =
        Folder::with("weir/examples/access.log", include_str!("../../examples/access.log"));
    folder.write("weir/examples/rules.toml", include_str!("../../examples/rules.toml"));
    let blocks: Vec<&str> =
        include_str!("../../../docs/replay.md").split("```console\n$ weir ").skip(1).collect();
    assert_eq!(blocks.len(), 2);
    for block in blocks {
        let (command, shown) = block.split("```").next().unwrap().split_once('\n').unwrap();
        let output = folder.run(command).stdout;
        assert!(output.starts_with(shown.trim_end_matches("...\n")), "{output}");
    }
}

#[test]
fn a_rules_file_can_anchor_a_window_in_its_zone() {
    // Thursday begins in New York at five in the morning, UTC.
    let log: String = [0, 17_999, 18_000, 18_001].map(|at| logged(at, ADA, "GET /", 200)).concat();
    let rules = |quota| {
        format!("rule = [{{ name = 'r', quota = '{quota}', time_zone = 'America/New_York' }}]")
    };
    for (quota, refused) in
        [("1/week from thursday", 2), ("1/week from monday", 3), ("1/month from 2025-12-05", 2)]
    {
        assert_eq!(with_rules(&log, &rules(quota))["refused"], refused, "{quota}");
    }
}

#[test]
fn each_guess_is_a_warning_at_the_top_in_the_json_and_on_the_page() {
    let many: String =
        (0..50).map(|n| logged(0, &format!("192.0.2.{n}"), "GET /", 200).repeat(2)).collect();
    let bare = json!({ "ts": 1_772_704_807, "ip": ADA, "status": 200, "where": "/a" }).to_string();
    for (log, flags, words) in [
        (&logged(0, "pc.example", "GET /", 200), "", "not addresses"),
        (&logged(0, "-", "GET /", 200), "", "no address for 1 request"),
        (&bare, "", "--field path=NAME."),
        (&bare, "", "no method"),
        (&many, "--trusted-hops 1", "changed nothing"),
        (&format!("{bare}\n{}", bare.replace('}', ",}")), "", "damaged JSON"),
        (&format!("{bare}\n{}", bare.replace("where", "method")), "", "unreadable method"),
        (&logged(0, ADA, "POST /login/", 200), "--rules login.toml", "met no request"),
        (&many, "--limit 1/h --max-keys 10", "--max-keys"),
        (&many, "--rules ban.toml --max-keys 10", "40 bans"),
        (&(many.clone() + &"192.0.2.1|GET|/\n".repeat(20)), "", "leave out 20 lines"),
    ] {
        let folder = Folder::with("log", log);
        folder
            .write("login.toml", "rule = [{ name = 'r', quota = '1/h', routes = 'POST /login' }]");
        folder.write(
            "ban.toml",
            "rule = [{ name = 'r', quota = '1/h', key = 'ip', ban = { lasting = '1h' } }]",
        );
        let arguments = format!("{flags} --html page.html log");
        let warnings = folder.replay(arguments.trim())["warnings"].to_string();
        let page = std::fs::read_to_string(folder.path("page.html")).unwrap();
        assert!(warnings.contains(words) && page.contains(words), "{words}: {warnings}");
        assert!(
            folder.run(&format!("replay {}", arguments.trim())).stdout.starts_with("Warnings\n")
        );
    }
    assert_eq!(Folder::with("log", many).replay("--limit 1/h log")["warnings"], json!([]));
}

#[test]
fn more_bans_than_a_default_layer_holds_are_counted_exactly() {
    let client = |n: u32| std::net::Ipv4Addr::from(0xc612_0000 + n).to_string();
    let round =
        |second| (0..105_000).map(|n| logged(second, &client(n), "GET /", 200)).collect::<String>();
    let rules = "rule = [{ name = 'r', quota = '1/s', key = 'ip', ban = { lasting = '1h' } }]";
    let report = with_rules(round(0).repeat(2) + &round(9), rules);
    assert_eq!(pick(&report, ["refused", "warnings"]), json!([210_000, []]));
}

#[test]
fn a_refunded_request_needs_room_for_its_whole_cost() {
    let log = [200, 200, 401, 200].map(|status| logged(0, ADA, "GET /", status)).concat();
    for settings in [
        "quota = '7/h'",
        "quota = '7/h sliding_log', key = 'bearer or ip'",
        "quota = '1/day', key = 'ip', override = [{ keys = '192.0.2.0/24', quota = '7/h fixed_window' }]",
    ] {
        let rules = format!("rule = [{{ name = 'r', cost = 5, refund_when = '2xx', {settings} }}]");
        assert_eq!(with_rules(&log, &rules)["refused"], 1, "{settings}");
    }
}

#[test]
fn a_queue_serves_its_burst_delays_what_fits_its_wait_and_refuses_the_rest() {
    for quota in ["2/s", "1/500ms burst 2"] {
        let rules = format!("rule = [{{ name = 'r', quota = '{quota} max_wait 2s' }}]");
        let report = with_rules(logged(0, ADA, "GET /", 200).repeat(10), &rules);
        assert_eq!(pick(&report, ["delayed", "refused"]), json!([4, 4]), "{quota}");
        assert!(has_note(&report, "has a queue"));
    }
}

#[test]
fn hosts_networks_and_bans_everywhere_are_replayed() {
    let on = |host: &str, client, request| format!("{host} {}", logged(0, client, request, 200));
    let log = on("a.example", ADA, "POST /login").repeat(2)
        + &on("b.example", ADA, "GET /")
        + &on("b.example", BOB, "GET /").repeat(3);
    for (settings, refused) in [
        ("hosts = 'b.example'", 2),
        ("networks = '192.0.2.1'", 2),
        ("routes = 'POST /login', ban = { lasting = '1h', everywhere = true }", 2),
    ] {
        let rules = format!("rule = [{{ name = 'r', quota = '1/h', key = 'ip', {settings} }}]");
        assert_eq!(with_rules(&log, &rules)["refused"], refused, "{settings}");
    }
}

#[test]
fn flags_choose_the_requests_and_the_suggestions_are_for_the_route() {
    let logins = (0..6).map(|n| logged(3_600 + n, ADA, "POST /login/", 200));
    let pages = (0..9).map(|n| logged(n, BOB, "GET /", 200));
    let others =
        ["2001:db8::1", "2001:db8::2", "pc.example"].map(|it| logged(0, it, "POST /login/", 200));
    let folder = Folder::with("log", logins.chain(pages).chain(others).collect::<String>());
    for (flags, requests) in [
        ("--route /login/", 9),
        ("--client 192.0.2.0/24", 15),
        ("--client 2001:db8::7,pc.example", 3),
        ("--since 2026-03-05T01:00", 6),
        ("--since 2026-03-05 --until 2026-03-05T00:00:02-01:00 --route /login/", 5),
    ] {
        assert_eq!(folder.replay(&format!("{flags} log"))["requests"], requests, "{flags}");
    }
    assert!(
        folder.run("replay --route /login log").stderr.contains("none of the log's 18 requests")
    );

    let suggestion = &folder.replay("--route /login/ log")["suggestions"][3];
    let rust = r#".per_route("/login/", Quota::per_minute(6).sliding_log())"#;
    assert_eq!(pick(suggestion, ["rust", "set_by"]), json!([rust, [ADA]]));
    folder.write("rules.toml", suggestion["toml"].as_str().unwrap());
    let report = folder.replay("--rules rules.toml log");
    assert_eq!(pick(&report["rules"][0], ["requests", "refused"]), json!([9, 0]));
}
