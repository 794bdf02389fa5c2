//! What every protocol builds on.

mod aliases;
pub(crate) mod common_header;
mod counters;
mod coverage;
mod cursor;
mod definitions;
mod delivery;
mod description;
mod dissector;
mod fault;
mod findings;
mod framing;
mod incidents;
mod interner;
mod receipts;
mod reporter;
mod requests;
mod watch;

pub(crate) use counters::{COUNTERS, Counters};
pub(crate) use coverage::{Coverage, Sent};
pub(crate) use cursor::{Cursor, NoTree, Short, Tree, flag_names};
pub(crate) use definitions::{Definitions, Scope};
pub(crate) use delivery::{AccountId, Collector, Delivery, Numbered, SequenceRules, Step, Transfer, fingerprint};
pub(crate) use description::{Description, Descriptions};
pub(crate) use dissector::{ConnectionDissector, Dissector, Ending, Frame, PerConnection};
pub(crate) use fault::Fault;
pub(crate) use findings::Findings;
pub(crate) use framing::{Cut, PlausibleHeader, Token, Wire};
pub(crate) use incidents::{Complaint, Link};
pub(crate) use reporter::{Excuse, Reporter, ReporterState, Sink};
pub(crate) use requests::{Request, Requests};
