//! What both versions keep of a connection, and of the current message.

use std::net::IpAddr;

use crate::dissect::Peer;
use crate::dissect::dissector::Pdu;
use crate::dissect::model::{Connection, MessageInfo};
use crate::dissect::protocols::base::rules;
use crate::dissect::protocols::base::state::content::Content;
use crate::dissect::protocols::base::state::policies::Pending;
use crate::dissect::protocols::base::state::records::OpenRecords;
use crate::dissect::protocols::base::wire::message_type::{Header, MessageType, RequestKey};
use crate::dissect::protocols::base::wire::registry::Registry;
use crate::dissect::reporter::Findings;
use crate::dissect::requests::{Request, Requests};
use crate::util::pair::Pair;

/// A message while it is being judged.
pub struct CurrentMessage<'a> {
    pub pdu: Pdu<'a>,
    pub header: Header,
    pub info: MessageInfo,
    pub findings: Findings,
    pub content: Content,
    /// The request that it answers.
    pub answers: Option<Request<Pending>>,
}

impl<'a> CurrentMessage<'a> {
    pub fn new(pdu: Pdu<'a>, header: Header, info: MessageInfo) -> Self {
        Self { pdu, header, info, findings: Findings::default(), content: Content::default(), answers: None }
    }
}

/// What both versions keep per connection.
pub struct BaseConnection {
    /// An index into the agents.
    pub agent: Option<usize>,
    roles_guessed: bool,
    /// Each peer's first identifier, and its latest.
    pub peer_ids: Pair<Option<(u32, u32)>>,
    pub requests: Requests<RequestKey, Pending>,
    pub address: IpAddr,
    pub records: OpenRecords,
    /// Messages of its agent since that checked in on another connection.
    pub superseded_for: u8,
    pub has_noted_lack: bool,
    pub awaits_registration: bool,
    /// The parts of a registration so far, and a fingerprint of them.
    pub registry: Option<Box<(Registry, u64)>>,
    pub is_registry_whole: bool,
}

impl BaseConnection {
    pub fn new(connection: &Connection) -> Self {
        Self {
            agent: None,
            roles_guessed: connection.roles_guessed,
            peer_ids: Pair::default(),
            requests: Requests::new(&rules::UNANSWERED),
            address: connection.addresses[Peer::Exporter].ip(),
            records: OpenRecords::default(),
            superseded_for: 0,
            has_noted_lack: false,
            awaits_registration: false,
            registry: None,
            is_registry_whole: true,
        }
    }

    /// The message's type, unless it is unassigned or comes from the wrong peer.
    pub fn admit(
        &self,
        kind: Option<&'static MessageType>,
        current: &mut CurrentMessage<'_>,
    ) -> Option<&'static MessageType> {
        let Some(kind) = kind else {
            current
                .findings
                .add(&rules::HEADER_TYPE, || format!("of the unassigned type {:#04x}", current.header.code));
            return None;
        };
        if kind.sender == Some(current.pdu.from.other()) && !self.roles_guessed {
            current.findings.add(&rules::DIRECTION, || {
                format!("that only the {} may send", current.info.protocol.peers[current.pdu.from.other()])
            });
            return None;
        }
        Some(kind)
    }
}
