//! Warnings about proxy settings that only traffic can show to be wrong.

use std::net::IpAddr;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use http::HeaderName;

use crate::support::warnings::{Once, Warnings};

/// Looking through a request's headers takes time, so after this many only refusals are checked.
const SAMPLES: u32 = 1_000;

/// A reason why clients are being counted as their proxy.
pub(super) enum Mistake<'a> {
    UntrustedProxy(IpAddr),
    /// A trusted proxy sent this forwarding header, and not the one that is read.
    OtherHeader(&'a str),
    NoHeader,
    LostTrail,
}

/// Which warnings have been given, and how many requests have been looked at.
#[derive(Default)]
pub(super) struct ProxyCheck {
    sampled: AtomicU32,
    untrusted: Once,
    absent_header: Once,
    lost_trail: Once,
    pub(super) warnings: Warnings,
}

impl ProxyCheck {
    #[inline]
    pub(super) fn wants_a_sample(&self) -> bool {
        self.sampled.load(Relaxed) < SAMPLES && self.sampled.fetch_add(1, Relaxed) < SAMPLES
    }

    pub(super) fn warn(&self, mistake: Mistake, header: &HeaderName) {
        let message = match mistake {
            Mistake::UntrustedProxy(peer) if self.untrusted.is_first() => {
                let message = format!(
                    "a request seems to have come through a proxy that is not trusted, so all its \
                     clients share one count; if the proxy is yours, have it send {header}, and list it \
                     in trusted_proxies or set trusted_hops"
                );
                tracing::warn!(%peer, "{message}");
                return self.warnings.keep(None, format!("{message} (its address is {peer})"));
            }
            Mistake::OtherHeader(other) if self.absent_header.is_first() => format!(
                "a trusted proxy sent {other} and no {header}, so all its clients share one count; \
                 name the header that it writes in proxy_header"
            ),
            Mistake::NoHeader if self.absent_header.is_first() => format!(
                "a trusted proxy sent no {header}, so all its clients share one count; have it \
                 send that, or name the header that it writes in proxy_header"
            ),
            Mistake::LostTrail if self.lost_trail.is_first() => format!(
                "{header} has too few entries, or one that is not an address, so the request \
                 counts against its proxy; check proxy_header, and trusted_hops or trusted_proxies"
            ),
            _ => return,
        };
        self.warnings.warn(None, message);
    }
}
