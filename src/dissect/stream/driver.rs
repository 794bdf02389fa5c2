//! Drives a dissector with the events of one recognised connection.

use super::framer::{Framer, Unit};
use crate::capture::{GapCause, Stamp, StreamEventKind};
use crate::dissect::kit::{Dissector, Ending, Frame, Reporter, Wire};
use crate::dissect::model::{Connection, Event, Peer};
use crate::limits;
use crate::pair::Pair;
use crate::text::{count, hex};

pub(crate) struct Driver {
    pub connection: Connection,
    /// An index into the analyzer's dissectors.
    pub dissector: usize,
    pub after_injection: bool,
    framers: Pair<Framer>,
    /// The first shutdown, after which no answer can be counted on.
    shutdown: Option<(Peer, Stamp)>,
    finished: Pair<bool>,
    was_reset: bool,
    noted: Vec<GapCause>,
}

impl Driver {
    pub fn new(connection: Connection, dissector: usize, wire: &'static Wire) -> Self {
        let framers = Pair(Framer::new(wire), Framer::new(wire));
        Self {
            connection,
            dissector,
            after_injection: false,
            framers,
            shutdown: None,
            finished: Pair::default(),
            was_reset: false,
            noted: Vec::new(),
        }
    }

    pub fn is_ending(&self) -> bool {
        self.shutdown.is_some()
    }

    #[inline]
    pub fn feed(
        &mut self,
        kind: StreamEventKind<'_>,
        at: Stamp,
        dissector: &mut dyn Dissector,
        reporter: &mut Reporter<'_>,
    ) {
        match kind {
            StreamEventKind::Data { from, bytes } => {
                let from = self.connection.peer_on(from);
                let (framer, other) = self.framers.split(from);
                other.other_side_spoke();
                framer.feed(bytes, at, &mut |unit, at| pass(unit, from, at, dissector, reporter));
            }
            StreamEventKind::Gap { from, len, cause } => {
                let from = self.connection.peer_on(from);
                self.note_gap(from, len, cause, at, reporter);
                self.framers[from].gap(len, cause, at, &mut |unit, at| pass(unit, from, at, dissector, reporter));
            }
            StreamEventKind::Shutdown { from, reset } => {
                let from = self.connection.peer_on(from);
                self.shutdown.get_or_insert((from, at));
                self.finished[from] = true;
                self.was_reset |= reset;
            }
            StreamEventKind::Injected(what) => {
                self.after_injection = true;
                reporter.after_injection = true;
                // From a file, the text is anyone's, so it counts as detail.
                let describe = || ("the proxy injected a fault".to_owned(), Some(what.to_owned()));
                reporter.reporter_state.note("proxy.injected", Some(self.connection.id), at, describe, reporter.sink);
            }
            StreamEventKind::Close => self.close(at, dissector, reporter),
            _ => {}
        }
    }

    fn note_gap(&mut self, from: Peer, len: Option<u64>, cause: GapCause, at: Stamp, reporter: &mut Reporter<'_>) {
        if !matches!(cause, GapCause::Missed | GapCause::Overrun) {
            if self.noted.contains(&cause) {
                return;
            }
            self.noted.push(cause);
        }
        let role = reporter.role(from);
        let amount = || len.map_or("data".to_owned(), |len| count(len, "byte"));
        match cause {
            GapCause::Missed => {
                reporter.note("capture.gap", at, || format!("the capture missed {} from the {role}", amount()));
            }
            GapCause::Overrun => reporter.note("proxy.overrun", at, || {
                format!("analysis fell behind and skipped {} from the {role}; all were forwarded", amount())
            }),
            GapCause::Snaplen => {
                reporter
                    .note("capture.snaplen", at, || "the snaplen cut messages short; capture with `-s 0`".to_owned());
            }
            GapCause::LateStart => reporter.note("capture.midstream", at, || {
                "the start of this connection was missed, so what it agreed on is unknown".to_owned()
            }),
            GapCause::OneSided => reporter.note("capture.one-sided", at, || {
                format!("nothing from the {role} was captured, so its ACKs and responses are unknown")
            }),
        }
    }

    fn close(&mut self, at: Stamp, dissector: &mut dyn Dissector, reporter: &mut Reporter<'_>) {
        for from in Peer::BOTH {
            self.framers[from].flush(at, &mut |unit, at| pass(unit, from, at, dissector, reporter));
            if let Some(len) = self.framers[from].unfinished() {
                let role = reporter.role(from);
                reporter.note("message.incomplete", at, || {
                    format!("the data from the {role} ends {} into a message", count(len as u64, "byte"))
                });
            }
        }
        let is_over = self.was_reset || self.finished == Pair(true, true);
        let ending = Ending {
            at: self.shutdown.map_or(at, |(_, at)| at),
            by: self.shutdown.filter(|_| is_over).map(|(peer, _)| peer),
        };
        (self.connection.states, self.connection.variant) = dissector.close(ending, reporter);
        self.connection.closed_by = ending.by.map(|peer| (peer, self.was_reset && self.finished != Pair(true, true)));
        self.connection.messages = reporter.messages;
        (reporter.sink)(Event::Closed(&self.connection));
    }
}

#[inline]
fn pass(unit: Unit<'_>, from: Peer, at: Stamp, dissector: &mut dyn Dissector, reporter: &mut Reporter<'_>) {
    match unit {
        Unit::Message { bytes, is_whole } => dissector.message(Frame { from, at, bytes, is_whole }, reporter),
        Unit::Ack { certain } => dissector.ack_byte(from, at, certain, reporter),
        Unit::Missed => dissector.missed(from, reporter),
        Unit::Late => dissector.missed(from.other(), reporter),
        Unit::Junk(bytes) => {
            let text = format!("{} sent bytes that are no message where one must begin", reporter.role(from));
            reporter.emit_violation(reporter.description.wire.framing_rule, from, at, None, text, Some(hex(bytes)));
        }
        Unit::TooLarge(len) => {
            let role = reporter.role(from);
            let limit = limits::MESSAGE_BYTES;
            reporter.note("limit.message-size", at, || {
                format!("a message from the {role} claims {len} bytes, beyond the limit of {limit}; it was skipped")
            });
        }
    }
}
