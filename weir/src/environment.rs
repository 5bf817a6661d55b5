//! The environment variables of envoyproxy/ratelimit.

use anyhow::{Result, bail};

/// Those that have no effect here. A name that ends in `_` stands for all that start with it.
const NOT_HONOURED: &str = "BACKEND_TYPE CONFIG_GRPC_XDS_ CONFIG_TYPE DEBUG_HOST DEBUG_PORT \
    DISABLE_STATS EXPIRATION_JITTER_MAX_SECONDS EXTRA_TAGS FORCE_START_WITHOUT_INITIAL_CONFIG \
    GRPC_CLIENT_TLS_SAN GRPC_MAX_ GRPC_UDS HEALTHY_WITH_AT_LEAST_ONE_CONFIG_LOADED \
    LIMIT_PER_UNIT_HEADERS_ENABLED LIMIT_REQUEST_ LOCAL_CACHE_SIZE_IN_BYTES MEMCACHE_ \
    PROMETHEUS_ADDR PROMETHEUS_MAPPER_YAML PROMETHEUS_PATH PROMETHEUS_RESPONSE_TIME_AS_MILLISECONDS \
    REDIS_AWS_IAM_ REDIS_CLOSE_CONNECTION_ON_READONLY_ERROR REDIS_CLUSTER_PIPELINE_PARALLELISM \
    REDIS_HEALTH_CHECK_ REDIS_IO_TIMEOUT REDIS_MAX_INFLIGHT REDIS_PERSECOND REDIS_PERSECOND_ \
    REDIS_PIPELINE_ REDIS_POOL_ REDIS_STARTUP_ REDIS_TCP_ REDIS_TIMEOUT \
    REDIS_TLS_SKIP_HOSTNAME_VERIFICATION RESPONSE_DYNAMIC_METADATA RUNTIME_IGNOREDOTFILES \
    RUNTIME_WATCH_ROOT SANITIZE_DESCRIPTOR_METRIC_DOTS STATSD_HOST STATSD_PORT STATS_FLUSH_INTERVAL \
    STOP_CACHE_KEY_INCREMENT_WHEN_OVERLIMIT TRACING_ USE_CALENDAR_YEAR_RATE_LIMIT USE_DOG_STATSD \
    USE_DOG_STATSD_MOGRIFIERS USE_PROMETHEUS USE_STATSD WEEK_RATE_LIMIT_RESET_DAY XDS_CLIENT_ \
    YEAR_RATE_LIMIT_START_MONTH";

/// A variable that is set and not empty.
pub(crate) fn variable(name: &str) -> Option<String> {
    let value = std::env::var_os(name)?.to_string_lossy().trim().to_owned();
    (!value.is_empty()).then_some(value)
}

pub(crate) fn flag(name: &str) -> Result<bool> {
    match variable(name).unwrap_or_default().to_lowercase().as_str() {
        "1" | "t" | "true" | "yes" | "on" => Ok(true),
        "" | "0" | "f" | "false" | "no" | "off" => Ok(false),
        other => bail!("{name} is {other:?}; set it to true or false"),
    }
}

/// Names them without their values, which may be passwords.
pub(crate) fn warn_of_those_not_honoured() {
    for name in std::env::vars_os().filter_map(|(name, _)| name.into_string().ok()) {
        let covers = |it: &str| it == name || (it.ends_with('_') && name.starts_with(it));
        if NOT_HONOURED.split_whitespace().any(covers) {
            tracing::warn!("{name} is set, but has no effect on weir");
        }
    }
}
