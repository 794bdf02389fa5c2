//! The state machine of the message layer (section 4.8).

use crate::dissect::model::Peer;

pub const NAMES: &[&str] = &[
    "INIT",
    "CON_WAIT_BE",
    "ACK_WAIT_1",
    "CON_CHECK",
    "CON_WAIT_BA",
    "ACK_WAIT_2",
    "ACK_WAIT_3",
    "CONNECTED_BA",
    "CONNECTED_BE",
    "ACK_WAIT_4",
    "ACK_WAIT_5",
    "ACK_WAIT_6",
    "ACK_WAIT_7",
    "DISCONNECTED",
];

/// The table, for diagrams.
pub const STEPS: &str = "INIT: sends CHECKINREQ > ACK_WAIT_1; listens > CON_WAIT_BE
    CON_WAIT_BE: gets CHECKINREQ > CON_CHECK
    ACK_WAIT_1: gets ACK > CON_WAIT_BA
    CON_CHECK: accepts > ACK_WAIT_2; rejects > ACK_WAIT_3
    CON_WAIT_BA: is accepted > CONNECTED_BA; is rejected > INIT
    ACK_WAIT_2: gets ACK > CONNECTED_BE
    ACK_WAIT_3: gets ACK > CON_WAIT_BE
    CONNECTED_BA: gets a message > CONNECTED_BA; sends a message > ACK_WAIT_4; DISCONNECT > DISCONNECTED
    CONNECTED_BE: gets a message > CONNECTED_BE; sends a message > ACK_WAIT_5; DISCONNECT > DISCONNECTED
    ACK_WAIT_4: gets ACK > CONNECTED_BA; gets a message > ACK_WAIT_6; gets DISCONNECT > DISCONNECTED
    ACK_WAIT_5: gets ACK > CONNECTED_BE; gets a message > ACK_WAIT_7; gets DISCONNECT > DISCONNECTED
    ACK_WAIT_6: gets ACK > CONNECTED_BA
    ACK_WAIT_7: gets ACK > CONNECTED_BE";

/// In the order of [`NAMES`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Init,
    ConWaitBe,
    AckWait1,
    ConCheck,
    ConWaitBa,
    AckWait2,
    AckWait3,
    ConnectedBa,
    ConnectedBe,
    AckWait4,
    AckWait5,
    AckWait6,
    AckWait7,
    Disconnected,
    Unknown,
}

/// The classes of messages that the table tells apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signal {
    CheckIn,
    Accept,
    Reject,
    /// `AG_MESSAGE` or `EN_MESSAGE`.
    Message,
    Disconnect,
}

/// An event of the message layer's state machine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    Send(Signal),
    /// A capture shows this by the ACK that the receiver sends.
    Receive(Signal),
    Ack,
}

impl State {
    /// The table's row, if it has one.
    #[expect(clippy::match_same_arms, reason = "one arm per row, in the draft's order")]
    fn row(self, event: Event) -> Option<Self> {
        use Event::{Ack, Receive, Send};
        use Signal::{Accept, CheckIn, Disconnect, Message, Reject};
        Some(match (self, event) {
            (Self::Init, Send(CheckIn)) => Self::AckWait1,
            (Self::ConWaitBe, Receive(CheckIn)) => Self::ConCheck,
            (Self::AckWait1, Ack) => Self::ConWaitBa,
            (Self::ConCheck, Send(Accept)) => Self::AckWait2,
            (Self::ConCheck, Send(Reject)) => Self::AckWait3,
            (Self::ConWaitBa, Receive(Accept)) => Self::ConnectedBa,
            (Self::ConWaitBa, Receive(Reject)) => Self::Init,
            (Self::AckWait2, Ack) => Self::ConnectedBe,
            (Self::AckWait3, Ack) => Self::ConWaitBe,
            (Self::ConnectedBa, Receive(Message)) => Self::ConnectedBa,
            (Self::ConnectedBa, Receive(Disconnect) | Send(Disconnect)) => Self::Disconnected,
            (Self::ConnectedBa, Send(Message)) => Self::AckWait4,
            (Self::ConnectedBe, Receive(Message)) => Self::ConnectedBe,
            (Self::ConnectedBe, Receive(Disconnect) | Send(Disconnect)) => Self::Disconnected,
            (Self::ConnectedBe, Send(Message)) => Self::AckWait5,
            (Self::AckWait4, Ack) => Self::ConnectedBa,
            (Self::AckWait4, Receive(Message)) => Self::AckWait6,
            (Self::AckWait4, Receive(Disconnect)) => Self::Disconnected,
            (Self::AckWait5, Ack) => Self::ConnectedBe,
            (Self::AckWait5, Receive(Message)) => Self::AckWait7,
            (Self::AckWait5, Receive(Disconnect)) => Self::Disconnected,
            (Self::AckWait6, Ack) => Self::ConnectedBa,
            (Self::AckWait7, Ack) => Self::ConnectedBe,
            _ => return None,
        })
    }

