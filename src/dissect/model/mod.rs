//! What the library returns: events, messages, fields, records, rules and the ledger.

mod event;
mod fates;
mod field;
mod incident;
mod ledger;
mod load;
mod message;
mod protocol;
mod records;
mod rule;
mod texts;
mod tree;

pub(crate) use event::Announcement;
pub use event::{Ack, Acknowledgement, Connection, Event, Note, Outcome, Transaction, Violation};
pub(crate) use fates::{DeliveryStatus, FateTable, Fates, RecordFate};
pub(crate) use field::Counted;
pub use field::{Field, Record, RecordField, Value};
pub(crate) use incident::{Incident, secret};
pub(crate) use ledger::Owner;
pub use ledger::{Account, Fate, Ledger, RecordRange, Totals};
pub(crate) use load::Measure;
pub use load::{Aggregation, Load};
pub use message::Message;
pub(crate) use message::{Decoder, Descriptor, Encoded, MessageInfo, OwnedMessage};
pub(crate) use protocol::{Machine, Peer, Protocol, Purpose, States, UNKNOWN};
pub(crate) use records::{FieldKind, Records, Wanted};
pub(crate) use rule::rules;
pub use rule::{Rule, Severity};
pub(crate) use texts::Texts;
pub(crate) use tree::{FieldTree, Label, LastNode};
