//! Where the counts are kept: the flags, or else the variables of envoyproxy/ratelimit.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use tower_weir::{MemoryStore, Outage, RateLimitBuilder, RedisStore};

use super::listeners::read;
use crate::environment::{flag, variable};

/// The longest that the start waits for Redis.
const START_WAIT: Duration = Duration::from_secs(1);

/// The flags that choose a store.
#[derive(clap::Args)]
#[group(id = "store")]
pub(super) struct Arguments {
    /// Keep counts and bans over a restart, with no Redis. Those of --envoy go in FILE.envoy
    #[arg(long, value_name = "FILE")]
    state: Option<PathBuf>,
    /// Share counts through Redis. For a Cluster or Sentinels, give several with commas
    #[arg(long, value_name = "URL", value_delimiter = ',')]
    redis: Vec<String>,
    /// The addresses are nodes of a Redis Cluster
    #[arg(long, requires = "redis", conflicts_with = "redis_sentinel")]
    redis_cluster: bool,
    /// The addresses are Sentinels, which know the primary by this name
    #[arg(long, value_name = "NAME", requires = "redis")]
    redis_sentinel: Option<String>,
    /// What Redis keys start with [default: weir]
    #[arg(long, value_name = "TEXT")]
    redis_prefix: Option<String>,
    /// The longest wait for Redis. Keep it under the proxy's timeout, which in Envoy is 20 ms
    #[arg(long, value_name = "TIME", default_value = "15ms", value_parser = tower_weir::parse_duration)]
    redis_timeout: Duration,
    /// What decides while Redis is out
    #[arg(long, value_name = "POLICY", default_value = "local", ignore_case = true)]
    on_outage: Policy,
    /// How many processes share the limits. In an outage each spends that share of what is left
    #[arg(long, value_name = "N", default_value_t = 1)]
    replicas: u32,
    /// The most keys in memory, for each of --rules and --envoy
    #[arg(long, value_name = "N", default_value_t = 1_000_000)]
    max_keys: usize,
}

/// What `--on-outage` can be.
#[derive(Clone, Copy, clap::ValueEnum)]
enum Policy {
    Local,
    Allow,
    Refuse,
}

/// Where this process's layers keep their counts.
pub(super) struct Store {
    memory: MemoryStore,
    state: Option<PathBuf>,
    redis: Option<RedisStore>,
    prefix: String,
}

/// Whose counts a layer has. They are kept apart, since a domain and a rule can have one name.
#[derive(Clone, Copy)]
pub(super) enum Counts {
    Rules,
    Descriptors,
}

impl Counts {
    fn suffix(self, separator: char) -> String {
        match self {
            Self::Rules => String::new(),
            Self::Descriptors => format!("{separator}envoy"),
        }
    }
}

impl Store {
    pub(super) fn new(arguments: &Arguments) -> Result<Self> {
        let memory = MemoryStore::with_max_keys(arguments.max_keys);
        let prefix = arguments.redis_prefix.clone().or_else(|| variable("CACHE_KEY_PREFIX"));
        let prefix = prefix.unwrap_or_else(|| "weir".to_owned());
        let redis = match from_flags(arguments)? {
            Some(redis) => Some(redis),
            None => from_environment()?,
        };
        ensure!(
            redis.is_none() || arguments.state.is_none(),
            "--state saves counts that are in memory, and these are in Redis; remove --state, or else \
             --redis and REDIS_URL"
        );

        // With --envoy alone, the library would see only the name beside it.
        if let Some(folder) = arguments.state.as_ref().filter(|path| path.is_dir()) {
            bail!("--state {} is a folder; name a file in it", folder.display());
        }

        let outage = match arguments.on_outage {
            Policy::Local => Outage::Local,
            Policy::Allow => Outage::Allow,
            Policy::Refuse => Outage::Refuse,
        };
        let redis = redis.map(with_access_from_environment).transpose()?.map(|redis| {
            let redis = redis.timeout(arguments.redis_timeout).replicas(arguments.replicas);
            redis.on_outage(outage).memory(memory.clone()).prefix(&prefix)
        });
        Ok(Self { memory, state: arguments.state.clone(), redis, prefix })
    }

    pub(super) fn give_to(&self, builder: RateLimitBuilder, counts: Counts) -> RateLimitBuilder {
        if let Some(redis) = &self.redis {
            let prefix = format!("{}{}", self.prefix, counts.suffix(':'));
            return builder.store(redis.clone().prefix(&prefix));
        }
        let Some(state) = &self.state else { return builder.store(self.memory.clone()) };

        let mut file = state.clone().into_os_string();
        file.push(counts.suffix('.'));
        builder.store(self.memory.clone().saved_to(file))
    }

