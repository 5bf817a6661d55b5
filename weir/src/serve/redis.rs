//! Which Redis to reach, and how: by the flags, or else by the variables of envoyproxy/ratelimit.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use tower_weir::{RedisStore, StoreError};

use crate::config_file::read_bytes;
use crate::environment::{flag, variable};

/// Whoever sets one of these takes the counts for shared.
const NEED_AN_ADDRESS: [&str; 5] =
    ["BACKEND_TYPE", "REDIS_TYPE", "REDIS_AUTH", "REDIS_AUTH_FILE", "REDIS_SENTINEL_AUTH"];
const TLS_FILES: [&str; 3] = ["REDIS_TLS_CACERT", "REDIS_TLS_CLIENT_CERT", "REDIS_TLS_CLIENT_KEY"];

/// The flags that name a Redis.
#[derive(clap::Args)]
#[group(id = "redis-server")]
pub(super) struct Arguments {
    /// Share counts through Redis. For a Cluster or Sentinels, give several with commas
    #[arg(long, value_name = "URL", value_delimiter = ',')]
    redis: Vec<String>,
    /// The addresses are nodes of a Redis Cluster
    #[arg(long, requires = "redis", conflicts_with = "redis_sentinel")]
    redis_cluster: bool,
    /// The addresses are Sentinels, which know the primary by this name
    #[arg(long, value_name = "NAME", requires = "redis")]
    redis_sentinel: Option<String>,
    /// The name in Redis's certificate, if that is not its host. REDIS_TLS_SERVER_NAME can hold it instead
    #[arg(long, value_name = "NAME")]
    redis_tls_name: Option<String>,
}

/// How the servers are arranged.
enum Layout {
    Single,
    Cluster,
    Sentinel(String),
}

impl Arguments {
    pub(super) fn store(&self) -> Result<Option<RedisStore>> {
        let needs_tls = flag("REDIS_TLS")?;
        let Some((layout, addresses)) = self.servers()? else {
            let stray = NEED_AN_ADDRESS.into_iter().find(|name| variable(name).is_some());
            if let Some(name) = stray.or(needs_tls.then_some("REDIS_TLS")) {
                bail!(
                    "{name} is set, but no Redis is named; set REDIS_URL, or remove it to count in memory"
                );
            }
            return Ok(None);
        };

        let urls =
            addresses.iter().map(|address| url(address, needs_tls)).collect::<Result<Vec<_>>>()?;
        let store = match (layout, &urls[..]) {
            (Layout::Single, [url]) => RedisStore::new(url)?,
            (Layout::Single, _) => {
                bail!("--redis has several addresses; add --redis-cluster or --redis-sentinel NAME")
            }
            (Layout::Cluster, _) => RedisStore::cluster(&urls)?,
            (Layout::Sentinel(name), _) => sentinels(&urls, &name)?,
        };
        let uses_tls = urls.iter().any(|url| scheme(url).is_some_and(is_tls));
        self.with_certificates(with_login(store)?, uses_tls).map(Some)
    }

    /// `REDIS_URL` holds addresses and not URLs. For Sentinel its first item is the primary's name.
    fn servers(&self) -> Result<Option<(Layout, Vec<String>)>> {
        if !self.redis.is_empty() {
            let layout = if self.redis_cluster { Layout::Cluster } else { Layout::Single };
            return Ok(Some((
                self.redis_sentinel.clone().map_or(layout, Layout::Sentinel),
                self.redis.clone(),
            )));
        }

        let Some(text) = variable("REDIS_URL") else { return Ok(None) };
        let is_socket =
            variable("REDIS_SOCKET_TYPE").is_some_and(|it| it.eq_ignore_ascii_case("unix"));
        let address = |text: &str| {
            if is_socket && scheme(text).is_none() {
                format!("unix://{}", text.trim())
            } else {
                text.to_owned()
            }
        };
        let list = |text: &str| text.split(',').map(address).collect();
        Ok(Some(match variable("REDIS_TYPE").unwrap_or_default().to_lowercase().as_str() {
            "" | "single" => (Layout::Single, vec![address(&text)]),
            "cluster" => (Layout::Cluster, list(&text)),
            "sentinel" => {
                let remedy = "for Sentinel, REDIS_URL is the primary's name and then the addresses";
                let (name, sentinels) = text.split_once(',').context(remedy)?;
                (Layout::Sentinel(name.to_owned()), list(sentinels))
            }
            other => bail!("REDIS_TYPE is {other:?}; choose single, sentinel or cluster"),
        }))
    }

