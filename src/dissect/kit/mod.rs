//! What every protocol builds on.

mod cursor;
mod description;
mod dissector;
mod findings;
mod framing;
mod reporter;
mod requests;

pub(crate) use cursor::{Builder, Cursor, NoTree, Short, Tree, flag_names};
pub(crate) use description::{Description, Descriptions};
pub(crate) use dissector::{Dissector, Ending, Frame, Judge, Links};
pub(crate) use findings::Findings;
pub(crate) use framing::{Cut, Likeness, Token, Wire};
pub(crate) use reporter::{Out, Sent, Sink, Tally};
pub(crate) use requests::{Request, Requests};
