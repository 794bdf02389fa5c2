//! What went wrong, to whom and when, in plain words.

use std::borrow::Cow;
use std::fmt::Display;
use std::net::IpAddr;

use crate::util::text::escape;

/// Brackets a part of a text that a redacted report must not show. Escaped text never holds it.
const MARK: char = '\u{1}';

/// One cause, with all that followed from it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Incident {
    pub kind: Cow<'static, str>,
    pub begin_ns: i64,
    pub end_ns: i64,
    pub exporters: Vec<IpAddr>,
    /// With its [`secret`] parts marked.
    pub marked_text: String,
}

/// Marks an address, a name or a peer's text. `kind` tells the reader of a pseudonym what was there.
pub(crate) fn secret(kind: &str, text: impl Display) -> String {
    format!("{MARK}{kind} {}{MARK}", escape(&text.to_string()))
}

impl Incident {
    /// The text, with each secret as `show` makes it from its kind and itself.
    pub fn text_with(&self, show: impl Fn(&str, &str) -> String) -> String {
        let part = |(index, part): (usize, &str)| match part.split_once(' ') {
            Some((kind, text)) if index % 2 == 1 => show(kind, text),
            _ => part.to_owned(),
        };
        self.marked_text.split(MARK).enumerate().map(part).collect()
    }

    pub fn text(&self) -> String {
        self.text_with(|_, text| text.to_owned())
    }
}
