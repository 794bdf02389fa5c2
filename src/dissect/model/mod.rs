//! What the library returns: events, messages, fields, records, rules and the ledger.

mod anomaly;
mod event;
mod fates;
mod field;
mod incident;
mod ledger;
mod load;
mod message;
mod protocol;
mod reading;
mod reason;
mod records;
mod rule;
mod secret;
mod tree;

pub use anomaly::{Anomaly, AnomalyKind};
pub use event::{Ack, Acknowledgement, Connection, Event, Note, Outcome, Transaction, Violation};
pub(crate) use event::{Announcement, Closure, OwnedEvent};
pub use fates::RecordFate;
pub(crate) use fates::{AccountFates, DeliveryStatus, Fates};
pub use field::{Field, Record, RecordField, Value};
pub use incident::{Incident, IncidentKind, Party};
pub use ledger::{Account, Fate, Ledger, RecordRange, Totals};
pub(crate) use ledger::{DeviceNames, Owner};
pub(crate) use load::Measure;
pub use load::{Aggregation, Load};
pub use message::Message;
pub(crate) use message::{Decoder, Descriptor, Encoded, MessageInfo, OwnedMessage};
pub(crate) use protocol::{AckModel, Attribute, Machine, Peer, Protocol, Purpose, States, UNKNOWN};
pub(crate) use reading::{Clocks, Counter, Reading};
pub(crate) use reason::ConnectionOutcome;
pub(crate) use records::{FieldDefinition, RecordBuffer, WantedParts};
pub use rule::{Rule, Severity};
pub(crate) use rule::{RuleKind, rules};
pub(crate) use secret::{Secrecy, SecretKind, Sentence, sentence};
pub(crate) use tree::{FieldTree, LastNode};
