//! Running counters: how much a flow has used between two readings.
//!
//! A **flow** is anything that counts up for as long as it lives, such as a DOCSIS service flow or a channel. Each of its
//! records is a [`Reading`](super::Reading) of its counters. Usage is the **growth** from one reading to the next.
//!
//! | File | Decides |
//! |---|---|
//! | `clocks` | Which of two readings came first, whether the exporter restarted between them, and when a flow was born |
//! | `flow` | What one reading adds to those before it, and on what [`Basis`] |
//! | `watch` | Which flows misbehave or vanish, while the input is being read |
//!
//! Readings may arrive out of order, and a record's fate is known only at the end. So the totals come from
//! `analysis::growth`, which sorts each flow's readings first and then takes the same steps.
//!
//! Where the readings allow two stories, the one with less usage is booked, and the reading is called doubtful.

mod clocks;
mod flow;
mod watch;

pub(crate) use clocks::{CaptureClock, Elapsed};
pub use flow::Basis;
pub(crate) use flow::{Flow, Widths};
pub(crate) use watch::{FlowWatch, Observation};
