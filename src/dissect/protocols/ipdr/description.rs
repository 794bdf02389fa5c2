//! How IPDR/SP presents itself to the analyzer.

use super::checks::connection::IpdrConnection;
use super::rules;
use super::state::exporters::Exporters;
use super::state::machines::{CONNECTION, SESSION};
use super::wire::framing::FRAMING;
use super::wire::header::{NAME, PORT, Type};
use crate::dissect::description::Description;
use crate::dissect::dissector::PerConnection;
use crate::dissect::model::{Attribute, Peer, Protocol, Purpose};
use crate::util::pair::Pair;

static PROTOCOL: Protocol = Protocol {
    name: NAME,
    document: "IPDR/SP 2.1",
    peers: Pair("exporter", "collector"),
    dialler: Peer::Collector,
    either_dials: true,
    port: Some(PORT),
    default_timeout_ns: 60_000_000_000,
    machines: &[SESSION, CONNECTION],
    rules: rules::ALL,
    type_name: |code| Type::from_code(code).map(Type::name),
    purpose: |code| Type::from_code(code).map_or(Purpose::Traffic, Type::purpose),
    record_message: "DATA",
    numbering: "number",
    remembers_definitions: false,
    ack_model: FRAMING.ack_model,
    number_mask: u64::MAX,
    has_counters: true,
    attributes: &[
        Attribute::public("session"),
        Attribute::public("template"),
        Attribute::public("dsn"),
        Attribute::public("duplicate"),
        // A document's ID may hold its exporter's MAC address.
        Attribute::secret("document"),
        Attribute::record_time("timestamp"),
    ],
    restore: super::wire::usage::restore,
    account_name: |record, address| Some(format!("session {} of exporter {address}", record.attribute("session")?)),
};

pub(crate) static DESCRIPTION: Description = Description {
    protocol: &PROTOCOL,
    framing: FRAMING,
    dissector: || PerConnection::<IpdrConnection>::boxed(Exporters::default()),
};
