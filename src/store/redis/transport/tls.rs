//! A store's TLS settings, checked and laid over an address.

use redis::{Client, ClientTlsConfig, ConnectionAddr, TlsCertificates};
use rustls::pki_types::ServerName;

use super::address::Address;
use super::self_signed::RootedConnector;
use crate::error::{ConfigError, ConfigErrorKind};

/// The certificates and the server name that the user gave.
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
        if let Some(roots) = &self.roots {
            let connector = RootedConnector::new(roots, self.client.as_ref());
            // A store with roots that hold no certificate still builds, and trusts no server.
            address.connector = connector.ok();
        }
        Ok(address)
    }
}

fn contains(text: &[u8], words: &[u8]) -> bool {
    text.windows(words.len()).any(|window| window == words)
}
