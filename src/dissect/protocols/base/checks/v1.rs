//! Judges one version 1 connection: headers, message parts and transactions.

use std::collections::VecDeque;

use foldhash::HashMap;

use super::agents::{Agents, Closing};
use super::connection::{BaseConnection, CurrentMessage};
use super::openings::Openings;
use crate::capture::{NoteKind, Stamp};
use crate::dissect::coverage::Sent;
use crate::dissect::dissector::{ConnectionDissector, Ending, Pdu};
use crate::dissect::model::{Connection, Peer, RecordFate, States};
use crate::dissect::protocols::base::rules;
use crate::dissect::protocols::base::state::agent::CheckIn;
use crate::dissect::protocols::base::wire::message_type::{Body, Header, MessageType, Role};
use crate::dissect::protocols::base::wire::v1;
use crate::dissect::protocols::base::wire::v1::{
    CLOSE, HEADER_LEN, LIFDATA, MESSAGE_TYPES, OPENLNKREQ, OPENREQ, OPENRES, STACK_STATES, SYNCDATA, SYNCREQ,
};
use crate::dissect::protocols::base::wire::version::Version;
use crate::dissect::reporter::Reporter;
use crate::limits;

/// The first Transaction ID of the peer that accepted the flow.
const ACCEPTOR_IDS: u16 = 0x8000;

/// The checker of one BASE version 1 connection.
pub struct V1Connection {
    base: BaseConnection,
    openings: Openings,
    /// The IDs of the parts so far of each unfinished message, by sender, type and transaction.
    parts: HashMap<(Peer, u8, u16), Vec<u64>>,
    part_count: usize,
    /// An unfinished message may have begun in a gap.
    may_lack_parts: bool,
    /// The last part of each LIFDATA that the engine's TCP has yet to acknowledge, and its earlier ones.
    in_flight: VecDeque<(Sent, Vec<u64>)>,
    /// The Transaction ID of the last LIFDATA, and whether the one before had it too.
    last_report: Option<(u16, bool)>,
}

impl V1Connection {
    fn check_header(&self, kind: &MessageType, is_first_part: bool, current: &mut CurrentMessage<'_>) {
        let Header { flags, state, transaction, is_final, container_len, .. } = current.header;
        let findings = &mut current.findings;
        if flags != 0 {
            findings.add(&rules::HEADER_FLAGS, || {
                format!("with {} set", if flags & 0x40 == 0 { "a reserved bit" } else { "the E bit" })
            });
        }
        if !is_final && !STACK_STATES.contains(&state) {
            findings.add(&rules::HEADER_STATE, || {
                format!("as an intermediate part with Msg State {state}, which is undefined")
            });
        }
        kind.check(
            &current.header,
            Version::V1,
            !is_first_part || self.may_lack_parts || !is_final || state != 0,
            findings,
        );
        if kind.is_tagged && is_first_part && !matches!(kind.role, Role::Response(_)) {
            let range = match self.openings.initiator {
                Some(initiator) if initiator == current.pdu.from => 1..=ACCEPTOR_IDS - 1,
                Some(_) => ACCEPTOR_IDS..=u16::MAX,
                None => 1..=u16::MAX,
            };
            if !range.contains(&transaction) {
                findings.add(&rules::HEADER_TRANSACTION_ID, || {
                    format!("with Transaction ID {transaction}; its range is {} to {}", range.start(), range.end())
                });
            }
        }
        let destination = v1::destination(current.pdu.bytes);
        let receiver = self.base.peer_ids[current.pdu.from.other()].filter(|_| kind.code < SYNCREQ);
        if let Some((first, _)) = receiver.filter(|(first, latest)| ![*first, *latest].contains(&destination)) {
            findings.add_with(&rules::HEADER_DESTINATION, || {
                ("to another license key than its peer's".to_owned(), Some(format!("{destination:#x}, not {first:#x}")))
            });
        }
        let sent = current.pdu.bytes.len() - HEADER_LEN;
        if current.pdu.is_whole && sent != container_len as usize {
            findings.add(&rules::ELEMENT_LENGTH, || {
                format!("whose container declares {container_len} bytes but holds {sent}")
            });
        }
    }

