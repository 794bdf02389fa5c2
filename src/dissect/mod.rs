//! Turns stream events into messages, transactions, usage records and violations.
//!
//! [`Analyzer`] does no I/O and reads no clock, so captures, the proxy and tests all drive the
//! same code. It decodes without allocating; [`Message::fields`] and [`Message::records`] run the
//! same decoder again when their result is wanted.

mod analyzer;
pub(crate) mod base;
mod census;
mod crane;
mod cursor;
mod event;
mod field;
mod framer;
mod hunt;
mod ledger;
mod link;
mod links;
mod message;
mod out;
mod probe;
mod protocol;
mod requests;
mod rule;
mod splitter;

pub use analyzer::{Analyzer, Options};
pub(crate) use event::Announcement;
pub use event::{Ack, Acknowledgement, Connection, Event, Note, Outcome, Transaction, Violation};
pub use field::{Field, Record, RecordField, Value};
pub use ledger::{Account, Fate, Ledger, Load, RecordRange, Totals};
pub use message::Message;
pub(crate) use message::{Head, Stored};
pub(crate) use protocol::{Decoder, Peer, Protocol, Purpose, States, Token, UNKNOWN};
pub use rule::{Rule, Severity};
pub(crate) use splitter::{Part, Splitter};

/// Every protocol, in the order in which a stream is offered to them.
pub(crate) static PROTOCOLS: &[&Protocol] = &[&base::v3::PROTOCOL, &base::v1::PROTOCOL, &crane::PROTOCOL];
