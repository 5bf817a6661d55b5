//! A key and its figures, as users see them.

use std::cmp::Reverse;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::places::LastRefusal;
use crate::clock::Nanos;
use crate::key::{Identity, KeyHash, KeyValue};

/// One of a rule's keys, from [`Handle::top`](crate::Handle::top) or [`Handle::bans`](crate::Handle::bans).
///
/// Its counts are this node's, for the present minute and the four before it. They are exact unless
/// more keys came than the rule has places for. Then they lack the requests from before the key won a
/// place.
#[derive(Clone)]
pub struct Client {
    pub(crate) identity: Arc<Identity>,
    pub(crate) hash: KeyHash,
    pub(super) requests: u64,
    pub(super) refused: u64,
    #[cfg_attr(not(feature = "admin"), expect(dead_code))]
    pub(crate) last_refusal: Option<LastRefusal>,
    /// The time that its ban has left.
    pub(super) ban: Nanos,
}

impl Client {
    /// A key that has no place in the table.
    pub(crate) fn unseen(hash: KeyHash, identity: Arc<Identity>) -> Self {
        Self { identity, hash, requests: 0, refused: 0, last_refusal: None, ban: 0 }
    }

    /// The key, in a form that is safe to show and to log.
    ///
    /// An address, a host or a route is itself, and an IPv6 client is its network. Any other value is a
    /// fingerprint such as `#9f86d081`, unless the rule [shows its keys](crate::Rule::show_keys). Text is
    /// cut to 100 characters, and what is not printable is escaped.
    pub fn label(&self) -> &str {
        &self.identity.label
    }

    /// The value that names it to its layer's [`Handle`](crate::Handle). It holds no secret.
    pub fn key(&self) -> KeyValue {
        self.identity.value.clone()
    }

    /// Its requests that met the rule, whatever became of them.
    pub fn requests(&self) -> u64 {
        self.requests
    }

    /// Those that the rule refused, or would have if it were no shadow rule.
    pub fn refused(&self) -> u64 {
        self.refused
    }

    /// The time that its ban has left, if it has one. A shadow rule's holds nobody back.
    pub fn banned_for(&self) -> Option<Duration> {
        (self.ban > 0).then(|| Duration::from_nanos(self.ban))
    }

    /// Sorts the most refused first, then the busiest.
    pub(super) fn rank(&self) -> (Reverse<[u64; 3]>, &str) {
        (Reverse([self.refused, self.requests, self.ban]), self.label())
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client")
            .field("label", &self.label())
            .field("requests", &self.requests)
            .field("refused", &self.refused)
            .field("banned_for", &self.banned_for())
            .finish()
    }
}
