//! TLS on both sides of the proxy.

use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::{
    ClientConfig, ClientConnection, RootCertStore, ServerConfig, ServerConnection, StreamOwned,
};

use super::harness::{Rig, drain, pass};
use crate::kit::base;
use crate::support::{Folder, run};

/// A new authority in `ca.pem`, and its certificate for localhost in `cert.pem` with `key.pem`.
fn credentials() -> Folder {
    let (folder, key, mut authority) = (Folder::new(), KeyPair::generate().unwrap(), CertificateParams::default());
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();
    folder.write("ca.pem", authority.pem());
    folder.write(
        "cert.pem",
        CertificateParams::new(["localhost".to_owned()]).unwrap().signed_by(&key, &authority).unwrap().pem(),
    );
    folder.write("key.pem", key.serialize_pem());
    folder
}

/// A client, and a server that may demand a certificate.
fn peers(folder: &Folder, demands_certificate: bool) -> (ClientConnection, ServerConnection) {
    #[allow(deprecated, reason = "it is the provider that the proxy has")]
    let provider = Arc::new(tokio_rustls::rustls::crypto::ring::default_provider());
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(folder.path("ca.pem")).unwrap()).unwrap();
    let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone().into(), provider.clone());
    let verifier = if demands_certificate { verifier } else { verifier.allow_unauthenticated() }.build().unwrap();
    let (chain, key) = (
        vec![CertificateDer::from_pem_file(folder.path("cert.pem")).unwrap()],
        PrivateKeyDer::from_pem_file(folder.path("key.pem")).unwrap(),
    );
    let server = ServerConfig::builder_with_provider(provider.clone()).with_safe_default_protocol_versions().unwrap();
    let client = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions().unwrap();
    (
        ClientConnection::new(
            client.with_root_certificates(roots).with_no_client_auth().into(),
            "localhost".try_into().unwrap(),
        )
        .unwrap(),
        ServerConnection::new(server.with_client_cert_verifier(verifier).with_single_cert(chain, key).unwrap().into())
            .unwrap(),
    )
}

#[test]
fn the_plain_text_between_two_tls_peers_is_analysed() {
    let folder = credentials();
    let [ca, cert, key] = ["ca.pem", "cert.pem", "key.pem"].map(|name| folder.path(name));
    let rig = Rig::new(&[
        "--tls-cert",
        &cert,
        "--tls-key",
        &key,
        "--upstream-ca",
        &ca,
        "--upstream-cert",
        &cert,
        "--upstream-key",
        &key,
    ]);
    let (client, server) = peers(&folder, true);
    let mut near = StreamOwned::new(client, rig.dial());
    near.conn.complete_io(&mut near.sock).unwrap();
    let mut far = StreamOwned::new(server, super::harness::patient(rig.upstream.accept().unwrap().0));
    pass(&mut near, &mut far, &base::from_agent(1, 0, &[base::identification(0)]));
    pass(&mut far, &mut near, &[&[0xff][..], &base::from_engine(2, 0, &[])].concat());
    rig.proxy.expect("flow meter").expect("CHECKINRES");
}

#[test]
fn the_upstream_is_verified_unless_the_user_says_otherwise() {
    let (folder, other) = (credentials(), credentials());
    let (own, foreign) = (folder.path("ca.pem"), other.path("ca.pem"));
    let cases: [(&[&str], bool); 4] = [
        (&["--upstream-ca", &own], true),
        (&["--upstream-ca", &foreign], false),
        (&["--upstream-ca", &own, "--upstream-name", "engine.example"], false),
        (&["--upstream-insecure"], true),
    ];
    for (options, is_trusted) in cases {
        let rig = Rig::new(options);
        let (mut near, far) = rig.link();
        let mut far = StreamOwned::new(peers(&folder, false).1, far);
        if is_trusted {
            pass(&mut near, &mut far, b"billing data");
        } else {
            assert!(far.conn.complete_io(&mut far.sock).is_err() && drain(&mut near).1.is_err());
            rig.proxy.expect("the handshake with the upstream failed").expect("invalid peer certificate");
        }
    }
}

