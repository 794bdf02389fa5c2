//! Judges the messages that neither carry nor acknowledge a record.

use super::IpdrConnection;
use crate::dissect::delivery::fingerprint;
use crate::dissect::model::Peer;
use crate::dissect::protocols::ipdr::checks::transactions::Circumstances;
use crate::dissect::protocols::ipdr::rules;
use crate::dissect::protocols::ipdr::state::exporters::Exporters;
use crate::dissect::protocols::ipdr::state::session::CurrentMessage;
use crate::dissect::protocols::ipdr::wire::body::{
    Body, MULTISESSION, SESSION_ERROR, STRUCTURES, TEMPLATE_NEGOTIATION,
};
use crate::dissect::protocols::ipdr::wire::header::Type;
use crate::dissect::protocols::ipdr::wire::templates::FieldDescriptor;
use crate::dissect::reporter::{Findings, Reporter};

impl IpdrConnection {
    /// `None` if the capture does not tell.
    pub(super) fn has_capability(&self, capability: u32) -> Option<bool> {
        Some(self.capabilities.0? & self.capabilities.1? & capability != 0)
    }

    fn require(&mut self, capability: u32, what: &'static str, findings: &mut Findings) {
        if self.has_capability(capability) == Some(false) && !self.misuses.contains(&what) {
            self.misuses.push(what);
            findings.add(&rules::CAPABILITY, || format!("{what}, although not both peers offered that capability"));
        }
    }

    /// Any message but DATA and `DATA_ACK`.
    pub(super) fn control(
        &mut self,
        index: Option<usize>,
        kind: Type,
        body: Body<'_>,
        current: &mut CurrentMessage<'_>,
        exporters: &mut Exporters,
        reporter: &mut Reporter<'_>,
    ) {
        let from = current.pdu.from;
        let id = current.pdu.bytes.get(2).copied().unwrap_or(0);
        let is_fatal = kind == Type::Error && !matches!(body, Body::Reason { code, .. } if code & SESSION_ERROR != 0);
        match (kind, &body) {
            (_, Body::Greeting { .. }) if current.findings.has(&rules::CONNECT_REPEATED) => {}
            (_, &Body::Greeting { initiator, capabilities, keep_alive, vendor }) => {
                self.capabilities[from] = Some(capabilities);
                self.liveness.intervals[from] = Some(keep_alive);
                match (from, initiator) {
                    (Peer::Exporter, _) => reporter.name_exporter(vendor),
                    (_, Some((address, _))) => self.collector.label = Some(fingerprint(address)),
                    _ => {}
                }
            }
            (_, Body::Sessions(ids)) => self.offered = Some(ids.clone()),
            (Type::Error, &Body::Reason { code, text }) => self.follow_error(code, text, current, reporter),
            (Type::KeepAlive, _) if from == Peer::Collector => {
                self.sessions.iter_mut().for_each(|session| session.hear_keep_alive(current.pdu.at, reporter));
            }
            (Type::StartNegotiation, _) => {
                self.require(TEMPLATE_NEGOTIATION, "to ask for a negotiation", &mut current.findings);
            }
            (Type::FlowStart, _)
                if self.sessions.iter().any(|other| other.templates.session() != id && other.has_flow()) =>
            {
                self.require(MULTISESSION, "for a second session", &mut current.findings);
            }
            (_, Body::Templates { is_negotiable, templates, .. }) if from == Peer::Exporter => {
                if *is_negotiable {
                    self.require(TEMPLATE_NEGOTIATION, "as negotiable", &mut current.findings);
                }
                if templates.iter().flatten().flat_map(|template| &template.fields).any(FieldDescriptor::is_structured)
                {
                    self.require(STRUCTURES, "with a structured type", &mut current.findings);
                }
            }
            _ => {}
        }
        self.link = if self.is_udp { self.link } else { self.link.after(kind, is_fatal) };
        let is_handover = matches!((kind, &body), (Type::SessionStop, Body::Reason { code: 1 | 2, .. }));
        if is_handover || matches!(kind, Type::Disconnect | Type::FlowStop) {
            reporter.expect_no_records(current.pdu.at);
        }
        if kind == Type::SessionStart {
            reporter.state.symptoms.document_begins(reporter.hosts, current.pdu.at.time_ns);
        }
        if is_fatal || matches!(kind, Type::Disconnect | Type::FlowStop) {
            reporter.farewell(current.pdu.at);
        }
        if is_fatal || kind == Type::Disconnect {
            self.liveness.leave(kind, current, reporter);
            self.sessions.iter_mut().for_each(|session| session.lapse(current.pdu.at));
        } else if let Some(session) =
            self.sessions.iter_mut().find(|session| kind == Type::Error && session.templates.session() == id)
        {
            session.lapse(current.pdu.at);
        }
        let session = index.and_then(|index| self.sessions.get_mut(index));
        let is_owed = session.as_ref().is_none_or(|session| session.is_owed_answer(kind));
        if let Some(session) = session {
            session.control(kind, body, current, exporters, reporter);
        }
        self.transactions.follow(kind, Circumstances { is_fatal, is_owed }, current, reporter);
    }
}
