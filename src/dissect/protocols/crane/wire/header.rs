//! The header and the message types (section 3).

use crate::dissect::framing::common_header::message_types;
pub(crate) use crate::dissect::framing::common_header::{HEADER_LEN, length, type_code};
use crate::dissect::model::Peer::{self, Collector as Server, Exporter as Client};
use crate::dissect::model::Purpose;

pub const NAME: &str = "crane";

// DATA NACK is the draft's. The two UDP messages have no ID, and get codes that no byte has.
message_types! {
    Start 0x01 "START" Some(Server),
    StartAck 0x02 "START_ACK" Some(Client),
    Stop 0x03 "STOP" Some(Server),
    StopAck 0x04 "STOP_ACK" Some(Client),
    Connect 0x05 "CONNECT" Some(Server),
    TmplData 0x10 "TMPL_DATA" Some(Client),
    TmplDataAck 0x11 "TMPL_DATA_ACK" Some(Server),
    FinalTmplData 0x12 "FINAL_TMPL_DATA" Some(Client),
    FinalTmplDataAck 0x13 "FINAL_TMPL_DATA_ACK" Some(Server),
    GetSess 0x14 "GET_SESS" Some(Server),
    GetSessRsp 0x15 "GET_SESS_RSP" Some(Client),
    GetTmpl 0x16 "GET_TMPL" Some(Server),
    GetTmplRsp 0x17 "GET_TMPL_RSP" Some(Client),
    StartNegotiate 0x18 "START_NEGOTIATE" Some(Server),
    StartNegotiateAck 0x19 "START_NEGOTIATE_ACK" Some(Client),
    Data 0x20 "DATA" Some(Client),
    DataAck 0x21 "DATA_ACK" Some(Server),
    DataNack 0x22 "DATA_NACK" Some(Server),
    Error 0x23 "ERROR" None,
    StatusReq 0x30 "STATUS_REQ" Some(Server),
    StatusRsp 0x31 "STATUS_RSP" Some(Client),
    VersionRequest 0x100 "VERSION_REQUEST" Some(Server),
    VersionResponse 0x101 "VERSION_RESPONSE" Some(Client),
}

impl Type {
    pub fn purpose(self) -> Purpose {
        match self {
            Self::GetTmplRsp => Purpose::Definition,
            Self::Connect
            | Self::Start
            | Self::StartAck
            | Self::TmplData
            | Self::TmplDataAck
            | Self::FinalTmplData
            | Self::FinalTmplDataAck => Purpose::Handshake,
            _ => Purpose::Traffic,
        }
    }

    /// The length of a message of this type, where it is always the same.
    pub fn fixed_len(self) -> Option<usize> {
        match self {
            Self::Start
            | Self::Stop
            | Self::StopAck
            | Self::StartNegotiate
            | Self::StartNegotiateAck
            | Self::StatusReq => Some(8),
            Self::StartAck | Self::FinalTmplDataAck | Self::GetSess | Self::GetTmpl => Some(12),
            Self::Connect | Self::DataAck | Self::DataNack => Some(16),
            _ => None,
        }
    }
}
