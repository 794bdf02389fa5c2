//! The one ledger of all protocols: which record is this, was it sent before, and what became of it?
//!
//! # The words
//!
//! An **account** holds the records of one BASE agent, or of one session of a CRANE or IPDR/SP exporter. It outlives
//! connections. Each **transmission** of a record gets the account's next **serial**, which its message carries, so
//! that the fate can be looked up once the input has ended.
//!
//! A **series** is the part of an account within which a record keeps its identity: all records of a BASE agent, those
//! of one boot of a CRANE client, or one IPDR document. Each distinct record gets the series' next **number**. A
//! **repeat** is a further transmission of a number.
//!
//! A **position** is the sequence number that CRANE and IPDR/SP put on the wire, without its wrap. BASE has none, so
//! its records are told apart by a **fingerprint** of their content alone.
//!
//! ```text
//! DSN on the wire (position)   7  8  9 | 8  9  10      the exporter fails over at the bar
//! serial                       0  1  2 | 3  4  5
//! number                       0  1  2 | 1  2  3
//! ```
//!
//! A series that is long over is **retired**: its counts move into its account, and its memory is freed. A **plain** one,
//! in which nothing went wrong, can be revived from a few numbers if one of its records comes again.
//!
//! # The fate of a record
//!
//! Each transmission is **settled** once: as delivered if an ACK covers it, as lost if the capture proves that no ACK
//! can have come, and otherwise as unknown. A record has the best fate of its transmissions. Even a record whose every
//! known transmission is lost counts as unknown if the exporter may have sent it again unseen, during a gap or to a
//! collector outside the capture. [`Series::resume`](series::Series::resume) and the `doubt` methods track that.
//!
//! # The parts
//!
//! | File | Holds |
//! |---|---|
//! | `accounts` | [`Delivery`]: all accounts and series, the entry point of BASE, and the making of the ledger |
//! | `series` | The numbers, fates and repeats of one series |
//! | `sequence` | The positions of one series, over all its collectors, and the jumps between them |
//! | `transfer` | [`Transfer`]: one series on one connection, for protocols with positions and cumulative ACKs |
//! | `repeat_window` | The fingerprints of the latest records |
//! | `runs` | The run-length map that keeps a healthy series at a constant size |
//!
//! A protocol says only what identifies a record, and what an ACK covers. BASE calls [`Delivery::send`] and
//! [`Delivery::settle`]. CRANE and IPDR/SP call [`Transfer::send`], [`Transfer::acknowledge`] and [`Transfer::close`].
//!
//! # Changing it
//!
//! Less evidence must never give more blame or more loss. `tests/suite/evidence.rs` removes packets to check that, and
//! `tests/suite/ledger.rs` holds the totals against a model of the exporter.

mod accounts;
mod repeat_window;
mod runs;
mod sequence;
mod series;
mod transfer;

pub(crate) use accounts::{Delivery, SeriesId, UnnumberedRecord};
pub(crate) use repeat_window::fingerprint;
pub(crate) use sequence::Collector;
pub(crate) use series::PlainSeries;
pub(crate) use transfer::{Numbered, SequenceRules, SequenceStep, Transfer};
