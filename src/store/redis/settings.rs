//! The settings of a Redis store.

use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_util::{FutureExt, TryFutureExt};

use super::probes::ProbeKeys;
use super::transport::{self, Access, Address, Credentials, Layout, Pool, Probes, Servers};
use super::wire;
use crate::error::{ConfigError, ConfigErrorKind, StoreError, StoreErrorKind};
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
/// Clones share their connections, until one is given another timeout, credentials or certificates.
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
    pool: Arc<OnceLock<Arc<Pool>>>,
}

// A panic leaves neither the connections nor a credentials closure half changed.
impl UnwindSafe for RedisStore {}
impl RefUnwindSafe for RedisStore {}

/// What decides a request when Redis does not.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Outage {
    /// The same rules, in this node's memory. It may spend what it last knew was left of each key,
    /// divided by [`replicas`](RedisStore::replicas), and charges that to Redis afterwards.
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
        Ok(Self::with_layout(Layout::Single(Box::new(Address::parse(url)?))))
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
            pool: Arc::default(),
        }
    }

    /// The ACL user and password for the servers that hold the counts, in place of those in the
    /// address and with no need to percent-encode. Either may be empty.
    pub fn credentials(mut self, user: &str, password: &str) -> Self {
        self.access.credentials = Some(Credentials::Fixed(user.to_owned(), password.to_owned()));
        self.with_own_connections()
    }

    /// As [`credentials`](Self::credentials), for a password that expires, such as an IAM token.
    /// `provide` is asked for a user and a password at each new connection, on any thread.
    ///
    /// ```
    /// use tower_weir::RedisStore;
    ///
    /// let store = RedisStore::new("redis://127.0.0.1:6379")?.credentials_from(|| async {
    ///     let token = tokio::fs::read_to_string("/run/secrets/redis-token").await?;
    ///     Ok::<_, std::io::Error>(("shop".to_owned(), token.trim().to_owned()))
    /// });
    /// # Ok::<(), tower_weir::ConfigError>(())
    /// ```
    pub fn credentials_from<F, E>(mut self, provide: impl Fn() -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<(String, String), E>> + Send + 'static,
        E: fmt::Display,
    {
        let provide = move || provide().map_err(|error| error.to_string()).boxed();
        self.access.credentials = Some(Credentials::Provided(Arc::new(provide)));
        self.with_own_connections()
    }

    /// Trusts the certificates in this PEM text instead of the system's. One of them can be the server's
    /// own self-signed certificate. Needs the `redis-tls` feature.
    #[cfg(feature = "redis-tls")]
    pub fn root_certificates(mut self, pem: impl Into<Vec<u8>>) -> Self {
        self.access.tls.roots = Some(pem.into());
        self.with_own_connections()
    }

    /// Shows the server this certificate, which Redis asks for by default. It and its private key
    /// are PEM text. Needs the `redis-tls` feature.
    #[cfg(feature = "redis-tls")]
    pub fn client_certificate(
        mut self,
        certificate: impl Into<Vec<u8>>,
        key: impl Into<Vec<u8>>,
    ) -> Self {
        let client =
            redis::ClientTlsConfig { client_cert: certificate.into(), client_key: key.into() };
        self.access.tls.client = Some(client);
        self.with_own_connections()
    }

    /// Checks every server's certificate against this name, and not against its host. Use it when a
    /// Cluster or its Sentinels announce IP addresses. Needs the `redis-tls` feature.
    #[cfg(feature = "redis-tls")]
    pub fn tls_server_name(mut self, name: &str) -> Self {
        self.access.tls.server_name = Some(name.trim().to_owned());
        self.with_own_connections()
    }

    /// The longest that a decision waits for Redis, connecting included. The default is 100 ms.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self.with_own_connections()
    }

    fn with_own_connections(self) -> Self {
        Self { pool: Arc::default(), ..self }
    }

    /// What decides a request when Redis does not. The default is [`Outage::Local`].
    pub fn on_outage(mut self, outage: Outage) -> Self {
        self.outage = outage;
        self
    }

    /// How many nodes share the limits, from 1 (the default) to 10,000. Under [`Outage::Local`] each
    /// allows that share of what is left. A share of a whole quota is at least one unit.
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

    /// The memory that holds local rules and, under [`Outage::Local`], this node's share of each key.
    pub fn memory(mut self, memory: MemoryStore) -> Self {
        self.memory = memory;
        self
    }

    /// Tries every primary, for a service that would rather fail at start-up than run on its outage
    /// policy. It waits up to five seconds, or the timeout if that is longer.
    ///
    /// The connections stay open on this runtime, for the layers that are built on this store.
    ///
    /// # Errors
    ///
    /// If a setting cannot work, or a primary is unreachable, refuses the credentials, forbids a
    /// command, cannot write, or is too far away to answer within the timeout.
    pub async fn check(&self) -> Result<(), StoreError> {
        let settings = || Ok((self.pool()?, ProbeKeys::new(&self.prefix)?));
        let (pool, probes) =
            settings().map_err(|error: ConfigError| StoreErrorKind::Settings.error(error))?;
        transport::check(&pool, &probes).await
    }

    pub(super) fn servers(&self, name: &str) -> Result<Arc<Servers>, ConfigError> {
        let probes = ProbeKeys::new(&self.prefix)?;
        let probe = Box::new(move |hash_tag| probes.write(hash_tag));
        let waits_for_peers = self.outage == Outage::Local && self.replicas > 1;
        Ok(Servers::new(name, self.pool()?, probe, waits_for_peers))
    }

    fn pool(&self) -> Result<Arc<Pool>, ConfigError> {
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
        let pool = Pool::new(&self.layout, &self.access, self.timeout, wire::script())?;
        Ok(self.pool.get_or_init(|| Arc::new(pool)).clone())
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
