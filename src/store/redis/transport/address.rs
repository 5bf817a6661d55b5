//! Server addresses, which hold passwords and never show them.

use std::fmt;
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::io::tcp::{TcpSettings, socket2};
use redis::{
    AsyncConnectionConfig, Client, ConnectionAddr, ConnectionInfo, IntoConnectionInfo, RedisError,
};

use super::credentials::Credentials;
use crate::error::{ConfigError, ConfigErrorKind, StoreError, StoreErrorKind};

/// Well inside the few minutes after which NATs and load balancers forget an idle connection.
const KEEPALIVE: Duration = Duration::from_secs(30);

/// Whether a store is one server, a primary behind Sentinels, or a Cluster.
#[derive(Debug, Clone)]
pub(in crate::store::redis) enum Layout {
    Single(Box<Address>),
    Sentinel(Vec<Address>, String),
    Cluster(Vec<Address>),
}

impl Layout {
    /// A name for each server and database that was given, to compare with another store's.
    pub(in crate::store::redis) fn places(&self) -> Vec<String> {
        let (addresses, service) = match self {
            Self::Single(address) => (std::slice::from_ref(&**address), ""),
            Self::Sentinel(addresses, service) => (&addresses[..], &service[..]),
            Self::Cluster(addresses) => (&addresses[..], ""),
        };
        let place = |address: &Address| {
            let server = address.to_string().to_lowercase().replace("localhost", "127.0.0.1");
            format!("{server}/{}/{service}", address.database())
        };
        addresses.iter().map(place).collect()
    }
}

/// One server, and how to connect to it.
#[derive(Clone)]
pub(in crate::store::redis) struct Address {
    pub(super) info: ConnectionInfo,
    /// Set if they are not those in the URL.
    pub(super) credentials: Option<Credentials>,
    /// The name in the server's certificate, if that is not its host.
    #[cfg(feature = "redis-tls")]
    pub(super) server_name: Option<String>,
    /// Set if the user has given roots of their own.
    #[cfg(feature = "redis-tls")]
    pub(super) connector: Option<super::self_signed::RootedConnector>,
}

impl Address {
    pub(in crate::store::redis) fn parse(url: &str) -> Result<Self, ConfigError> {
        let url = url.trim();
        let has_scheme = url.contains("://") || url.contains("unix:");
        let url = if has_scheme { url.to_owned() } else { format!("redis://{url}") };
        let scheme = url.split(':').next().unwrap_or_default().to_ascii_lowercase();
        if ["rediss", "valkeys"].contains(&&*scheme) {
            tls_is_ready()?;
        }

        // The redis crate's messages do not quote the address, and nor may ours.
        let info = url.into_connection_info().map_err(|error| {
            ConfigErrorKind::Store.error(
                format_args!("a Redis address cannot be read ({error})"),
                "write it like redis://user:password@host:6379/0, with any special characters in the password percent-encoded",
            )
        })?;
        let handshake = info.redis_settings().clone().set_skip_set_lib_name();
        let tcp = TcpSettings::default()
            .set_nodelay(true)
            .set_keepalive(socket2::TcpKeepalive::new().with_time(KEEPALIVE));

        Ok(Self {
            info: info.set_redis_settings(handshake).set_tcp_settings(tcp),
            credentials: None,
            #[cfg(feature = "redis-tls")]
            server_name: None,
            #[cfg(feature = "redis-tls")]
            connector: None,
        })
    }

    pub(in crate::store::redis) fn parse_all(
        urls: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<Vec<Self>, ConfigError> {
        let addresses = urls.into_iter().map(|url| Self::parse(url.as_ref()));
        let addresses = addresses.collect::<Result<Vec<_>, _>>()?;
        if addresses.is_empty() {
            return Err(
                ConfigErrorKind::Store.error("no Redis address is given", "list at least one")
            );
        }
        Ok(addresses)
    }

    pub(super) fn database(&self) -> i64 {
        self.info.redis_settings().db()
    }

    pub(super) fn renews_credentials(&self) -> bool {
        matches!(self.credentials, Some(Credentials::Provided(_)))
    }

    pub(super) fn is_same_server(&self, other: &Self) -> bool {
        self.info.addr() == other.info.addr()
    }

    /// Another server, reached in the same way. One that does not know its host is on ours.
    pub(super) fn at(&self, new_host: &str, new_port: u16) -> Self {
        let mut place = self.info.addr().clone();
        if let ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } =
            &mut place
        {
            if !["", "?"].contains(&new_host) {
                new_host.clone_into(host);
            }
            *port = new_port;
        } else {
            place = ConnectionAddr::Tcp(new_host.to_owned(), new_port);
        }
        Self { info: self.info.clone().set_addr(place), ..self.clone() }
    }

