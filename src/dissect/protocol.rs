//! What a protocol must provide. Nothing outside its folder knows more of it than this.

use std::ops::Range;

use super::out::Out;
use super::{Account, Connection, Field, Message, Record, Rule};
use crate::capture::Stamp;
use crate::pair::{End, Pair};

/// The name of a state that the capture does not show, and of an unassigned message type.
pub(crate) const UNKNOWN: &str = "UNKNOWN";

/// The two parties of a billing link, whatever their protocol calls them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Peer {
    /// Sends usage records.
    Exporter,
    /// Receives them.
    Collector,
}

impl Peer {
    pub const BOTH: [Self; 2] = [Self::Exporter, Self::Collector];

    pub fn other(self) -> Self {
        if self.is_first() { Self::Collector } else { Self::Exporter }
    }
}

impl End for Peer {
    fn is_first(self) -> bool {
        self == Self::Exporter
    }
}

/// One state machine of one peer.
#[derive(Debug)]
pub(crate) struct Machine {
    pub name: &'static str,
    pub states: &'static [&'static str],
    /// Those of `states` that only the other peer can be in, where both share a table.
    pub foreign: &'static [&'static str],
}

impl Machine {
    pub const fn new(name: &'static str, states: &'static [&'static str]) -> Self {
        Self { name, states, foreign: &[] }
    }

    pub const fn without(self, foreign: &'static [&'static str]) -> Self {
        Self { foreign, ..self }
    }
}

/// An index into [`Machine::states`] for each machine. One beyond them means unknown.
pub(crate) type States = [u8; 4];

/// What a message means for reading later ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Purpose {
    Traffic,
    /// It sets up its connection.
    Handshake,
    /// It names values, for later connections too.
    Definition,
}

/// The facts about a protocol.
#[derive(Debug)]
pub(crate) struct Protocol {
    pub name: &'static str,
    /// The public name of its specification.
    pub document: &'static str,
    pub peers: Pair<&'static str>,
    /// Who opens the connection.
    pub dialler: Peer,
    /// Its assigned port.
    pub port: Option<u16>,
    pub default_timeout_ns: u64,
    pub machines: &'static [Machine],
    pub rules: &'static [&'static Rule],
    pub type_name: fn(u16) -> Option<&'static str>,
    pub purpose: fn(u16) -> Purpose,
    /// The names of its records' attributes.
    pub attributes: &'static [&'static str],
    pub wire: Wire,
    pub dissector: fn() -> Box<dyn Dissector>,
}

impl Protocol {
    pub fn name_of(&self, code: u16) -> &'static str {
        (self.type_name)(code).unwrap_or(UNKNOWN)
    }

    pub fn type_names(&self) -> impl Iterator<Item = &'static str> {
        (0..0x200).filter_map(self.type_name)
    }

    /// Each machine's name with that of its state.
    pub fn name_states(&self, states: States) -> impl Iterator<Item = (&'static str, &'static str)> {
        let name = |machine: &Machine, state: u8| machine.states.get(usize::from(state)).copied().unwrap_or(UNKNOWN);
        self.machines.iter().zip(states).map(move |(machine, state)| (machine.name, name(machine, state)))
    }
}

/// How a protocol's messages are found in a byte stream.
#[derive(Debug)]
pub(crate) struct Wire {
    /// The first byte of every message.
    pub version: u8,
    pub header_len: usize,
    /// The byte that acknowledges a message.
    pub ack_byte: Option<u8>,
    /// The type of the message that acknowledges records.
    pub ack_type: Option<u16>,
    /// Measures the message at a known boundary. It is given at least a header.
    pub cut: fn(&[u8]) -> Cut,
    /// Judges bytes that may be anything. It is given at least a header.
    pub resembles: fn(&[u8]) -> Option<Likeness>,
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
    pub framing_rule: &'static Rule,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cut {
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
pub(crate) struct Likeness {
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

/// A message as cut from its stream.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Frame<'a> {
    pub from: Peer,
    pub at: Stamp,
    /// At least the header.
    pub bytes: &'a [u8],
    /// False when the snaplen cut it.
    pub is_whole: bool,
}

/// How a connection ended.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Ending {
    /// Until when answers could still be expected.
    pub at: Stamp,
    /// Who closed or reset it first; `None` if it was still open when last seen.
    pub by: Option<Peer>,
}

/// Follows all connections of one protocol. [`Out`] names the connection of each call.
pub(crate) trait Dissector: Send {
    fn open(&mut self, connection: &Connection);
    fn message(&mut self, frame: Frame<'_>, out: &mut Out<'_>);
    /// An ACK byte. One that is not `certain` may be part of a message that was missed.
    fn ack_byte(&mut self, from: Peer, at: Stamp, certain: bool, out: &mut Out<'_>);
    /// `from` may have sent anything that was not seen.
    fn missed(&mut self, from: Peer, out: &mut Out<'_>);
    /// Reports what is overdue on a live connection.
    fn tick(&mut self, now: Stamp, out: &mut Out<'_>);
    /// Settles all that waits, and returns the final states and the variant that was spoken.
    fn close(&mut self, ending: Ending, out: &mut Out<'_>) -> (States, Option<&'static str>);
    fn accounts(&self) -> Vec<Account>;
}

/// Decodes a message again, with what was known when it was sent.
pub(crate) trait Decoder: Send + Sync + std::fmt::Debug {
    fn fields(&self, message: &Message<'_>) -> Vec<Field>;
    fn records(&self, message: &Message<'_>) -> Vec<Record>;
    fn summary(&self, message: &Message<'_>) -> String;
}
