//! The flow and negotiation state of a session. The RFC names only "ready"; the rest follow its
//! sections 2.5 to 2.7.

use crate::dissect::model::States;
use crate::dissect::protocols::crane::wire::header::Type;

pub const FLOW_NAMES: &[&str] = &["INIT", "CONNECTED", "STARTING", "READY", "STOPPING", "STOPPED"];
pub const NEGOTIATION_NAMES: &[&str] = &["NONE", "REQUESTED", "OFFERED", "CHANGES_PROPOSED", "FINAL_OFFERED", "AGREED"];

/// For diagrams.
pub const CLIENT_STEPS: &str = "INIT: CONNECT > CONNECTED
    CONNECTED: START > STARTING
    STARTING: START_ACK > READY
    READY: DATA, DATA_ACK > READY; STOP > STOPPING
    STOPPING: DATA > STOPPING; STOP_ACK > STOPPED
    STOPPED: START > STARTING";
pub const SERVER_STEPS: &str = "INIT: CONNECT > CONNECTED
    CONNECTED: START > READY
    READY: DATA, DATA_ACK > READY; STOP > STOPPED
    STOPPED: START > READY";
pub const NEGOTIATION_STEPS: &str = "NONE: TMPL_DATA > OFFERED; FINAL_TMPL_DATA > FINAL_OFFERED
    REQUESTED: TMPL_DATA > OFFERED
    OFFERED: TMPL_DATA_ACK > CHANGES_PROPOSED; final ACK > AGREED
    CHANGES_PROPOSED: FINAL_TMPL_DATA > FINAL_OFFERED
    FINAL_OFFERED: final ACK > AGREED
    AGREED: DATA > AGREED; START_NEGOTIATE > REQUESTED; TMPL_DATA > OFFERED; FINAL_TMPL_DATA > FINAL_OFFERED";

/// In the order of [`FLOW_NAMES`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flow {
    Init,
    Connected,
    Starting,
    Ready,
    Stopping,
    Stopped,
    Unknown,
}

/// In the order of [`NEGOTIATION_NAMES`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Negotiation {
    None,
    Requested,
    Offered,
    ChangesProposed,
    FinalOffered,
    Agreed,
    Unknown,
}

/// The states of both peers in one session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct State {
    pub client: Flow,
    server: Flow,
    client_templates: Negotiation,
    pub server_templates: Negotiation,
}

impl State {
    pub const INIT: Self = Self {
        client: Flow::Init,
        server: Flow::Init,
        client_templates: Negotiation::None,
        server_templates: Negotiation::None,
    };
    pub const UNKNOWN: Self = Self {
        client: Flow::Unknown,
        server: Flow::Unknown,
        client_templates: Negotiation::Unknown,
        server_templates: Negotiation::Unknown,
    };
    pub fn indices(self) -> States {
        [self.client as u8, self.server as u8, self.client_templates as u8, self.server_templates as u8]
    }

    pub fn after(self, message: Type) -> Self {
        let flow = |client, server| Self { client, server, ..self };
        let negotiation = |both| Self { client_templates: both, server_templates: both, ..self };
        match (message, self.client) {
            (Type::Connect, Flow::Init | Flow::Unknown) => flow(Flow::Connected, Flow::Connected),
            (Type::Start, _) => flow(Flow::Starting, Flow::Ready),
            (Type::StartAck, Flow::Starting | Flow::Unknown) | (Type::Data, Flow::Unknown) => {
                flow(Flow::Ready, Flow::Ready)
            }
            (Type::Stop, _) => flow(Flow::Stopping, Flow::Stopped),
            (Type::StopAck, Flow::Stopping | Flow::Unknown) => flow(Flow::Stopped, Flow::Stopped),
            (Type::StartNegotiate, _) => Self { server_templates: Negotiation::Requested, ..self },
            (Type::StartNegotiateAck, _) => negotiation(Negotiation::Requested),
            (Type::TmplData, _) => negotiation(Negotiation::Offered),
            (Type::TmplDataAck, _) => negotiation(Negotiation::ChangesProposed),
            (Type::FinalTmplData, _) => negotiation(Negotiation::FinalOffered),
            (Type::FinalTmplDataAck, _) => negotiation(Negotiation::Agreed),
            _ => self,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_session_goes_through_every_step_of_sections_2_5_to_2_7() {
        let steps = [
            (Type::Connect, "CONNECTED CONNECTED NONE NONE"),
            (Type::Start, "STARTING READY NONE NONE"),
            (Type::StartAck, "READY READY NONE NONE"),
            (Type::TmplData, "READY READY OFFERED OFFERED"),
            (Type::FinalTmplDataAck, "READY READY AGREED AGREED"),
            (Type::Data, "READY READY AGREED AGREED"),
            (Type::StartNegotiate, "READY READY AGREED REQUESTED"),
            (Type::StartNegotiateAck, "READY READY REQUESTED REQUESTED"),
            (Type::TmplData, "READY READY OFFERED OFFERED"),
            (Type::TmplDataAck, "READY READY CHANGES_PROPOSED CHANGES_PROPOSED"),
            (Type::FinalTmplData, "READY READY FINAL_OFFERED FINAL_OFFERED"),
            (Type::FinalTmplDataAck, "READY READY AGREED AGREED"),
            (Type::Stop, "STOPPING STOPPED AGREED AGREED"),
            (Type::StopAck, "STOPPED STOPPED AGREED AGREED"),
        ];
        let mut state = State::INIT;
        for (message, expected) in steps {
            state = state.after(message);
            let names: Vec<_> = crate::dissect::protocols::crane::DESCRIPTION
                .name_states(state.indices())
                .map(|(_, name)| name)
                .collect();
            assert_eq!(names.join(" "), expected, "after {message:?}");
        }
    }
}
