//! What is served when no file is given.

use std::net::SocketAddr;

use crate::config_file::ConfigFile;
use crate::terminal::say;

pub(super) fn rules() -> ConfigFile {
    let text = include_str!("../../examples/rules.toml").to_owned();
    ConfigFile { name: "the sample rules".to_owned(), text }
}

pub(super) fn envoy() -> ConfigFile {
    let text = include_str!("../../examples/limits/shop.yaml").to_owned();
    ConfigFile { name: "the sample YAML".to_owned(), text }
}

pub(super) fn print_curl_lines(address: SocketAddr) {
    let url = format!("http://{address}");
    let login = "-H 'X-Forwarded-Method: POST' -H 'X-Forwarded-Uri: /login'";
    let body = r#"{"domain":"shop","descriptors":[{"entries":[{"key":"path","value":"/login"},{"key":"masked_remote_address","value":"192.0.2.7/32"}]}]}"#;
    say("There is no --rules or --envoy, so this is a sample. Each of these passes five times:");
    say(format_args!("  curl -i {login} -H 'X-Forwarded-For: 192.0.2.7' {url}/auth"));
    say(format_args!("  curl -i -d '{body}' {url}/json"));
    say(format_args!("Then see:\n  curl {url}/rlconfig\n  curl {url}/metrics"));
}
