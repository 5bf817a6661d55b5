//! Counts of requests by route, in bounded memory.

use foldhash::HashMap;
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, percent_encode};
use tower_weir::normalised_path;

use crate::text::{self, printable};

const MAX_ROUTES: usize = 20_000;
const MAX_LABEL_BYTES: usize = 128;
const MAX_PATTERN_BYTES: usize = 112;
/// A pattern refuses a method that looks like a typing mistake.
const USUAL_METHODS: [&str; 9] =
    ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "TRACE", "PROPFIND"];

/// A log has paths and not routes. So this writes the method and the normalised path, with `{id}` for
/// each segment that is a number or a long identifier.
pub(super) fn label(method: &[u8], target: &[u8], label: &mut Vec<u8>) {
    label.clear();
    label.extend_from_slice(method);
    label.push(b' ');
    let path = &target[..memchr::memchr(b'?', target).unwrap_or(target.len())];
    if !path.starts_with(b"/") || !write_plain_path(path, label) {
        label.truncate(method.len() + 1);
        match text::target(target).filter(|uri| uri.path().starts_with('/')) {
            Some(uri) => {
                for segment in
                    normalised_path(uri.path()).as_bytes()[1..].split(|&byte| byte == b'/')
                {
                    write_segment(segment, label);
                }
                // To a router, that is another route.
                let decoded = percent_decode_str(uri.path()).decode_utf8_lossy();
                if ["/", "/.", "/.."].iter().any(|it| decoded.ends_with(it))
                    && !label.ends_with(b"/")
                {
                    label.push(b'/');
                }
            }
            None => label.extend_from_slice(path),
        }
    }
    label.truncate(MAX_LABEL_BYTES);
}

/// False if the path has to be normalised first.
fn write_plain_path(path: &[u8], label: &mut Vec<u8>) -> bool {
    let mut segments = path[1..].split(|&byte| byte == b'/').peekable();
    while let Some(segment) = segments.next() {
        let is_odd = |byte: &u8| matches!(byte, b'%' | b'#' | 0x80..);
        let is_doubled_slash = segment.is_empty() && segments.peek().is_some();
        if is_doubled_slash || matches!(segment, b"." | b"..") || segment.iter().any(is_odd) {
            return false;
        }
        write_segment(segment, label);
    }
    true
}

fn write_segment(segment: &[u8], label: &mut Vec<u8>) {
    let is_number = !segment.is_empty() && segment.iter().all(u8::is_ascii_digit);
    let is_hex =
        segment.len() >= 16 && segment.iter().all(|it| it.is_ascii_hexdigit() || *it == b'-');
    // As in `;jsessionid=`, a parameter's value can be a secret.
    let has_parameter = segment.contains(&b';') && segment.contains(&b'=');
    label.push(b'/');
    label.extend_from_slice(if is_number || is_hex || has_parameter { b"{id}" } else { segment });
}

/// A label as a route pattern that matches its requests. One that is too long ends in `{*rest}`.
pub(super) fn pattern(label: &[u8]) -> String {
    const ESCAPED: &AsciiSet =
        &CONTROLS.add(b' ').add(b'"').add(b'\\').add(b'?').add(b'#').add(b'{').add(b'}');
    let Some(space) = label.windows(2).position(|pair| pair == b" /") else {
        // The target of a CONNECT can have a password.
        let after_user = label.rsplit(|&byte| byte == b'@').next().unwrap_or_default();
        return if after_user.len() < label.len() {
            format!("CONNECT {}", printable(after_user))
        } else {
            printable(label)
        };
    };
    let method = USUAL_METHODS.iter().find(|it| it.as_bytes() == &label[..space]);
    let mut pattern = method.map_or(String::new(), |method| format!("{method} "));

    let mut segments = label[space + 2..].split(|&byte| byte == b'/').peekable();
    while let Some(segment) = segments.next() {
        let text = match segment {
            // A gateway logs the route's own pattern.
            [b'{', .., b'}'] => "{id}".to_owned(),
            [first @ (b':' | b'*'), rest @ ..] => {
                format!("%{first:02X}{}", percent_encode(rest, ESCAPED))
            }
            _ => percent_encode(segment, ESCAPED).to_string(),
        };
        let was_cut = segments.peek().is_none() && label.len() == MAX_LABEL_BYTES;
        if was_cut || !text.is_empty() && pattern.len() + text.len() > MAX_PATTERN_BYTES {
            return pattern + "/{*rest}";
        }
        pattern = pattern + "/" + &text;
    }
    pattern
}

/// When it is full it forgets the rarer routes, so a count can be too low but never too high.
#[derive(Default)]
pub(super) struct RouteCounts(HashMap<Box<[u8]>, u64>);

impl RouteCounts {
    pub(super) fn add(&mut self, label: &[u8]) {
        if let Some(count) = self.0.get_mut(label) {
            *count += 1;
            return;
        }
        if self.0.len() == MAX_ROUTES {
            let mut counts: Vec<u64> = self.0.values().copied().collect();
            let (_, &mut median, _) = counts.select_nth_unstable(MAX_ROUTES / 2);
            self.0.retain(|_, count| *count > median);
        }
        self.0.insert(label.into(), 1);
    }

    pub(super) fn counts(&self) -> impl Iterator<Item = (String, u64)> {
        let mut counts = HashMap::<String, u64>::default();
        for (label, count) in &self.0 {
            *counts.entry(pattern(label)).or_default() += count;
        }
        counts.into_iter()
    }
}
