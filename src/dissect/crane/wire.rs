//! The header and the message types (section 3).

use super::layout::Layout;
use super::{body, rules};
use crate::bytes::{be32, head};
use crate::dissect::kit::{Cut, Likeness, Wire};
use crate::dissect::model::Peer::{
    Collector as Server, Exporter as Client, {self},
};
use crate::dissect::{Purpose, Token};

pub const HEADER_LEN: usize = 8;

macro_rules! types {
    ($($variant:ident $code:literal $name:literal $sender:expr,)+) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum Type {
            $($variant = $code,)+
        }

        impl Type {
            #[inline]
            pub fn from_code(code: u16) -> Option<Self> {
                match code {
                    $($code => Some(Self::$variant),)+
                    _ => None,
                }
            }

            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)+
                }
            }

            /// `None` if either peer may send it.
            #[inline]
            pub fn sender(self) -> Option<Peer> {
                match self {
                    $(Self::$variant => $sender,)+
                }
            }
        }
    };
}

// DATA NACK is the draft's. The two UDP messages have no ID, and get codes that no byte has.
types! {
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
    #[inline]
    pub fn of(message: &[u8]) -> Option<Self> {
        Self::from_code(type_code(message))
    }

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
    fn fixed_len(self) -> Option<usize> {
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

pub const WIRE: Wire = Wire {
    version: 1,
    header_len: HEADER_LEN,
    ack_byte: None,
    ack_type: Some(Type::DataAck as u16),
    cut,
    resembles,
    opens: |bytes| Type::of(bytes) == Some(Type::Connect) && length(bytes) == 16,
    type_code,
    sender: |code| Type::from_code(code)?.sender(),
    wants_ack_byte: |_| false,
    token,
    datagram_sender,
    framing_rule: &rules::FRAMING,
};

#[inline]
pub fn type_code(message: &[u8]) -> u16 {
    message.get(1).copied().unwrap_or(0).into()
}

#[inline]
fn length(message: &[u8]) -> usize {
    be32(message, 4).unwrap_or(0) as usize
}

fn cut(bytes: &[u8]) -> Cut {
    match length(bytes) {
        ..HEADER_LEN => Cut::Junk,
        0x1_0000.. if Type::of(bytes).is_none() => Cut::Junk,
        len => Cut::Message { len: len as u64, doubtful: false },
    }
}

fn resembles(bytes: &[u8]) -> Option<Likeness> {
    /// A longer body is not decoded while hunting, which must stay linear.
    const SAMPLE: usize = 2048;
    let (kind, len) = (Type::of(bytes)?, length(bytes));
    let fits = match (kind, bytes) {
        (_, [_, _, 1..=255, 1..=255, ..]) => false,
        (Type::Data, _) => len >= 16 && matches!(bytes.get(11), None | Some(0..=3 | 0x40 | 0x80 | 0xc0)),
        _ => kind.fixed_len().map_or(len >= 12, |fixed| len == fixed),
    };
    let is_structured =
        matches!(kind, Type::TmplData | Type::FinalTmplData | Type::GetTmplRsp | Type::GetSessRsp) && len > 24;
    let decodes = || bytes.len() >= len && body::parse(kind, head(bytes, len), Layout::default()).fault.is_none();
    fits.then(|| Likeness { len, verified: is_structured && len <= SAMPLE && decodes() })
}

fn token(bytes: &[u8]) -> Option<Token> {
    let (space, range, is_echo) = match Type::of(bytes)? {
        Type::GetSess | Type::GetTmpl => (0, 8..10, false),
        Type::GetSessRsp | Type::GetTmplRsp => (0, 8..10, true),
        Type::Data => (1, 12..16, false),
        Type::DataAck | Type::DataNack => (1, 8..12, true),
        _ => return None,
    };
    Some(Token { space, range, is_echo })
}

/// Section 5. A response has no signature, so it counts only between peers of a request.
fn datagram_sender(bytes: &[u8], known_peers: bool) -> Option<Peer> {
    if bytes.len() == 12 && bytes.ends_with(b"CRAN") {
        Some(Server)
    } else {
        (known_peers && bytes.len() >= 12).then_some(Client)
    }
}
