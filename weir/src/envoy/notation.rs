//! A descriptor's count as an operator reads and types it: `remote_address=192.0.2.7 path=/login`.

use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use sha2::{Digest, Sha256};

use super::matching::{Key, append, key_under};
use super::tree::{Level, Node};

/// The keys that Envoy's own actions and the usual names for a route give. Their values are no secrets.
const PUBLIC_KEYS: &str = "remote_address masked_remote_address generic_key header_match query_match \
    source_cluster destination_cluster path method host authority route";
const MAX_READINGS: usize = 16;

/// What an operator has typed: entries, or a lone value for whichever key it fits.
struct Typed<'a> {
    entries: Vec<(&'a str, &'a str)>,
    lone_value: Option<&'a str>,
}

/// The label of a count. The entries that tell clients apart come first, since a long label is cut.
pub(super) fn write(domain: Option<&Level>, key: &[u8]) -> String {
    let mut level = domain;
    let mut clients = Vec::new();
    let mut fixed = Vec::new();
    let mut rest = key.get(1..).unwrap_or_default();
    while let Some((name, value)) = take_part(&mut rest).zip(take_part(&mut rest)) {
        if let ([], Ok(nanos)) = (name, value.try_into()) {
            fixed.push(format!("per {:?}", Duration::from_nanos(u64::from_be_bytes(nanos))));
            continue;
        }
        let node = level.and_then(|level| level.find(name, value));
        level = node.map(|node| &node.children);

        let text = if name == value {
            String::from_utf8_lossy(name).into_owned()
        } else {
            format!("{}={}", String::from_utf8_lossy(name), shown_value(node, name, value))
        };
        let is_fixed = node.is_some_and(|node| node.value.as_bytes() == value);
        if is_fixed { fixed.push(text) } else { clients.push(text) }
    }
    [clients, fixed].concat().join(" ")
}

fn shown_value(node: Option<&Node>, name: &[u8], value: &[u8]) -> String {
    let is_chosen = |node: &Node| node.shows_keys || node.shares_count;
    if is_named(name, "path") {
        return without_query(value);
    }
    if node.is_some_and(is_chosen) || PUBLIC_KEYS.split_whitespace().any(|it| is_named(name, it)) {
        return String::from_utf8_lossy(value).into_owned();
    }

    // As the library's fingerprint of the same text in Redis.
    let digest = Sha256::new().chain_update([1]).chain_update(value).finalize();
    format!("#{:08x}", u32::from_be_bytes([digest[0], digest[1], digest[2], digest[3]]))
}

/// Whether a descriptor's key is this word, in any case, with or without a pseudo-header's colon.
pub(super) fn is_named(key: &[u8], word: &str) -> bool {
    key.strip_prefix(b":").unwrap_or(key).eq_ignore_ascii_case(word.as_bytes())
}

/// A query can hold an API key.
fn without_query(path: &[u8]) -> String {
    let path = String::from_utf8_lossy(path);
    path.split_once('?').map_or_else(|| path.to_string(), |(path, _)| format!("{path}?…"))
}

fn take_part<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = u32::from_be_bytes(rest.split_off(..4)?.try_into().ok()?);
    rest.split_off(..length as usize)
}

/// The counts that `text` could name. Entries that the tree fixes may be left out.
pub(super) fn read(domain: Option<&Level>, text: &str) -> Vec<Vec<u8>> {
    let Some(domain) = domain else { return Vec::new() };
    let words = text.split_whitespace().map(|word| word.trim_end_matches(',').split_once('='));
    let entries = words.collect::<Option<Vec<_>>>().unwrap_or_default();

    // A token can have `=` in it, so the whole text is tried as a value too.
    let mut keys = Vec::new();
    for typed in
        [Typed { entries, lone_value: None }, Typed { entries: Vec::new(), lone_value: Some(text) }]
    {
        let parts = typed.entries.len() + usize::from(typed.lone_value.is_some());
        if parts > 0 {
            typed.search(domain, &Key::from_slice(&[0]), parts, &mut keys);
        }
    }
    keys
}

impl Typed<'_> {
    /// Adds the key of each limit under `level` whose way takes up the `unused` parts that were typed.
    fn search(&self, level: &Level, above: &Key, unused: usize, keys: &mut Vec<Vec<u8>>) {
        for node in &level.nodes {
            let entry = self.entries.iter().find(|(name, _)| **name == *node.key);
            let leads_here = |value: &&str| {
                level
                    .find(node.key.as_bytes(), value.as_bytes())
                    .is_some_and(|it| std::ptr::eq(it, node))
            };
            let lone = self.lone_value.and_then(|value| fitted(node, value));
            let typed = entry.map(|(_, value)| *value).or(lone.as_deref()).filter(leads_here);
            let has_one_count = node.shares_count || !node.value.is_empty() && !node.is_wildcard();
            let (value, unused) = match typed.zip(unused.checked_sub(1)) {
                _ if keys.len() >= MAX_READINGS => return,
                Some((value, unused)) => (if has_one_count { &*node.value } else { value }, unused),
                None if has_one_count && entry.is_none() => (&*node.value, unused),
                None => continue,
            };

            let mut key = above.clone();
            append(&mut key, node.key.as_bytes());
            append(&mut key, value.as_bytes());
            if let Some(limit) = node.limit.as_ref().filter(|_| unused == 0) {
                keys.extend(limit.shorter_rates.iter().map(|&rate| key_under(&key, rate).to_vec()));
                keys.push(key.to_vec());
            }
            self.search(&node.children, &key, unused, keys);
        }
    }
}

/// A lone value as the node's key would have it, if it can.
fn fitted(node: &Node, value: &str) -> Option<String> {
    let key = node.key.as_bytes();
    let address = value.parse::<IpAddr>().ok();
    match address {
        Some(address) if is_named(key, "masked_remote_address") => Some(
            IpNet::new(address, if address.is_ipv4() { 32 } else { 64 }).ok()?.trunc().to_string(),
        ),
        None if is_named(key, "remote_address") => None,
        None if is_named(key, "masked_remote_address") && value.parse::<IpNet>().is_err() => None,
        _ if is_named(key, "path") && !value.starts_with('/') => None,
        _ => Some(value.to_owned()),
    }
}
