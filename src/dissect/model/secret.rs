//! What a redacted report must not show.
//!
//! Secrecy follows from what a value is, and never from its spelling or its name. A field, an attribute or a part of
//! a sentence is secret until the code that makes it declares it public.

use std::borrow::Cow;
use std::fmt;

use super::Peer;

/// What a secret is, which decides what its pseudonym looks like.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum SecretKind {
    /// The identifier of an exporter, which has this role in its protocol.
    Device(&'static str),
    /// An IP address.
    Host,
    Network,
    /// The name that a device announced.
    Name,
    /// What identifies a customer, such as the key of a BASE record or a modem's MAC address.
    Customer,
    /// Any other value of a record or a message.
    Value,
    /// The ID of a record.
    Record,
    /// Free text from a peer or from an opened report.
    Text,
    /// The offending value of a violation.
    Evidence,
    /// The address or file that a note concerns.
    Detail,
    File,
    Filter,
    /// What a user wrote in the viewer.
    Comment,
}

/// Whether a redacted report may show a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Secrecy {
    /// The value is part of the protocol's structure, such as a type, a length or a sequence number.
    Public,
    Secret(SecretKind),
}

impl Default for Secrecy {
    fn default() -> Self {
        Self::Secret(SecretKind::Value)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Phrase {
    Public(Cow<'static, str>),
    Secret(SecretKind, String),
    /// The place of a peer that is named later.
    Peer(Peer),
}

/// Text for people, in which each part is known to be public or secret.
///
/// A literal converts into a public part. Text that is made at run time does not convert, and must be declared with
/// [`Sentence::public`] or [`Sentence::secret`]. [`sentence!`] joins the parts.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Sentence(Vec<Phrase>);

/// Joins literals, peers and sentences into one [`Sentence`].
macro_rules! sentence {
    ($($part:expr),+ $(,)?) => {
        $crate::dissect::Sentence::default()$(.then($part))+
    };
}
pub(crate) use sentence;

impl Sentence {
    /// Words and numbers of baseview's own.
    pub fn public(text: String) -> Self {
        Self(vec![Phrase::Public(text.into())])
    }

    pub fn secret(kind: SecretKind, text: impl fmt::Display) -> Self {
        Self(vec![Phrase::Secret(kind, crate::util::text::escape(&text.to_string()).into_owned())])
    }

    pub fn then(mut self, next: impl Into<Self>) -> Self {
        self.0.extend(next.into().0);
        self
    }

    /// Fills the places of the peers with what `name` gives.
    pub fn naming_peers(&self, name: impl Fn(Peer) -> Self) -> Self {
        let expand = |phrase: &Phrase| match phrase {
            Phrase::Peer(peer) => name(*peer).0,
            other => vec![other.clone()],
        };
        Self(self.0.iter().flat_map(expand).collect())
    }

    /// The text, with each secret as `show` gives it.
    pub fn render(&self, show: impl Fn(SecretKind, &str) -> String) -> String {
        let words = |phrase: &Phrase| match phrase {
            Phrase::Public(text) => text.to_string(),
            Phrase::Secret(kind, text) => show(*kind, text),
            Phrase::Peer(_) => "a peer".to_owned(),
        };
        self.0.iter().map(words).collect()
    }
}

/// The text with its secrets, safe for a terminal.
impl fmt::Display for Sentence {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.render(|_, text| text.to_owned()))
    }
}

impl From<&'static str> for Sentence {
    fn from(literal: &'static str) -> Self {
        Self(vec![Phrase::Public(literal.into())])
    }
}

impl From<Peer> for Sentence {
    fn from(peer: Peer) -> Self {
        Self(vec![Phrase::Peer(peer)])
    }
}

impl<Part: Into<Self>> From<Option<Part>> for Sentence {
    fn from(part: Option<Part>) -> Self {
        part.map(Into::into).unwrap_or_default()
    }
}

#[test]
fn no_text_of_a_peer_can_pass_for_a_part_of_the_sentence() {
    let hostile = Sentence::secret(SecretKind::Text, "{exporter} \u{1}host");
    let sentence = sentence![Peer::Exporter, " said ", hostile];
    let named = sentence.naming_peers(|_| Sentence::secret(SecretKind::Host, "192.0.2.1"));
    assert_eq!(named.render(|kind, _| format!("<{kind:?}>")), "<Host> said <Text>");
    assert_eq!(named.to_string(), "192.0.2.1 said {exporter} \\x01host");
}
