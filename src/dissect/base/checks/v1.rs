//! Judges one version 1 connection: headers, message parts and transactions.

use foldhash::HashMap;

use super::agents::Model;
use super::connection::{Case, Party};
use super::openings::Openings;
use crate::capture::Stamp;
use crate::dissect::base::rules;
use crate::dissect::base::wire::message_type::{Body, Header, Kind, Role};
use crate::dissect::base::wire::v1;
use crate::dissect::base::wire::v1::{
    CLOSE, HEADER_LEN, KINDS, LIFDATA, OPENLNKREQ, OPENREQ, STACK_STATES, SYNCDATA, SYNCREQ,
};
use crate::dissect::base::wire::version::Version;
use crate::dissect::kit::{Ending, Frame, Judge, Out};
use crate::dissect::{Account, Ack, Connection, Peer, States};
use crate::limits;

/// The first Transaction ID of the peer that accepted the flow.
const ACCEPTOR_IDS: u16 = 0x8000;

pub struct Link {
    party: Party,
    openings: Openings,
    /// The IDs of the parts so far of each unfinished message, by sender, type and transaction.
    parts: HashMap<(Peer, u8, u16), Vec<u64>>,
    part_count: usize,
    /// An unfinished message may have begun in a gap.
    may_lack_parts: bool,
}

impl Link {
    fn check_header(&self, kind: &Kind, is_first_part: bool, case: &mut Case<'_>) {
        let Header { flags, state, transaction, is_final, container_len, .. } = case.header;
        let findings = &mut case.findings;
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
            &case.header,
            Version::V1,
            !is_first_part || self.may_lack_parts || !is_final || state != 0,
            findings,
        );
        if kind.is_tagged && is_first_part && !matches!(kind.role, Role::Response(_)) {
            let range = match self.openings.initiator {
                Some(initiator) if initiator == case.frame.from => 1..=ACCEPTOR_IDS - 1,
                Some(_) => ACCEPTOR_IDS..=u16::MAX,
                None => 1..=u16::MAX,
            };
            if !range.contains(&transaction) {
                findings.add(&rules::HEADER_TRANSACTION_ID, || {
                    format!("with Transaction ID {transaction}; its range is {} to {}", range.start(), range.end())
                });
            }
        }
        let sent = case.frame.bytes.len() - HEADER_LEN;
        if case.frame.is_whole && sent != container_len as usize {
            findings.add(&rules::ELEMENT_LENGTH, || {
                format!("whose container declares {container_len} bytes but holds {sent}")
            });
        }
    }

    /// Acts on a message whose last part this is.
    fn complete(
        &mut self,
        kind: &Kind,
        parts: Vec<u64>,
        is_in_order: bool,
        case: &mut Case<'_>,
        model: &mut Model,
        out: &mut Out<'_>,
    ) {
        let (from, is_called_off) = (case.frame.from, !case.header.is_final && case.header.state != 0);
        let is_sync = matches!(kind.code, SYNCREQ | SYNCDATA);
        let tag = if is_sync { case.content.number.unwrap_or(0) } else { kind.tag(&case.header) };
        match kind.role {
            Role::Single if kind.code == LIFDATA => {
                let fate = if is_called_off { Ack::Never } else { Ack::NotExpected };
                parts.iter().chain([&case.head.id]).for_each(|part| model.settle(&self.party, *part, fate));
            }
            Role::Single if kind.code == CLOSE => {
                for peer in Peer::BOTH {
                    self.party.requests.call_off(peer, case.frame.at);
                }
            }
            Role::Request(_) if !is_called_off => {
                let Some(pending) = model.request(&mut self.party, kind, tag, (0x04..LIFDATA).step_by(2), case) else {
                    return;
                };
                // One answer serves all attempts to open.
                if matches!(kind.code, OPENREQ | OPENLNKREQ) {
                    self.party.requests.excuse(from, (kind.code, tag));
                }
                self.party.requests.add(&case.head, (kind.code, tag), pending, !is_in_order, parts, out);
            }
            // The mex also tells the time unasked.
            Role::Response(_) if is_sync && tag == 0 && !self.party.requests.is_open(from.other(), (SYNCREQ, 0)) => {}
            Role::Response(request) => model.respond(&mut self.party, (request, tag), parts, case, out),
            _ => {}
        }
    }

    fn drop_parts(&mut self, fate: Ack, model: &mut Model) {
        let mut parts: Vec<_> =
            self.parts.drain().filter(|((_, code, _), _)| *code == LIFDATA).flat_map(|(_, parts)| parts).collect();
        parts.sort_unstable();
        for part in parts {
            model.settle(&self.party, part, fate);
        }
        self.part_count = 0;
    }
}