    /// Also returns the address with the password that was used, for its errors to leave out.
    /// Callers set their own deadlines.
    pub(super) async fn connect(&self) -> Result<(MultiplexedConnection, Self), StoreError> {
        let mut address = self.clone();
        if let Some(credentials) = &self.credentials {
            let handshake = credentials.handshake(self.database()).await.map_err(|error| {
                self.error(
                    StoreErrorKind::Denied,
                    format_args!("no credentials were given: {error}"),
                )
            })?;
            address.info = address.info.set_redis_settings(handshake);
        }

        let config =
            AsyncConnectionConfig::new().set_connection_timeout(None).set_response_timeout(None);
        let info = address.info.clone();
        #[cfg(feature = "redis-tls")]
        if let (Some(connector), ConnectionAddr::TcpTls { host, port, .. }) =
            (&self.connector, info.addr())
        {
            let name = self.server_name.as_ref().unwrap_or(host);
            let keepalive = socket2::TcpKeepalive::new().with_time(KEEPALIVE);
            let connection = connector
                .connect((host, *port), name, &keepalive, info.redis_settings(), config)
                .await;
            return Ok((connection.map_err(|error| address.failure(&error))?, address));
        }
        #[cfg(feature = "redis-tls")]
        let (info, config) =
            super::server_name::verify_as(self.server_name.as_deref(), info, config);
        let client = Client::open(info).map_err(|error| address.failure(&error))?;
        let connection = client.get_multiplexed_async_connection_with_config(&config).await;
        Ok((connection.map_err(|error| address.failure(&error))?, address))
    }

    /// Describes a failure here. A server's error can quote the command, password and all.
    pub(super) fn error(&self, kind: StoreErrorKind, error: impl fmt::Display) -> StoreError {
        let error = match self.info.redis_settings().password() {
            Some(password) if !password.is_empty() => error.to_string().replace(password, "***"),
            _ => error.to_string(),
        };
        kind.error(format_args!("{self}: {error}"))
    }

    /// As [`error`](Self::error), for one from the redis crate.
    pub(super) fn failure(&self, error: &RedisError) -> StoreError {
        let kind = match error.code() {
            Some(code) => kind_of_server_error(code, error.detail().unwrap_or_default()),
            None if error.kind() == redis::ErrorKind::AuthenticationFailed => {
                StoreErrorKind::Denied
            }
            None if error.is_timeout() => StoreErrorKind::Timeout,
            None => StoreErrorKind::Unavailable,
        };
        self.error(kind, format_args!("{error}{}", self.tls_advice(&error.to_string())))
    }

    /// The errors of TLS seldom say what is wrong.
    fn tls_advice(&self, error: &str) -> &'static str {
        let says = |words| error.to_lowercase().contains(words);
        if !matches!(self.info.addr(), ConnectionAddr::TcpTls { .. }) {
            ""
        } else if says("not valid for name") {
            "; if that is the right server, give the name in its certificate to tls_server_name"
        } else if says("certificaterequired") || says("broken pipe") || says("connection reset") {
            "; if the server asks for a client certificate, give one to client_certificate"
        } else {
            ""
        }
    }
}

pub(super) fn kind_of_server_error(code: &str, details: &str) -> StoreErrorKind {
    // A command that the ACL forbids inside a script is a general error, with this wording.
    let is_denied = ["NOAUTH", "WRONGPASS", "NOPERM"].contains(&code)
        || details.contains("can't run this command")
        || details.contains("ACL failure");
    if is_denied { StoreErrorKind::Denied } else { StoreErrorKind::Server }
}

#[cfg(feature = "redis-tls")]
fn tls_is_ready() -> Result<(), ConfigError> {
    // Without one rustls panics, and choosing one here could clash with the application's choice.
    match rustls::crypto::CryptoProvider::get_default() {
        Some(_) => Ok(()),
        None => Err(ConfigErrorKind::Store.error(
            "rustls has no default crypto provider",
            "first call rustls::crypto::aws_lc_rs::default_provider().install_default()",
        )),
    }
}

#[cfg(not(feature = "redis-tls"))]
fn tls_is_ready() -> Result<(), ConfigError> {
    Err(ConfigErrorKind::Store
        .error("the Redis address asks for TLS", "enable the redis-tls feature of tower-weir"))
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.info.addr().fmt(f)
    }
}

impl fmt::Debug for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
