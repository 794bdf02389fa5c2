//! What the library returns: events, messages, fields, records, rules and the ledger.

mod event;
mod field;
mod ledger;
mod message;
mod protocol;
mod rule;

pub(crate) use event::Announcement;
pub use event::{Ack, Acknowledgement, Connection, Event, Note, Outcome, Transaction, Violation};
pub use field::{Field, Record, RecordField, Value};
pub use ledger::{Account, Fate, Ledger, Load, RecordRange, Totals};
pub use message::Message;
pub(crate) use message::{Decoder, Head, Stored};
pub(crate) use protocol::{Machine, Peer, Protocol, Purpose, States, UNKNOWN};
pub(crate) use rule::rules;
pub use rule::{Rule, Severity};
