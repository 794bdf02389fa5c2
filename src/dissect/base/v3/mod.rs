//! BASE version 3 (draft-dickel-ascertech-base-01).

mod acks;
mod fsm;
mod link;
pub(super) mod wire;

use super::model::Model;
use super::{PORT, TIMEOUT_NS, Version, rules};
use crate::dissect::kit::Links;
use crate::dissect::model::Machine;
use crate::dissect::{Description, Peer, Protocol};
use crate::pair::Pair;

pub(super) const NAME: &str = "base-v3";

static PROTOCOL: Protocol = Protocol {
    name: NAME,
    document: "draft-dickel-ascertech-base-01",
    peers: Pair("agent", "engine"),
    dialler: Peer::Exporter,
    port: Some(PORT),
    default_timeout_ns: TIMEOUT_NS,
    machines: &[
        Machine::new("agent", fsm::NAMES).without(&[
            "CON_WAIT_BE",
            "CON_CHECK",
            "ACK_WAIT_2",
            "ACK_WAIT_3",
            "CONNECTED_BE",
            "ACK_WAIT_5",
            "ACK_WAIT_7",
        ]),
        Machine::new("engine", fsm::NAMES).without(&[
            "ACK_WAIT_1",
            "CON_WAIT_BA",
            "CONNECTED_BA",
            "ACK_WAIT_4",
            "ACK_WAIT_6",
        ]),
    ],
    rules: rules::ALL,
    type_name: |code| wire::KINDS.by_wide_code(code).map(|kind| kind.name),
    purpose: |code| wire::KINDS.purpose(code),
    attributes: &["policy", "service", "begin", "end"],
};

pub(crate) static DESCRIPTION: Description = Description {
    protocol: &PROTOCOL,
    wire: wire::WIRE,
    dissector: || Links::<link::Link>::boxed(Model::new(Version::V3)),
};