    fn with_certificates(&self, mut store: RedisStore, uses_tls: bool) -> Result<RedisStore> {
        let name = self.redis_tls_name.clone().or_else(|| variable("REDIS_TLS_SERVER_NAME"));
        if !uses_tls {
            ensure!(name.is_none(), "a name for Redis's certificate needs TLS; set REDIS_TLS=true");
            // Charts set these whether or not TLS is on, and upstream then ignores them.
            if let Some(name) = TLS_FILES.into_iter().find(|name| variable(name).is_some()) {
                tracing::warn!(
                    "{name} is ignored, since Redis is reached without TLS; for TLS, set REDIS_TLS=true"
                );
            }
            return Ok(store);
        }

        match name {
            Some(name) => store = store.tls_server_name(&name),
            None if flag("REDIS_TLS_SKIP_HOSTNAME_VERIFICATION")? => tracing::warn!(
                "REDIS_TLS_SKIP_HOSTNAME_VERIFICATION is set, but weir checks the name all the same; if the \
                 certificate has another, give that to --redis-tls-name or REDIS_TLS_SERVER_NAME"
            ),
            None => {}
        }
        let [authority, certificate, key] = TLS_FILES.map(file);
        if let Some(authority) = authority? {
            store = store.root_certificates(authority);
        }
        match (certificate?, key?) {
            (Some(certificate), Some(key)) => Ok(store.client_certificate(certificate, key)),
            (None, None) => Ok(store),
            _ => bail!("REDIS_TLS_CLIENT_CERT and REDIS_TLS_CLIENT_KEY go together; set both"),
        }
    }
}

/// One of the library's errors, with this program's settings in the place of its methods.
pub(super) fn explain(error: &StoreError) -> String {
    (error.to_string())
        .replace("to tls_server_name", "to --redis-tls-name or REDIS_TLS_SERVER_NAME")
        .replace("to client_certificate", "in REDIS_TLS_CLIENT_CERT and REDIS_TLS_CLIENT_KEY")
}

/// `REDIS_TLS` holds for any address, whatever its own scheme says.
fn url(address: &str, needs_tls: bool) -> Result<String> {
    let address = address.trim();
    let is_socket = address.starts_with('/')
        || address.split(':').next().is_some_and(|it| it == "unix" || it.ends_with("+unix"));
    ensure!(
        !(is_socket && needs_tls),
        "REDIS_TLS is set, but a Unix socket has no TLS; remove one of the two"
    );
    Ok(match scheme(address) {
        _ if address.starts_with('/') => format!("unix://{address}"),
        _ if is_socket => address.to_owned(),
        Some(scheme) if needs_tls && !is_tls(scheme) => {
            format!("{scheme}s{}", &address[scheme.len()..])
        }
        Some(_) => address.to_owned(),
        None => format!("{}://{address}", if needs_tls { "rediss" } else { "redis" }),
    })
}

fn scheme(url: &str) -> Option<&str> {
    url.split_once("://").map(|(scheme, _)| scheme)
}

fn is_tls(scheme: &str) -> bool {
    ["rediss", "valkeys"].iter().any(|it| scheme.eq_ignore_ascii_case(it))
}

fn sentinels(urls: &[String], name: &str) -> Result<RedisStore> {
    let Some(secret) = variable("REDIS_SENTINEL_AUTH") else {
        return Ok(RedisStore::sentinel(urls, name)?);
    };
    let (user, password) = user_and_password(&secret);
    let encode = |text| utf8_percent_encode(text, NON_ALPHANUMERIC);
    let login = format!("://{}:{}@", encode(user), encode(password));
    let with_login =
        |url: &String| if url.contains('@') { url.clone() } else { url.replacen("://", &login, 1) };

    // The Sentinels' password is not the primary's.
    let store = RedisStore::sentinel(urls.iter().map(with_login), name)?;
    Ok(if urls.iter().any(|url| url.contains('@')) { store } else { store.credentials("", "") })
}

/// These apply to `--redis` too, which keeps a password out of the list of processes.
fn with_login(store: RedisStore) -> Result<RedisStore> {
    let secret =
        file("REDIS_AUTH_FILE")?.map(|bytes| String::from_utf8_lossy(&bytes).trim().to_owned());
    let Some(secret) = secret.or_else(|| variable("REDIS_AUTH")) else { return Ok(store) };
    let (user, password) = user_and_password(&secret);
    Ok(store.credentials(user, password))
}

fn file(name: &str) -> Result<Option<Vec<u8>>> {
    variable(name).map(|path| read_bytes(Path::new(&path))).transpose()
}

fn user_and_password(secret: &str) -> (&str, &str) {
    secret.split_once(':').unwrap_or(("", secret))
}
