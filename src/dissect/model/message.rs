//! A decoded message, which borrows its bytes.

use std::sync::Arc;

use super::{Ack, Field, Peer, Protocol, Record, States, UNKNOWN};
use crate::capture::Stamp;
use crate::dissect::{FieldTree, RecordBuffer};

/// What analysis found out about a message, apart from its bytes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct MessageInfo {
    pub id: u64,
    /// Its place among its connection's messages, from 0.
    pub ordinal: u64,
    pub at: Stamp,
    pub protocol: &'static Protocol,
    pub connection: u32,
    pub before: States,
    pub after: States,
    pub code: u16,
    pub records: u16,
    /// How many of its records were sent before.
    pub repeats: u16,
    /// The ledger's account of its records, and the serial of the first among that account's transmissions.
    pub account: u32,
    pub serial: u64,
    /// Tells its records' IDs from those of others that look the same.
    pub variant: u16,
    pub from: Peer,
    /// The machine whose state is the sender's.
    pub machine: u8,
    pub is_whole: bool,
    pub awaits_ack: bool,
    /// A transaction will be reported with this message as its request.
    pub awaits_response: bool,
    /// A later part of the message follows.
    pub is_continued: bool,
}

impl MessageInfo {
    pub fn initial_ack(&self) -> Ack {
        if self.awaits_ack { Ack::Pending } else { Ack::NotExpected }
    }
}

/// One protocol message.
#[derive(Clone, Copy, Debug)]
pub struct Message<'a> {
    pub(crate) info: &'a MessageInfo,
    pub(crate) bytes: &'a [u8],
    pub(crate) decoder: &'a Arc<dyn Decoder>,
}

impl<'a> Message<'a> {
    /// Counts messages from 0, across all connections.
    #[must_use]
    pub fn id(&self) -> u64 {
        self.info.id
    }

    /// The ID of its [`Connection`](super::Connection).
    #[must_use]
    pub fn connection(&self) -> u32 {
        self.info.connection
    }

    /// The packet that completed it.
    #[must_use]
    pub fn at(&self) -> Stamp {
        self.info.at
    }

    /// `base-v3`, `base-v1`, `crane` or `ipdr-sp`.
    #[must_use]
    pub fn protocol(&self) -> &'static str {
        self.info.protocol.name
    }

    /// `agent` or `engine` in BASE; `client` or `server` in CRANE.
    #[must_use]
    pub fn sender(&self) -> &'static str {
        self.info.protocol.peers[self.info.from]
    }

    /// The specification's name in capitals, or `UNKNOWN`.
    #[must_use]
    pub fn type_name(&self) -> &'static str {
        self.info.protocol.name_of(self.info.code)
    }

    /// The sender's state just after sending, or `UNKNOWN`.
    #[must_use]
    pub fn sender_state(&self) -> &'static str {
        self.info
            .protocol
            .name_states(self.info.after)
            .nth(self.info.machine.into())
            .map_or(UNKNOWN, |(_, state)| state)
    }

    /// Whether an [`Event::Acknowledgement`](super::Event::Acknowledgement) will follow for it.
    #[must_use]
    pub fn awaits_ack(&self) -> bool {
        self.info.awaits_ack
    }

    /// Its bytes, as far as they were captured.
    #[must_use]
    pub fn bytes(&self) -> &'a [u8] {
        self.bytes
    }

    /// Builds its field tree.
    #[must_use]
    pub fn fields(&self) -> Vec<Field> {
        let mut tree = FieldTree::default();
        self.decode_fields(&mut tree);
        tree.into_fields()
    }

    /// The same in memory that is used again.
    pub(crate) fn decode_fields(&self, tree: &mut FieldTree) {
        tree.clear();
        self.decoder.fields(self, tree);
        tree.finish(self.bytes.len());
    }

    /// Decodes the usage records that it carries.
    #[must_use]
    pub fn records(&self) -> Vec<Record> {
        let mut records = RecordBuffer::default();
        self.decode_records(&mut records);
        records.into_vec()
    }

    /// The same in memory that is used again.
    pub(crate) fn decode_records<'r>(&self, records: &'r mut RecordBuffer) -> &'r [Record] {
        records.clear();
        if self.info.records > 0 {
            self.decoder.records(self, records);
        }
        records.get()
    }

    /// A few words on its content, safe for a terminal. The wording may change.
    #[must_use]
    pub fn summary(&self) -> String {
        let own = self.decoder.summary(self);

        let mut parts = vec![crate::util::text::escape(&own).into_owned()];
        parts.extend(self.repeats_remark());
        if !self.info.is_whole {
            parts.push("cut by the snaplen".into());
        }
        parts.retain(|part| !part.is_empty());
        parts.join(", ")
    }

    /// What its summary says about records that were sent before.
    pub(crate) fn repeats_remark(&self) -> Option<String> {
        match self.info.repeats {
            0 => None,
            all if all == self.info.records => Some("sent before".to_owned()),
            some => Some(format!("{some} sent before")),
        }
    }

    /// Why its field tree ends early. What follows from the snaplen is not called a fault.
    pub(crate) fn reason_undecoded(&self, fault: Option<impl std::fmt::Display>) -> Option<String> {
        if self.info.is_whole { fault.map(|fault| fault.to_string()) } else { Some("cut by the snaplen".to_owned()) }
    }
}

/// A message that owns its bytes.
#[derive(Clone, Debug)]
pub(crate) struct OwnedMessage {
    pub info: MessageInfo,
    bytes: Box<[u8]>,
    decoder: Arc<dyn Decoder>,
}

impl OwnedMessage {
    pub fn new(message: &Message<'_>) -> Self {
        Self { info: *message.info, bytes: message.bytes.into(), decoder: Arc::clone(message.decoder) }
    }

    pub fn get(&self) -> Message<'_> {
        Message { info: &self.info, bytes: &self.bytes, decoder: &self.decoder }
    }
}

/// Decodes a message again, with what was known when it was sent.
pub(crate) trait Decoder: Send + Sync + std::fmt::Debug {
    fn fields(&self, message: &Message<'_>, tree: &mut FieldTree);
    fn records(&self, message: &Message<'_>, records: &mut RecordBuffer);
    fn summary(&self, message: &Message<'_>) -> String;

    /// Its record as an IPDR/XDR document holds it, if its protocol has such a form.
    fn encode(&self, _message: &Message<'_>) -> Option<Encoded> {
        None
    }
}

/// A record of a document.
#[derive(Debug)]
pub(crate) struct Encoded {
    pub document: [u8; 16],
    pub descriptor: Arc<Descriptor>,
    pub values: Vec<u8>,
}

/// What a document says about records of one type.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Descriptor {
    pub schema: String,
    pub type_name: String,
    /// Each value's name and type.
    pub attributes: Vec<(String, u32)>,
}
