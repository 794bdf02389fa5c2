//! Finds messages in a stream, and tells them from bytes that only begin like one.

use super::body;
use super::header::{HEADER_LEN, Type, length, type_code};
use super::layout::Layout;
use crate::dissect::framing::{Framing, PlausibleHeader, Token, common_header};
use crate::dissect::model::AckModel;
use crate::dissect::model::Peer::{self, Collector as Server, Exporter as Client};
use crate::dissect::protocols::crane::rules;
use crate::util::bytes::head;

pub const FRAMING: Framing = Framing {
    version: 1,
    header_len: HEADER_LEN,
    ack_model: AckModel::Cumulative { code: Type::DataAck as u16 },
    pdu_length: |bytes| common_header::pdu_length(bytes, Type::of(bytes).is_some()),
    probe,
    opens: |bytes| Type::of(bytes) == Some(Type::Connect) && length(bytes) == 16,
    type_code,
    sender: |code| Type::from_code(code)?.sender(),
    wants_ack_byte: |_| false,
    token,
    datagram_sender,
    signature: |_| 0,
    is_complete: |_| false,
    framing_rule: &rules::FRAMING,
    unfinished_rule: &rules::UNFINISHED,
};

fn probe(bytes: &[u8]) -> Option<PlausibleHeader> {
    /// A longer body is not decoded while resynchronising, which must stay linear.
    const SAMPLE: usize = 2048;
    let kind = Type::of(bytes)?;
    let len = length(bytes);
    let fits = match (kind, bytes) {
        (_, [_, _, 1..=255, 1..=255, ..]) => false,
        (Type::Data, _) => len >= 16 && matches!(bytes.get(11), None | Some(0..=3 | 0x40 | 0x80 | 0xc0)),
        _ => kind.fixed_len().map_or(len >= 12, |fixed| len == fixed),
    };
    let is_structured =
        matches!(kind, Type::TmplData | Type::FinalTmplData | Type::GetTmplRsp | Type::GetSessRsp) && len > 24;
    let decodes = || bytes.len() >= len && body::parse(kind, head(bytes, len), Layout::default()).fault.is_none();
    fits.then(|| PlausibleHeader { len, verified: is_structured && len <= SAMPLE && decodes() })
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
