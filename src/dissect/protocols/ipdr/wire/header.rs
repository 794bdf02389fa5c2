//! The header and the message types (sections 3.2 and 4).

use crate::dissect::framing::common_header::message_types;
pub(crate) use crate::dissect::framing::common_header::{HEADER_LEN, length, type_code};
use crate::dissect::model::Peer::{self, Collector, Exporter};
use crate::dissect::model::Purpose;

pub const NAME: &str = "ipdr-sp";
pub const PORT: u16 = 4737;

macro_rules! types {
    ($($variant:ident $code:literal $name:literal $sender:expr, $least:literal;)+) => {
        message_types! { $($variant $code $name $sender,)+ }

        impl Type {
            /// Its length with every text and list empty.
            pub fn least_len(self) -> usize {
                match self {
                    $(Self::$variant => $least,)+
                }
            }
        }
    };
}

// REQUEST and RESPONSE came with revision 2.2. The two UDP messages get codes that no byte has.
types! {
    FlowStart 0x01 "FLOW_START" Some(Collector), 8;
    FlowStop 0x03 "FLOW_STOP" Some(Collector), 14;
    Connect 0x05 "CONNECT" None, 26;
    ConnectResponse 0x06 "CONNECT_RESPONSE" None, 20;
    Disconnect 0x07 "DISCONNECT" None, 8;
    SessionStart 0x08 "SESSION_START" Some(Exporter), 53;
    SessionStop 0x09 "SESSION_STOP" Some(Exporter), 14;
    TemplateData 0x10 "TEMPLATE_DATA" Some(Exporter), 15;
    FinalTemplateDataAck 0x13 "FINAL_TEMPLATE_DATA_ACK" Some(Collector), 8;
    GetSessions 0x14 "GET_SESSIONS" Some(Collector), 10;
    GetSessionsResponse 0x15 "GET_SESSIONS_RESPONSE" Some(Exporter), 14;
    GetTemplates 0x16 "GET_TEMPLATES" Some(Collector), 10;
    GetTemplatesResponse 0x17 "GET_TEMPLATES_RESPONSE" Some(Exporter), 16;
    ModifyTemplate 0x1a "MODIFY_TEMPLATE" Some(Collector), 15;
    ModifyTemplateResponse 0x1b "MODIFY_TEMPLATE_RESPONSE" Some(Exporter), 15;
    StartNegotiation 0x1d "START_NEGOTIATION" Some(Collector), 8;
    StartNegotiationReject 0x1e "START_NEGOTIATION_REJECT" Some(Exporter), 8;
    Data 0x20 "DATA" Some(Exporter), 25;
    DataAck 0x21 "DATA_ACK" Some(Collector), 18;
    Error 0x23 "ERROR" None, 18;
    Request 0x30 "REQUEST" None, 25;
    Response 0x31 "RESPONSE" None, 21;
    KeepAlive 0x40 "KEEP_ALIVE" None, 8;
    VersionRequest 0x100 "VERSION_REQUEST" None, 12;
    VersionResponse 0x101 "VERSION_RESPONSE" None, 16;
}

impl Type {
    pub fn is_datagram(self) -> bool {
        matches!(self, Self::VersionRequest | Self::VersionResponse)
    }

    /// Otherwise the header's session is to be ignored.
    pub fn is_of_session(self) -> bool {
        use Type::{Connect, ConnectResponse, Disconnect, Error, GetSessions, GetSessionsResponse, KeepAlive};
        !matches!(self, Connect | ConnectResponse | Disconnect | Error | KeepAlive | GetSessions | GetSessionsResponse)
            && !self.is_datagram()
    }

    pub fn purpose(self) -> Purpose {
        match self {
            Self::TemplateData | Self::ModifyTemplateResponse | Self::GetTemplatesResponse => Purpose::Definition,
            Self::Connect
            | Self::ConnectResponse
            | Self::FlowStart
            | Self::ModifyTemplate
            | Self::FinalTemplateDataAck
            | Self::SessionStart => Purpose::Handshake,
            _ => Purpose::Traffic,
        }
    }
}
