//! The one ledger of all protocols: exporters, their records, each transmission and its ACK.
//!
//! A protocol says only what identifies a record, and what an ACK covers. One that numbers its
//! records and acknowledges them cumulatively does both through a [`Transfer`].

mod account;
mod accounts;
mod newest;
mod repeat_window;
mod runs;
mod sequence;
mod transfer;

pub(crate) use accounts::{AccountId, Delivery};
pub(crate) use repeat_window::fingerprint;
pub(crate) use sequence::Collector;
pub(crate) use transfer::{Numbered, SequenceRules, SequenceStep, Transfer};