    pub(super) fn is_saved(&self) -> bool {
        self.state.is_some()
    }

    /// Opens the connections, so that the first requests need not. A Redis that is down stops nothing.
    pub(super) async fn connect(&self) {
        let Some(redis) = self.redis.clone() else { return };
        let check = tokio::spawn(async move {
            if let Err(error) = redis.check().await {
                tracing::warn!("{error}. The outage policy decides until Redis answers");
            }
        });
        _ = tokio::time::timeout(START_WAIT, check).await;
    }
}

fn from_flags(arguments: &Arguments) -> Result<Option<RedisStore>> {
    Ok(Some(match (&arguments.redis[..], &arguments.redis_sentinel) {
        ([], _) => return Ok(None),
        (urls, Some(name)) => RedisStore::sentinel(urls, name)?,
        (urls, None) if arguments.redis_cluster => RedisStore::cluster(urls)?,
        ([url], None) => RedisStore::new(url)?,
        _ => bail!("--redis has several addresses; add --redis-cluster or --redis-sentinel NAME"),
    }))
}

/// `REDIS_URL` holds addresses and not URLs. For Sentinel the first item is the primary's name.
fn from_environment() -> Result<Option<RedisStore>> {
    let Some(addresses) = variable("REDIS_URL") else { return Ok(None) };
    let scheme = if flag("REDIS_TLS")? { "rediss" } else { "redis" };
    let is_socket = variable("REDIS_SOCKET_TYPE").is_some_and(|it| it.eq_ignore_ascii_case("unix"));
    let url = |address: &str, login: &str| match address.trim() {
        address if address.contains("://") => address.to_owned(),
        address if address.starts_with('/') || is_socket => format!("unix://{address}"),
        address => format!("{scheme}://{login}{address}"),
    };
    let kind = variable("REDIS_TYPE").unwrap_or_else(|| "single".to_owned());
    Ok(Some(match kind.to_lowercase().as_str() {
        "single" => RedisStore::new(&url(&addresses, ""))?,
        "cluster" => RedisStore::cluster(addresses.split(',').map(|address| url(address, "")))?,
        "sentinel" => {
            let remedy = "for Sentinel, REDIS_URL is the primary's name and then the addresses";
            let (name, sentinels) = addresses.split_once(',').context(remedy)?;
            let Some(secret) = variable("REDIS_SENTINEL_AUTH") else {
                return Ok(Some(RedisStore::sentinel(
                    sentinels.split(',').map(|it| url(it, "")),
                    name,
                )?));
            };
            let (user, password) = user_and_password(&secret);
            let encode = |text| utf8_percent_encode(text, NON_ALPHANUMERIC);
            let login = format!("{}:{}@", encode(user), encode(password));
            // The Sentinels' password is not the primary's.
            RedisStore::sentinel(sentinels.split(',').map(|it| url(it, &login)), name)?
                .credentials("", "")
        }
        other => bail!("REDIS_TYPE is {other:?}; choose single, sentinel or cluster"),
    }))
}

/// These apply to `--redis` too, which keeps a password out of the list of processes.
fn with_access_from_environment(mut redis: RedisStore) -> Result<RedisStore> {
    let file = |name| variable(name).map(|path| read(Path::new(&path))).transpose();
    let secret =
        file("REDIS_AUTH_FILE")?.map(|bytes| String::from_utf8_lossy(&bytes).trim().to_owned());
    if let Some(secret) = secret.or_else(|| variable("REDIS_AUTH")) {
        let (user, password) = user_and_password(&secret);
        redis = redis.credentials(user, password);
    }
    if let Some(authority) = file("REDIS_TLS_CACERT")? {
        redis = redis.root_certificates(authority);
    }

    let certificate = file("REDIS_TLS_CLIENT_CERT")?;
    let key = file("REDIS_TLS_CLIENT_KEY")?;
    ensure!(
        certificate.is_some() == key.is_some(),
        "REDIS_TLS_CLIENT_CERT and REDIS_TLS_CLIENT_KEY go together; set both"
    );
    if let Some((certificate, key)) = certificate.zip(key) {
        redis = redis.client_certificate(certificate, key);
    }
    Ok(redis)
}

fn user_and_password(secret: &str) -> (&str, &str) {
    secret.split_once(':').unwrap_or(("", secret))
}
