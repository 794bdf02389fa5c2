//! Whether the link and the flow are open, and the rules that depend on it.

use super::connection::CurrentMessage;
use super::disconnects::{Disconnects, blame_for_ignoring};
use crate::dissect::coverage::Sent;
use crate::dissect::model::{Peer, States};
use crate::dissect::protocols::base::rules;
use crate::dissect::protocols::base::state::v1::{Flow, FlowEvent, LinkEvent, LinkState};
use crate::dissect::protocols::base::wire::v1::{CLOSE, CLOSELNK, OPENLNKREQ, OPENLNKRES, OPENREQ, OPENRES, SYNCREQ};
use crate::dissect::reporter::Reporter;
use crate::util::pair::Pair;

const REOPEN: u32 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    /// Per peer: whether a message from it is a fault that is still to be reported.
    Closed(Pair<bool>),
    Open,
    Unknown,
}

impl Phase {
    const NEVER_OPENED: Self = Self::Closed(Pair(true, true));

    /// True once for each spell.
    fn blames(&mut self, peer: Peer) -> bool {
        let blames = matches!(self, Self::Closed(guilty) if guilty[peer]);
        if blames {
            *self = Self::Closed(Pair(false, false));
        }
        blames
    }
}

/// The link and flow states of one version 1 connection.
pub struct Openings {
    links: Pair<LinkState>,
    flows: Pair<Flow>,
    link: Phase,
    flow: Phase,
    /// The `OpenMode` of each peer's OPENREQ that awaits its answer.
    requested: Pair<Option<u32>>,
    /// Both peers may take themselves for the initiator.
    is_contested: bool,
    pub initiator: Option<Peer>,
    pub disconnects: Disconnects,
    /// The CLOSE after which the other peer has not yet been blamed for going on.
    close: Option<Sent>,
    /// The engine takes no records, having closed the flow or the link.
    pub is_engine_closed: bool,
}

impl Openings {
    pub fn new() -> Self {
        Self {
            links: Pair(LinkState::Init, LinkState::Init.after(LinkEvent::Begin)),
            flows: Pair(Flow::INIT, Flow::INIT),
            link: Phase::NEVER_OPENED,
            flow: Phase::NEVER_OPENED,
            requested: Pair::default(),
            is_contested: false,
            initiator: None,
            disconnects: Disconnects::default(),
            close: None,
            is_engine_closed: false,
        }
    }

    pub fn states(&self) -> States {
        [self.links.0 as u8, self.links.1 as u8, self.flows.0.index(), self.flows.1.index()]
    }

    pub fn owes_disconnect(&self) -> bool {
        self.link == Phase::Open && self.flow == Phase::Open && self.disconnects.first().is_none()
    }

    pub fn may_have_flow(&self) -> bool {
        !matches!(self.flow, Phase::Closed(_))
    }

    pub fn doubt_flow(&mut self) {
        self.flows = Pair(Flow::UNKNOWN, Flow::UNKNOWN);
        self.flow = Phase::Unknown;
        self.requested = Pair::default();
        self.initiator = None;
        self.is_contested = true;
        self.close = None;
        self.is_engine_closed = self.disconnects.has_left(Peer::Collector);
    }

    pub fn missed(&mut self) {
        self.doubt_flow();
        if self.disconnects.first().is_none() {
            self.links = Pair(LinkState::Unknown, LinkState::Unknown);
        }
        if self.link != Phase::Open {
            self.link = Phase::Unknown;
        }
    }

    pub fn link_down(&mut self) {
        self.links = Pair(self.links.0.after(LinkEvent::Down), self.links.1.after(LinkEvent::Down));
        self.flows = Pair(self.flows.0.after(FlowEvent::LinkFailure), self.flows.1.after(FlowEvent::LinkFailure));
    }

