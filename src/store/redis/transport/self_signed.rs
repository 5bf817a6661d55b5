//! TLS to a server whose certificate may be one of the user's roots itself.
//!
//! `openssl req -x509` marks its certificate as an authority, and rustls refuses such a one from a server.
//! The redis crate takes no verifier, so where roots are given, the connection is made here.

use std::io;
use std::sync::Arc;

use redis::aio::MultiplexedConnection;
use redis::io::tcp::socket2::{SockRef, TcpKeepalive};
use redis::{AsyncConnectionConfig, ClientTlsConfig, RedisConnectionInfo, RedisResult};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_name};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

/// Makes connections that trust the user's roots.
#[derive(Clone)]
pub(super) struct RootedConnector(TlsConnector);

/// The usual checks, but that a root may stand for itself.
#[derive(Debug)]
struct RootVerifier {
    usual: Arc<WebPkiServerVerifier>,
    roots: Vec<CertificateDer<'static>>,
}

impl RootedConnector {
    pub(super) fn new(
        roots: &[u8],
        client: Option<&ClientTlsConfig>,
    ) -> Result<Self, Box<dyn std::error::Error>> {
        let certificates = |pem| CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>();
        let roots = certificates(roots)?;
        let mut store = RootCertStore::empty();
        store.add_parsable_certificates(roots.iter().cloned());
        let provider = CryptoProvider::get_default().ok_or("rustls has no crypto provider")?;
        let usual =
            WebPkiServerVerifier::builder_with_provider(store.into(), provider.clone()).build()?;

        let verifier = Arc::new(RootVerifier { usual, roots });
        let builder = ClientConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()?
            .dangerous()
            .with_custom_certificate_verifier(verifier);
        let config = match client {
            Some(client) => builder.with_client_auth_cert(
                certificates(&client.client_cert)?,
                PrivateKeyDer::from_pem_slice(&client.client_key)?,
            )?,
            None => builder.with_no_client_auth(),
        };
        Ok(Self(Arc::new(config).into()))
    }

    /// The server's certificate is checked against `name`.
    pub(super) async fn connect(
        &self,
        place: (&str, u16),
        name: &str,
        keepalive: &TcpKeepalive,
        handshake: &RedisConnectionInfo,
        config: AsyncConnectionConfig,
    ) -> RedisResult<MultiplexedConnection> {
        let socket = TcpStream::connect(place).await?;
        socket.set_nodelay(true)?;
        SockRef::from(&socket).set_tcp_keepalive(keepalive)?;

        let name = ServerName::try_from(name.to_owned()).map_err(io::Error::other)?;
        let stream = self.0.connect(name, socket).await?;
        let (connection, driver) =
            MultiplexedConnection::new_with_config(handshake, stream, config).await?;
        // It ends when the last clone of the connection is dropped.
        tokio::spawn(driver);
        Ok(connection)
    }
}

impl ServerCertVerifier for RootVerifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let result = self.usual.verify_server_cert(certificate, intermediates, name, ocsp, now);
        // Being an authority is the one fault that is found after the dates, and reported in this way.
        let is_an_authority = matches!(&result, Err(Error::InvalidCertificate(CertificateError::Other(it))) if format!("{it:?}").contains("CaUsedAsEndEntity"));
        if !is_an_authority || !self.roots.contains(certificate) {
            return result;
        }

        match verify_server_name(&ParsedCertificate::try_from(certificate)?, name) {
            // One that lists no names at all is known by being the very certificate that was given.
            Err(Error::InvalidCertificate(CertificateError::NotValidForNameContext {
                presented,
                ..
            })) if presented.is_empty() => {}
            other => other?,
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.usual.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.usual.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.usual.supported_verify_schemes()
    }
}