    /// Nothing is sent again in version 1, so two LIFDATA in a row never share an ID.
    fn check_report_id(&mut self, current: &mut CurrentMessage<'_>) {
        let id = current.header.transaction;
        let same = self.last_report.filter(|(last, _)| *last == id);
        if same.is_some_and(|(_, was_reused)| !was_reused) {
            current
                .findings
                .add(&rules::DUPLICATE_ID, || format!("with Transaction ID {id}, as in the LIFDATA before"));
        }
        self.last_report = Some((id, same.is_some()));
    }

    /// Acts on a message whose last part this is.
    fn complete(
        &mut self,
        kind: &MessageType,
        parts: Vec<u64>,
        is_in_order: bool,
        current: &mut CurrentMessage<'_>,
        agents: &mut Agents,
        reporter: &mut Reporter<'_>,
    ) {
        let from = current.pdu.from;
        let is_called_off = !current.header.is_final && current.header.state != 0;
        let is_sync = matches!(kind.code, SYNCREQ | SYNCDATA);
        let tag = if is_sync { current.content.number.unwrap_or(0) } else { kind.tag(&current.header) };
        match kind.role {
            Role::Single
                if kind.code == LIFDATA
                    && (is_called_off || self.openings.is_engine_closed || reporter.is_withheld) =>
            {
                parts
                    .iter()
                    .chain([&current.info.id])
                    .for_each(|part| agents.settle(&mut self.base, *part, RecordFate::Lost, reporter));
            }
            Role::Single if kind.code == LIFDATA => self.in_flight.push_back((reporter.sent(&current.info), parts)),
            Role::Single if kind.code == CLOSE => {
                for peer in Peer::BOTH {
                    self.base.requests.call_off(peer, current.pdu.at);
                }
            }
            Role::Request(_) if !is_called_off => {
                let Some(pending) =
                    agents.request(&mut self.base, kind, tag, (0x04..LIFDATA).step_by(2), current, reporter.coverage)
                else {
                    return;
                };
                // One answer serves all attempts to open.
                if matches!(kind.code, OPENREQ | OPENLNKREQ) {
                    self.base.requests.excuse(from, (kind.code, tag));
                }
                self.base.requests.add(&current.info, (kind.code, tag), pending, !is_in_order, parts, reporter);
            }
            // The mex also tells the time unasked.
            Role::Response(_)
                if is_sync
                    && tag == 0
                    && !self.base.requests.is_open(from.other(), (SYNCREQ, 0), reporter.coverage) => {}
            Role::Response(request) => agents.respond(&mut self.base, (request, tag), parts, current, reporter),
            _ => {}
        }
    }

    fn drop_parts(&mut self, fate: RecordFate, agents: &mut Agents, reporter: &mut Reporter<'_>) {
        let mut parts: Vec<_> =
            self.parts.drain().filter(|((_, code, _), _)| *code == LIFDATA).flat_map(|(_, parts)| parts).collect();
        parts.sort_unstable();
        for part in parts {
            agents.settle(&mut self.base, part, fate, reporter);
        }
        self.part_count = 0;
    }

    /// Version 1 has no ACK of its own, so the transport's is the evidence. At the `ending`, all are settled.
    fn settle_received(&mut self, ending: Option<Ending>, agents: &mut Agents, reporter: &mut Reporter<'_>) {
        while let Some(&(sent, _)) = self.in_flight.front() {
            let coverage = &*reporter.coverage;
            let fate = match ending {
                _ if coverage.was_received(&sent) => RecordFate::Delivered,
                // Unless the engine has gone or TCP has tried again, it may still have been under way.
                Some(ending) => {
                    let is_hopeless = ending.by == Some(Peer::Collector)
                        || coverage.is_retransmitting(Peer::Exporter)
                            && (ending.by.is_some() || reporter.has_timed_out(&sent, ending.at));
                    if is_hopeless && !coverage.may_hide_answer(&sent) { RecordFate::Lost } else { RecordFate::Unknown }
                }
                None if self.in_flight.len() < limits::WAITING => return,
                None => RecordFate::Unknown,
            };
            let parts = self.in_flight.pop_front().map(|(_, parts)| parts).unwrap_or_default();
            parts.into_iter().chain([sent.id]).for_each(|part| agents.settle(&mut self.base, part, fate, reporter));
        }
    }
}

impl ConnectionDissector for V1Connection {
    type Exporters = Agents;

    fn new(connection: &Connection, _: &mut Agents) -> Self {
        Self {
            base: BaseConnection::new(connection),
            openings: Openings::new(),
            parts: HashMap::default(),
            part_count: 0,
            may_lack_parts: false,
            in_flight: VecDeque::new(),
            last_report: None,
        }
    }

