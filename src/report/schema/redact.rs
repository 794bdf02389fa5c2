//! Pseudonyms that are consistent within one report and cannot be guessed back.

use std::io;

use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

use crate::dissect::Value;
use crate::util::bytes::head;
use crate::util::text::hex;

/// Keyed with random bytes that are never stored, so that trying likely values reveals nothing.
pub(crate) struct Redactor(Hmac<Sha256>);

impl Redactor {
    pub fn new() -> io::Result<Self> {
        let mut key = [0; 32];
        getrandom::fill(&mut key).map_err(|error| io::Error::other(format!("no random key for redaction: {error}")))?;
        Hmac::new_from_slice(&key).map(Self).map_err(io::Error::other)
    }

    /// `kind` tells the reader what was there.
    pub fn pseudonym(&self, kind: &str, secret: &str) -> String {
        let digest = self.0.clone().chain_update(secret).finalize().into_bytes();
        format!("{kind}-{}", hex(head(&digest, 8)))
    }

    pub fn value(&self, value: &Value) -> String {
        self.pseudonym(if matches!(value, Value::Address(_)) { "host" } else { "value" }, &value.plain())
    }
}
