//! The parsers, on lines as servers write them and on arbitrary bytes.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::*;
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
];

fn parser(only: Option<Format>) -> Parser {
    Parser::new(only, &["host".to_owned(), "user-agent".to_owned()], &[]).unwrap()
}

fn describe(line: &[u8], columns: &mut Columns) -> Result<String, Skip> {
    let parser = parser(None);
    let (_, record) = parser.parse(line, columns)?;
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
        assert_eq!(describe(line.as_bytes(), &mut Columns::default()).as_deref(), Ok(*expected));
    }
    let not_utf8 = b"{\"ts\":1772704807000,\"path\":\"/\xff\"}";
    assert_eq!(
        describe(not_utf8, &mut Columns::default()).unwrap(),
        "10:00:07.000 nobody GET /%FF 0"
    );
}

#[test]
fn cloudfront_goes_by_its_fields_line() {
    let mut columns = Columns::default();
    let names = b"#Fields: c-ip cs-uri-stem time date cs-method";
    assert_eq!(describe(names, &mut columns), Err(Skip::Header));
    let line = b"192.0.2.1\t/a\t10:00:07\t2026-03-05\tHEAD";
    assert_eq!(describe(line, &mut columns).unwrap(), "10:00:07.000 192.0.2.1 HEAD /a 0");
    assert_eq!(describe(&line[..20], &mut columns), Err(Skip::CutOff));
}

#[test]
fn a_line_that_is_no_request_has_its_cause() {
    let cause = |line: &str| describe(line.as_bytes(), &mut Columns::default()).unwrap_err();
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
    (prop::sample::select(LINES), prop::collection::vec(edit, 1..4)).prop_map(
        |((line, _), edits)| {
            let mut line = line.as_bytes().to_vec();
            for (place, length, bytes) in edits {
                let start = place.index(line.len() + 1);
                line.splice(start..line.len().min(start + length), bytes);
            }
            line
        },
    )
}

proptest! {
    #![proptest_config(Config { cases: 5_000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn any_bytes_are_skipped_or_give_a_request_that_can_be_replayed(
        line in prop_oneof![4 => damaged_line(), 1 => any::<Vec<u8>>()],
        only in prop::option::weighted(0.2, prop::sample::select(<Format as clap::ValueEnum>::value_variants())),
    ) {
        if let Ok((_, record)) = parser(only).parse(&line, &mut Columns::default()) {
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
