//! How CRANE presents itself to the analyzer.

use super::checks::connection::CraneConnection;
use super::rules;
use super::state::clients::Clients;
use super::state::machines::{CLIENT_STEPS, FLOW_NAMES, NEGOTIATION_NAMES, NEGOTIATION_STEPS, SERVER_STEPS};
use super::wire::framing::FRAMING;
use super::wire::header::{NAME, Type};
use crate::dissect::description::Description;
use crate::dissect::dissector::PerConnection;
use crate::dissect::model::{Attribute, Machine, Peer, Protocol, Purpose};
use crate::util::pair::Pair;

static PROTOCOL: Protocol = Protocol {
    name: NAME,
    document: "RFC 3423",
    peers: Pair("client", "server"),
    dialler: Peer::Collector,
    either_dials: false,
    port: None,
    default_timeout_ns: 60_000_000_000,
    machines: &[
        Machine::new("client", FLOW_NAMES).with_steps(CLIENT_STEPS),
        Machine::new("server", FLOW_NAMES).with_steps(SERVER_STEPS).without(&["STARTING", "STOPPING"]),
        Machine::new("client_templates", NEGOTIATION_NAMES).with_steps(NEGOTIATION_STEPS),
        Machine::new("server_templates", NEGOTIATION_NAMES).with_steps(NEGOTIATION_STEPS),
    ],
    rules: rules::ALL,
    type_name: |code| Type::from_code(code).map(Type::name),
    purpose: |code| Type::from_code(code).map_or(Purpose::Traffic, Type::purpose),
    record_message: "DATA",
    numbering: "DSN",
    remembers_definitions: false,
    ack_model: FRAMING.ack_model,
    number_mask: u32::MAX as u64,
    has_counters: false,
    attributes: &[
        Attribute::public("session"),
        Attribute::public("template"),
        Attribute::public("dsn"),
        Attribute::public("duplicate"),
    ],
    restore: |_, _| {},
    account_name: |record, address| {
        // A multi-homed client is named by the address in its IDs, whichever path a record took.
        let in_id = record.id.strip_prefix("crane:").and_then(|id| id.rsplitn(4, ':').last()?.parse().ok());
        Some(format!("session {} of client {}", record.attribute("session")?, in_id.unwrap_or(address)))
    },
};

pub(crate) static DESCRIPTION: Description = Description {
    protocol: &PROTOCOL,
    framing: FRAMING,
    dissector: || PerConnection::<CraneConnection>::boxed(Clients::default()),
};
