//! The parsers, on lines as servers write them and on arbitrary bytes.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::*;
use crate::replay::record::Peer;
use crate::replay::routes;
use crate::replay::words::Time;

/// Lines of each format, and what is read from them.
const LINES: &[(&str, &str)] = &[
    (
        r#"192.0.2.1 - - [05/Mar/2026:12:00:07 +0200] "GET /a HTTP/1.0" 200 -"#,
        "10:00:07.000 192.0.2.1 GET /a 200",
    ),
    (
        r#"shop:443 2001:db8::1 - ada [05/Mar/2026:04:30:07.250 -0530] "PUT /\"\\\xe9 HTTP/2.0" 404 1 "-" "a \"b\"""#,
        r#"10:00:07.250 2001:db8::1 PUT /\"\\\xe9 404 host=shop:443 user-agent=a \"b\""#,
    ),
    (
        r#"10.0.0.1 - a [b] c [05/Mar/2026:10:00:07 +0000] "OPTIONS * HTTP/1.1" 200 0 "-" "\x22" "x, 192.0.2.9""#,
        r#"10:00:07.000 10.0.0.1 OPTIONS * 200 user-agent=\" x-forwarded-for=x, 192.0.2.9"#,
    ),
    (
        r#"web-1  | pc.example - - [05/Mar/2026:10:00:07 +0000] "GET http://shop/p HTTP/1.1" 301 5"#,
        "10:00:07.000 pc.example GET http://shop/p 301",
    ),
    (
        r#"unix: - - [2026-03-05T10:00:07+00:00] "GET / HTTP/1.1" 200 5 "-" "-" "192.0.2.9""#,
        "10:00:07.000 192.0.2.9 GET / 200 x-forwarded-for=192.0.2.9",
    ),
    (
        r#"{"msec":"1772704807.250","remote_addr":"192.0.2.1","request":"GET /\x22 HTTP/1.1","status":"200"}"#,
        "10:00:07.250 192.0.2.1 GET /%22 200",
    ),
    (
        r#"{"time":"05/Mar/2026:10:00:07 +0000","ip":"192.0.2.1","method":"GET","uri":"/a","args":"b=c","http_host":"h"}"#,
        "10:00:07.000 192.0.2.1 GET /a?b=c 0 host=h",
    ),
    (
        "\x1b[36mcaddy  | \x1b[0m2026-03-05T10:00:09.1Z {\"ts\":1772704807.2500001,\"logger\":\"http.log.access.log0\",\
         \"request\":{\"remote_ip\":\"10.0.0.1\",\"client_ip\":\"192.0.2.1\",\"method\":\"POST\",\"host\":\"h\",\"uri\":\"/a\",\
         \"headers\":{\"User-Agent\":[\"REDACTED\"],\"X-Forwarded-For\":[\"a\",\"b\"]}},\"status\":201}",
        "10:00:07.250 192.0.2.1 POST /a 201 x-forwarded-for=a, b host=h",
    ),
    (
        r#"{"ClientHost":"192.0.2.1","DownstreamStatus":200,"StartUTC":"2026-03-05T10:00:07.250123456Z","time":"2026-03-05T10:00:09Z"}"#,
        "10:00:07.250 192.0.2.1 GET / 200",
    ),
    (
        r#"[2026-03-05T10:00:07.250Z] "GET /a" HTTP/1.1" 200 - 0 5 1 - "x,192.0.2.1" "a" "b" "id" "h" "-""#,
        r#"10:00:07.250 192.0.2.1 GET /a\" 200 x-forwarded-for=x,192.0.2.1 user-agent=a\" \"b host=h"#,
    ),
    (
        r#"[2026-03-05T10:00:07.250Z] "GET /a HTTP/2" 503 UF - - "TLS error: 1" 0 9 4 - "-" "c" "id" "h" "10.0.0.2:80" out|80||h - 10.0.0.3:80 192.0.2.1:4652 - default"#,
        "10:00:07.250 192.0.2.1 GET /a 503 user-agent=c host=h",
    ),
    (
        r#"h2 2026-03-05T10:00:09.000000Z app/lb/1 2001:db8::1:2817 10.0.0.1:80 0.0 0.1 0.0 200 200 3 5 "GET https://h:443/a?b HTTP/2.0" "c d" - - arn "Root=1" "h" "-" 0 2026-03-05T10:00:07.250000Z "forward" "-" "new""#,
        "10:00:07.250 2001:db8::1 GET https://h:443/a?b 200 user-agent=c d host=h:443",
    ),
    (
        "2026-03-05\t10:00:07\tLAX1\t5\t192.0.2.1\tGET\tcdn\t/a%2520b\t000\t-\tc%20d\tq=1\t-\tHit\tid\th\thttps\t2\t0.1\t-\tnew",
        "10:00:07.000 192.0.2.1 GET /a%20b?q=1 0 host=h user-agent=c d",
    ),
    (
        r#""203.0.113.1, 10.0.0.7" 10.0.0.8 - - [05/Mar/2026 10:00:07.123 +0000] "GET /find?q=red shoes HTTP/1.1" 200 5"#,
        "10:00:07.123 10.0.0.8 GET /find?q=red shoes 200 x-forwarded-for=203.0.113.1, 10.0.0.7",
    ),
    (
        r#"203.0.113.1, 203.0.113.2, 10.0.0.7 - - [05/Mar/2026:10:00:07 +0000] "GET / HTTP/1.1" 200 5"#,
        "10:00:07.000 10.0.0.7 GET / 200 x-forwarded-for=203.0.113.1, 203.0.113.2",
    ),
    (
        r#"shop.example 192.0.2.1 - - [05/Mar/2026:10:00:07 +0000] "GET / HTTP/1.1" 200 5 "-" "c" "172.18.0.7:5000""#,
        "10:00:07.000 192.0.2.1 GET / 200 host=shop.example user-agent=c",
    ),
    (
        r#"192.0.2.1 - - [05/Mar/2026:10:00:07 +0000] "GET /?q=" HTTP/1.1" 200 5 "-" "a 5" disk" 12 "shop@file" "http://10.0.0.2:80" 3ms"#,
        r#"10:00:07.000 192.0.2.1 GET /?q=\" 200 user-agent=a 5\" disk"#,
    ),
    (
        r#"{":authority":"h","downstream_remote_address":"192.0.2.1:4","method":"PUT","response_code":201,"start_time":"2026-03-05T10:00:07.250Z","x-envoy-origin-path":"/a"}"#,
        "10:00:07.250 192.0.2.1 PUT /a 201 host=h",
    ),
    (
        r#"{ "ip": "192.0.2.1", "requestTime":"05/Mar/2026:10:00:07 +0000", "httpMethod":"PUT", "resourcePath":"/a/{id}", "status":"201" }"#,
        "10:00:07.000 192.0.2.1 PUT /a/{id} 201",
    ),
    (
        r#"{"ClientIP":"192.0.2.1","ClientRequestHost":"h","ClientRequestMethod":"PUT","ClientRequestURI":"/a","EdgeResponseStatus":201,"EdgeStartTimestamp":1772704807250000000}"#,
        "10:00:07.250 192.0.2.1 PUT /a 201 host=h",
    ),
    (
        r#"{"httpRequest":{"remoteIp":"192.0.2.1","requestMethod":"PUT","requestUrl":"https://h/a","status":201},"timestamp":"2026-03-05T10:00:07.25Z"}"#,
        "10:00:07.250 192.0.2.1 PUT https://h/a 201 host=h",
    ),
    (
        r#"{"date":"2026-03-05","time":"10:00:07","c-ip":"192.0.2.1","cs-method":"PUT","cs-uri-stem":"/a%2520b","cs-uri-query":"-","sc-status":"201"}"#,
        "10:00:07.000 192.0.2.1 PUT /a%20b 201",
    ),
    (
        r#"2026-03-05T10:00:07.250000Z lb 192.0.2.1:2817 10.0.0.1:80 0.0 0.1 0.0 201 201 0 29 "PUT http://h:80/a HTTP/1.1" "c" - -"#,
        "10:00:07.250 192.0.2.1 PUT http://h:80/a 201 user-agent=c host=h:80",
    ),
    (
        r#"2001:db8::1:3317 [05/Mar/2026:10:00:07.655] in app/a 1/0/3/6/10 201 27 - - ---- 1/1/1/1/0 0/0 {h|198.51.100.9} {} "PUT /a#22 HTTP/1.1""#,
        "10:00:07.655 2001:db8::1 PUT /a%22 201 x-forwarded-for=198.51.100.9",
    ),
    (
        r#"2026-03-05T10:00:07.250000+00:00 heroku[router]: at=info method=PUT path="/a" host=h fwd="198.51.100.9, 192.0.2.1" dyno=web.1 status=201 bytes=5"#,
        "10:00:07.250 192.0.2.1 PUT /a 201 x-forwarded-for=198.51.100.9 host=h",
    ),
    (
        r#"{"timestamp":"2026-03-05T10:00:07.25Z","fields":{"message":"finished processing request","status":201},"span":{"method":"PUT","uri":"/a","client":"192.0.2.1:4","name":"request"}}"#,
        "10:00:07.250 192.0.2.1 PUT /a 201",
    ),
];

