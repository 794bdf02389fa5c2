//! The order of one session's messages (sections 2.9, 2.10 and 2.13.2).

use std::net::SocketAddr;
use std::sync::Arc;

use super::complaints::SessionHealth;
use super::delivery::Acks;
use super::records::FlowSnapshot;
use super::templates::Negotiation;
use crate::capture::Stamp;
use crate::dissect::coverage::Coverage;
use crate::dissect::coverage::Sent;
use crate::dissect::delivery::Transfer;
use crate::dissect::dissector::Pdu;
use crate::dissect::model::{Decoder, MessageInfo, Outcome, Peer};
use crate::dissect::protocols::ipdr::rules;
use crate::dissect::protocols::ipdr::state::exporters::Exporters;
use crate::dissect::protocols::ipdr::state::machines::Stage;
use crate::dissect::protocols::ipdr::wire::body::{Body, Start};
use crate::dissect::protocols::ipdr::wire::dictionary::Dictionary;
use crate::dissect::protocols::ipdr::wire::header::Type;
use crate::dissect::reporter::Findings;
use crate::dissect::reporter::Reporter;
use crate::dissect::requests::Request;

/// The reasons for `SESSION_STOP` that lead to new templates.
const RENEGOTIATIONS: [u16; 3] = [4, 5, 7];

/// A message while it is being judged.
pub struct CurrentMessage<'a> {
    pub pdu: Pdu<'a>,
    pub info: MessageInfo,
    pub findings: Findings,
    pub answers: Option<(Request<()>, Outcome)>,
    /// Up to which position it acknowledges, and whether that is in the previous document.
    pub acknowledges: Option<(u64, bool)>,
}

/// What the collector has asked for.
#[derive(Clone, Copy, Debug)]
pub enum FlowState {
    NotStarted,
    Started,
    Stopped(Sent),
    Unknown,
}

/// What the exporter has said.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Run {
    NotStarted,
    Running,
    Stopped,
    /// Also once the collector or an ERROR has ended it, which the exporter learns later.
    Unknown,
}

pub struct Session {
    pub exporter: SocketAddr,
    pub dictionary: Arc<Dictionary>,
    /// The same as `dictionary`, in the form that messages carry.
    pub decoder: Arc<dyn Decoder>,
    pub stage: Stage,
    pub flow: FlowState,
    pub run: Run,
    pub negotiation: Negotiation,
    /// The latest `SESSION_START`, unless another may have been missed.
    pub start: Option<Start>,
    /// Its message ID, until the first DATA.
    pub started_by: Option<u64>,
    pub transfer: Option<Transfer>,
    /// The document before, whose ACK may cross the next `SESSION_START`.
    pub previous: Option<Box<Transfer>>,
    pub acks: Acks,
    pub snapshot: FlowSnapshot,
    pub health: SessionHealth,
}

impl Session {
    pub fn new(exporter: SocketAddr, id: u8, coverage: &Coverage) -> Self {
        let dictionary = Arc::new(Dictionary::new(exporter.ip(), id));
        let mut session = Self {
            exporter,
            decoder: dictionary.clone(),
            dictionary,
            stage: Stage::Idle,
            flow: FlowState::NotStarted,
            run: Run::NotStarted,
            negotiation: Negotiation::default(),
            start: None,
            started_by: None,
            transfer: None,
            previous: None,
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

    /// Changes what later messages are decoded with.
    pub fn learn(&mut self, change: impl FnOnce(&mut Dictionary)) {
        change(Arc::make_mut(&mut self.dictionary));
        self.decoder = self.dictionary.clone();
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
        (self.snapshot, self.acks.filled) = (FlowSnapshot::default(), None);
        if from == Peer::Collector {
            self.flow = FlowState::Unknown;
        } else {
            (self.run, self.acks.may_have_restarted) = (Run::Unknown, true);
        }
        // A change of templates takes a message from each peer.
        if Peer::BOTH.into_iter().all(|peer| coverage.is_out_of_sight(peer)) {
            self.doubt_templates();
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
                (self.flow, self.stage) = (FlowState::Unknown, Stage::Unknown);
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
                (self.started_by, self.acks.may_have_restarted) = (Some(current.info.id), self.start.is_none());
                self.snapshot = FlowSnapshot::begin();
            }
            (Type::SessionStop, _) => {
                self.lapse(at);
                self.run = Run::Stopped;
                self.snapshot.end(exporters);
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
