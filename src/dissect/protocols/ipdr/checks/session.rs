//! The order of one session's messages (sections 2.9, 2.10 and 2.13.2).

use std::net::SocketAddr;

use crate::capture::Stamp;
use crate::dissect::coverage::Coverage;
use crate::dissect::model::Peer;
use crate::dissect::protocols::ipdr::rules;
use crate::dissect::protocols::ipdr::state::exporters::Exporters;
use crate::dissect::protocols::ipdr::state::machines::Stage;
use crate::dissect::protocols::ipdr::state::session::{
    Acks, CurrentMessage, FlowSnapshot, FlowState, Negotiation, Run, Session, SessionHealth,
};
use crate::dissect::protocols::ipdr::wire::body::Body;
use crate::dissect::protocols::ipdr::wire::header::Type;
use crate::dissect::reporter::Reporter;
use crate::dissect::templates::TemplateSession;

/// The reasons for `SESSION_STOP` that lead to new templates.
const RENEGOTIATIONS: [u16; 3] = [4, 5, 7];

/// The starts of one session that wait for its first record.
const UNENTERED_STARTS: usize = 64;

impl Session {
    pub fn new(exporter: SocketAddr, id: u8, coverage: &Coverage) -> Self {
        let mut session = Self {
            templates: TemplateSession::new(exporter, id),
            stage: Stage::Idle,
            flow: FlowState::NotStarted,
            run: Run::NotStarted,
            negotiation: Negotiation::default(),
            start: None,
            started_by: None,
            transfer: None,
            earlier: std::collections::VecDeque::new(),
            device: None,
            unentered_starts: Vec::new(),
            document_period: Default::default(),
            acks: Acks::default(),
            snapshot: FlowSnapshot::default(),
            health: SessionHealth::default(),
        };
        Peer::BOTH
            .into_iter()
            .filter(|peer| coverage.has_missed(*peer))
            .for_each(|peer| session.missed(peer, coverage));
        session
    }

    pub fn has_flow(&self) -> bool {
        matches!(self.flow, FlowState::Started)
    }

    /// A request that crosses `FLOW_STOP`, or that repeats `FLOW_START`, gets no answer.
    pub fn is_owed_answer(&self, request: Type) -> bool {
        match request {
            Type::FlowStart => matches!(self.flow, FlowState::NotStarted | FlowState::Stopped(_)),
            Type::TemplateData | Type::ModifyTemplate => !matches!(self.flow, FlowState::Stopped(_)),
            Type::StartNegotiation => self.run == Run::Running,
            _ => true,
        }
    }

    pub fn missed(&mut self, from: Peer, coverage: &Coverage) {
        self.stage = Stage::Unknown;
        self.negotiation.missed();
        self.snapshot = FlowSnapshot::default();
        self.acks.filled = None;
        if from == Peer::Collector {
            self.flow = FlowState::Unknown;
        } else {
            self.run = Run::Unknown;
            self.acks.may_have_restarted = true;
        }
        // A change of templates takes a message from each peer.
        if Peer::BOTH.into_iter().all(|peer| coverage.is_out_of_sight(peer)) {
            self.templates.doubt();
        }
    }

    /// From now on no ACK is owed.
    pub fn lapse(&mut self, at: Stamp) {
        self.run = if self.run == Run::Running { Run::Unknown } else { self.run };
        if let Some(transfer) = self.transfer.as_mut() {
            transfer.stop(at);
        }
        self.acks.filled = None;
    }