    /// The next state of `peer`. Off the table, a state moves only where the event leaves no doubt.
    pub fn after(self, event: Event, peer: Peer) -> Self {
        let connected = if peer == Peer::Exporter { Self::ConnectedBa } else { Self::ConnectedBe };
        let implied = || match (self, event) {
            (_, Event::Send(Signal::Disconnect) | Event::Receive(Signal::Disconnect))
            | (Self::Unknown, Event::Send(Signal::Message) | Event::Receive(Signal::Message)) => Some(connected),
            (Self::Unknown, Event::Send(Signal::CheckIn)) => Some(Self::Init),
            (Self::Unknown, Event::Receive(Signal::CheckIn)) => Some(Self::ConWaitBe),
            (Self::Unknown | Self::ConWaitBe, Event::Send(Signal::Accept | Signal::Reject)) => Some(Self::ConCheck),
            (Self::Unknown | Self::Init | Self::AckWait1, Event::Receive(Signal::Accept | Signal::Reject)) => {
                Some(Self::ConWaitBa)
            }
            _ => None,
        };
        self.row(event).or_else(|| implied()?.row(event)).unwrap_or(self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Section 4.8 as printed: upper case comes from the wire, lower case from the application.
    /// Its first row, by which an engine starts listening, precedes any capture.
    const TABLE: &str = "INIT checkinreq ACK_WAIT_1; CON_WAIT_BE CHECKINREQ CON_CHECK; ACK_WAIT_1 ACK CON_WAIT_BA; \
        CON_CHECK accept ACK_WAIT_2; CON_CHECK reject ACK_WAIT_3; CON_WAIT_BA ACCEPT CONNECTED_BA; CON_WAIT_BA REJECT INIT; \
        ACK_WAIT_2 ACK CONNECTED_BE; ACK_WAIT_3 ACK CON_WAIT_BE; CONNECTED_BA EN_MESSAGE CONNECTED_BA; \
        CONNECTED_BA DISCONNECT DISCONNECTED; CONNECTED_BA ag_message ACK_WAIT_4; CONNECTED_BA disconnect DISCONNECTED; \
        CONNECTED_BE AG_MESSAGE CONNECTED_BE; CONNECTED_BE DISCONNECT DISCONNECTED; CONNECTED_BE en_message ACK_WAIT_5; \
        CONNECTED_BE disconnect DISCONNECTED; ACK_WAIT_4 ACK CONNECTED_BA; ACK_WAIT_4 EN_MESSAGE ACK_WAIT_6; \
        ACK_WAIT_4 DISCONNECT DISCONNECTED; ACK_WAIT_5 ACK CONNECTED_BE; ACK_WAIT_5 AG_MESSAGE ACK_WAIT_7; \
        ACK_WAIT_5 DISCONNECT DISCONNECTED; ACK_WAIT_6 ACK CONNECTED_BA; ACK_WAIT_7 ACK CONNECTED_BE";

    #[test]
    fn the_rows_are_those_of_the_draft_and_no_others() {
        use State::*;
        let states = [
            Init,
            ConWaitBe,
            AckWait1,
            ConCheck,
            ConWaitBa,
            AckWait2,
            AckWait3,
            ConnectedBa,
            ConnectedBe,
            AckWait4,
            AckWait5,
            AckWait6,
            AckWait7,
            Disconnected,
        ];
        let signals = [
            ("checkinreq", Signal::CheckIn),
            ("accept", Signal::Accept),
            ("reject", Signal::Reject),
            ("message", Signal::Message),
            ("disconnect", Signal::Disconnect),
        ];
        let mut events = vec![("ACK".to_owned(), Event::Ack)];
        events.extend(signals.iter().flat_map(|(name, signal)| {
            [((*name).to_owned(), Event::Send(*signal)), (name.to_uppercase(), Event::Receive(*signal))]
        }));
        let row = |state: State, (name, event): &(String, Event)| {
            Some(format!("{} {name} {}", NAMES[state as usize], NAMES[state.row(*event)? as usize]))
        };
        let mut ours: Vec<_> =
            states.iter().flat_map(|state| events.iter().filter_map(|event| row(*state, event))).collect();
        let plain =
            ["ag_", "en_", "AG_", "EN_"].iter().fold(TABLE.to_owned(), |table, prefix| table.replace(prefix, ""));
        let mut printed: Vec<_> = plain.split("; ").collect();
        ours.sort();
        printed.sort_unstable();
        assert_eq!(ours, printed);
    }
}