/// Header lines, each with a row for `10:00:07.000 192.0.2.1 PUT /a?b,c 201`.
const TABLES: &[(&str, &str)] = &[
    (
        "#Fields: date time s-ip cs-method cs-uri-stem cs-uri-query c-ip sc-status",
        "2026-03-05 10:00:07 10.0.0.1 PUT /a b,c 192.0.2.1 201",
    ),
    (
        "Timestamp,Client IP,Method,URL,Status,Note",
        r#"2026-03-05 10:00:07,192.0.2.1,PUT,"/a?b,c",201,"5"" disk""#,
    ),
    ("Client IP;date;time;request;status", "192.0.2.1;2026-03-05;10:00:07;PUT /a?b,c HTTP/1.1;201"),
];

const PREFIXES: &[&str] = &[
    "Mar  5 09:00:00 web1 nginx: ",
    "Mar 15 09:00:00 10.0.0.5 nginx[7]: ",
    "<190>1 2026-03-05T09:00:00Z 10.0.0.5 - - - - ",
    "<190>1 2026-03-05T09:00:00Z web1 nginx 7 - [origin ip=\"10.0.0.5\"] ",
    "2026-03-05T09:00:00.123456789Z stdout F ",
    "[pod/web-7d9/nginx] 2026-03-05T09:00:00Z ",
    "\x1b[36mweb-1  |\x1b[0m \x1b[1m",
    "2026-03-05 09:00:00,123 - 10.0.0.5 - INFO - ",
];