impl Judge for Link {
    type Model = Model;

    fn new(connection: &Connection, _: &mut Model) -> Self {
        Self {
            party: Party::new(connection),
            openings: Openings::new(),
            parts: HashMap::default(),
            part_count: 0,
            may_lack_parts: false,
        }
    }

    fn message(&mut self, frame: Frame<'_>, model: &mut Model, out: &mut Out<'_>) {
        let (from, header) = (frame.from, v1::header(frame.bytes));
        let mut case = Case::new(frame, header, out.head(&frame, header.code.into(), self.openings.states()));
        model.identify(&mut self.party, &mut case, out);
        if header.code == OPENLNKREQ && std::mem::take(&mut model.agent(&self.party).may_have_flow) {
            self.openings.doubt_flow();
        }
        if self.part_count >= limits::WAITING {
            out.note("limit.waiting", frame.at, || {
                format!("the limit of {} parts of unfinished messages was reached", limits::WAITING)
            });
            self.drop_parts(Ack::NotExpected, model);
            self.may_lack_parts = true;
        }
        if let Some(kind) = self.party.admit(KINDS.get(header.code), &mut case) {
            let key = (from, header.code, header.transaction);
            let mut parts =
                if self.parts.is_empty() { Vec::new() } else { self.parts.remove(&key).unwrap_or_default() };
            case.head.is_continued = kind.is_tagged && !header.is_final && header.state == 0;
            self.check_header(kind, parts.is_empty(), &mut case);
            model.inspect(&mut self.party, kind, &mut case, out);
            if kind.body == Body::Booking {
                model.announce_policies(&self.party, kind, &case, out);
            }
            let is_in_order = self.openings.message(&mut case);
            if case.head.is_continued {
                parts.push(case.head.id);
                self.parts.insert(key, parts);
                self.part_count += 1;
            } else {
                self.part_count -= parts.len();
                self.complete(kind, parts, is_in_order, &mut case, model, out);
            }
        }
        case.head.after = self.openings.states();
        case.head.machine += if header.code < SYNCREQ { 2 } else { 0 };
        model.conclude(&self.party, case, out);
    }

    fn missed(&mut self, from: Peer, model: &mut Model, _: &mut Out<'_>) {
        model.missed(&mut self.party, from);
        self.openings.missed();
        self.may_lack_parts = true;
    }

    fn tick(&mut self, now: Stamp, out: &mut Out<'_>) {
        if self.openings.farewells.first().is_none() {
            self.party.requests.tick(now, out);
        }
    }

    fn close(&mut self, ending: Ending, model: &mut Model, out: &mut Out<'_>) -> (States, Option<&'static str>) {
        // A message whose last part never came is dropped by its receiver.
        self.drop_parts(if ending.by.is_some() && !self.may_lack_parts { Ack::Never } else { Ack::NotExpected }, model);
        let agent = model.agent(&self.party);
        agent.may_have_flow = self.openings.may_have_flow();
        agent.policies.doubt();
        let ending = Ending { at: self.openings.farewells.first().unwrap_or(ending.at), ..ending };
        model.close(&mut self.party, ending, self.openings.owes_farewell().then_some("CLOSELNK"), out);
        if ending.by.is_some() {
            self.openings.link_down();
        }
        (self.openings.states(), None)
    }

    fn accounts(model: &Model) -> Vec<Account> {
        model.accounts()
    }
}
