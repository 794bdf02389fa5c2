//! TLS toward either peer, so that the plain text between can be analysed.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpStream;
use tokio_rustls::rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use tokio_rustls::rustls::crypto::{WebPkiSupportedAlgorithms, ring, verify_tls12_signature, verify_tls13_signature};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use tokio_rustls::rustls::{ClientConfig, DigitallySignedStruct, Error, RootCertStore, ServerConfig, SignatureScheme};
use tokio_rustls::{TlsAcceptor, TlsConnector, TlsStream};

use super::channel::Channel;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(30);

/// A certificate chain and its key are each a PEM file.
#[derive(Debug, Default)]
pub(crate) struct TlsFiles {
    pub identity: Option<(PathBuf, PathBuf)>,
    pub upstream: bool,
    pub upstream_ca: Option<PathBuf>,
    pub upstream_identity: Option<(PathBuf, PathBuf)>,
    pub upstream_name: Option<String>,
    pub upstream_insecure: bool,
}

pub(crate) struct Tls {
    acceptor: Option<TlsAcceptor>,
    connector: Option<TlsConnector>,
    name: Option<String>,
}

fn failure(path: &Path, reason: impl std::fmt::Display) -> io::Error {
    io::Error::other(format!("{}: {reason}", path.display()))
}

fn certificates(path: &Path) -> io::Result<Vec<CertificateDer<'static>>> {
    let chain: Vec<_> =
        CertificateDer::pem_file_iter(path).and_then(Iterator::collect).map_err(|error| failure(path, error))?;
    if chain.is_empty() { Err(failure(path, "it holds no PEM certificate")) } else { Ok(chain) }
}

fn key(path: &Path) -> io::Result<PrivateKeyDer<'static>> {
    PrivateKeyDer::from_pem_file(path).map_err(|error| failure(path, format!("no PEM private key ({error})")))
}

fn roots(authority: Option<&Path>) -> io::Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(
        authority.map_or_else(|| Ok(rustls_native_certs::load_native_certs().certs), certificates)?,
    );
    if roots.is_empty() {
        Err(io::Error::other("no usable certificate authority was found; name one with `--upstream-ca`"))
    } else {
        Ok(roots)
    }
}

impl Tls {
    pub fn load(files: TlsFiles) -> io::Result<Self> {
        #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds with no more than Rust needs")]
        let provider = Arc::new(ring::default_provider());
        let server = |(chain, secret): &(PathBuf, PathBuf)| {
            let builder = ServerConfig::builder_with_provider(Arc::clone(&provider))
                .with_safe_default_protocol_versions()
                .map_err(io::Error::other)?;
            builder
                .with_no_client_auth()
                .with_single_cert(certificates(chain)?, key(secret)?)
                .map_err(|error| failure(secret, error))
        };
        let client = || {
            let builder = ClientConfig::builder_with_provider(Arc::clone(&provider))
                .with_safe_default_protocol_versions()
                .map_err(io::Error::other)?;
            let builder = if files.upstream_insecure {
                builder.dangerous().with_custom_certificate_verifier(Arc::new(AnyCertificate(
                    provider.signature_verification_algorithms,
                )))
            } else {
                builder.with_root_certificates(roots(files.upstream_ca.as_deref())?)
            };
            match &files.upstream_identity {
                Some((chain, secret)) => builder
                    .with_client_auth_cert(certificates(chain)?, key(secret)?)
                    .map_err(|error| failure(secret, error)),
                None => Ok(builder.with_no_client_auth()),
            }
        };
        let acceptor = files.identity.as_ref().map(server).transpose()?.map(|config| Arc::new(config).into());
        let connector = files.upstream.then(client).transpose()?.map(|config| Arc::new(config).into());
        Ok(Self { acceptor, connector, name: files.upstream_name })
    }

    pub(super) async fn accept(&self, stream: TcpStream) -> io::Result<Box<dyn Channel>> {
        let Some(acceptor) = &self.acceptor else { return Ok(Box::new(stream)) };
        Ok(Box::new(TlsStream::from(tokio::time::timeout(HANDSHAKE_TIMEOUT, acceptor.accept(stream)).await??)))
    }

    /// `target` is `HOST:PORT`, whose host the certificate must name.
    pub(super) async fn connect(&self, stream: TcpStream, target: &str) -> io::Result<Box<dyn Channel>> {
        let Some(connector) = &self.connector else { return Ok(Box::new(stream)) };
        let host = self
            .name
            .as_deref()
            .unwrap_or_else(|| target.rsplit_once(':').map_or(target, |(host, _)| host).trim_matches(['[', ']']));
        let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
        Ok(Box::new(TlsStream::from(tokio::time::timeout(HANDSHAKE_TIMEOUT, connector.connect(name, stream)).await??)))
    }
}

/// For `--upstream-insecure`: believes any certificate whose key the upstream holds.
#[derive(Debug)]
struct AnyCertificate(WebPkiSupportedAlgorithms);

impl ServerCertVerifier for AnyCertificate {
    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, certificate, signed, &self.0)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, certificate, signed, &self.0)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_schemes()
    }
}
