//! Loopback ports for servers that the tests start.

use std::net::TcpListener;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

/// A port below the range that outgoing connections use, so that it stays free across a restart.
pub(crate) fn free_port() -> u16 {
    static TAKEN: AtomicU32 = AtomicU32::new(0);
    let start = std::process::id().wrapping_mul(397);
    let candidate = |_| (11_000 + start.wrapping_add(TAKEN.fetch_add(1, Relaxed)) % 20_000) as u16;
    (0..1_000).map(candidate).find(|&port| TcpListener::bind(("127.0.0.1", port)).is_ok()).unwrap()
}
