//! The display filter: Wireshark's syntax, over messages.

mod eval;
mod lex;
mod names;
mod operand;
mod parse;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, PoisonError};

use eval::Subject;
pub(crate) use lex::is_word_char;
use names::Property;
pub(crate) use names::{NAMES, compared_name, complete, field_name, is_named, is_spelt};
pub(crate) use operand::literal;
use unicode_width::UnicodeWidthStr;

use crate::dissect::{Ack, Connection, Fates, Message, Record, Transaction, Violation};

/// A message with all that has become known about it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Entry<'a> {
    pub message: Message<'a>,
    pub connection: &'a Connection,
    pub ack: Ack,
    pub violations: &'a [Violation],
    /// The one of which it is the request or the response.
    pub transaction: Option<&'a Transaction>,
    /// Nanoseconds since the capture began.
    pub elapsed_ns: i64,
}

/// What is wrong with a filter, and where.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{reason} (column {})", column + 1)]
#[non_exhaustive]
pub struct Error {
    /// In characters, from 0.
    pub column: usize,
    /// What is wrong there.
    pub reason: String,
}

impl Error {
    fn new(column: usize, reason: impl Into<String>) -> Self {
        Self { column, reason: reason.into() }
    }

    /// The reason, then the filter with a caret under the place.
    pub(crate) fn explain(&self, source: &str) -> String {
        let before: String = source.chars().take(self.column).collect();
        format!(
            "{self}\n  {}\n  {}^",
            crate::util::text::escape(source),
            " ".repeat(crate::util::text::escape(&before).width())
        )
    }
}

/// A compiled filter. The default one lets everything pass.
#[derive(Clone, Debug, Default)]
pub struct Filter {
    source: String,
    root: Option<Arc<parse::Expression>>,
    fields: Arc<Mutex<FieldNames>>,
    pub(crate) context: Context,
}

/// What a filter must know beyond a message.
#[derive(Clone, Debug, Default)]
pub(crate) struct Context {
    /// They are final only when the whole input has been read.
    pub fates: Arc<Fates>,
    pub annotations: Annotations,
}

/// The messages that someone has marked, by their IDs, each with a comment that may be empty.
pub(crate) type Annotations = Arc<BTreeMap<u64, String>>;

/// Field names come from the capture, so a misspelt one shows only once it has been read.
#[derive(Debug, Default)]
struct FieldNames {
    never_found: BTreeSet<String>,
    others: BTreeSet<String>,
}

impl Filter {
    /// Compiles a filter, such as `fate == lost && field.customer == "acme"`.
    ///
    /// # Errors
    /// If its syntax, a name or a value is wrong.
    pub fn parse(source: &str) -> Result<Self, Error> {
        let (root, never_found) = parse::parse(source)?;
        let fields = Arc::new(Mutex::new(FieldNames { never_found, others: BTreeSet::new() }));
        Ok(Self { source: source.trim().to_owned(), root: root.map(Arc::new), fields, context: Context::default() })
    }

    pub(crate) fn source(&self) -> &str {
        &self.source
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.root.is_none()
    }

    pub(crate) fn matches(&self, entry: &Entry<'_>) -> bool {
        self.root.as_ref().is_none_or(|root| self.evaluate(root, &Subject::of_entry(entry, &self.context)))
    }

    /// Judges the message's record with this index on its own.
    pub(crate) fn matches_record(&self, entry: &Entry<'_>, index: usize, record: &Record) -> bool {
        self.root
            .as_ref()
            .is_none_or(|root| self.evaluate(root, &Subject::of_entry(entry, &self.context).narrowed(index, record)))
    }

    /// Whether it needs [`Context::fates`].
    pub(crate) fn needs_fates(&self) -> bool {
        self.root.as_ref().is_some_and(|root| {
            root.uses(|property| matches!(property, Property::Fate | Property::Transmissions | Property::Anomaly))
        })
    }

    pub(crate) fn names_anomaly(&self) -> bool {
        self.root.as_ref().is_some_and(|root| root.uses(|property| property == Property::Anomaly))
    }

    /// Whether two records of one message can differ in what it asks.
    pub(crate) fn tells_records_apart(&self) -> bool {
        self.needs_fates()
            || self.root.as_ref().is_some_and(|root| {
                root.uses(|property| matches!(property, Property::Field | Property::Repeated | Property::RecordTime))
            })
    }

    /// Whether it asks for the exporter, whose names only [`Context::fates`] has.
    pub(crate) fn names_exporter(&self) -> bool {
        self.root.as_ref().is_some_and(|root| root.uses(|property| property == Property::Exporter))
    }

    /// Whether it needs what becomes known only after a message: its ACK, violations or response.
    pub(crate) fn needs_outcomes(&self) -> bool {
        use Property::{
            AckLatency, Acknowledged, Outcome, PeerLatency, ResponseTime, Rule, Severity, TransportLatency, Violation,
        };
        self.root.as_ref().is_some_and(|root| {
            root.uses(|property| {
                matches!(
                    property,
                    AckLatency
                        | TransportLatency
                        | PeerLatency
                        | Acknowledged
                        | Violation
                        | Rule
                        | Severity
                        | Outcome
                        | ResponseTime
                )
            })
        })
    }

    /// For a violation that comes without its message.
    pub(crate) fn matches_violation(&self, violation: &Violation, connection: &Connection, elapsed_ns: i64) -> bool {
        self.root.as_ref().is_none_or(|root| {
            self.evaluate(root, &Subject::of_violation(violation, connection, elapsed_ns, &self.context))
        })
    }

    fn evaluate(&self, root: &parse::Expression, subject: &Subject<'_>) -> bool {
        let result = subject.satisfies(root);
        if subject.has_sought_fields() {
            let mut names = self.fields.lock().unwrap_or_else(PoisonError::into_inner);
            if !names.never_found.is_empty() {
                names.never_found.retain(|name| !subject.has_field(name));
                if names.others.len() < 200 {
                    names.others.extend(subject.field_names());
                }
            }
        }
        result
    }

    /// A warning about a field that no message had, or that is compared with a value of another kind.
    pub(crate) fn unknown_field(&self) -> Option<String> {
        let names = self.fields.lock().unwrap_or_else(PoisonError::into_inner);
        let Some(name) = names.never_found.first().filter(|_| !names.others.is_empty()) else {
            return self.root.as_ref()?.misfit();
        };
        let others: Vec<_> = names.others.iter().map(|other| format!("field.{other}")).collect();
        Some(format!(
            "no message has `field.{name}`{}",
            crate::util::text::suggest(&format!("field.{name}"), others.iter().map(String::as_str))
        ))
    }
}
