//! The HTTP and gRPC listeners: their addresses, TLS and servers.

use std::io::{Write, stdout};
use std::net::{Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use axum::Router;
use axum::serve::ListenerExt;
use tokio::net::TcpListener;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Certificate, Identity, Server, ServerTlsConfig};

use super::shutdown::Lifecycle;
use crate::environment::{flag, variable};
use crate::envoy::{self, GrpcService};

const LOOPBACK: &str = "127.0.0.1";
const ADMIN_PORT: u16 = 8082;

/// The flags that choose the sockets.
#[derive(clap::Args)]
#[group(id = "listeners")]
pub(super) struct Arguments {
    /// Where to answer HTTP: HOST:PORT, or a port on loopback [default: 127.0.0.1:8080]
    #[arg(long, value_name = "ADDR")]
    http: Option<String>,
    /// Where to answer gRPC [default with Envoy's YAML: 127.0.0.1:8081]
    #[arg(long, value_name = "ADDR")]
    grpc: Option<String>,
    /// Serve gRPC over TLS, with this PEM certificate
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The certificate's private key
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// Accept only gRPC clients with a certificate that this authority has signed
    #[arg(long, value_name = "FILE")]
    tls_client_ca: Option<PathBuf>,
}

/// The sockets, bound and not yet served.
pub(super) struct Listeners {
    http: TcpListener,
    pub(super) http_address: SocketAddr,
    grpc: Option<Grpc>,
}

/// The gRPC socket, and the server that will take it.
struct Grpc {
    listener: TcpListener,
    address: SocketAddr,
    server: Server,
}

impl Arguments {
    pub(super) async fn bind(&self, serves_envoy: bool) -> Result<Listeners> {
        let (server, checks_clients) = self.grpc_server()?;
        let (http, http_address) =
            listen(address(&self.http, "HOST", "PORT", 8080), "--http").await?;
        let mut grpc = None;
        if serves_envoy || self.grpc.is_some() {
            let wanted = address(&self.grpc, "GRPC_HOST", "GRPC_PORT", 8081);
            let (listener, address) = listen(wanted, "--grpc").await?;
            if serves_envoy && !address.ip().is_loopback() && !checks_clients {
                tracing::warn!(
                    "gRPC listens on {address} without client certificates, and any caller can mint \
                     allowance by an override or a refund; set --tls-client-ca, or fence the port"
                );
            }
            grpc = Some(Grpc { listener, address, server });
        }

        if !http_address.ip().is_loopback() {
            let harm = if serves_envoy {
                "mint allowance through /json"
            } else {
                "spend others' allowance"
            };
            tracing::warn!(
                "HTTP listens on {http_address} without client certificates, and any caller can \
                 {harm}; let only your proxies reach the port"
            );
        }
        Ok(Listeners { http, http_address, grpc })
    }

    /// The server, and whether it asks for client certificates.
    fn grpc_server(&self) -> Result<(Server, bool)> {
        let uses_variables = flag("GRPC_SERVER_USE_TLS")?;
        let path = |given: &Option<PathBuf>, name| {
            given.clone().or_else(|| variable(name).filter(|_| uses_variables).map(PathBuf::from))
        };
        let certificate = path(&self.tls_cert, "GRPC_SERVER_TLS_CERT");
        let key = path(&self.tls_key, "GRPC_SERVER_TLS_KEY");
        let authority = path(&self.tls_client_ca, "GRPC_CLIENT_TLS_CACERT");
        let (Some(certificate), Some(key)) = (certificate, key) else {
            if uses_variables || authority.is_some() {
                bail!("TLS needs a certificate and its key; give --tls-cert and --tls-key");
            }
            return Ok((Server::builder(), false));
        };
        let identity = Identity::from_pem(read(&certificate)?, read(&key)?);
        let mut tls = ServerTlsConfig::new().identity(identity);
        if let Some(authority) = &authority {
            tls = tls.client_ca_root(Certificate::from_pem(read(authority)?));
        }
        let server = Server::builder().tls_config(tls);
        Ok((server.context("the TLS certificates or key cannot be used")?, authority.is_some()))
    }
}

