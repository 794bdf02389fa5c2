//! CRANE, Common Reliable Accounting for Network Element (RFC 3423), in all three of its layouts.

mod account;
mod body;
mod catalogue;
mod clients;
mod delivery;
mod dictionary;
mod layout;
mod link;
mod record;
mod rules;
mod runs;
mod session;
mod state;
mod templates;
mod transactions;
mod wire;

use super::kit::Links;
use super::model::Machine;
use super::{Description, Peer, Protocol, Purpose};
use crate::pair::Pair;

const NAME: &str = "crane";

static PROTOCOL: Protocol = Protocol {
    name: NAME,
    document: "RFC 3423",
    peers: Pair("client", "server"),
    dialler: Peer::Collector,
    port: None,
    default_timeout_ns: 60_000_000_000,
    machines: &[
        Machine::new("client", state::FLOW_NAMES),
        Machine::new("server", state::FLOW_NAMES).without(&["STARTING", "STOPPING"]),
        Machine::new("client_templates", state::NEGOTIATION_NAMES),
        Machine::new("server_templates", state::NEGOTIATION_NAMES),
    ],
    rules: rules::ALL,
    type_name: |code| wire::Type::from_code(code).map(wire::Type::name),
    purpose: |code| wire::Type::from_code(code).map_or(Purpose::Traffic, wire::Type::purpose),
    attributes: &["session", "template", "dsn", "duplicate"],
};

pub(crate) static DESCRIPTION: Description = Description {
    protocol: &PROTOCOL,
    wire: wire::WIRE,
    dissector: || Links::<link::Link>::boxed(clients::Clients::default()),
};
