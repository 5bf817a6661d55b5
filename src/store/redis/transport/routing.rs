//! Finds out whether one endpoint is one keyspace.
//!
//! A sharding proxy sends a script to the shard of its first key, and runs it there whatever its other
//! keys are. Each of those would then have a count on every shard. It never says so, as a Cluster does.
//! So before two keys share a call, a survey writes some keys together and reads each alone.

use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use redis::{Pipeline, Value};
use tokio::time::Instant;

use super::job::Spread;
use crate::key::random_hasher;

/// Keys with a hash tag each, and further ones with the first one's. Two shards would hide behind as
/// many by a chance of one in four billion.
const KEYS_OF_EACH_KIND: usize = 32;
/// A balancer that takes turns between servers shows in a few readings of one key.
const READINGS_OF_THE_FIRST: usize = 8;
/// A new connection surveys again after this long, since a name can come to stand for a proxy.
const LIFETIME: Duration = Duration::from_secs(60);
/// A survey that the server refused is not repeated sooner.
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

const WRITE: &str =
    "for _, key in ipairs(KEYS) do redis.call('SET', key, '1', 'PX', '9000') end return 1";
const READ: &str = "return redis.call('GETRANGE', KEYS[1], '0', '0')";
const DELETE: &str = "for _, key in ipairs(KEYS) do redis.call('PEXPIRE', key, '0') end return 1";

pub(super) const SCATTERED: &str = "what one call writes, the next does not find, so calls for one key reach \
    different servers and no count is exact; give the address of one primary, of a Cluster, or of a proxy \
    that shards by key";

/// How an endpoint finds the server for a call.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Sharding {
    Unknown,
    /// There is one server.
    None,
    ByTag,
    /// By the whole of its first key.
    ByKey,
    /// In some way that has nothing to do with its keys.
    Scattered,
}

/// What is known of a store's endpoint.
pub(super) struct Routing {
    sharding: AtomicU8,
    /// When the last survey's result is out of date. `None` if the layout needs none.
    next_survey: Mutex<Option<Instant>>,
}

impl Routing {
    pub(super) fn known(sharding: Sharding) -> Self {
        Self { sharding: AtomicU8::new(sharding as u8), next_survey: None.into() }
    }

    pub(super) fn unknown() -> Self {
        Self { next_survey: Some(Instant::now()).into(), ..Self::known(Sharding::Unknown) }
    }

    pub(super) fn sharding(&self) -> Sharding {
        use Sharding::{ByKey, ByTag, None, Scattered, Unknown};
        [Unknown, None, ByTag, ByKey, Scattered][usize::from(self.sharding.load(Relaxed))]
    }

    /// How widely a call's keys can be spread. While that is unknown, it is one key.
    pub(super) fn widest_call(&self) -> Spread {
        match self.sharding() {
            Sharding::None => Spread::Tags,
            Sharding::ByTag => Spread::OneTag,
            Sharding::Unknown | Sharding::ByKey | Sharding::Scattered => Spread::OneKey,
        }
    }

    /// The endpoint has refused a call with keys in two slots.
    pub(super) fn enforce_slots(&self) {
        self.sharding.fetch_max(Sharding::ByTag as u8, Relaxed);
    }

    /// `has_surveyed` is whether the connection that asks has had a result, or found one fresh.
    pub(super) fn needs_survey(&self, has_surveyed: bool) -> bool {
        let is_wanted = !has_surveyed || self.sharding() == Sharding::Unknown;
        is_wanted && self.next_survey.lock().is_some_and(|next| Instant::now() >= next)
    }

    /// Takes in the replies to a [`survey`].
    pub(super) fn learn(&self, replies: &[Value], server: &dyn std::fmt::Display) {
        let found = read(replies);
        let lifetime = if found.is_some() { LIFETIME } else { RETRY_INTERVAL };
        *self.next_survey.lock() = Some(Instant::now() + lifetime);

        let Some(found) = found else { return };
        if self.sharding.swap(found as u8, Relaxed) == found as u8 {
            return;
        }
        match found {
            Sharding::Unknown | Sharding::None => {}
            Sharding::ByTag => {
                tracing::info!(%server, "Redis is sharded, so each hash tag gets a call of its own")
            }
            Sharding::ByKey => tracing::warn!(
                %server,
                "Redis is behind a proxy that ignores hash tags, so each key gets a call of its own; turn \
                 them on there, and a client's rules share one"
            ),
            Sharding::Scattered => tracing::error!(%server, "{SCATTERED}"),
        }
    }
}

/// The commands of a survey. Its keys start as `sample` does, so that the same ACL covers them. They
/// belong to a rule with an empty name, which no real rule has, and are deleted at the end.
pub(super) fn survey(sample: &[u8]) -> Pipeline {
    let prefix = sample.split(|&byte| byte == b'{').next().unwrap_or_default();
    let nonce = random_hasher().hash_one(0);
    let key = |index: usize| {
        let tag = if index < KEYS_OF_EACH_KIND { index } else { 0 };
        [prefix, format!("{{{tag:04x}}}::{nonce:016x}{index:016x}").as_bytes()].concat()
    };
    let keys: Vec<_> = (0..2 * KEYS_OF_EACH_KIND).map(key).collect();

    let mut pipeline = Pipeline::new();
    pipeline.cmd("EVAL").arg(WRITE).arg(keys.len()).arg(&keys);
    for key in std::iter::repeat_n(&keys[0], READINGS_OF_THE_FIRST).chain(&keys[1..]) {
        pipeline.cmd("EVAL").arg(READ).arg(1).arg(key);
    }
    pipeline.cmd("EVAL").arg(DELETE).arg(keys.len()).arg(&keys);
    pipeline
}

/// `None` if the server refused the survey, as one that is out of memory does.
fn read(replies: &[Value]) -> Option<Sharding> {
    let [written, readings @ .., _] = replies else { return None };
    if let Value::ServerError(error) = written {
        return error.to_string().contains("CROSSSLOT").then_some(Sharding::ByTag);
    }
    let (first, rest) = readings.split_at_checked(READINGS_OF_THE_FIRST)?;
    let (other_tags, same_tag) = rest.split_at_checked(KEYS_OF_EACH_KIND - 1)?;

    // A shard that is down gives an error, which shows just as well that the key is not with the first.
    let are_found =
        |readings: &[Value]| readings.iter().all(|it| *it == Value::BulkString(b"1".to_vec()));
    if first.iter().any(|reading| matches!(reading, Value::ServerError(_))) {
        return None;
    }
    Some(match (are_found(first), are_found(same_tag), are_found(other_tags)) {
        (false, ..) => Sharding::Scattered,
        (true, false, _) => Sharding::ByKey,
        (true, true, false) => Sharding::ByTag,
        (true, true, true) => Sharding::None,
    })
}
