//! Finds messages in a stream, and tells them from bytes that only begin like one.

use super::body;
use super::header::{HEADER_LEN, Type, length, type_code};
use crate::dissect::framing::{Framing, PlausibleHeader, Token, common_header};
use crate::dissect::model::{AckModel, Peer};
use crate::dissect::protocols::ipdr::rules;
use crate::util::bytes::{be32, head};

/// A text that is longer than this is no reason, description or vendor.
const TEXT: usize = 2048;

pub const FRAMING: Framing = Framing {
    version: 2,
    header_len: HEADER_LEN,
    ack_model: AckModel::Cumulative { code: Type::DataAck as u16 },
    pdu_length: |bytes| common_header::pdu_length(bytes, Type::of(bytes).is_some()),
    probe,
    opens: |bytes| {
        Type::of(bytes) == Some(Type::Connect) && bytes.get(3) == Some(&0) && (14..TEXT).contains(&length(bytes))
    },
    type_code,
    sender: |code| Type::from_code(code)?.sender(),
    wants_ack_byte: |_| false,
    token,
    datagram_sender,
    signature: |_| 0,
    is_complete: |_| false,
    framing_rule: &rules::FRAMING,
    unfinished_rule: &rules::FRAMING,
};

fn probe(bytes: &[u8]) -> Option<PlausibleHeader> {
    /// A longer body is not decoded while resynchronising, which must stay linear.
    const SAMPLE: usize = 4096;
    let kind = Type::of(bytes).filter(|_| bytes.get(3) == Some(&0))?;
    let len = length(bytes);
    let record_len = be32(bytes, 21).filter(|_| kind == Type::Data);
    let is_exact = record_len
        .is_some_and(|record_len| record_len > 0 && Some(record_len as usize) == len.checked_sub(kind.least_len()));
    let is_list = matches!(
        kind,
        Type::TemplateData
            | Type::ModifyTemplate
            | Type::ModifyTemplateResponse
            | Type::GetTemplatesResponse
            | Type::GetSessionsResponse
    );
    let surplus = match kind {
        Type::Data if !matches!(record_len, None | Some(0 | u32::MAX)) && !is_exact => return None,
        Type::Data | Type::Request | Type::Response => usize::MAX,
        _ if is_list => usize::MAX,
        Type::Connect | Type::ConnectResponse | Type::Error | Type::FlowStop | Type::SessionStop => TEXT,
        _ => 0,
    };
    len.checked_sub(kind.least_len()).filter(|more| *more <= surplus)?;
    let decodes = || (32..=SAMPLE.min(bytes.len())).contains(&len) && body::parse(kind, head(bytes, len)).is_sound();
    Some(PlausibleHeader { len, verified: is_exact && bytes.get(12) <= Some(&1) || is_list && decodes() })
}

fn token(bytes: &[u8]) -> Option<Token> {
    let (space, range, is_echo) = match Type::of(bytes)? {
        Type::GetSessions | Type::GetTemplates => (0, 8..10, false),
        Type::GetSessionsResponse | Type::GetTemplatesResponse => (0, 8..10, true),
        Type::Data => (1, 13..21, false),
        Type::DataAck => (1, 10..18, true),
        _ => return None,
    };
    Some(Token { space, range, is_echo })
}

/// Section 6.1. A response has no signature, so it counts only between the peers of a request.
fn datagram_sender(bytes: &[u8], known_peers: bool) -> Option<Peer> {
    if bytes.len() == 12 && bytes.ends_with(b"IPDR") {
        Some(Peer::Collector)
    } else {
        (known_peers && bytes.len() >= 12).then_some(Peer::Exporter)
    }
}
