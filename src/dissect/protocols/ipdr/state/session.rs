//! What is kept of one session on one connection. The checks read and change it.

use smallvec::SmallVec;
use std::collections::VecDeque;

use super::exporters::DeviceId;
use super::machines::Stage;
use crate::capture::Stamp;
use crate::dissect::coverage::Sent;
use crate::dissect::delivery::Transfer;
use crate::dissect::model::{Clocks, Outcome};
use crate::dissect::protocols::ipdr::wire::body::Start;
use crate::dissect::protocols::ipdr::wire::dictionary::Ipdr;
use crate::dissect::reporter;
use crate::dissect::requests::Request;
use crate::dissect::templates::TemplateSession;

/// A message while it is being judged.
pub type CurrentMessage<'a> = reporter::CurrentMessage<'a, (Request<()>, Outcome), Acknowledged>;

/// What a `DATA_ACK` covers.
#[derive(Clone, Copy, Debug)]
pub struct Acknowledged {
    pub position: u64,
    /// The index of its document among the earlier ones; `None` for the current document.
    pub earlier: Option<usize>,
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

/// One session on one connection.
pub struct Session {
    pub templates: TemplateSession<Ipdr>,
    pub stage: Stage,
    pub flow: FlowState,
    pub run: Run,
    pub negotiation: Negotiation,
    /// The latest `SESSION_START`, unless another may have been missed.
    pub start: Option<Start>,
    /// Its message ID, until the first DATA.
    pub started_by: Option<u64>,
    pub transfer: Option<Transfer>,
    /// The documents before, whose ACKs may cross later ones. The oldest comes first.
    pub earlier: VecDeque<Transfer>,
    /// The exporter, once a record has shown who it is.
    pub device: Option<DeviceId>,
    /// The starts whose dropped count has not been entered, since their exporter is not known yet.
    pub unentered_starts: Vec<(Start, Stamp)>,
    /// When the first and the latest record of the current document came.
    pub document_period: (Stamp, Stamp),
    pub acks: Acks,
    pub snapshot: FlowSnapshot,
    pub health: SessionHealth,
}

/// How far the exchange of templates has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum NegotiationStep {
    #[default]
    NotOffered,
    Negotiable(u16),
    /// Offered as final, or being modified.
    Final,
    Accepted,
    Unknown,
}

/// The exchange of templates in one session.
#[derive(Debug, Default)]
pub struct Negotiation {
    pub step: NegotiationStep,
    /// Each configuration that was published on this connection, with a hash of its templates.
    pub published: SmallVec<[(u16, u64); 1]>,
}

impl Negotiation {
    pub fn begin(&mut self) {
        self.step = NegotiationStep::NotOffered;
    }

    pub fn missed(&mut self) {
        self.step = NegotiationStep::Unknown;
    }

    pub fn is_unaccepted(&self) -> bool {
        !matches!(self.step, NegotiationStep::Accepted | NegotiationStep::Unknown)
    }
}

/// What a session's ACKs are judged by.
#[derive(Debug, Default)]
pub struct Acks {
    pub last: Option<u64>,
    /// The DATA that filled the window.
    pub filled: Option<Sent>,
    pub is_overrun: bool,
    /// A `SESSION_START` may have been missed since the last DATA.
    pub may_have_restarted: bool,
}

/// Follows a document that reports a CMTS's flows, as long as all of it is seen.
#[derive(Clone, Copy, Debug, Default)]
pub struct FlowSnapshot {
    pub is_whole: bool,
    /// The earliest time at which a flow that goes on was read.
    pub first: Option<Clocks>,
    /// The document has a record that is no Stop record.
    pub has_live_flow: bool,
}

impl FlowSnapshot {
    pub fn begin() -> Self {
        Self { is_whole: true, ..Self::default() }
    }

    /// Returns when the flows were read, if the whole document was seen.
    pub fn end(&mut self) -> Option<Clocks> {
        let Self { is_whole, first, .. } = std::mem::take(self);
        first.filter(|_| is_whole)
    }
}

/// The first record of a template, while the collector has not acknowledged it.
#[derive(Debug)]
pub struct FirstRecord {
    pub sequence: u64,
    pub at: Stamp,
    pub template: u16,
    /// Which of the traps that collectors are known to trip over it holds.
    pub traps: [bool; 2],
}

/// What a session has shown of its health.
#[derive(Debug, Default)]
pub struct SessionHealth {
    /// When it entered its present state.
    pub since: Stamp,
    /// The collector answered `SESSION_STOP` with `FLOW_STOP`.
    pub stopped_with_document: bool,
    pub templates: SmallVec<[u16; 8]>,
    pub first_records: Vec<FirstRecord>,
    /// From an overdue record to the collector's latest `KEEP_ALIVE`.
    pub standstill: Option<Box<(Stamp, Stamp)>>,
}
