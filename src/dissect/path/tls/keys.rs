//! From a session's secrets to its keys, and from a protected record to its content.

use ring::aead::{
    AES_128_GCM, AES_256_GCM, Aad, Algorithm, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey,
};
use ring::{hkdf, hmac};

use super::{APPLICATION_DATA, HEADER_LEN};
use crate::util::bytes::{head, tail};

const TAG_LEN: usize = 16;
/// In TLS 1.2, AES-GCM takes this much of its nonce from the record (RFC 5288).
const EXPLICIT_NONCE_LEN: usize = 8;

/// A cipher suite with authenticated encryption.
#[derive(Clone, Copy)]
pub struct Suite {
    cipher: &'static Algorithm,
    hash: hkdf::Algorithm,
    pub is_tls13: bool,
}

impl Suite {
    /// By its number in IANA's registry.
    pub fn of(number: u16) -> Option<Self> {
        let (cipher, hash) = match number {
            // In each of these ranges, the numbers alternate between the two key lengths.
            0x009c..=0x00ad if number.is_multiple_of(2) => (&AES_128_GCM, hkdf::HKDF_SHA256),
            0xc02b..=0xc032 if !number.is_multiple_of(2) => (&AES_128_GCM, hkdf::HKDF_SHA256),
            0x1301 | 0xd001 => (&AES_128_GCM, hkdf::HKDF_SHA256),
            0x009c..=0x00ad | 0xc02b..=0xc032 | 0x1302 | 0xd002 => (&AES_256_GCM, hkdf::HKDF_SHA384),
            0xcca8..=0xccae | 0x1303 => (&CHACHA20_POLY1305, hkdf::HKDF_SHA256),
            _ => return None,
        };
        Some(Self { cipher, hash, is_tls13: number >> 8 == 0x13 })
    }

    fn explicit_nonce_len(self) -> usize {
        if self.is_tls13 || self.cipher == &CHACHA20_POLY1305 { 0 } else { EXPLICIT_NONCE_LEN }
    }
}

/// What protects one direction.
pub struct Keys {
    suite: Suite,
    key: LessSafeKey,
    /// Padded with zeros where records carry the rest of the nonce.
    iv: [u8; NONCE_LEN],
    /// In TLS 1.3, the secret from which the next keys follow.
    secret: Vec<u8>,
}

struct Length(usize);

impl hkdf::KeyType for Length {
    fn len(&self) -> usize {
        self.0
    }
}

/// HKDF-Expand-Label without a context (RFC 8446 section 7.1).
fn expand_label(hash: hkdf::Algorithm, secret: &[u8], label: &str, len: usize) -> Option<Vec<u8>> {
    let label = format!("tls13 {label}");
    let info = [&(len as u16).to_be_bytes()[..], &[label.len() as u8], label.as_bytes(), &[0]];
    let mut output = vec![0; len];
    hkdf::Prk::new_less_safe(hash, secret).expand(&info, Length(len)).ok()?.fill(&mut output).ok()?;
    Some(output)
}

/// The pseudorandom function of RFC 5246 section 5.
fn pseudorandom(hash: hkdf::Algorithm, secret: &[u8], seed: &[u8], len: usize) -> Vec<u8> {
    let key = hmac::Key::new(hash.hmac_algorithm(), secret);
    let mut chain = seed.to_vec();
    let mut output = Vec::new();
    while output.len() < len {
        chain = hmac::sign(&key, &chain).as_ref().to_vec();
        output.extend_from_slice(hmac::sign(&key, &[&chain, seed].concat()).as_ref());
    }
    output
}

impl Keys {
    fn new(suite: Suite, key: &[u8], iv: &[u8], secret: Vec<u8>) -> Option<Self> {
        let key = LessSafeKey::new(UnboundKey::new(suite.cipher, key).ok()?);
        Some(Self { suite, key, iv: std::array::from_fn(|index| iv.get(index).copied().unwrap_or(0)), secret })
    }

    pub fn from_traffic_secret(suite: Suite, secret: Vec<u8>) -> Option<Self> {
        let key = expand_label(suite.hash, &secret, "key", suite.cipher.key_len())?;
        Self::new(suite, &key, &expand_label(suite.hash, &secret, "iv", NONCE_LEN)?, secret)
    }

    /// `randoms` are the server's and then the client's (RFC 5246 section 6.3).
    pub fn from_master_secret(suite: Suite, secret: &[u8], randoms: &[u8], is_client: bool) -> Option<Self> {
        let key_len = suite.cipher.key_len();
        let iv_len = NONCE_LEN - suite.explicit_nonce_len();
        let block = pseudorandom(suite.hash, secret, &[b"key expansion", randoms].concat(), 2 * (key_len + iv_len));
        let index = usize::from(!is_client);
        let key = head(tail(&block, index * key_len), key_len);
        Self::new(suite, key, head(tail(&block, 2 * key_len + index * iv_len), iv_len), Vec::new())
    }

    /// The keys after a `KeyUpdate`.
    pub fn updated(&self) -> Option<Self> {
        let secret = Some(&self.secret).filter(|_| self.suite.is_tls13)?;
        Self::from_traffic_secret(self.suite, expand_label(self.suite.hash, secret, "traffic upd", secret.len())?)
    }

    /// The application data in a record, if these keys and this sequence number are the record's.
    pub fn open(&self, record: &[u8], sequence: u64) -> Option<Vec<u8>> {
        let (header, body) = record.split_at_checked(HEADER_LEN)?;
        let (explicit, sealed) = body.split_at_checked(self.suite.explicit_nonce_len())?;
        let number = sequence.to_be_bytes();
        let mut nonce = self.iv;
        let varying = if explicit.is_empty() { &number } else { explicit };
        nonce.iter_mut().rev().zip(varying.iter().rev()).for_each(|(byte, other)| *byte ^= other);
        let content_len = sealed.len().checked_sub(TAG_LEN)? as u16;
        let authenticated = if self.suite.is_tls13 {
            header.to_vec()
        } else {
            [&number, head(header, 3), &content_len.to_be_bytes()].concat()
        };
        let mut content = sealed.to_vec();
        self.key.open_in_place(Nonce::assume_unique_for_key(nonce), Aad::from(authenticated), &mut content).ok()?;
        content.truncate(content_len.into());
        if self.suite.is_tls13 {
            // The true type follows the content, and zeros may follow that.
            let end = content.iter().rposition(|byte| *byte != 0)?;
            content.truncate(if content.get(end) == Some(&APPLICATION_DATA) { end } else { 0 });
        }
        Some(content)
    }
}