    /// Judges the place of `TEMPLATE_DATA`, `SESSION_START` or DATA.
    pub fn follow(&mut self, kind: Type, current: &mut CurrentMessage<'_>, reporter: &Reporter<'_>) {
        let findings = &mut current.findings;
        match (&mut self.flow, kind, self.run) {
            (FlowState::Started, Type::Data, Run::Running) => return,
            (FlowState::NotStarted, ..) => {
                findings.add(&rules::FLOW_NOT_STARTED, || "before the collector had sent FLOW_START".to_owned());
                self.flow = FlowState::Unknown;
                self.stage = Stage::Unknown;
            }
            (FlowState::Stopped(stop), Type::Data, _)
                if !stop.reported && reporter.is_overdue(stop, current.pdu.at) =>
            {
                stop.reported = true;
                findings.add(&rules::FLOW_AFTER_STOP, || {
                    format!(
                        "{} after the FLOW_STOP of frame {}",
                        crate::util::text::duration(current.pdu.at.since(stop.at)),
                        stop.at.frame
                    )
                });
            }
            (_, Type::Data, Run::NotStarted) => {
                findings.add(&rules::SESSION_NOT_STARTED, || "before SESSION_START".to_owned());
            }
            (_, Type::Data, Run::Stopped) => {
                findings.add(&rules::SESSION_AFTER_STOP, || "after SESSION_STOP".to_owned());
            }
            (FlowState::Started, Type::TemplateData | Type::SessionStart, Run::Running) => {
                findings.add(&rules::SESSION_NOT_STOPPED, || "while the session was running".to_owned());
            }
            (FlowState::Started, Type::SessionStart, _) if self.negotiation.is_unaccepted() => {
                findings.add(&rules::TEMPLATE_NOT_ACKNOWLEDGED, || {
                    "before the collector had accepted the templates".to_owned()
                });
            }
            _ => {}
        }
        self.run = match kind {
            Type::SessionStart if !matches!(self.flow, FlowState::Stopped(_)) => Run::Running,
            Type::TemplateData if self.run == Run::Stopped || self.run == Run::NotStarted => self.run,
            Type::Data if self.run == Run::Running => self.run,
            _ => Run::Unknown,
        };
    }

    /// Any message of the session but DATA and `DATA_ACK`.
    pub fn control(
        &mut self,
        kind: Type,
        body: Body<'_>,
        current: &mut CurrentMessage<'_>,
        exporters: &mut Exporters,
        reporter: &mut Reporter<'_>,
    ) {
        let at = current.pdu.at;
        if matches!(kind, Type::TemplateData | Type::SessionStart) {
            self.follow(kind, current, reporter);
        }
        let renegotiates = matches!(body, Body::Templates { is_negotiable: true, .. })
            || matches!(body, Body::Reason { code, .. } if RENEGOTIATIONS.contains(&code));
        let stage = self.stage.after(kind, renegotiates);
        self.health.since = if stage == self.stage { self.health.since } else { at };
        self.stage = stage;
        match (kind, body) {
            (Type::FlowStart, _) => {
                if matches!(self.flow, FlowState::NotStarted | FlowState::Stopped(_)) {
                    self.negotiation.begin();
                }
                self.flow = FlowState::Started;
            }
            (Type::FlowStop, _) => {
                self.health.stopped_with_document = self.run == Run::Stopped;
                self.flow = FlowState::Stopped(reporter.sent(&current.info));
                self.lapse(at);
            }
            (Type::SessionStart, body) => {
                if let Some(transfer) = self.transfer.as_mut() {
                    transfer.stop(at);
                }
                self.start = if let Body::Start(start) = body { Some(start) } else { None };
                self.started_by = Some(current.info.id);
                self.unentered_starts.extend(
                    self.start.filter(|_| self.unentered_starts.len() < UNENTERED_STARTS).map(|start| (start, at)),
                );
                self.enter_starts(exporters, reporter);
                self.acks.may_have_restarted = self.start.is_none();
                self.snapshot = FlowSnapshot::begin();
            }
            (Type::SessionStop, _) => {
                self.lapse(at);
                self.run = Run::Stopped;
                if let Some((device, began)) = self.device.and_then(|id| exporters.device(id)).zip(self.snapshot.end())
                {
                    device.last_snapshot = Some(began);
                }
            }
            (Type::Data | Type::DataAck, _) => match &mut self.transfer {
                Some(transfer) if self.started_by.is_none() => transfer.unreadable(&current.info),
                // Its number is unreadable, so the next one proves nothing.
                _ => reporter.coverage.miss(current.pdu.from, current.info.id),
            },
            (_, body) => self.negotiate(kind, body, current, reporter),
        }
    }
}