#[test]
fn a_bad_certificate_file_is_named_before_anything_listens() {
    let folder = credentials();
    let run = run(&[
        "proxy",
        "--listen",
        "0",
        "--transparent",
        "--tls-cert",
        &folder.path("key.pem"),
        "--tls-key",
        &folder.path("key.pem"),
    ]);
    assert!(run.code == 2 && run.stderr.contains("key.pem: it holds no PEM certificate"), "{run:?}");
}

/// Runs `openssl` with each line of arguments in the folder.
fn openssl(folder: &Folder, lines: &[&str]) {
    for line in lines {
        assert_cmd::Command::new("openssl").args(line.split(' ')).current_dir(folder.path("")).assert().success();
    }
}

#[test]
fn files_work_in_any_encoding_or_get_their_cause_and_remedy() {
    if !crate::support::has_tool("openssl") {
        return;
    }
    let folder = credentials();
    openssl(
        &folder,
        &[
            "x509 -in cert.pem -outform DER -out cert.der",
            "pkey -in key.pem -outform DER -out key.der",
            "pkey -in key.pem -aes128 -passout pass:x -out locked.pem",
            "pkcs8 -topk8 -in key.pem -passout pass:x -outform DER -out locked.der",
            "pkcs12 -export -in cert.pem -inkey key.pem -passout pass:x -out both.p12",
            "genpkey -algorithm ed448 -out ed448.pem",
            "genpkey -algorithm ed25519 -out other.pem",
        ],
    );
    folder.write("bom.pem", format!("\u{feff}{}", std::fs::read_to_string(folder.path("key.pem")).unwrap()));
    for (cert, key, said) in [
        ("cert.der", "key.der", "listening on"),
        ("cert.pem", "bom.pem", "listening on"),
        ("cert.pem", "locked.pem", "encrypted; decrypt it with `openssl pkey"),
        ("cert.pem", "locked.der", "encrypted; decrypt it with `openssl pkey"),
        ("both.p12", "both.p12", "openssl pkcs12"),
        ("cert.pem", "ed448.pem", "rustls takes only"),
        ("cert.pem", "other.pem", "not the key of"),
    ] {
        Rig::new(&["--tls-cert", &folder.path(cert), "--tls-key", &folder.path(key)]).proxy.expect(said);
    }
}

#[test]
fn a_client_without_a_certificate_never_reaches_the_upstream() {
    let folder = credentials();
    let [ca, cert, key] = ["ca.pem", "cert.pem", "key.pem"].map(|name| folder.path(name));
    let rig = Rig::new(&["--tls-cert", &cert, "--tls-key", &key, "--tls-client-ca", &ca]);
    let mut near = StreamOwned::new(peers(&folder, false).0, rig.dial());
    assert!(std::io::Read::read(&mut near, &mut [0]).is_err());
    rig.proxy.expect("proxy.tls");
    assert!(rig.upstream.set_nonblocking(true).and_then(|()| rig.upstream.accept()).is_err());
}

#[test]
fn sighup_brings_a_new_certificate_and_a_truncated_stream_stays_truncated() {
    let (old, new) = (credentials(), credentials());
    let rig =
        Rig::new(&["--tls-cert", &old.path("cert.pem"), "--tls-key", &old.path("key.pem"), "--upstream-insecure"]);
    rig.proxy.address();
    for name in ["cert.pem", "key.pem"] {
        std::fs::copy(new.path(name), old.path(name)).unwrap();
    }
    crate::kit::terminal::signal(&rig.proxy.child, rustix::process::Signal::HUP);
    rig.proxy.expect("certificates were reloaded");
    let (client, server) = peers(&new, false);
    let mut near = StreamOwned::new(client, rig.dial());
    near.conn.complete_io(&mut near.sock).unwrap();
    let mut far = StreamOwned::new(server, super::harness::patient(rig.upstream.accept().unwrap().0));
    far.conn.complete_io(&mut far.sock).unwrap();
    pass(&mut far, &mut near, b"half of it");
    far.sock.shutdown(std::net::Shutdown::Write).unwrap();
    assert_eq!(std::io::Read::read(&mut near, &mut [0]).unwrap_err().kind(), std::io::ErrorKind::UnexpectedEof);
}
