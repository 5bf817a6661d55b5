//! The gRPC listener's certificates, which are read again when their files change.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Once};

use anyhow::{Context, Result, bail, ensure};
use arc_swap::ArcSwap;
use rustls::client::verify_server_name;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{RootCertStore, ServerConfig};
use tokio_rustls::TlsAcceptor;

use super::address::Arguments;
use super::socket::Stream;
use crate::config_file::read_bytes;
use crate::environment::{uses_tls, variable};
use crate::notices;
use crate::reload::{Source, Watch};

const VARIABLES: [&str; 4] = [
    "GRPC_SERVER_TLS_CERT",
    "GRPC_SERVER_TLS_KEY",
    "GRPC_CLIENT_TLS_CACERT",
    "GRPC_CLIENT_TLS_SAN",
];

/// Secures gRPC's connections.
#[derive(Clone)]
pub(in crate::serve) struct Tls {
    config: Arc<ArcSwap<ServerConfig>>,
    /// What a client's certificate must be for.
    client_name: Option<ServerName<'static>>,
    pub(in crate::serve) checks_clients: bool,
    refusals: metrics::Counter,
}

/// The files that were given.
struct PemFiles {
    certificate: PathBuf,
    key: PathBuf,
    authority: Option<PathBuf>,
}

impl Tls {
    /// `None` if gRPC is to be in the clear.
    pub(in crate::serve) fn start(flags: &Arguments) -> Result<Option<Self>> {
        let is_asked_for = flags.tls_cert.is_some()
            || flags.tls_client_ca.is_some()
            || flags.tls_client_name.is_some();
        if !is_asked_for && !uses_tls("GRPC_SERVER_USE_TLS", &VARIABLES)? {
            return Ok(None);
        }

        let [certificate, key, authority, name] = VARIABLES.map(variable);
        let path = |flag: &Option<PathBuf>, variable: Option<String>| {
            flag.clone().or(variable.map(Into::into))
        };
        let (Some(certificate), Some(key)) =
            (path(&flags.tls_cert, certificate), path(&flags.tls_key, key))
        else {
            bail!("TLS needs a certificate and its key; give --tls-cert and --tls-key");
        };
        let files = PemFiles { certificate, key, authority: path(&flags.tls_client_ca, authority) };

        let name = flags.tls_client_name.clone().or(name);
        ensure!(
            name.is_none() || files.authority.is_some(),
            "a client's name can be checked only with its authority; give --tls-client-ca or GRPC_CLIENT_TLS_CACERT"
        );
        let client_name = name.map(ServerName::try_from).transpose();
        let client_name = client_name
            .context("--tls-client-name and GRPC_CLIENT_TLS_SAN take a DNS name or an address")?;

        let watch = Watch::of_files(
            [&files.certificate, &files.key].into_iter().chain(&files.authority).cloned().collect(),
        );
        let config = Arc::new(ArcSwap::new(files.load()?));
        let tls = Self {
            config: config.clone(),
            client_name,
            checks_clients: files.authority.is_some(),
            refusals: metrics::counter!("weir_tls_refusals_total"),
        };
        watch.spawn(Source::Certificates, move || files.load().map(|new| config.store(new)))?;
        Ok(Some(tls))
    }

    /// `None` if the handshake fails, or the client has another name.
    pub(super) async fn accept(&self, stream: Box<dyn Stream>) -> Option<Box<dyn Stream>> {
        static WARNING: Once = Once::new();
        let accepted = TlsAcceptor::from(self.config.load_full()).accept(stream).await;
        let checked = accepted.map_err(anyhow::Error::from).and_then(|stream| {
            if let Some(name) = &self.client_name {
                let chain = stream.get_ref().1.peer_certificates().unwrap_or_default();
                verify_server_name(
                    &ParsedCertificate::try_from(chain.first().context("no certificate")?)?,
                    name,
                )?;
            }
            Ok(stream)
        });

        // A probe that only connects is no news, but a proxy that is turned away lets every request pass.
        let is_news = |error: &anyhow::Error| {
            error
                .downcast_ref::<std::io::Error>()
                .is_none_or(|it| it.get_ref().is_some_and(|it| it.is::<rustls::Error>()))
        };
        if let Some(error) = checked.as_ref().err().filter(|error| is_news(error)) {
            self.refusals.increment(1);
            WARNING.call_once(|| {
                notices::warn("tls", format!("a gRPC caller was turned away: {error}"))
            });
        }
        Some(Box::new(checked.ok()?))
    }
}

impl PemFiles {
    fn load(&self) -> Result<Arc<ServerConfig>> {
        let unusable = |path: &Path| format!("{} cannot be used for TLS", path.display());
        let provider = CryptoProvider::get_default().context("rustls has no crypto provider")?;
        let builder = ServerConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()?;
        let builder = match &self.authority {
            None => builder.with_no_client_auth(),
            Some(path) => {
                let mut roots = RootCertStore::empty();
                roots.add_parsable_certificates(certificates(path)?);
                let verifier =
                    WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone())
                        .build();
                builder.with_client_cert_verifier(verifier.with_context(|| unusable(path))?)
            }
        };

        let key = PrivateKeyDer::from_pem_slice(&read_bytes(&self.key)?)
            .with_context(|| unusable(&self.key))?;
        let config = builder.with_single_cert(certificates(&self.certificate)?, key);
        let mut config = config.with_context(|| unusable(&self.certificate))?;
        config.alpn_protocols = vec![b"h2".to_vec()];
        Ok(config.into())
    }
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let all = CertificateDer::pem_slice_iter(&read_bytes(path)?).collect::<Result<_, _>>();
    all.with_context(|| format!("{} cannot be used for TLS", path.display()))
}