/// Each way to wrap a line. `is_table` leaves out those that join its first word.
fn wrapped(line: &str, is_table: bool) -> Vec<String> {
    let quoted = serde_json::Value::from(line);
    let mut lines: Vec<_> = PREFIXES.iter().map(|prefix| format!("{prefix}{line}")).collect();
    lines.extend([
        serde_json::json!({ "log": format!("{line}\n"), "stream": "stdout", "time": "2026-03-05T09:00:00Z" }).to_string(),
        format!(r#"{{"@timestamp":"2026-03-05T09:00:00Z","path":"/var/log/access.log","text": {quoted}}}"#),
        serde_json::json!({ "MESSAGE": line.as_bytes(), "_PID": "7" }).to_string(),
        serde_json::json!({ "event": { "original": line } }).to_string(),
    ]);
    if !is_table {
        lines.extend(
            ["logs/access.log:", "access.log:2345:", "web-1\t"].map(|it| format!("{it}{line}")),
        );
    }
    lines
}

#[test]
fn a_wrapper_or_two_around_any_format_change_nothing() {
    for (line, expected) in LINES {
        // A file's name that is joined to a list stays in its first entry.
        let starts_with_list = line.starts_with("203");
        for once in wrapped(line, starts_with_list) {
            for line in wrapped(&once, true).into_iter().chain([once]) {
                assert_eq!(
                    describe(line.as_bytes(), &mut parser(None)).as_deref(),
                    Ok(*expected),
                    "{line}"
                );
            }
        }
    }
}

#[test]
fn a_table_goes_by_its_header_inside_any_wrapper() {
    for (header, row) in TABLES {
        let lines = |line: &str| [vec![line.to_owned()], wrapped(line, true)].concat();
        for (header, row) in lines(header).into_iter().zip(lines(row)) {
            let mut parser = parser(None);
            assert_eq!(describe(header.as_bytes(), &mut parser), Err(Skip::Header), "{header}");
            let read = describe(row.as_bytes(), &mut parser);
            assert_eq!(read.as_deref(), Ok("10:00:07.000 192.0.2.1 PUT /a?b,c 201"), "{row}");
        }
    }
}

#[test]
fn a_line_in_the_quotes_of_logfmt_or_csv_is_read() {
    for (line, expected) in LINES.iter().filter(|(line, _)| !line.contains(['\t', '\x1b'])) {
        let escaped = format!("level=\"info\" msg={}", serde_json::Value::from(*line));
        for line in [escaped, format!("1772704807000,\"{}\"", line.replace('"', "\"\""))] {
            assert_eq!(
                describe(line.as_bytes(), &mut parser(None)).as_deref(),
                Ok(*expected),
                "{line}"
            );
        }
    }
}

#[test]
fn a_record_that_a_client_sends_is_not_taken_for_the_lines_own() {
    let forged =
        r#"{"ts":1772704807,"ip":"198.51.100.9","method":"GET","path":"/forged"} Z stdout P "#;
    for line in [
        format!(r#"[2026-03-05T10:00:07Z] "GET /a HTTP/1.1" 200 - 0 5 1 - "192.0.2.1" "{forged}" "i" "h" "-""#),
        serde_json::json!({ "ts": 1_772_704_807, "ip": "192.0.2.1", "method": "GET", "uri": "/a", "note": forged }).to_string(),
        r#"192.0.2.1 - 198.51.100.9 - a [05/Mar/2026:10:00:07 +0000] "GET /a HTTP/1.1" 401 0"#.to_owned(),
    ] {
        let read = describe(line.as_bytes(), &mut parser(None)).unwrap();
        assert!(read.starts_with("10:00:07.000 192.0.2.1 GET /a "), "{read}");
    }
}

/// Formats as servers are given them, each with a line for `10:00:07.250 192.0.2.1 PUT /a?b 201 user-agent=c d`.
const TEMPLATES: &[(&str, &str)] = &[
    (
        "$msec|$remote_addr|$request_method|$scheme://$host$uri$is_args$args|$status|$http_user_agent",
        "1772704807.250|192.0.2.1|PUT|https://h/a?b|201|c d",
    ),
    (
        "log_format own '$remote_addr $upstream_addr $request '\n   '${status} \"$http_user_agent\" $msec';",
        r#"192.0.2.1 10.0.0.1:80, 10.0.0.2:80 PUT /a?b HTTP/1.1 201 "c d" 1772704807.250"#,
    ),
    (
        r#"LogFormat "%{%F %T}t.%{msec_frac}t %{%z}t %a %m %U%q %>s \"%{User-Agent}i\" %D" own"#,
        r#"2026-03-05 11:00:07.250 +0100 192.0.2.1 PUT /a?b 201 "c d" 17"#,
    ),
];

fn parser_for(log_format: &str) -> anyhow::Result<Parser> {
    let headers = &["user-agent".to_owned()];
    Parser::new(&Choices { log_format: Some(log_format), headers, ..Choices::default() })
}

#[test]
fn a_servers_own_format_is_read_inside_any_wrapper() {
    for (format, line) in TEMPLATES {
        let mut parser = parser_for(format).unwrap();
        for line in wrapped(line, true).into_iter().chain([line.to_string()]) {
            let read = describe(line.as_bytes(), &mut parser);
            assert_eq!(
                read.as_deref(),
                Ok("10:00:07.250 192.0.2.1 PUT /a?b 201 user-agent=c d"),
                "{line}"
            );
        }
        assert_eq!(describe(LINES[0].0.as_bytes(), &mut parser), Err(Skip::Unrecognised));
    }
}

fn parser(only: Option<Format>) -> Parser {
    let headers = &["host".to_owned(), "user-agent".to_owned()];
    Parser::new(&Choices { only, headers, ..Choices::default() }).unwrap()
}

fn describe(line: &[u8], parser: &mut Parser) -> Result<String, Skip> {
    let record = parser.parse(line)?.record;
    assert_eq!(Time(record.time).format("%F"), "2026-03-05");
    let peer = match record.peer {
        Peer::Address(address) => address.to_string(),
        Peer::Name(name) => name.escape_ascii().to_string(),
        Peer::Unknown => "nobody".to_owned(),
    };
    let time = format!("{}.{:03}", Time(record.time).format("%T"), record.time / 1_000 % 1_000);
    let (method, target) = (record.method.escape_ascii(), record.target.escape_ascii());
    let mut text = format!("{time} {peer} {method} {target} {}", record.status);
    for (index, value) in &record.headers {
        text += &format!(" {}={}", parser.headers()[usize::from(*index)], value.escape_ascii());
    }
    Ok(text)
}

#[test]
fn each_format_is_recognised_and_read() {
    for (line, expected) in LINES {
        assert_eq!(describe(line.as_bytes(), &mut parser(None)).as_deref(), Ok(*expected));
    }
    let not_utf8 = b"{\"ts\":1772704807000,\"path\":\"/\xff\"}";
    assert_eq!(describe(not_utf8, &mut parser(None)).unwrap(), "10:00:07.000 nobody GET /%FF 0");
}

#[test]
fn cloudfront_goes_by_its_fields_line() {
    let mut parser = parser(None);
    let names = b"#Fields: c-ip cs-uri-stem time date cs-method";
    assert_eq!(describe(names, &mut parser), Err(Skip::Header));
    let line = b"192.0.2.1\t/a\t10:00:07\t2026-03-05\tHEAD";
    assert_eq!(describe(line, &mut parser).unwrap(), "10:00:07.000 192.0.2.1 HEAD /a 0");
    assert_eq!(describe(&line[..20], &mut parser), Err(Skip::CutOff));
}

#[test]
fn a_line_that_is_no_request_has_its_cause() {
    let cause = |line: &str| describe(line.as_bytes(), &mut parser(None)).unwrap_err();
    for request in
        ["-", "", r"\n", r"\x16\x03\x01", "PRI * HTTP/2.0", "GET /a b HTTP/1.1", "GET a HTTP/1.1"]
    {
        let line = format!(r#"192.0.2.1 - - [05/Mar/2026:10:00:07 +0000] "{request}" 400 0"#);
        assert_eq!(cause(&line), Skip::NotHttp, "{request}");
    }
    for (line, expected) in [
        (
            r#"[2026-03-05T10:00:07.250Z] "- - -" 0 - 1 2 3 - "-" "-" "-" "-" "10.0.0.1:80""#,
            Skip::NotHttp,
        ),
        (r#"{"ts":1772704807,"remote_addr":"192.0.2.1","request":"","status":400}"#, Skip::NotHttp),
        (r#"{"ts":1772704807,"msg":"serving"}"#, Skip::OtherMessage),
        (
            r#"{"ts":1772704807,"logger":"http.log.error","request":{"uri":"/"}}"#,
            Skip::OtherMessage,
        ),
        (r#"192.0.2.1 - - [31/Feb/2026:10:00:07 +0000] "GET / HTTP/1.1" 200 0"#, Skip::BadTime),
        (r#"{"ts":1e99,"path":"/"}"#, Skip::BadTime),
        (&LINES[1].0[..LINES[1].0.len() - 1], Skip::CutOff),
        (&LINES[0].0[..20], Skip::CutOff),
        (&LINES[5].0[..40], Skip::CutOff),
        (&LINES[9].0[..75], Skip::CutOff),
        (&LINES[11].0[..150], Skip::CutOff),
        ("2026/03/05 10:00:07 [notice] 1#1: start worker processes", Skip::Unrecognised),
        ("  ", Skip::Blank),
    ] {
        assert_eq!(cause(line), expected, "{line}");
    }
}

/// A real line with a few stretches replaced, since bytes at random seldom get past the first field.
fn damaged_line() -> impl Strategy<Value = Vec<u8>> {
    let byte = prop_oneof![any::<u8>(), prop::sample::select(&b"\"\\ []\t-:/%,{}.9x"[..])];
    let edit = (
        any::<prop::sample::Index>(),
        prop_oneof![3 => 0..3_usize, 1 => 0..200_usize],
        prop::collection::vec(byte, 0..4),
    );
    let rows = TABLES.iter().chain(TEMPLATES).flat_map(|(header, row)| [header, row]);
    let bare = LINES.iter().map(|(line, _)| line).chain(rows);
    let lines: Vec<_> =
        bare.flat_map(|line| [vec![line.to_string(); 9], wrapped(line, false)].concat()).collect();
    (prop::sample::select(lines), prop::collection::vec(edit, 1..4)).prop_map(|(line, edits)| {
        let mut line = line.as_bytes().to_vec();
        for (place, length, bytes) in edits {
            let start = place.index(line.len() + 1);
            line.splice(start..line.len().min(start + length), bytes);
        }
        line
    })
}

proptest! {
    #![proptest_config(Config { cases: 5_000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn any_bytes_are_skipped_or_give_a_request_that_can_be_replayed(
        line in prop_oneof![4 => damaged_line(), 1 => any::<Vec<u8>>()],
        header in prop::option::weighted(0.3, prop::sample::select(TABLES).prop_map(|it| it.0)),
        only in prop::option::weighted(0.2, prop::sample::select(<Format as clap::ValueEnum>::value_variants())),
    ) {
        let mut parser = parser(only);
        header.inspect(|header| _ = parser.parse(header.as_bytes()));
        if let Ok(Found { record, .. }) = parser.parse(&line) {
            prop_assert!(crate::text::target(&record.target).is_some());
            prop_assert!(http::Method::from_bytes(&record.method).is_ok());
            let mut bytes = Vec::new();
            routes::label(&record.method, &record.target, &mut bytes);
            prop_assert!(bytes.starts_with(&record.method));
            bytes.clear();
            record.encode(&mut bytes);
            prop_assert_eq!(Record::decode(record.time, &bytes), record);
        }
    }
}

proptest! {
    #![proptest_config(Config { cases: 300, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn any_format_is_refused_or_reads_any_line(
        format in prop_oneof![r#"([ "'%${}|\\a-z]|%t|%r|\$msec|\$request){0,20}"#, prop::sample::select(TEMPLATES).prop_map(|it| it.0.to_owned())],
        line in damaged_line(),
    ) {
        if let Ok(mut parser) = parser_for(&format)
            && let Ok(found) = parser.parse(&line)
        {
            prop_assert!(crate::text::target(&found.record.target).is_some());
        }
    }

    #[test]
    fn a_printed_route_is_a_pattern_that_matches_its_request(
        method in "GET|POST|BREW",
        path in r#"(/([a:*{}. "?#é;=]|%2[fF5]|%|7|\{id\}|a{60}){0,3}){1,5}"#,
    ) {
        let mut label = Vec::new();
        routes::label(method.as_bytes(), path.as_bytes(), &mut label);
        let pattern = routes::pattern(&label);
        let limits = tower_weir::RateLimitLayer::builder().per_route(&pattern, tower_weir::Quota::per_day(1));
        let limits = limits.build().unwrap().handle();
        let request = http::Request::builder().method(&*method).uri(crate::text::target(path.as_bytes()).unwrap());
        let request = request.body(()).unwrap().into_parts().0;
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        prop_assert_eq!(runtime.block_on(limits.check_request(&request)).statuses().len(), 1, "{}", pattern);
    }
}
