//! How each version presents itself to the analyzer.

use super::checks::agents::Agents;
use super::wire::version::{V1_NAME, V3_NAME, Version};
use super::{checks, rules, state, wire};
use crate::dissect::description::Description;
use crate::dissect::dissector::PerConnection;
use crate::dissect::model::{Attribute, Machine, Peer, Protocol};
use crate::util::pair::Pair;

const PORT: u16 = 5429;
const TIMEOUT_NS: u64 = 10_000_000_000;

static V3_PROTOCOL: Protocol = Protocol {
    name: V3_NAME,
    document: "draft-dickel-ascertech-base-01",
    peers: Pair("agent", "engine"),
    dialler: Peer::Exporter,
    either_dials: false,
    port: Some(PORT),
    default_timeout_ns: TIMEOUT_NS,
    machines: &[
        Machine::new("agent", state::v3::NAMES).with_steps(state::v3::STEPS).without(&[
            "CON_WAIT_BE",
            "CON_CHECK",
            "ACK_WAIT_2",
            "ACK_WAIT_3",
            "CONNECTED_BE",
            "ACK_WAIT_5",
            "ACK_WAIT_7",
        ]),
        Machine::new("engine", state::v3::NAMES).with_steps(state::v3::STEPS).without(&[
            "ACK_WAIT_1",
            "CON_WAIT_BA",
            "CONNECTED_BA",
            "ACK_WAIT_4",
            "ACK_WAIT_6",
        ]),
    ],
    rules: rules::ALL,
    type_name: |code| wire::v3::MESSAGE_TYPES.by_wide_code(code).map(|kind| kind.name),
    purpose: |code| wire::v3::MESSAGE_TYPES.purpose(code),
    record_message: "LIFDATA",
    numbering: "record",
    remembers_definitions: true,
    ack_model: wire::framing::V3.ack_model,
    number_mask: u64::MAX,
    has_counters: false,
    attributes: &[
        Attribute::public("policy"),
        Attribute::public("service"),
        Attribute::period_begin("begin"),
        Attribute::record_time("end"),
    ],
    restore: |record, _| {
        for field in &mut record.fields {
            // Release 1 wrote only the unit.
            field.aggregation =
                field.aggregation.or_else(|| wire::load_type::aggregation_of_words(field.unit.as_deref()?));
        }
        record.is_decoded &= record.fields.is_empty() || record.fields.iter().any(|field| field.name.is_some());
    },
    account_name: |record, _| Some(format!("agent {:#x}", u32::from_str_radix(record.id.split(':').nth(1)?, 16).ok()?)),
};

pub(crate) static V3: Description = Description {
    protocol: &V3_PROTOCOL,
    framing: wire::framing::V3,
    dissector: || PerConnection::<checks::v3::V3Connection>::boxed(Agents::new(Version::V3)),
};

static V1_PROTOCOL: Protocol = Protocol {
    name: V1_NAME,
    document: "draft-ioag-base-00",
    machines: &[
        Machine::new("agent", state::v1::AGENT_LINK_NAMES).with_steps(state::v1::AGENT_LINK_STEPS),
        Machine::new("engine", state::v1::ENGINE_LINK_NAMES).with_steps(state::v1::ENGINE_LINK_STEPS),
        Machine::new("agent_flow", state::v1::FLOW_NAMES).with_steps(state::v1::FLOW_STEPS),
        Machine::new("engine_flow", state::v1::FLOW_NAMES).with_steps(state::v1::FLOW_STEPS),
    ],
    type_name: |code| wire::v1::MESSAGE_TYPES.by_wide_code(code).map(|kind| kind.name),
    purpose: |code| wire::v1::MESSAGE_TYPES.purpose(code),
    ack_model: wire::framing::V1.ack_model,
    attributes: &[Attribute::public("service"), Attribute::record_time("timestamp")],
    ..V3_PROTOCOL
};

pub(crate) static V1: Description = Description {
    protocol: &V1_PROTOCOL,
    framing: wire::framing::V1,
    dissector: || PerConnection::<checks::v1::V1Connection>::boxed(Agents::new(Version::V1)),
};