    /// Follows a message. Returns whether it came at a time when the other peer must act on it.
    pub fn message(&mut self, current: &mut CurrentMessage<'_>, reporter: &Reporter<'_>) -> bool {
        let from = current.pdu.from;
        let code = current.header.code;
        if self.disconnects.precede(current, "CLOSELNK", reporter) {
            return false;
        }
        match code {
            OPENLNKREQ => self.links[from] = self.links[from].after(LinkEvent::Begin),
            OPENLNKRES if current.header.state == 0 => {
                self.link = Phase::Open;
                self.links =
                    Pair(LinkState::Waiting.after(LinkEvent::Accept), LinkState::Waiting.after(LinkEvent::Accept));
            }
            OPENLNKRES => self.link_down(),
            CLOSELNK => {
                self.disconnects.add(reporter.sent(&current.info));
                self.is_engine_closed |= from == Peer::Collector;
                self.link_down();
            }
            _ => return self.carried_message(current, reporter),
        }
        true
    }

    fn carried_message(&mut self, current: &mut CurrentMessage<'_>, reporter: &Reporter<'_>) -> bool {
        let from = current.pdu.from;
        if self.link.blames(from) {
            current.findings.add(&rules::LINK_NOT_OPEN, || "before OPENLNKRES had opened the link".to_owned());
            self.flow.blames(from);
        }
        self.links[from.other()] = self.links[from.other()].after(LinkEvent::Part);
        if self.links[from] == LinkState::Unknown {
            self.links[from] = LinkState::Open;
        }
        if self.link == Phase::Unknown {
            self.link = Phase::Open;
        }
        let is_link_level = current.header.code >= SYNCREQ;
        (is_link_level || self.flow_message(current, reporter)) && self.link == Phase::Open
    }

    fn flow_message(&mut self, current: &mut CurrentMessage<'_>, reporter: &Reporter<'_>) -> bool {
        let from = current.pdu.from;
        let mode = current.content.number.filter(|_| current.content.is_complete);
        if mode > Some(REOPEN) {
            current.findings.add(&rules::FLOW_OPEN_MODE, || {
                format!("with OpenMode {}; it must be 0 or 1", mode.unwrap_or_default())
            });
        }
        let is_reopen = mode == Some(REOPEN);
        let (sent, received) = match current.header.code {
            OPENREQ => {
                self.is_contested = self.requested[from.other()].is_some() || is_reopen && self.may_have_flow();
                self.requested[from] = Some(mode.unwrap_or(REOPEN));
                if is_reopen {
                    (FlowEvent::SendReopen, FlowEvent::ReopenRequest)
                } else {
                    (FlowEvent::SendOpen, FlowEvent::OpenRequest)
                }
            }
            OPENRES if current.header.state != 0 => {
                self.requested[from.other()] = None;
                (FlowEvent::LinkFailure, FlowEvent::LinkFailure)
            }
            OPENRES => {
                self.close = None;
                self.is_engine_closed = false;
                let requested = self.requested[from.other()].take();
                if is_reopen && requested == Some(0) {
                    current.findings.add(&rules::FLOW_OPEN_MODE, || {
                        "for a reopen, although a regular open was requested".to_owned()
                    });
                }
                self.flow = Phase::Open;
                self.initiator = requested.filter(|_| !self.is_contested).map(|_| from.other());
                (FlowEvent::Confirm, if is_reopen { FlowEvent::ReopenResponse } else { FlowEvent::OpenResponse })
            }
            CLOSE => {
                // What the other peer sends may have crossed this.
                let mut guilty = if let Phase::Closed(guilty) = self.flow { guilty } else { Pair(false, false) };
                if !std::mem::replace(&mut guilty[from], true) && self.may_have_flow() {
                    self.close = Some(reporter.sent(&current.info));
                }
                self.is_engine_closed |= from == Peer::Collector;
                self.flow = Phase::Closed(guilty);
                self.requested = Pair::default();
                self.initiator = None;
                (FlowEvent::SendClose, FlowEvent::Close)
            }
            _ => (FlowEvent::SendOther, FlowEvent::Other),
        };
        if sent == FlowEvent::SendOther && self.flow.blames(from) {
            current.findings.add(&rules::FLOW_NOT_OPEN, || "although no flow is open".to_owned());
        }
        self.close.take_if(|close| {
            sent == FlowEvent::SendOther && close.from != from && blame_for_ignoring(close, current, reporter)
        });
        self.flows[from] = self.flows[from].after(sent);
        self.flows[from.other()] = self.flows[from.other()].after(received);
        sent != FlowEvent::SendOther || self.may_have_flow()
    }
}
