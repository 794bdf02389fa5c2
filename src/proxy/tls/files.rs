//! Reads certificates and keys as tools and editors leave them, or says what to do about them.

use std::io;
use std::path::{Path, PathBuf};

use tokio_rustls::rustls::crypto::CryptoProvider;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::sign::{CertifiedKey, SingleCertAndKey};
use tokio_rustls::rustls::{Error, InconsistentKeys, RootCertStore};

use crate::util::bytes::{head, tail};

const SEQUENCE: u8 = 0x30;
/// The object identifiers of PKCS #5 and of the ciphers of PKCS #12 begin so.
const ENCRYPTIONS: [&[u8]; 2] = [b"\x2a\x86\x48\x86\xf7\x0d\x01\x05", b"\x2a\x86\x48\x86\xf7\x0d\x01\x0c"];
const KEY_TYPES: &str = "rustls takes only RSA keys of 2048 to 4096 bits, ECDSA keys on P-256 or P-384, and Ed25519 keys; \
    make one with `openssl req -newkey rsa:2048 -nodes -keyout new.key -out new.csr`";

fn failure(path: &Path, reason: impl std::fmt::Display) -> io::Error {
    io::Error::other(format!("{}: {reason}", path.display()))
}

fn has(bytes: &[u8], part: &[u8]) -> bool {
    memchr::memmem::find(bytes, part).is_some()
}

enum Content {
    Pem(Vec<u8>),
    Der(Vec<u8>),
}

fn read(path: &Path) -> io::Result<Content> {
    let bytes = std::fs::read(path).map_err(|error| failure(path, error))?;
    // PEM is ASCII, so this removes every byte-order mark and decodes UTF-16.
    let text: Vec<u8> = bytes.iter().copied().filter(|byte| (1..0x80).contains(byte)).collect();
    match *bytes.as_slice() {
        _ if has(&text, b"-----BEGIN") => Ok(Content::Pem(tidy(&text))),
        [SEQUENCE, len, ..] if tail(&bytes, 2 + usize::from(len.saturating_sub(0x80))).starts_with(&[2, 1, 3]) => {
            Err(failure(path, "it is a PKCS#12 bundle; unpack it with `openssl pkcs12 -in FILE -nodes -out both.pem`"))
        }
        [SEQUENCE, ..] => Ok(Content::Der(bytes)),
        _ => Ok(Content::Pem(text)),
    }
}

pub fn certificates(path: &Path) -> io::Result<Vec<CertificateDer<'static>>> {
    let chain: Vec<_> = match read(path)? {
        Content::Pem(text) => CertificateDer::pem_slice_iter(&text)
            .map(|der| der.map(without_trust_settings))
            .collect::<Result<_, _>>()
            .map_err(|error| failure(path, error))?,
        Content::Der(bytes) => Some(CertificateDer::from(bytes))
            .filter(|der| RootCertStore::empty().add(der.clone()).is_ok())
            .into_iter()
            .collect(),
    };
    let advice = "it holds no PEM certificate, nor one in DER; for PKCS#7, try `openssl pkcs7 -print_certs -in FILE`";
    if chain.is_empty() { Err(failure(path, advice)) } else { Ok(chain) }
}

/// Puts each boundary on a line of its own, and removes indentation, as from YAML.
fn tidy(pem: &[u8]) -> Vec<u8> {
    let text = String::from_utf8_lossy(pem).replace("TRUSTED CERTIFICATE", "CERTIFICATE");
    let parted = text.replace("-----BEGIN", "\n-----BEGIN").replace("-----END", "\n-----END");
    let lines = parted.lines().map(str::trim).filter(|line| !line.is_empty());
    lines.flat_map(|line| [line, "\n"]).collect::<String>().into_bytes()
}

/// OpenSSL's TRUSTED CERTIFICATE has its trust settings behind the certificate.
fn without_trust_settings(der: CertificateDer<'static>) -> CertificateDer<'static> {
    match *der {
        [SEQUENCE, 0x82, high, low, ..] => head(&der, 4 + usize::from(u16::from_be_bytes([high, low]))).to_vec().into(),
        _ => der,
    }
}

fn key(path: &Path) -> io::Result<PrivateKeyDer<'static>> {
    let encrypted = "the key is encrypted; decrypt it with `openssl pkey -in FILE -out plain.key`";
    let key = match read(path)? {
        Content::Pem(text) if has(&text, b"ENCRYPTED") => Err(encrypted),
        Content::Der(bytes) if ENCRYPTIONS.iter().any(|name| has(head(&bytes, 24), name)) => Err(encrypted),
        Content::Pem(text) if has(&text, b"DSA PRIVATE KEY") => Err(KEY_TYPES),
        Content::Pem(text) => PrivateKeyDer::from_pem_slice(&text).map_err(|_| "it holds no PEM private key"),
        Content::Der(bytes) => PrivateKeyDer::try_from(bytes).map_err(|_| "it holds no DER private key"),
    };
    key.map_err(|reason| failure(path, reason))
}

pub fn identity((chain, secret): &(PathBuf, PathBuf), provider: &CryptoProvider) -> io::Result<SingleCertAndKey> {
    let certificates = certificates(chain)?;
    let key = key(secret)?;
    let key = provider.key_provider.load_private_key(key).map_err(|_| failure(secret, KEY_TYPES))?;
    let identity = CertifiedKey::new(certificates, key);
    match identity.keys_match() {
        Err(Error::InconsistentKeys(InconsistentKeys::KeyMismatch)) => {
            Err(failure(secret, format!("this is not the key of the first certificate in {}", chain.display())))
        }
        // Whether a certificate is too old is for the peer to say.
        _ => Ok(identity.into()),
    }
}

#[test]
fn untidy_pem_gives_its_certificates() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let trusted = "  -----BEGIN TRUSTED CERTIFICATE-----\r\n  MIIAAgECMAA=\r\n  -----END TRUSTED CERTIFICATE-----";
    std::fs::write(&file, format!("{trusted}-----BEGIN CERTIFICATE-----\nMIIAAQM=\n-----END CERTIFICATE-----"))
        .unwrap();
    let chain: Vec<_> = certificates(file.path()).unwrap().iter().map(|der| der.to_vec()).collect();
    assert_eq!(chain, [vec![0x30, 0x82, 0, 2, 1, 2], vec![0x30, 0x82, 0, 1, 3]]);
}
