//! The link and flow state machines (sections 7.1 and 7.3), for the events that a wire shows.
//!
//! With no ACK to tell otherwise, a message counts as received when it is captured.

pub const AGENT_LINK_NAMES: &[&str] = &["INIT", "WAITING_FOR_OPENLNKRES", "BASE_LINK_OPEN"];
pub const ENGINE_LINK_NAMES: &[&str] = &["INIT", "WAITING_FOR_OPENLNKREQ", "BASE_LINK_OPEN"];
pub const FLOW_NAMES: &[&str] = &["INIT", "OPEN_SENT", "REOPEN_SENT", "WAITING_FOR_APPL_RESP", "OPEN", "CLOSED"];

/// The usual rows of the tables, for diagrams.
pub const AGENT_LINK_STEPS: &str = "INIT: OPENLNKREQ > WAITING_FOR_OPENLNKRES
    WAITING_FOR_OPENLNKRES: accepted > BASE_LINK_OPEN; refused > INIT
    BASE_LINK_OPEN: any other > BASE_LINK_OPEN; CLOSELNK > INIT";
pub const ENGINE_LINK_STEPS: &str = "INIT: TCP > WAITING_FOR_OPENLNKREQ
    WAITING_FOR_OPENLNKREQ: accepts > BASE_LINK_OPEN; refuses > INIT
    BASE_LINK_OPEN: any other > BASE_LINK_OPEN; CLOSELNK > INIT";
pub const FLOW_STEPS: &str = "INIT: OPENREQ > OPEN_SENT; gets one > WAITING_FOR_APPL_RESP
    OPEN_SENT: OPENRES > OPEN; CLOSE > INIT
    REOPEN_SENT: REOPENRES > OPEN; CLOSE > CLOSED
    WAITING_FOR_APPL_RESP: confirms > OPEN; CLOSE > INIT
    OPEN: any other > OPEN; CLOSE > CLOSED; gets OPENREQ > WAITING_FOR_APPL_RESP
    CLOSED: OPENREQ > OPEN_SENT; REOPENREQ > REOPEN_SENT; gets one > WAITING_FOR_APPL_RESP";

/// In the order of the names. The peer's table and the mex's differ only in what they wait for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinkState {
    Init,
    Waiting,
    Open,
    Unknown,
}

/// An event of the link state machine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinkEvent {
    /// The peer sends OPENLNKREQ; the mex accepts the TCP session.
    Begin,
    /// OPENLNKRES reports success.
    Accept,
    /// Any other message arrives.
    Part,
    /// CLOSELNK, a refusal, or the end of the TCP session.
    Down,
}

impl LinkState {
    pub fn after(self, event: LinkEvent) -> Self {
        match (self, event) {
            (Self::Init | Self::Unknown, LinkEvent::Begin) => Self::Waiting,
            (Self::Waiting | Self::Unknown, LinkEvent::Accept) | (Self::Unknown, LinkEvent::Part) => Self::Open,
            (Self::Waiting, LinkEvent::Part) | (_, LinkEvent::Down) => Self::Init,
            _ => self,
        }
    }
}

/// In the order of [`FLOW_NAMES`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    Init,
    OpenSent,
    ReopenSent,
    WaitingForApplication,
    Open,
    Closed,
    Unknown,
}

/// Numbered as in section 7.3.1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FlowEvent {
    SendOpen = 1,
    SendReopen,
    SendOther,
    SendClose,
    OpenRequest,
    OpenResponse,
    ReopenRequest,
    ReopenResponse,
    Close,
    Other,
    LinkFailure,
    Confirm,
}

/// A state of the flow state machine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Flow {
    stage: Stage,
    /// What the table calls INIT/CLOSED: the state to which a failed opening returns.
    rest: Stage,
}

impl Flow {
    pub const INIT: Self = Self { stage: Stage::Init, rest: Stage::Init };
    pub const UNKNOWN: Self = Self { stage: Stage::Unknown, rest: Stage::Closed };

    pub fn index(self) -> u8 {
        self.stage as u8
    }

