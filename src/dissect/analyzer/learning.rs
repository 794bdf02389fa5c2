//! Learns definitions from messages that were kept without their packets.

use std::net::SocketAddr;

use super::{Analyzer, Options};
use crate::capture::{Side, Stamp, StreamEvent, StreamEventKind, Transport};
use crate::dissect::templates::Definitions;
use crate::util::text::parse_hex;

/// Takes the handshakes that a recording carries or a report lists, and gives the definitions in them.
pub(crate) struct DefinitionLearner(Analyzer);

impl DefinitionLearner {
    pub fn new() -> Self {
        Self(Analyzer::new(Options::default()))
    }

    fn feed(&mut self, connection: u32, frame: u64, kind: StreamEventKind<'_>) {
        let at = Stamp { frame, time_ns: 0 };
        self.0.feed(StreamEvent { stream: u64::from(connection) + 1, at, kind }, |_| {});
    }

    pub fn open(&mut self, connection: u32, initiator: SocketAddr, responder: SocketAddr) {
        self.feed(
            connection,
            0,
            StreamEventKind::Open { transport: Transport::Tcp, initiator, responder, handshake: true },
        );
    }

    pub fn add_message(&mut self, connection: u32, frame: u64, from: Side, bytes: &[u8]) {
        if !bytes.is_empty() {
            self.feed(connection, frame, StreamEventKind::Data { from, bytes });
        }
    }

    pub fn finish(mut self) -> Definitions {
        self.0.take_definitions()
    }
}

/// Learns from the text of a [`StreamEventKind::Definitions`].
pub(super) fn from_recording(text: &str) -> Option<Definitions> {
    let mut learner = DefinitionLearner::new();
    let mut words = text.split_ascii_whitespace();
    learner.open(0, words.next()?.parse().ok()?, words.next()?.parse().ok()?);
    for (arrow, digits) in words.filter_map(|word| word.split_at_checked(1)) {
        let from = if arrow == ">" { Side::Initiator } else { Side::Responder };
        learner.add_message(0, 0, from, &parse_hex(digits)?);
    }
    Some(learner.finish())
}
