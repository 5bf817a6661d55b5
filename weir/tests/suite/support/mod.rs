//! The program, its clients, and the servers around it.

pub(crate) mod certificates;
pub(crate) mod grpc;
mod http;
#[path = "../../../../tests/suite/support/ports.rs"]
mod ports;
mod program;
pub(crate) mod proxy;
#[expect(dead_code, reason = "the library's tests use the rest")]
#[path = "../../../../tests/suite/support/redis_server.rs"]
pub(crate) mod redis_server;
#[path = "../../../src/envoy/wire.rs"]
pub(crate) mod wire;

use std::time::{Duration, Instant};

pub(crate) use http::{Reply, send, try_send};
pub(crate) use ports::free_port;
pub(crate) use program::{Folder, Weir};
use serde_json::{Value, json};

/// The `index`th block of code in this language on one of the manual's pages about the service.
pub(crate) fn manuals_block(page: &str, language: &str, index: usize) -> &'static str {
    let path = format!("{}/../docs/service/{page}.md", env!("CARGO_MANIFEST_DIR"));
    let page = std::fs::read_to_string(path).unwrap().leak();
    let block = page.split(&format!("```{language}\n")).nth(index + 1).unwrap();
    block.split("```").next().unwrap()
}

/// A descriptor in JSON, from `key=value,key=value`.
pub(crate) fn descriptor(entries: &str) -> Value {
    let entry = |entry: &str| {
        let (key, value) = entry.split_once('=').unwrap_or((entry, ""));
        json!({ "key": key, "value": value })
    };
    json!({ "entries": entries.split(',').map(entry).collect::<Value>() })
}

/// A node of YAML on one line, whose window of a year will not turn during a test.
pub(crate) fn node(fields: &str, count: u32) -> String {
    format!("- {{ {fields}, rate_limit: {{ unit: year, requests_per_unit: {count} }} }}\n")
}

pub(crate) fn domain(nodes: &str) -> String {
    format!("domain: d\ndescriptors:\n{nodes}")
}

/// A line of a combined log, this many seconds into 5 March 2026.
pub(crate) fn logged(second: u64, client: &str, request: &str, status: u16) -> String {
    let time = format!("{:02}:{:02}:{:02}", second / 3_600, second / 60 % 60, second % 60);
    format!(
        "{client} - - [05/Mar/2026:{time} +0000] \"{request} HTTP/1.1\" {status} 5 \"-\" \"curl\"\n"
    )
}

pub(crate) fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(30);
    while !holds() {
        assert!(Instant::now() < deadline, "it never came about that {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}
