//! How a protocol's messages are found in a byte stream.

pub(crate) mod common_header;
mod cursor;
mod fault;
pub(crate) mod framer;
pub(crate) mod resync;
mod splitter;

pub(crate) use cursor::{Cursor, NoTree, Short, Tree, flag_names};
pub(crate) use fault::Fault;
pub(crate) use splitter::{Part, Splitter};

use std::ops::Range;

use crate::dissect::model::{AckModel, Peer, Rule};

/// A protocol's framing.
#[derive(Debug)]
pub(crate) struct Framing {
    /// The first byte of every message.
    pub version: u8,
    pub header_len: usize,
    pub ack_model: AckModel,
    /// Measures the message at a known boundary. It is given at least a header.
    pub pdu_length: fn(&[u8]) -> PduLength,
    /// Judges bytes that may be anything. It is given at least a header.
    pub probe: fn(&[u8]) -> Option<PlausibleHeader>,
    /// Whether a header is that of the message with which a connection begins.
    pub opens: fn(&[u8]) -> bool,
    pub type_code: fn(&[u8]) -> u16,
    /// The only peer that may send a type.
    pub sender: fn(u16) -> Option<Peer>,
    /// Whether the ACK byte is due for a type.
    pub wants_ack_byte: fn(u16) -> bool,
    pub token: fn(&[u8]) -> Option<Token>,
    /// The sender of a UDP datagram, if it is one of this protocol's. The flag says that its
    /// endpoints have exchanged one before.
    pub datagram_sender: fn(&[u8], bool) -> Option<Peer>,
    /// What all headers of one sender have in common, which a chance header lacks. Zero tells nothing.
    pub signature: fn(&[u8]) -> u32,
    /// Whether a message that falls short of its length holds all that it announces otherwise.
    pub is_complete: fn(&[u8]) -> bool,
    pub framing_rule: &'static Rule,
    pub unfinished_rule: &'static Rule,
}

/// What the first bytes of a message say about its length.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum PduLength {
    /// A message of this length. What follows a `doubtful` one may be its rest.
    Message {
        len: u64,
        doubtful: bool,
    },
    NeedMore,
    Junk,
}

/// A header in which nothing is amiss.
#[derive(Clone, Copy, Debug)]
pub(crate) struct PlausibleHeader {
    pub len: usize,
    /// The body, or a good part of it, was there and decoded.
    pub verified: bool,
}

/// A number that one peer chooses and the other must repeat: a transaction ID or a DSN.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Token {
    /// Tells apart tokens that are counted separately.
    pub space: u8,
    pub range: Range<usize>,
    pub is_echo: bool,
}