    /// The table's row, where it changes the state.
    #[expect(clippy::match_same_arms, reason = "grouped by state, in the draft's order")]
    fn row(self, event: FlowEvent) -> Stage {
        use FlowEvent::{
            Close, Confirm, LinkFailure, OpenRequest, OpenResponse, Other, ReopenRequest, ReopenResponse, SendClose,
            SendOpen, SendReopen,
        };
        match (self.stage, event) {
            (Stage::Init, SendOpen) => Stage::OpenSent,
            (Stage::Init, OpenRequest | ReopenRequest) => Stage::WaitingForApplication,
            (Stage::OpenSent, SendClose | ReopenResponse | Close | Other | LinkFailure) => self.rest,
            (Stage::OpenSent, OpenRequest | OpenResponse) => Stage::Open,
            (Stage::OpenSent, ReopenRequest) => Stage::WaitingForApplication,
            (Stage::ReopenSent, SendClose | Close | Other | LinkFailure) => Stage::Closed,
            (Stage::ReopenSent, OpenResponse | ReopenRequest | ReopenResponse) => Stage::Open,
            (Stage::WaitingForApplication, SendClose | Close | Other | LinkFailure) => self.rest,
            (Stage::WaitingForApplication, ReopenResponse) => Stage::Closed,
            (Stage::WaitingForApplication, Confirm) => Stage::Open,
            (Stage::Open, SendClose | Close) => Stage::Closed,
            (Stage::Open, OpenRequest) => Stage::WaitingForApplication,
            (Stage::Closed, SendOpen) => Stage::OpenSent,
            (Stage::Closed, SendReopen) => Stage::ReopenSent,
            (Stage::Closed, OpenRequest | ReopenRequest) => Stage::WaitingForApplication,
            _ => self.stage,
        }
    }

    /// Also follows a peer that the table says cannot be sending this: its flow began before the
    /// capture, or its message crossed one of the other peer.
    pub fn after(self, event: FlowEvent) -> Self {
        let assumed = match (self.stage, event) {
            (_, FlowEvent::SendOpen | FlowEvent::SendReopen)
            | (Stage::Unknown, FlowEvent::OpenRequest | FlowEvent::ReopenRequest) => Stage::Closed,
            (_, FlowEvent::Confirm) => Stage::WaitingForApplication,
            (Stage::Unknown, FlowEvent::LinkFailure) => Stage::Unknown,
            (Stage::Unknown, _) => Stage::Open,
            _ => self.stage,
        };
        let stage = Self { stage: assumed, ..self }.row(event);
        Self { stage, rest: if matches!(stage, Stage::Open | Stage::Closed) { Stage::Closed } else { self.rest } }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Section 7.3.1: the target state for events 1 to 12. `*` is INIT/CLOSED, `-` no change.
    const FLOW_TABLE: [(Stage, &str); 6] = [
        (Stage::Init, "S---W-W-----"),
        (Stage::OpenSent, "---*OOW****-"),
        (Stage::ReopenSent, "---C-OOOCCC-"),
        (Stage::WaitingForApplication, "---*---C***O"),
        (Stage::Open, "---CW---C---"),
        (Stage::Closed, "SR--W-W-----"),
    ];

    #[test]
    fn every_row_of_the_flow_table_holds() {
        use FlowEvent::*;
        let events = [
            SendOpen,
            SendReopen,
            SendOther,
            SendClose,
            OpenRequest,
            OpenResponse,
            ReopenRequest,
            ReopenResponse,
            Close,
            Other,
            LinkFailure,
            Confirm,
        ];
        for ((stage, targets), rest) in
            FLOW_TABLE.into_iter().flat_map(|row| [(row, Stage::Init), (row, Stage::Closed)])
        {
            for (event, target) in events.into_iter().zip(targets.chars()) {
                let expected = match target {
                    'S' => Stage::OpenSent,
                    'R' => Stage::ReopenSent,
                    'W' => Stage::WaitingForApplication,
                    'O' => Stage::Open,
                    'C' => Stage::Closed,
                    '*' => rest,
                    _ => stage,
                };
                assert_eq!(Flow { stage, rest }.row(event), expected, "{stage:?}, event {}", event as u8);
            }
        }
    }

    /// Sections 7.1.1 and 7.1.2, with each numbered event as what the wire shows of it. Sending a
    /// part changes no state, and SHUTDOWN looks like INIT from outside.
    #[test]
    fn every_row_of_the_link_tables_holds() {
        use LinkEvent::{Accept, Begin, Down, Part};
        use LinkState::{Init, Open, Waiting};
        let peer = [(1, Accept), (3, Part), (4, Down), (5, Down), (7, Down), (8, Begin)];
        let mex = [(1, Accept), (3, Part), (4, Down), (5, Down), (7, Begin)];
        let tables: [(&[_], _, &[_]); 6] = [
            (&peer, Init, &[Init, Init, Init, Init, Init, Waiting]),
            (&peer, Waiting, &[Open, Init, Init, Init, Init, Waiting]),
            (&peer, Open, &[Open, Open, Init, Init, Init, Open]),
            (&mex, Init, &[Init, Init, Init, Init, Waiting]),
            (&mex, Waiting, &[Open, Init, Init, Init, Waiting]),
            (&mex, Open, &[Open, Open, Init, Init, Open]),
        ];
        for (events, state, targets) in tables {
            for ((number, event), target) in events.iter().zip(targets) {
                assert_eq!(state.after(*event), *target, "{state:?}, event {number}");
            }
        }
    }
}
