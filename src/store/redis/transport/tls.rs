//! Certificates, and the name that a server's is checked against.

use std::net::SocketAddr;

use redis::io::AsyncDNSResolver;
use redis::{
    AsyncConnectionConfig, Client, ClientTlsConfig, ConnectionAddr, ConnectionInfo, RedisFuture,
    TlsCertificates,
};
use rustls::pki_types::ServerName;

use super::address::Address;
use crate::error::{ConfigError, ConfigErrorKind};

#[derive(Clone, Default)]
pub(in crate::store::redis) struct Tls {
    pub(in crate::store::redis) roots: Option<Vec<u8>>,
    pub(in crate::store::redis) client: Option<ClientTlsConfig>,
    pub(in crate::store::redis) server_name: Option<String>,
}

impl Tls {
    pub(super) fn apply(&self, mut address: Address) -> Result<Address, ConfigError> {
        let refuse = |fault: &str, remedy| ConfigErrorKind::Store.error(fault, remedy);
        if let Some(name) = &self.server_name {
            if !matches!(address.info.addr(), ConnectionAddr::TcpTls { .. }) {
                return Err(refuse(
                    "a TLS server name is set without TLS",
                    "give a rediss:// address",
                ));
            }
            ServerName::try_from(&name[..]).map_err(|_| {
                refuse(
                    "the TLS server name is not a host's name",
                    "give one that the certificate covers, with no port or *",
                )
            })?;
            address.server_name = Some(name.clone());
        }
        if self
            .client
            .as_ref()
            .is_some_and(|client| !contains(&client.client_cert, b"BEGIN CERTIFICATE"))
        {
            return Err(refuse(
                "the client certificate is not PEM text",
                "give the certificate first, then its key",
            ));
        }
        if self.roots.is_some() || self.client.is_some() {
            let certificates =
                TlsCertificates { client_tls: self.client.clone(), root_cert: self.roots.clone() };
            let client = Client::build_with_tls(address.info, certificates).map_err(|error| {
                refuse(
                    &format!("the certificates cannot be used ({error})"),
                    "give PEM text, and a rediss:// address",
                )
            })?;
            address.info = client.get_connection_info().clone();
        }
        Ok(address)
    }
}

fn contains(text: &[u8], words: &[u8]) -> bool {
    text.windows(words.len()).any(|window| window == words)
}

/// Has the server's certificate checked against `name`. The redis crate checks it against the host,
/// so the name becomes the host, and is resolved as the real one.
pub(super) fn verify_as(
    name: Option<&str>,
    info: ConnectionInfo,
    config: AsyncConnectionConfig,
) -> (ConnectionInfo, AsyncConnectionConfig) {
    let mut place = info.addr().clone();
    let (Some(name), ConnectionAddr::TcpTls { host, .. }) = (name, &mut place) else {
        return (info, config);
    };
    let real_host = RealHost(std::mem::replace(host, name.to_owned()));
    (info.set_addr(place), config.set_dns_resolver(real_host))
}

struct RealHost(String);

impl AsyncDNSResolver for RealHost {
    fn resolve<'a, 'b: 'a>(
        &'a self,
        _: &'b str,
        port: u16,
    ) -> RedisFuture<'a, Box<dyn Iterator<Item = SocketAddr> + Send + 'a>> {
        Box::pin(async move {
            let found: Vec<_> = tokio::net::lookup_host((&self.0[..], port)).await?.collect();
            Ok(Box::new(found.into_iter()) as Box<dyn Iterator<Item = SocketAddr> + Send>)
        })
    }
}
