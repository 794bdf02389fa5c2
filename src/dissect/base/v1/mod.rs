//! BASE version 1 (draft-ioag-base-00).

mod fsm;
mod link;
mod openings;
pub(super) mod wire;

use super::model::Model;
use super::{PORT, TIMEOUT_NS, Version, rules};
use crate::dissect::kit::Links;
use crate::dissect::model::Machine;
use crate::dissect::{Description, Peer, Protocol};
use crate::pair::Pair;

pub(super) const NAME: &str = "base-v1";

static PROTOCOL: Protocol = Protocol {
    name: NAME,
    document: "draft-ioag-base-00",
    peers: Pair("agent", "engine"),
    dialler: Peer::Exporter,
    port: Some(PORT),
    default_timeout_ns: TIMEOUT_NS,
    machines: &[
        Machine::new("agent", fsm::AGENT_LINK_NAMES),
        Machine::new("engine", fsm::ENGINE_LINK_NAMES),
        Machine::new("agent_flow", fsm::FLOW_NAMES),
        Machine::new("engine_flow", fsm::FLOW_NAMES),
    ],
    rules: rules::ALL,
    type_name: |code| wire::KINDS.by_wide_code(code).map(|kind| kind.name),
    purpose: |code| wire::KINDS.purpose(code),
    attributes: &["service", "timestamp"],
};

pub(crate) static DESCRIPTION: Description = Description {
    protocol: &PROTOCOL,
    wire: wire::WIRE,
    dissector: || Links::<link::Link>::boxed(Model::new(Version::V1)),
};
