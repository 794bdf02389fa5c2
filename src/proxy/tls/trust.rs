//! Whose certificates are believed.

use std::io;
use std::path::Path;
use std::sync::Arc;

use tokio_rustls::rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use tokio_rustls::rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use tokio_rustls::rustls::crypto::{
    CryptoProvider, WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature,
};
use tokio_rustls::rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use tokio_rustls::rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use tokio_rustls::rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use tokio_rustls::rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, RootCertStore, SignatureScheme,
};

type Signed = Result<HandshakeSignatureValid, Error>;

/// The certificates that the user trusts.
#[derive(Debug)]
pub struct Authorities {
    named: Vec<CertificateDer<'static>>,
    roots: Arc<RootCertStore>,
}

impl Authorities {
    /// Without a file, the system's.
    pub fn load(path: Option<&Path>) -> io::Result<Self> {
        let named = path.map(super::files::certificates).transpose()?;
        let mut roots = RootCertStore::empty();
        roots
            .add_parsable_certificates(named.clone().unwrap_or_else(|| rustls_native_certs::load_native_certs().certs));
        if roots.is_empty() {
            return Err(io::Error::other("no usable certificate authority was found; name one with `--upstream-ca`"));
        }
        Ok(Self { named: named.unwrap_or_default(), roots: roots.into() })
    }

    /// `openssl req -x509` makes a certificate its own authority, which the web's rules forbid a peer to be.
    /// They check its dates first.
    fn excuse(&self, certificate: &CertificateDer<'_>, error: Error) -> Result<(), Error> {
        let is_authority = matches!(&error, Error::InvalidCertificate(CertificateError::Other(cause)) if format!("{cause:?}").contains("CaUsedAsEndEntity"));
        if is_authority && self.named.iter().any(|named| named == certificate) { Ok(()) } else { Err(error) }
    }
}

/// Checks the certificate of the upstream.
#[derive(Debug)]
pub struct UpstreamVerifier {
    /// `None` believes anything, and so need not be able to read it.
    pub authorities: Option<Authorities>,
    pub algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for UpstreamVerifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if let Some(authorities) = &self.authorities {
            let parsed = ParsedCertificate::try_from(certificate)?;
            verify_server_cert_signed_by_trust_anchor(&parsed, &authorities.roots, chain, now, self.algorithms.all)
                .or_else(|error| authorities.excuse(certificate, error))?;
            match verify_server_name(&parsed, name) {
                // A certificate that was itself named, and lists no names, cannot be meant for another host.
                Err(Error::InvalidCertificate(CertificateError::NotValidForNameContext { presented, .. }))
                    if presented.is_empty() && authorities.named.iter().any(|named| named == certificate) => {}
                result => result?,
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Signed {
        self.authorities.as_ref().map_or(Ok(HandshakeSignatureValid::assertion()), |_| {
            verify_tls12_signature(message, certificate, signed, &self.algorithms)
        })
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Signed {
        self.authorities.as_ref().map_or(Ok(HandshakeSignatureValid::assertion()), |_| {
            verify_tls13_signature(message, certificate, signed, &self.algorithms)
        })
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

/// Checks the client certificate of a dialling peer.
#[derive(Debug)]
pub struct DiallerVerifier {
    authorities: Authorities,
    usual: Arc<dyn ClientCertVerifier>,
}

impl DiallerVerifier {
    pub fn load(path: &Path, provider: Arc<CryptoProvider>) -> io::Result<Self> {
        let authorities = Authorities::load(Some(path))?;
        let usual = WebPkiClientVerifier::builder_with_provider(Arc::clone(&authorities.roots), provider).build();
        Ok(Self { authorities, usual: usual.map_err(io::Error::other)? })
    }
}

impl ClientCertVerifier for DiallerVerifier {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.usual.root_hint_subjects()
    }

    fn verify_client_cert(
        &self,
        certificate: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        let excuse = |error| self.authorities.excuse(certificate, error).map(|()| ClientCertVerified::assertion());
        self.usual.verify_client_cert(certificate, chain, now).or_else(excuse)
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Signed {
        self.usual.verify_tls12_signature(message, certificate, signed)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Signed {
        self.usual.verify_tls13_signature(message, certificate, signed)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.usual.supported_verify_schemes()
    }
}
