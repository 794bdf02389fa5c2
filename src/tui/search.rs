//! Finds the next message with some text or bytes, a slice at a time.

use std::time::Instant;

use regex::bytes::{Regex, RegexBuilder};

use super::selection::Selection;
use super::store::Store;
use crate::dissect::Field;
use crate::filter::Entry;
use crate::util::clock;
use crate::util::text::parse_hex;

/// What a search looks for.
#[derive(Clone)]
pub struct Pattern {
    pub source: String,
    text: Option<Regex>,
    bytes: Option<Vec<u8>>,
    /// It may be part of an address or a time.
    has_digit: bool,
}

impl Pattern {
    /// Text in any case. With `0x`, colons or spaces between hex digits, those bytes too.
    pub fn new(source: &str) -> Self {
        let bytes = parse_hex(source).filter(|_| {
            source.starts_with("0x")
                || source.contains([':', ' ']) && clock::Moment::parse(source).is_none_or(|_| source.starts_with('0'))
        });
        Self {
            source: source.to_owned(),
            text: RegexBuilder::new(&regex::escape(source)).case_insensitive(true).build().ok(),
            bytes,
            has_digit: source.contains(|c: char| c.is_ascii_digit()) && source.contains(['.', ':', '-']),
        }
    }

    fn is_in_text(&self, text: &str) -> bool {
        self.text.as_ref().is_some_and(|pattern| pattern.is_match(text.as_bytes()))
    }

    /// Whether a field's own line holds the text.
    pub fn is_in_field(&self, field: &Field) -> bool {
        let value = field.value.as_ref().map(crate::dissect::Value::plain);
        [Some(&*field.name), value.as_deref(), field.meaning.as_deref()]
            .into_iter()
            .flatten()
            .any(|text| self.is_in_text(text))
    }

    /// Where a message's bytes hold it.
    pub fn offset_in(&self, bytes: &[u8]) -> Option<usize> {
        let as_text = || Some(self.text.as_ref()?.find(bytes)?.start());
        self.bytes.as_ref().and_then(|needle| memchr::memmem::find(bytes, needle)).or_else(as_text)
    }

    fn is_in(&self, entry: &Entry<'_>) -> bool {
        let message = entry.message;
        self.offset_in(message.bytes()).is_some()
            || self.is_in_text(message.type_name())
            || self.has_digit && entry.connection.peers().iter().any(|(_, end)| self.is_in_text(&end.to_string()))
            || self.has_digit && self.is_in_text(&clock::rfc3339(message.at().time_ns))
            || entry
                .violations
                .iter()
                .any(|violation| self.is_in_text(violation.rule.name) || self.is_in_text(&violation.text))
            || Field::any(&message.fields(), &mut |field| self.is_in_field(field))
    }
}

/// A search that is running.
pub struct Search {
    pub pattern: Pattern,
    is_forward: bool,
    /// The last message looked at.
    at: u64,
    left: usize,
}

/// How a slice of a search has ended.
pub enum Progress {
    Found(u64),
    Absent,
    Going,
}

impl Search {
    pub fn new(pattern: Pattern, from: u64, is_forward: bool, selection: &Selection) -> Self {
        Self { pattern, is_forward, at: from, left: selection.messages.len() }
    }

    /// Goes once round the list.
    pub fn advance(&mut self, store: &Store, selection: &Selection, deadline: Instant) -> Progress {
        let ids = &selection.messages;
        while self.left > 0 {
            let next = if self.is_forward {
                ids.get(ids.partition_point(|id| *id <= self.at)).or(ids.front())
            } else {
                ids.get(ids.partition_point(|id| *id < self.at).wrapping_sub(1)).or(ids.back())
            };
            self.at = next.copied().unwrap_or(0);
            self.left -= 1;
            if store.entry(self.at).is_some_and(|entry| self.pattern.is_in(&entry)) {
                return Progress::Found(self.at);
            }
            if Instant::now() >= deadline {
                return Progress::Going;
            }
        }
        Progress::Absent
    }
}
