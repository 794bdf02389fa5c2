//! The text of a report, and the pseudonyms that stand for its secrets.
//!
//! A report has no other type of text than [`Text`], and text that is made at run time does not convert into it. So
//! whoever adds a key must either pass its text through the [`Redactor`], or declare it public.

use std::borrow::Cow;
use std::io;
use std::sync::{Mutex, PoisonError};

use foldhash::HashMap;
use hmac::{Hmac, KeyInit, Mac};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use sha2::Sha256;

use crate::dissect::{Secrecy, SecretKind, Sentence};
use crate::limits;
use crate::util::bytes::array;

// Text that a report may show. A doc comment here would be repeated at every string of the published schema.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(transparent)]
#[schemars(inline)]
pub(crate) struct Text<'a>(Cow<'a, str>);

impl<'a> Text<'a> {
    /// Text that a redacted report shows as it is.
    pub fn public(text: impl Into<Cow<'a, str>>) -> Self {
        Self(text.into())
    }
}

impl From<&'static str> for Text<'_> {
    fn from(word: &'static str) -> Self {
        Self(word.into())
    }
}

impl std::ops::Deref for Text<'_> {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

impl std::fmt::Display for Text<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

/// Lets secrets into a report: as they are or, if the user asked for that, as pseudonyms.
pub(crate) struct Redactor(Option<Pseudonyms>);

struct Pseudonyms {
    /// The key is random and is never stored, so that trying likely values reveals nothing.
    keyed_hash: Hmac<Sha256>,
    /// For each word of a numbered pseudonym, the number of each secret's hash.
    numbers: Mutex<HashMap<&'static str, HashMap<u64, usize>>>,
}

impl Pseudonyms {
    /// The things that a reader follows through a report are numbered in the order of their first appearance, as in
    /// `agent-1`. Other secrets are too many to remember, and get their hash.
    fn of(&self, kind: SecretKind, secret: &str) -> String {
        let (word, is_numbered) = match kind {
            SecretKind::Device(role) => (role, true),
            SecretKind::Host => ("host", true),
            SecretKind::Network => ("network", true),
            SecretKind::Name => ("name", true),
            SecretKind::Customer => ("customer", true),
            SecretKind::File => ("file", true),
            SecretKind::Comment => ("comment", true),
            SecretKind::Value => ("value", false),
            SecretKind::Record => ("record", false),
            SecretKind::Text => ("text", false),
            SecretKind::Evidence => ("evidence", false),
            SecretKind::Detail => ("detail", false),
            SecretKind::Filter => ("filter", false),
        };
        let digest = self.keyed_hash.clone().chain_update(secret).finalize().into_bytes();
        let hash = array(&digest, 0).map_or(0, u64::from_be_bytes);
        match is_numbered.then(|| self.number(word, hash)).flatten() {
            Some(number) => format!("{word}-{number}"),
            None => format!("{word}-{hash:016x}"),
        }
    }

    /// `None` for a new secret beyond the limit.
    fn number(&self, word: &'static str, hash: u64) -> Option<usize> {
        let mut numbers = self.numbers.lock().unwrap_or_else(PoisonError::into_inner);
        let numbers = numbers.entry(word).or_default();
        let next = numbers.len() + 1;
        if next <= limits::NUMBERED_PSEUDONYMS {
            Some(*numbers.entry(hash).or_insert(next))
        } else {
            numbers.get(&hash).copied()
        }
    }
}

impl Redactor {
    pub fn new(redacts: bool) -> io::Result<Self> {
        if !redacts {
            return Ok(Self(None));
        }
        let mut key = [0; 32];
        getrandom::fill(&mut key).map_err(|error| io::Error::other(format!("no random key for redaction: {error}")))?;
        let keyed_hash = Hmac::new_from_slice(&key).map_err(io::Error::other)?;
        Ok(Self(Some(Pseudonyms { keyed_hash, numbers: Mutex::default() })))
    }

    pub fn redacts(&self) -> bool {
        self.0.is_some()
    }

    /// Whether a value is shown as it is.
    pub fn reveals(&self, secrecy: Secrecy) -> bool {
        secrecy == Secrecy::Public || !self.redacts()
    }

    pub fn secret<'a>(&self, kind: SecretKind, text: impl Into<Cow<'a, str>>) -> Text<'a> {
        let text = text.into();
        match &self.0 {
            Some(pseudonyms) => Text(pseudonyms.of(kind, &text).into()),
            None => Text(text),
        }
    }

    /// Text that restates a value, such as its meaning or its bytes, and so is left out where the value is hidden.
    pub fn unless_hidden<'a>(&self, secrecy: Secrecy, text: impl FnOnce() -> Option<Cow<'a, str>>) -> Option<Text<'a>> {
        self.reveals(secrecy).then(text)?.map(Text)
    }

    pub fn host(&self, address: std::net::IpAddr) -> Text<'static> {
        self.secret(SecretKind::Host, address.to_string())
    }

    pub fn sentence(&self, sentence: &Sentence) -> Text<'static> {
        Text(sentence.render(|kind, text| self.secret(kind, text).to_string()).into())
    }
}

#[test]
fn devices_are_numbered_and_values_cannot_be_compared_between_reports() {
    let [one, another] = [true; 2].map(|redacts| Redactor::new(redacts).unwrap());
    let agents = ["0x1a2b", "0x7", "0x1a2b"].map(|id| one.secret(SecretKind::Device("agent"), id).to_string());
    assert_eq!(agents, ["agent-1", "agent-2", "agent-1"]);
    assert_eq!(one.secret(SecretKind::Value, "42"), one.secret(SecretKind::Value, "42"));
    assert_ne!(one.secret(SecretKind::Value, "42"), another.secret(SecretKind::Value, "42"));
}