    fn message(&mut self, pdu: Pdu<'_>, agents: &mut Agents, reporter: &mut Reporter<'_>) {
        let from = pdu.from;
        let header = v1::header(pdu.bytes);
        let mut current =
            CurrentMessage::new(pdu, header, reporter.message_info(&pdu, header.code.into(), self.openings.states()));
        self.settle_received(None, agents, reporter);
        agents.identify(&mut self.base, &mut current, reporter);
        if header.code == OPENLNKREQ && std::mem::take(&mut agents.agent(&self.base).may_have_flow) {
            self.openings.doubt_flow();
        }
        if header.code == LIFDATA {
            agents.check_for_clone(&mut self.base, &mut current, reporter);
        }
        if self.part_count >= limits::WAITING {
            reporter.note(NoteKind::WaitingLimit, pdu.at, || {
                format!("the limit of {} parts of unfinished messages was reached", limits::WAITING)
            });
            self.drop_parts(RecordFate::Unknown, agents, reporter);
            self.may_lack_parts = true;
        }
        if let Some(kind) = self.base.admit(MESSAGE_TYPES.get(header.code), &mut current) {
            let key = (from, header.code, header.transaction);
            let mut parts =
                if self.parts.is_empty() { Vec::new() } else { self.parts.remove(&key).unwrap_or_default() };
            current.info.is_continued = kind.is_tagged && !header.is_final && header.state == 0;
            current.info.variant = parts.len() as u16;
            self.check_header(kind, parts.is_empty(), &mut current);
            agents.inspect(&mut self.base, kind, &mut current, reporter);
            if kind.body == Body::Booking {
                agents.announce_policies(&self.base, kind, &current, reporter);
            }
            let is_in_order = self.openings.message(&mut current, reporter);
            match header.code {
                LIFDATA if header.is_final => self.check_report_id(&mut current),
                OPENRES => self.last_report = None,
                v1::OPENLNKRES if header.state == 0 => {
                    let agent = agents.agent(&self.base);
                    let address = self.base.address;
                    agent.check_in =
                        agent.id.map(|_| CheckIn { connection: reporter.connection, address, is_reconnect: true });
                }
                _ => {}
            }
            if header.code == OPENRES && header.state == 0 && current.content.number == Some(0) {
                agents.agent(&self.base).policies.flow_opened();
            }
            if current.info.is_continued {
                parts.push(current.info.id);
                self.parts.insert(key, parts);
                self.part_count += 1;
            } else {
                self.part_count -= parts.len();
                self.complete(kind, parts, is_in_order, &mut current, agents, reporter);
            }
        }
        current.info.after = self.openings.states();
        current.info.machine += if header.code < SYNCREQ { 2 } else { 0 };
        agents.conclude(&self.base, &mut current, reporter);
    }

    fn missed(&mut self, from: Peer, agents: &mut Agents, reporter: &mut Reporter<'_>) {
        agents.missed(&mut self.base, from, reporter);
        self.openings.missed();
        self.last_report = None;
        self.may_lack_parts = true;
    }

    fn tick(&mut self, now: Stamp, agents: &mut Agents, reporter: &mut Reporter<'_>) {
        self.settle_received(None, agents, reporter);
        if self.openings.disconnects.first().is_none() {
            self.base.requests.tick(now, reporter);
        }
    }

    fn close(
        &mut self,
        ending: Ending,
        agents: &mut Agents,
        reporter: &mut Reporter<'_>,
    ) -> (States, Option<&'static str>) {
        self.settle_received(Some(ending), agents, reporter);
        // A message whose last part never came is dropped by its receiver.
        self.drop_parts(
            if ending.by.is_some() && !self.may_lack_parts { RecordFate::Lost } else { RecordFate::Unknown },
            agents,
            reporter,
        );
        let agent = agents.agent(&self.base);
        agent.may_have_flow = self.openings.may_have_flow();
        agent.policies.doubt();
        let ending = Ending { at: self.openings.disconnects.first().unwrap_or(ending.at), ..ending };
        agents.close(
            &mut self.base,
            ending,
            Closing { owed: self.openings.owes_disconnect().then_some("CLOSELNK"), parting: None },
            reporter,
        );
        if ending.by.is_some() {
            self.openings.link_down();
        }
        (self.openings.states(), None)
    }
}
