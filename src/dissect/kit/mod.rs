//! What every protocol builds on.

mod cursor;
mod description;
mod dissector;
mod fault;
mod findings;
mod framing;
mod reporter;
mod requests;

pub(crate) use cursor::{Builder, Cursor, NoTree, Short, Tree, flag_names};
pub(crate) use description::{Description, Descriptions};
pub(crate) use dissector::{ConnectionDissector, Dissector, Ending, Frame, PerConnection};
pub(crate) use fault::Fault;
pub(crate) use findings::Findings;
pub(crate) use framing::{Cut, PlausibleHeader, Token, Wire};
pub(crate) use reporter::{Reporter, ReporterState, Sent, Sink};
pub(crate) use requests::{Request, Requests};
