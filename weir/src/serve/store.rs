//! Where the counts are kept: the flags, or else the variables of envoyproxy/ratelimit.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use tower_weir::{MemoryStore, Outage, RateLimitBuilder, RedisStore};

use super::redis;
use crate::environment::variable;

/// The longest that the start waits for Redis.
const START_WAIT: Duration = Duration::from_secs(1);
/// Envoy's rate limit filter waits 20 ms unless it is told otherwise.
const TIMEOUT_FOR_ENVOY: Duration = Duration::from_millis(15);
/// A stall of this process that outlasts the timeout refuses requests, and other proxies wait a second or more.
const TIMEOUT_FOR_AUTH: Duration = Duration::from_millis(250);

/// The flags that choose a store.
#[derive(clap::Args)]
#[group(id = "store")]
pub(super) struct Arguments {
    /// Keep counts and bans over a restart, with no Redis. Those of --envoy go in FILE.envoy
    #[arg(long, value_name = "FILE")]
    state: Option<PathBuf>,
    #[command(flatten)]
    redis: redis::Arguments,
    /// What Redis keys start with [default: weir]
    #[arg(long, value_name = "TEXT")]
    redis_prefix: Option<String>,
    /// The longest wait for Redis. Keep it under the proxy's timeout [default: 15ms for Envoy's
    /// descriptors, or else 250ms]
    #[arg(long, value_name = "TIME", value_parser = tower_weir::parse_duration)]
    redis_timeout: Option<Duration>,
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
    pub(super) fn new(arguments: &Arguments, serves_descriptors: bool) -> Result<Self> {
        let memory = MemoryStore::with_max_keys(arguments.max_keys);
        let prefix = arguments.redis_prefix.clone().or_else(|| variable("CACHE_KEY_PREFIX"));
        let prefix = prefix.unwrap_or_else(|| "weir".to_owned());
        let redis = arguments.redis.store()?;
        if redis.is_none() && arguments.replicas > 1 {
            tracing::warn!(
                "--replicas is set with no Redis, so each process allows the whole of every limit"
            );
        }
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
        let usual = if serves_descriptors { TIMEOUT_FOR_ENVOY } else { TIMEOUT_FOR_AUTH };
        let redis = redis.map(|redis| {
            let redis = redis
                .timeout(arguments.redis_timeout.unwrap_or(usual))
                .replicas(arguments.replicas);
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
                tracing::warn!(
                    "{}. The outage policy decides until Redis answers",
                    redis::explain(&error)
                );
            }
        });
        _ = tokio::time::timeout(START_WAIT, check).await;
    }
}
