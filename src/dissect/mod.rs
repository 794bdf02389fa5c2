//! Turns stream events into messages, transactions, usage records and violations.
//!
//! [`Analyzer`] reads no clock, and no file but a key log, so captures, the proxy and tests all drive the
//! same code. It decodes without allocating; [`Message::fields`] and [`Message::records`] run the
//! same decoder again when their result is wanted.

mod analyzer;
mod audit;
mod counters;
mod coverage;
mod delivery;
mod description;
mod dissector;
mod framing;
mod incidents;
mod model;
mod path;
pub(crate) mod protocols;
mod reporter;
mod requests;
mod templates;

pub(crate) use analyzer::DefinitionLearner;
pub use analyzer::{Analyzer, Options};
pub use counters::Basis;
pub(crate) use counters::{CaptureClock, Elapsed, Flow, Widths};
pub(crate) use delivery::fingerprint;
pub(crate) use description::Description;
pub(crate) use framing::{Part, Splitter, Token};
pub use model::{
    Account, Ack, Acknowledgement, Aggregation, Anomaly, AnomalyKind, Connection, Event, Fate, Field, Incident,
    IncidentKind, Ledger, Load, Message, Note, Outcome, Party, Record, RecordFate, RecordField, RecordRange, Rule,
    Severity, Totals, Transaction, Value, Violation,
};
pub(crate) use model::{
    AccountFates, Announcement, Closure, ConnectionOutcome, Decoder, DeliveryStatus, Descriptor, DeviceNames, Fates,
    FieldTree, Machine, MessageInfo, OwnedEvent, OwnedMessage, Owner, Peer, Protocol, Purpose, Reading, RecordBuffer,
    Secrecy, SecretKind, Sentence, States, UNKNOWN, WantedParts, sentence,
};
pub(crate) use path::tls::KeyLog;
pub(crate) use protocols::{PROTOCOLS, XdrKind};
pub(crate) use templates::Definitions;
