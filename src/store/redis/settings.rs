//! The settings of a Redis store.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::keys::KeyNames;
use super::transport::{Access, Address, Layout, Servers};
use super::wire::{self, Action, Item};
use crate::algorithm::Params;
use crate::error::{ConfigError, ConfigErrorKind, StoreError, StoreErrorKind};
use crate::key_hash::KeyHash;
use crate::quota::Quota;
use crate::store::memory::MemoryStore;

const MAX_TIMEOUT: Duration = Duration::from_secs(3_600);
const MAX_REPLICAS: u32 = 10_000;
const MAX_PREFIX_BYTES: usize = 256;

/// Shares counts between servers through Redis. Needs the `redis` feature.
///
/// All of a request's rules are decided by one script, on Redis's clock, with the same verdicts as
/// in memory. It connects when first used, so a service starts even while Redis is down. A Redis
/// that is slow or gone costs a request at most the [`timeout`](Self::timeout), and then the
/// [`Outage`] policy decides.
///
/// ```
/// use tower_weir::{Quota, RateLimitLayer, RedisStore};
///
/// let limits = RateLimitLayer::builder()
///     .per_user(Quota::per_second(10))
///     .store(RedisStore::new("redis://127.0.0.1:6379")?.prefix("shop").replicas(4))
///     .build()?;
/// # Ok::<(), tower_weir::ConfigError>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct RedisStore {
    pub(super) layout: Layout,
    access: Access,
    timeout: Duration,
    pub(super) outage: Outage,
    pub(super) replicas: u32,
    pub(super) prefix: String,
    pub(in crate::store) memory: MemoryStore,
}

/// What decides a request when Redis does not.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Outage {
    /// The same rules, in this node's memory, with each quota divided by
    /// [`replicas`](RedisStore::replicas). Those counts start empty and are not copied to Redis.
    #[default]
    Local,
    /// The request passes the rules that live in Redis.
    Allow,
    /// The request is refused with 503 and `Retry-After`.
    Refuse,
}

impl RedisStore {
    /// One server: `redis://[user:password@]host[:port][/database]`, `unix:///path`, or `rediss://`
    /// with the `redis-tls` feature. A bare `host:port` is taken as `redis://`.
    ///
    /// # Errors
    ///
    /// If the address cannot be read.
    pub fn new(url: &str) -> Result<Self, ConfigError> {
        Ok(Self::with_layout(Layout::Single(Address::parse(url)?)))
    }

    /// A Redis Cluster, by the addresses of one or more of its nodes. The first one's credentials
    /// and scheme are used for the nodes that they lead to.
    ///
    /// # Errors
    ///
    /// If there is no address, or one cannot be read.
    pub fn cluster(urls: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self, ConfigError> {
        Ok(Self::with_layout(Layout::Cluster(Address::parse_all(urls)?)))
    }

    /// The primary that these Sentinels know as `service`.
    ///
    /// The first address's scheme, credentials and database are used for the primary too, unless
    /// [`credentials`](Self::credentials) gives it others.
    ///
    /// # Errors
    ///
    /// If there is no address, one cannot be read, or the name is empty.
    pub fn sentinel(
        urls: impl IntoIterator<Item = impl AsRef<str>>,
        service: &str,
    ) -> Result<Self, ConfigError> {
        let service = service.trim().to_owned();
        if service.is_empty() {
            return Err(ConfigErrorKind::Store.error(
                "the Sentinel service name is empty",
                "give the name from `sentinel monitor`",
            ));
        }
        Ok(Self::with_layout(Layout::Sentinel(Address::parse_all(urls)?, service)))
    }

    fn with_layout(layout: Layout) -> Self {
        Self {
            layout,
            access: Access::default(),
            timeout: Duration::from_millis(100),
            outage: Outage::default(),
            replicas: 1,
            prefix: "weir".to_owned(),
            memory: MemoryStore::default(),
        }
    }

    /// The ACL user and password for the servers that hold the counts, in place of those in the
    /// address and with no need to percent-encode. Either may be empty.
    pub fn credentials(mut self, user: &str, password: &str) -> Self {
        self.access.credentials = Some((user.to_owned(), password.to_owned()));
        self
    }

    /// Trusts the certificates in this PEM text instead of the system's. Needs the `redis-tls` feature.
    #[cfg(feature = "redis-tls")]
    pub fn root_certificates(mut self, pem: impl Into<Vec<u8>>) -> Self {
        self.access.roots = Some(pem.into());
        self
    }

    /// The longest that a decision waits for Redis, connecting included. The default is 100 ms.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// What decides a request when Redis does not. The default is [`Outage::Local`].
    pub fn on_outage(mut self, outage: Outage) -> Self {
        self.outage = outage;
        self
    }

    /// How many nodes share the limits, from 1 (the default) to 10,000. Under [`Outage::Local`] each
    /// allows that share of each quota, and at least one unit.
    pub fn replicas(mut self, nodes: u32) -> Self {
        self.replicas = nodes;
        self
    }

    /// What key names start with. The default is `weir`. Rules with the same prefix and name share
    /// their counts, so give each layer and each `Limiter` on one Redis its own.
    pub fn prefix(mut self, prefix: &str) -> Self {
        prefix.clone_into(&mut self.prefix);
        self
    }

    /// The memory that holds local rules, and all rules under [`Outage::Local`].
    pub fn memory(mut self, memory: MemoryStore) -> Self {
        self.memory = memory;
        self
    }

    /// Connects and runs the script once, for a service that would rather fail at start-up than run
    /// on its outage policy. It waits up to five seconds, or the timeout if that is longer.
    ///
    /// # Errors
    ///
    /// If a setting cannot work, or Redis is unreachable, refuses the credentials or cannot write.
    pub async fn check(&self) -> Result<(), StoreError> {
        let servers =
            self.servers("check").map_err(|error| StoreErrorKind::Settings.error(error))?;
        servers.check(self.timeout.max(Duration::from_secs(5))).await
    }

    pub(super) fn servers(&self, name: &str) -> Result<Arc<Servers>, ConfigError> {
        let refuse = |fault, remedy| Err(ConfigErrorKind::Store.error(fault, remedy));
        if self.timeout.is_zero() || self.timeout > MAX_TIMEOUT {
            return refuse(
                "the Redis timeout is zero or over an hour",
                "try the default of 100 ms",
            );
        }
        if !(1..=MAX_REPLICAS).contains(&self.replicas) {
            return refuse("replicas is not from 1 to 10,000", "give the number of nodes");
        }
        if self.prefix.len() > MAX_PREFIX_BYTES {
            return refuse("the Redis prefix is longer than 256 bytes", "shorten it");
        }
        // A reset is a real write, so it fails wherever a charge would. No rule has an empty name.
        let names = KeyNames::new(&self.prefix, "");
        let params = Params::new(Quota::per_second(1))?;
        let probe = move |hash_tag| {
            let item = Item::new(names.of(KeyHash::shared_in(hash_tag)), params);
            wire::job(Action::Reset, hash_tag, None, [item])
        };
        Servers::new(
            name,
            &self.layout,
            &self.access,
            self.timeout,
            wire::script(),
            Box::new(probe),
        )
    }
}

impl fmt::Debug for RedisStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedisStore")
            .field("layout", &self.layout)
            .field("timeout", &self.timeout)
            .field("outage", &self.outage)
            .field("replicas", &self.replicas)
            .field("prefix", &self.prefix)
            .finish_non_exhaustive()
    }
}
