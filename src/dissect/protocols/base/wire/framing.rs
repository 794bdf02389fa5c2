//! Finds messages in a stream, and tells them from bytes that only begin like one.

use std::sync::{Arc, LazyLock};

use super::dictionary::Dictionary;
use super::message_type::{Body, Header, MessageType};
use super::version::Version;
use super::{v1, v3, value};
use crate::dissect::framing::{Fault, Framing, PduLength, PlausibleHeader};
use crate::dissect::model::AckModel;
use crate::dissect::protocols::base::rules;
use crate::util::bytes::{be32, head, tail};

static BLANK: LazyLock<[Dictionary; 2]> =
    LazyLock::new(|| [Version::V1, Version::V3].map(|version| Dictionary::new(version, 0, Arc::default())));

/// Judges bytes that may be anything, given a header in which nothing is amiss.
pub fn plausible(version: Version, kind: &MessageType, header: &Header, bytes: &[u8]) -> Option<PlausibleHeader> {
    /// This much of a body that decodes is no accident.
    const CONVINCING: usize = 96;
    let header_len = version.header_len();
    let body_len = header.container_len as usize;
    if (header.count == 0) != (body_len == 0) || body_len < header.count.into() {
        return None;
    }
    // A body is sampled, so that resynchronising stays linear.
    let sample = head(bytes, header_len + body_len.min(512));
    let is_whole = sample.len() == header_len + body_len;
    let verified = match BLANK.iter().find(|blank| blank.version == version)?.walk(sample, header, kind.body, &mut ()) {
        Ok(()) if is_whole => body_len > 0,
        Err(Fault::Short(_)) if !is_whole => sample.len() >= header_len + CONVINCING,
        _ => false,
    };
    Some(PlausibleHeader { len: header_len + body_len, verified })
}

pub const V3: Framing = Framing {
    version: 3,
    header_len: v3::HEADER_LEN,
    ack_model: AckModel::PerMessage { byte: 0xff },
    pdu_length: |bytes| v3::MESSAGE_TYPES.cut(&v3::header(bytes), v3::HEADER_LEN),
    probe: resembles_v3,
    opens: opens_v3,
    type_code: |bytes| v3::header(bytes).code.into(),
    sender: |code| v3::MESSAGE_TYPES.by_wide_code(code)?.sender,
    wants_ack_byte: |code| code != u16::from(v3::DISCONNECT),
    token: |bytes| v3::MESSAGE_TYPES.get(v3::header(bytes).code)?.token(8..10),
    signature: |bytes| be32(bytes, 4).unwrap_or(0),
    is_complete: |bytes| is_complete(Version::V3, bytes),
    unfinished_rule: &rules::UNFINISHED,
    datagram_sender: |_, _| None,
    framing_rule: &rules::FRAMING,
};

fn resembles_v3(bytes: &[u8]) -> Option<PlausibleHeader> {
    let header = v3::header(bytes);
    let kind = v3::MESSAGE_TYPES.get(header.code)?;
    let fits = kind.allows_state(header.state)
        && kind.allows_count(header.count)
        && (kind.is_tagged || header.transaction == 0);
    plausible(Version::V3, kind, &header, bytes).filter(|_| fits)
}

/// A faulty field or two must not hide a Check-In.
fn opens_v3(bytes: &[u8]) -> bool {
    let header = v3::header(bytes);
    let flaws = [header.state > 15, header.transaction != 0, header.count != 1, bytes.get(3) != Some(&0)];
    header.code == v3::CHECKINREQ
        && header.container_len < 1 << 17
        && header.container_len > 0
        && flaws.iter().filter(|flaw| **flaw).count() <= 1
}

pub const V1: Framing = Framing {
    version: 1,
    header_len: v1::HEADER_LEN,
    ack_model: AckModel::TransportOnly,
    pdu_length: cut_v1,
    probe: resembles_v1,
    opens: |bytes| {
        v1::header(bytes).code == v1::OPENLNKREQ
            && v1::header(bytes).container_len == 0
            && tail(bytes, 1).starts_with(&[0; 4])
    },
    type_code: |bytes| v1::header(bytes).code.into(),
    sender: |code| v1::MESSAGE_TYPES.by_wide_code(code)?.sender,
    wants_ack_byte: |_| false,
    token: |bytes| v1::MESSAGE_TYPES.get(v1::header(bytes).code)?.token(19..21),
    signature: |bytes| be32(bytes, 9).unwrap_or(0),
    is_complete: |bytes| is_complete(Version::V1, bytes),
    unfinished_rule: &rules::UNFINISHED,
    datagram_sender: |_, _| None,
    framing_rule: &rules::FRAMING,
};

fn resembles_v1(bytes: &[u8]) -> Option<PlausibleHeader> {
    let mut header = v1::header(bytes);
    let kind = v1::MESSAGE_TYPES.get(header.code)?;
    let has_state =
        if header.is_final { kind.allows_state(header.state) } else { v1::STACK_STATES.contains(&header.state) };
    let fits = has_state
        && header.flags == 0
        && kind.allows_count(header.count)
        && kind.is_tagged == (header.transaction != 0);
    if let PduLength::Message { doubtful: true, .. } = cut_v1(bytes) {
        header.container_len = 5;
    }
    plausible(Version::V1, kind, &header, bytes).filter(|_| fits && (header.is_final || header.count > 0))
}

fn cut_v1(bytes: &[u8]) -> PduLength {
    let header = v1::header(bytes);
    let message = |body: u32, doubtful| PduLength::Message { len: v1::HEADER_LEN as u64 + u64::from(body), doubtful };
    if !matches!(header.code, v1::OPENREQ | v1::OPENRES) || header.container_len != 8 {
        return v1::MESSAGE_TYPES.cut(&header, v1::HEADER_LEN);
    }
    // Section 8.2 declares 8 bytes and prints 5. Only type bytes make the 8 true.
    match tail(bytes, v1::HEADER_LEN) {
        [value::WORD, _, _, value::WORD, ..] => message(8, false),
        [_, _, _, _, ..] => message(5, true),
        _ => PduLength::NeedMore,
    }
}

/// Whether all the elements that a header counts are there, and nothing else.
fn is_complete(version: Version, bytes: &[u8]) -> bool {
    let header = version.header(bytes);
    let blank = BLANK.iter().find(|blank| blank.version == version);
    header.count > 0
        && version.kind(header.code).zip(blank).is_some_and(|(kind, blank)| {
            kind.body != Body::Empty && blank.walk(bytes, &header, kind.body, &mut ()).is_ok()
        })
}
