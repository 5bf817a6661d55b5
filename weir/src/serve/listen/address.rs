//! Where each listener is. A flag comes before the variables, and with no host it is loopback.

use std::net::{Ipv6Addr, TcpListener};
use std::path::PathBuf;

use anyhow::Result;

use super::socket::Socket;
use crate::environment::{self, flag, variable};

const LOOPBACK: &str = "127.0.0.1";
const ADMIN_PORT: u16 = 8082;

/// The flags that choose the sockets.
#[derive(clap::Args)]
#[group(id = "listeners")]
pub(in crate::serve) struct Arguments {
    /// Where to answer HTTP: HOST:PORT, or a port on loopback [default: 127.0.0.1:8080]
    #[arg(long, value_name = "ADDR")]
    http: Option<String>,
    /// Where to answer gRPC [default with Envoy's YAML: 127.0.0.1:8081]
    #[arg(long, value_name = "ADDR")]
    pub(in crate::serve) grpc: Option<String>,
    /// Serve gRPC over TLS, with this PEM certificate
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    pub(super) tls_cert: Option<PathBuf>,
    /// The certificate's private key
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    pub(super) tls_key: Option<PathBuf>,
    /// Accept only gRPC clients with a certificate that this authority has signed
    #[arg(long, value_name = "FILE")]
    pub(super) tls_client_ca: Option<PathBuf>,
    /// Accept only those whose certificate is for this DNS name or address
    #[arg(long, value_name = "NAME")]
    pub(super) tls_client_name: Option<String>,
    /// The most connections to each listener. Beyond it, the idlest are closed
    #[arg(long, value_name = "N", default_value_t = 10_000, value_parser = clap::value_parser!(u32).range(2..))]
    pub(in crate::serve) max_connections: u32,
}

impl Arguments {
    /// `is_moved` says that upstream's variables have set this service up.
    pub(in crate::serve) fn bind_http(&self, is_moved: bool) -> Result<Socket> {
        Socket::bind(&address(&self.http, "HOST", "PORT", 8080, is_moved), "--http")
    }

    pub(in crate::serve) fn bind_grpc(&self, is_moved: bool) -> Result<Socket> {
        match variable("GRPC_UDS").filter(|_| self.grpc.is_none()) {
            Some(path) => Socket::bind_path(path.into()),
            None => Socket::bind(
                &address(&self.grpc, "GRPC_HOST", "GRPC_PORT", 8081, is_moved),
                "--grpc",
            ),
        }
    }
}

/// The admin page's socket, if it is asked for. The sample has one too, on any port if its own is taken.
pub(in crate::serve) fn bind_admin(given: Option<&str>, is_sample: bool) -> Result<Option<Socket>> {
    let on = |given| Socket::bind(&given_address(given, ADMIN_PORT), "--admin");
    match given {
        Some(given) => on(given).map(Some),
        None if is_sample => on(LOOPBACK).or_else(|_| on("0")).map(Some),
        None => Ok(None),
    }
}

/// Upstream's own port for `/metrics`. Limits hold without it, so a failure is only warned of.
pub(in crate::serve) fn bind_prometheus() -> Result<Option<Socket>> {
    if !flag("USE_PROMETHEUS")? {
        return Ok(None);
    }
    let given = variable("PROMETHEUS_ADDR").unwrap_or_else(|| ":9090".to_owned());
    let address = match given.strip_prefix(':') {
        Some(port) => join(&variable("HOST").unwrap_or_else(default_host), port),
        None => given,
    };
    Ok(Socket::bind(&address, "PROMETHEUS_ADDR=").inspect_err(|it| tracing::warn!("{it:#}")).ok())
}

/// Upstream's own port for `/rlconfig`, if that is asked for.
pub(in crate::serve) fn bind_debug() -> Option<Socket> {
    variable("DEBUG_HOST").or(variable("DEBUG_PORT"))?;
    let address = address(&None, "DEBUG_HOST", "DEBUG_PORT", 6070, false);
    Socket::bind(&address, "DEBUG_HOST and DEBUG_PORT, as")
        .inspect_err(|it| tracing::warn!("{it:#}"))
        .ok()
}

fn address(
    given: &Option<String>,
    host_name: &str,
    port_name: &str,
    default_port: u16,
    is_moved: bool,
) -> String {
    if let Some(given) = given {
        return given_address(given, default_port);
    }
    let host = variable(host_name).unwrap_or_else(|| {
        if is_moved && !environment::stands_in_for_upstream() {
            tracing::warn!(
                "{host_name} is not set, so weir listens on loopback alone, where envoyproxy/ratelimit \
                 listens everywhere; if it is called from elsewhere, set {host_name}=0.0.0.0"
            );
        }
        default_host()
    });
    join(&host, &variable(port_name).unwrap_or_else(|| default_port.to_string()))
}

fn default_host() -> String {
    if environment::stands_in_for_upstream() { "0.0.0.0" } else { LOOPBACK }.to_owned()
}

fn join(host: &str, port: &str) -> String {
    // To upstream this is every address, which a cluster with only IPv6 relies on.
    let is_everywhere = host == "0.0.0.0" && environment::stands_in_for_upstream();
    match host.parse::<Ipv6Addr>() {
        _ if is_everywhere && TcpListener::bind("[::]:0").is_ok() => format!("[::]:{port}"),
        Ok(_) => format!("[{host}]:{port}"),
        Err(_) => format!("{host}:{port}"),
    }
}

fn given_address(given: &str, default_port: u16) -> String {
    let given = given.trim();
    let given = given.strip_prefix("http://").unwrap_or(given).trim_end_matches('/');
    match given.trim_start_matches(':').parse::<u16>() {
        Ok(port) if !given.starts_with("::") => format!("{LOOPBACK}:{port}"),
        _ if given.contains(':') => given.to_owned(),
        _ => format!("{given}:{default_port}"),
    }
}