pub(super) fn read(path: &Path) -> Result<Vec<u8>> {
    std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))
}

/// A flag comes before the variables. With no host it is loopback.
fn address(given: &Option<String>, host_name: &str, port_name: &str, default_port: u16) -> String {
    let Some(given) = given.as_deref().map(str::trim) else {
        let host = variable(host_name).unwrap_or_else(|| LOOPBACK.to_owned());
        let host = if host.parse::<Ipv6Addr>().is_ok() { format!("[{host}]") } else { host };
        return format!(
            "{host}:{}",
            variable(port_name).unwrap_or_else(|| default_port.to_string())
        );
    };
    given_address(given, default_port)
}

fn given_address(given: &str, default_port: u16) -> String {
    let given = given.strip_prefix("http://").unwrap_or(given).trim_end_matches('/');
    match given.trim_start_matches(':').parse::<u16>() {
        Ok(port) if !given.starts_with("::") => format!("{LOOPBACK}:{port}"),
        _ if given.contains(':') => given.to_owned(),
        _ => format!("{given}:{default_port}"),
    }
}

/// The admin page's socket, if it is asked for. The sample has one too, on any port if its own is taken.
pub(super) async fn bind_admin(
    given: Option<&str>,
    is_sample: bool,
) -> Result<Option<(TcpListener, SocketAddr)>> {
    let on = async |given: &str| listen(given_address(given.trim(), ADMIN_PORT), "--admin").await;
    match given {
        Some(given) => on(given).await.map(Some),
        None if !is_sample => Ok(None),
        None => match on(LOOPBACK).await {
            Ok(bound) => Ok(Some(bound)),
            Err(_) => on("0").await.map(Some),
        },
    }
}

async fn listen(address: String, flag: &str) -> Result<(TcpListener, SocketAddr)> {
    let listener = match TcpListener::bind(&address).await {
        Ok(listener) => listener,
        Err(error) => {
            bail!("cannot listen on {address}: {error}; choose another with {flag} HOST:PORT")
        }
    };
    let address = listener.local_addr()?;
    Ok((listener, address))
}

impl Listeners {
    pub(super) fn announce(&self) {
        // Nobody may be reading, and that must not stop the service.
        if let Some(grpc) = &self.grpc {
            _ = writeln!(stdout(), "gRPC is on {}", grpc.address);
        }
        _ = writeln!(stdout(), "HTTP is on {}", self.http_address);
    }

    /// Returns once both have closed, and their calls have ended.
    pub(super) async fn serve(
        self,
        router: Router,
        admin: Option<(TcpListener, Router)>,
        envoy: Option<Arc<envoy::Service>>,
        lifecycle: &Lifecycle,
    ) -> Result<()> {
        let serve_http = async |listener: TcpListener, router: Router| {
            let listener = listener.tap_io(|socket| _ = socket.set_nodelay(true));
            axum::serve(listener, router.into_make_service_with_connect_info::<SocketAddr>())
                .with_graceful_shutdown(lifecycle.health().closing())
                .await
                .context("the HTTP server failed")
        };
        let admin = async {
            let Some((listener, router)) = admin else { return Ok(()) };
            serve_http(listener, router).await
        };
        let grpc = async {
            let Some(Grpc { listener, mut server, .. }) = self.grpc else { return Ok(()) };
            let connections = TcpIncoming::from(listener).with_nodelay(Some(true));
            server
                .add_service(lifecycle.grpc_health())
                .add_optional_service(envoy.map(GrpcService))
                .serve_with_incoming_shutdown(connections, lifecycle.health().closing())
                .await
                .context("the gRPC server failed")
        };
        tokio::try_join!(serve_http(self.http, router), admin, grpc).map(drop)
    }
}
