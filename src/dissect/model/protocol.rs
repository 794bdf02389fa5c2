//! The names and facts of a protocol, which results carry with them.

use std::net::IpAddr;

use super::{Record, Rule, Secrecy, SecretKind};
use crate::util::pair::{End, Pair};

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
    /// A line per state, such as `IDLE: START > ASKED; STOP, ERROR > IDLE`.
    steps: &'static str,
}

/// An arrow of a state diagram.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Transition {
    pub from: &'static str,
    pub event: &'static str,
    pub to: &'static str,
}

impl Machine {
    pub const fn new(name: &'static str, states: &'static [&'static str]) -> Self {
        Self { name, states, foreign: &[], steps: "" }
    }

    pub const fn with_steps(self, steps: &'static str) -> Self {
        Self { steps, ..self }
    }

    /// Those between its own states.
    pub fn transitions(&self) -> impl Iterator<Item = Transition> {
        let of_state = |(from, steps): (&'static str, &'static str)| {
            steps.split(';').filter_map(|step| step.split_once('>')).map(move |(event, to)| Transition {
                from: from.trim(),
                event: event.trim(),
                to: to.trim(),
            })
        };
        self.steps
            .lines()
            .filter_map(|line| line.split_once(':'))
            .flat_map(of_state)
            .filter(|step| !self.foreign.contains(&step.from) && !self.foreign.contains(&step.to))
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

/// How a collector acknowledges records.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum AckModel {
    /// This byte, between messages, acknowledges one message. The sender waits for it.
    PerMessage { byte: u8 },
    /// A message of this type acknowledges all records up to a number. The sender goes on meanwhile.
    Cumulative { code: u16 },
    /// The protocol has no ACK, so a record counts as delivered when the receiver's transport has it.
    TransportOnly,
}

impl AckModel {
    pub fn byte(self) -> Option<u8> {
        if let Self::PerMessage { byte } = self { Some(byte) } else { None }
    }

    /// Whether an exporter sends on while earlier records are unacknowledged.
    pub fn is_pipelined(self) -> bool {
        !matches!(self, Self::PerMessage { .. })
    }
}

/// Something that a protocol says about each record, beside the record's values.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Attribute {
    pub name: &'static str,
    pub secrecy: Secrecy,
    /// The attribute is the record's own time.
    pub is_time: bool,
    /// The attribute is the beginning of the period that ends at that time.
    pub is_period_begin: bool,
}

impl Attribute {
    pub const fn secret(name: &'static str) -> Self {
        Self { name, secrecy: Secrecy::Secret(SecretKind::Value), is_time: false, is_period_begin: false }
    }

    pub const fn public(name: &'static str) -> Self {
        Self { name, secrecy: Secrecy::Public, is_time: false, is_period_begin: false }
    }

    pub const fn period_begin(name: &'static str) -> Self {
        Self { is_period_begin: true, ..Self::public(name) }
    }

    pub const fn record_time(name: &'static str) -> Self {
        Self { name, secrecy: Secrecy::Public, is_time: true, is_period_begin: false }
    }
}

/// The facts about a protocol.
#[derive(Debug)]
pub(crate) struct Protocol {
    pub name: &'static str,
    /// The public name of its specification.
    pub document: &'static str,
    pub peers: Pair<&'static str>,
    /// The type of the message that carries records.
    pub record_message: &'static str,
    /// What the protocol calls the number of a record.
    pub numbering: &'static str,
    /// What an exporter has defined holds on its later connections too.
    pub remembers_definitions: bool,
    /// Who opens the connection.
    pub dialler: Peer,
    /// The other peer may dial too, so only messages tell the roles.
    pub either_dials: bool,
    /// Its assigned port.
    pub port: Option<u16>,
    pub default_timeout_ns: u64,
    pub machines: &'static [Machine],
    pub rules: &'static [&'static Rule],
    pub type_name: fn(u16) -> Option<&'static str>,
    pub purpose: fn(u16) -> Purpose,
    pub ack_model: AckModel,
    /// The bits of a record's number that the wire shows.
    pub number_mask: u64,
    /// Its records may hold running counters.
    pub has_counters: bool,
    pub attributes: &'static [Attribute],
    /// Restores what a report leaves out of a record that the capture saw at this time.
    pub restore: fn(&mut Record, i64),
    /// Names the account of a record from this exporter, for a report that has no ledger or is older than `account`.
    pub account_name: fn(&Record, IpAddr) -> Option<String>,
}

impl Protocol {
    pub fn name_of(&self, code: u16) -> &'static str {
        (self.type_name)(code).unwrap_or(UNKNOWN)
    }

    /// The code and the name of each assigned message type.
    pub fn types(&self) -> impl Iterator<Item = (u16, &'static str)> {
        /// A type is one byte on the wire. The datagrams, which have none, are numbered above that.
        const CODES: std::ops::Range<u16> = 0..0x200;
        CODES.filter_map(|code| Some((code, (self.type_name)(code)?)))
    }

    pub fn type_names(&self) -> impl Iterator<Item = &'static str> {
        self.types().map(|(_, name)| name)
    }

    pub fn attribute(&self, name: &str) -> Option<&Attribute> {
        self.attributes.iter().find(|attribute| attribute.name == name)
    }

    pub fn has_ack_byte(&self) -> bool {
        self.ack_model.byte().is_some()
    }

    /// Each machine's name with that of its state.
    pub fn name_states(&self, states: States) -> impl Iterator<Item = (&'static str, &'static str)> {
        let name = |machine: &Machine, state: u8| machine.states.get(usize::from(state)).copied().unwrap_or(UNKNOWN);
        self.machines.iter().zip(states).map(move |(machine, state)| (machine.name, name(machine, state)))
    }
}
