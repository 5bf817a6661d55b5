//! Counts of requests by route, in bounded memory.

use foldhash::HashMap;
use tower_weir::normalised_path;

use crate::text::{self, printable};

const MAX_ROUTES: usize = 20_000;
const MAX_LABEL_BYTES: usize = 128;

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
            }
            None => label.extend_from_slice(path),
        }
    }
    label.truncate(MAX_LABEL_BYTES);
}

/// False if the path has to be normalised first.
fn write_plain_path(path: &[u8], label: &mut Vec<u8>) -> bool {
    let path = if path.len() > 1 { path.strip_suffix(b"/").unwrap_or(path) } else { path };
    for segment in path[1..].split(|&byte| byte == b'/') {
        let is_odd = |byte: &u8| matches!(byte, b'%' | b'#' | 0x80..);
        if matches!(segment, b"" | b"." | b"..") && path.len() > 1 || segment.iter().any(is_odd) {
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
    label.push(b'/');
    label.extend_from_slice(if is_number || is_hex { b"{id}" } else { segment });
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
        self.0.iter().map(|(label, &count)| (printable(label), count))
    }
}
