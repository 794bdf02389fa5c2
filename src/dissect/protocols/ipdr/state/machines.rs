//! The state machines of section 2.13, figures 2 to 4. The specification does not name their states.

use crate::dissect::model::Machine;
use crate::dissect::protocols::ipdr::wire::header::Type;

pub const CONNECTION: Machine = Machine::new("connection", &["CLOSED", "CONNECTING", "CONNECTED"]).with_steps(
    "CLOSED: CONNECT > CONNECTING
     CONNECTING: CONNECT_RESPONSE > CONNECTED; ERROR > CLOSED
     CONNECTED: KEEP_ALIVE, GET_SESSIONS, any session's message > CONNECTED; DISCONNECT, ERROR > CLOSED",
);

pub const SESSION: Machine = Machine::new("session", &["IDLE", "ASKED", "NEGOTIABLE", "MODIFYING", "OFFERED", "READY", "ACTIVE"]).with_steps(
    "IDLE: FLOW_START > ASKED
     ASKED: TEMPLATE_DATA > OFFERED; negotiable TEMPLATE_DATA > NEGOTIABLE; FLOW_STOP > IDLE
     NEGOTIABLE: MODIFY_TEMPLATE > MODIFYING; FINAL_TEMPLATE_DATA_ACK > READY; FLOW_STOP > IDLE
     MODIFYING: MODIFY_TEMPLATE_RESPONSE > OFFERED; FLOW_STOP > IDLE
     OFFERED: FINAL_TEMPLATE_DATA_ACK > READY; FLOW_STOP > IDLE
     READY: SESSION_START > ACTIVE; TEMPLATE_DATA > OFFERED; FLOW_STOP > IDLE
     ACTIVE: DATA, DATA_ACK, START_NEGOTIATION > ACTIVE; SESSION_STOP > READY; SESSION_STOP for new templates > ASKED; FLOW_STOP > IDLE",
);

/// In the order of [`CONNECTION`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ConnectionState {
    Closed,
    Connecting,
    Connected,
    Unknown,
}

impl ConnectionState {
    /// `is_fatal` says that an ERROR is not of one session only.
    pub fn after(self, message: Type, is_fatal: bool) -> Self {
        match (self, message) {
            (Self::Closed | Self::Unknown, Type::Connect) => Self::Connecting,
            (_, Type::Disconnect) | (Self::Connecting, Type::Error) => Self::Closed,
            (_, Type::Error) if is_fatal => Self::Closed,
            (Self::Connecting, Type::ConnectResponse) | (Self::Unknown, _) => Self::Connected,
            _ => self,
        }
    }
}

/// In the order of [`SESSION`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    Idle,
    Asked,
    Negotiable,
    Modifying,
    Offered,
    Ready,
    Active,
    Unknown,
}

impl Stage {
    /// `renegotiates` is true for negotiable `TEMPLATE_DATA`, and for a `SESSION_STOP` that leads to new templates.
    pub fn after(self, message: Type, renegotiates: bool) -> Self {
        match (self, message) {
            (_, Type::FlowStop) => Self::Idle,
            (Self::Idle | Self::Unknown, Type::FlowStart) => Self::Asked,
            // What crosses FLOW_STOP starts nothing.
            (Self::Idle, _) => self,
            (_, Type::TemplateData) if renegotiates => Self::Negotiable,
            (_, Type::SessionStop) if renegotiates => Self::Asked,
            (_, Type::TemplateData | Type::ModifyTemplateResponse) => Self::Offered,
            (Self::Negotiable | Self::Unknown, Type::ModifyTemplate) => Self::Modifying,
            (Self::Offered | Self::Negotiable | Self::Unknown, Type::FinalTemplateDataAck)
            | (Self::Active | Self::Unknown, Type::SessionStop) => Self::Ready,
            (_, Type::SessionStart) | (Self::Unknown, Type::Data) => Self::Active,
            _ => self,
        }
    }
}
