//! The environment variables of envoyproxy/ratelimit.
//!
//! One that protects something, or says where limits or counts live, is honoured where it is read, or stops
//! the start here. Only the harmless are warned of.

use std::path::Path;

use anyhow::{Result, bail, ensure};

/// Those that have no effect here. A name that ends in `_` stands for all that start with it.
const HARMLESS: &str = "CONFIG_GRPC_XDS_SERVER_CONNECT_RETRY_INTERVAL DISABLE_STATS \
    EXPIRATION_JITTER_MAX_SECONDS EXTRA_TAGS GRPC_MAX_ GRPC_SERVER_TLS_CA_CERT \
    LIMIT_PER_UNIT_HEADERS_ENABLED LIMIT_REQUEST_ LOCAL_CACHE_SIZE_IN_BYTES MEMCACHE_ \
    PROMETHEUS_MAPPER_YAML PROMETHEUS_RESPONSE_TIME_AS_MILLISECONDS \
    REDIS_CLOSE_CONNECTION_ON_READONLY_ERROR REDIS_CLUSTER_PIPELINE_PARALLELISM \
    REDIS_HEALTH_CHECK_ REDIS_IO_TIMEOUT REDIS_MAX_INFLIGHT REDIS_PERSECOND_ \
    REDIS_PIPELINE_ REDIS_POOL_ REDIS_STARTUP_ REDIS_TCP_ REDIS_TIMEOUT RESPONSE_DYNAMIC_METADATA \
    SANITIZE_DESCRIPTOR_METRIC_DOTS STATSD_HOST STATSD_PORT STATS_FLUSH_INTERVAL \
    STOP_CACHE_KEY_INCREMENT_WHEN_OVERLIMIT TRACING_ USE_DOG_STATSD USE_DOG_STATSD_MOGRIFIERS USE_STATSD \
    XDS_CLIENT_BACKOFF_";

/// Those that stop the start unless they are off or as weir behaves, each with its remedy.
const UNSUPPORTED: [(&str, &[&str], &str); 6] = [
    (
        "BACKEND_TYPE",
        &["redis"],
        "weir shares counts only through Redis; set REDIS_URL, or remove it to count in memory",
    ),
    (
        "REDIS_PERSECOND",
        &[],
        "weir keeps all counts in the Redis of REDIS_URL; remove it if that one can take them",
    ),
    (
        "REDIS_AWS_IAM_",
        &[],
        "weir has no IAM login; give a user and password in REDIS_AUTH, and remove it",
    ),
    ("USE_CALENDAR_YEAR_RATE_LIMIT", &[], "weir's year is 365 days; remove it"),
    ("YEAR_RATE_LIMIT_START_MONTH", &["1", "january"], "weir's year is 365 days; remove it"),
    (
        "WEEK_RATE_LIMIT_RESET_DAY",
        &["thursday"],
        "write quota: 100/week from monday on each weekly limit, and remove it",
    ),
];

/// Whether the program was started under upstream's name, as Envoy Gateway and Istio do. It then serves,
/// with upstream's defaults.
pub(crate) fn stands_in_for_upstream() -> bool {
    let program = std::env::args_os().next().unwrap_or_default();
    Path::new(&program).file_stem().is_some_and(|name| name == "ratelimit")
}

/// A variable that is set and not empty.
pub(crate) fn variable(name: &str) -> Option<String> {
    let value = std::env::var_os(name)?.to_string_lossy().trim().to_owned();
    (!value.is_empty()).then_some(value)
}

pub(crate) fn flag(name: &str) -> Result<bool> {
    Ok(stated_flag(name)?.unwrap_or(false))
}

pub(crate) fn stated_flag(name: &str) -> Result<Option<bool>> {
    let parse = |text: String| match truth(&text) {
        Some(value) => Ok(value),
        None => bail!("{name} is {text:?}; set it to true or false"),
    };
    variable(name).map(parse).transpose()
}

fn truth(text: &str) -> Option<bool> {
    match text.to_lowercase().as_str() {
        "1" | "t" | "true" | "yes" | "on" => Some(true),
        "0" | "f" | "false" | "no" | "off" => Some(false),
        _ => None,
    }
}

/// Whether the TLS that `switch` governs is on. Certificates with no word on it stop the start, since
/// whoever set them takes the connection for protected.
pub(crate) fn uses_tls(switch: &str, settings: &[&str]) -> Result<bool> {
    let is_on = stated_flag(switch)?;
    if is_on != Some(true)
        && let Some(name) = settings.iter().find(|name| variable(name).is_some())
    {
        ensure!(is_on.is_some(), "{name} is set, but {switch} is not; set that to true or false");
        tracing::warn!("{name} is set, but {switch} is false, so there is no TLS");
    }
    Ok(is_on == Some(true))
}

/// Names variables without their values, which may be passwords.
pub(crate) fn check() -> Result<()> {
    for name in std::env::vars_os().filter_map(|(name, _)| name.into_string().ok()) {
        let Some(value) = variable(&name) else { continue };
        let is_off = truth(&value) == Some(false);
        let covers = |it: &str| it == name || (it.ends_with('_') && name.starts_with(it));

        if let Some((_, accepted, remedy)) = UNSUPPORTED.iter().find(|(it, ..)| covers(it)) {
            let is_accepted = is_off && name != "WEEK_RATE_LIMIT_RESET_DAY"
                || accepted.contains(&&*value.to_lowercase());
            ensure!(is_accepted, "{name} cannot be honoured: {remedy}");
        } else if HARMLESS.split_whitespace().any(covers) && !is_off {
            tracing::warn!("{name} is set, but has no effect on weir");
        }
    }
    Ok(())
}
