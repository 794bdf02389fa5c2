//! TLS toward either peer, so that the plain text between can be analysed.

mod files;
mod trust;

use std::io;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use tokio::net::TcpStream;
use tokio_rustls::rustls::crypto::{CryptoProvider, ring};
use tokio_rustls::rustls::pki_types::ServerName;
use tokio_rustls::rustls::{ClientConfig, ServerConfig};
use tokio_rustls::{TlsAcceptor, TlsConnector, TlsStream};
use trust::{Authorities, DiallerVerifier, UpstreamVerifier};

use super::channel::Channel;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(30);

/// An identity is the file of a certificate chain and that of its key.
#[derive(Debug, Default)]
pub(crate) struct TlsFiles {
    pub identity: Option<(PathBuf, PathBuf)>,
    pub client_ca: Option<PathBuf>,
    pub upstream: bool,
    pub upstream_ca: Option<PathBuf>,
    pub upstream_identity: Option<(PathBuf, PathBuf)>,
    pub upstream_name: Option<String>,
    pub upstream_insecure: bool,
}

impl TlsFiles {
    fn acceptor(&self, identity: &(PathBuf, PathBuf), provider: &Arc<CryptoProvider>) -> io::Result<TlsAcceptor> {
        let builder = ServerConfig::builder_with_provider(Arc::clone(provider))
            .with_safe_default_protocol_versions()
            .map_err(io::Error::other)?;
        let builder = match &self.client_ca {
            Some(path) => {
                builder.with_client_cert_verifier(Arc::new(DiallerVerifier::load(path, Arc::clone(provider))?))
            }
            None => builder.with_no_client_auth(),
        };
        Ok(Arc::new(builder.with_cert_resolver(Arc::new(files::identity(identity, provider)?))).into())
    }

    fn connector(&self, provider: &Arc<CryptoProvider>) -> io::Result<TlsConnector> {
        let builder = ClientConfig::builder_with_provider(Arc::clone(provider))
            .with_safe_default_protocol_versions()
            .map_err(io::Error::other)?;
        let authorities =
            (!self.upstream_insecure).then(|| Authorities::load(self.upstream_ca.as_deref())).transpose()?;
        let verifier = UpstreamVerifier { authorities, algorithms: provider.signature_verification_algorithms };
        let builder = builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier));
        let config = match &self.upstream_identity {
            Some(identity) => builder.with_client_cert_resolver(Arc::new(files::identity(identity, provider)?)),
            None => builder.with_no_client_auth(),
        };
        Ok(Arc::new(config).into())
    }

    fn load(&self) -> io::Result<Tls> {
        #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds with no more than Rust needs")]
        let provider = Arc::new(ring::default_provider());
        Ok(Tls {
            acceptor: self.identity.as_ref().map(|identity| self.acceptor(identity, &provider)).transpose()?,
            connector: self.upstream.then(|| self.connector(&provider)).transpose()?,
            name: self.upstream_name.clone(),
        })
    }
}

/// What new connections use. Open ones keep what they began with.
pub(crate) struct Reloadable {
    files: TlsFiles,
    current: Mutex<Tls>,
}

impl Reloadable {
    pub fn load(files: TlsFiles) -> io::Result<Self> {
        Ok(Self { current: files.load()?.into(), files })
    }

    /// Returns whether there were any files to read. After a failure, all stays as it was.
    pub fn reload(&self) -> io::Result<bool> {
        let tls = self.files.load()?;
        *self.current.lock().unwrap_or_else(PoisonError::into_inner) = tls;
        Ok(self.files.upstream || self.files.identity.is_some())
    }

    pub(super) fn current(&self) -> Tls {
        self.current.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }
}

/// The TLS settings toward the dialling peer and toward the upstream.
#[derive(Clone)]
pub(super) struct Tls {
    acceptor: Option<TlsAcceptor>,
    connector: Option<TlsConnector>,
    name: Option<String>,
}

impl Tls {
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
