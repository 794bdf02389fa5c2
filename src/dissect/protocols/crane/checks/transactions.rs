//! Pairs CRANE's requests with their responses.

use super::session::{CurrentMessage, Session};
use crate::dissect::protocols::crane::rules;
use crate::dissect::protocols::crane::wire::header::{HEADER_LEN, Type};
use crate::dissect::reporter::Reporter;
use crate::dissect::requests::Requests;
use crate::util::bytes::be16;

/// The session in XACCT's STATUS REQ, which stands for all.
const ALL_SESSIONS: u8 = 255;

/// A request's type, its session, and the number that its response must repeat.
pub type RequestKey = (Type, u8, u16);

/// Opens the transaction of a request, or finds that of a response.
pub fn transact(
    requests: &mut Requests<RequestKey, Type>,
    session: &mut Session,
    kind: Type,
    current: &mut CurrentMessage<'_>,
    reporter: &mut Reporter<'_>,
) {
    let is_udp = matches!(kind, Type::VersionRequest | Type::VersionResponse);
    let id = session.templates.session();
    let bytes = current.pdu.bytes;
    let number = be16(bytes, HEADER_LEN).unwrap_or(0);
    let config = bytes.get(HEADER_LEN).copied().unwrap_or(0);
    let key = match kind {
        Type::Start | Type::StartAck => (Type::Start, id, 0),
        Type::Stop | Type::StopAck => (Type::Stop, id, 0),
        Type::StartNegotiate | Type::StartNegotiateAck => (Type::StartNegotiate, id, 0),
        Type::TmplData | Type::FinalTmplData | Type::TmplDataAck | Type::FinalTmplDataAck => {
            (Type::TmplData, id, config.into())
        }
        Type::GetSess | Type::GetSessRsp => (Type::GetSess, 0, number),
        Type::GetTmpl | Type::GetTmplRsp => (Type::GetTmpl, id, number),
        Type::StatusReq | Type::StatusRsp => (Type::StatusReq, id, 0),
        Type::VersionRequest | Type::VersionResponse => (Type::VersionRequest, 0, 0),
        _ => return,
    };
    if kind == key.0 || kind == Type::FinalTmplData {
        // Without a status template no status can be given (4.19), and datagrams get lost.
        let is_excused = is_udp
            || !current.pdu.is_whole
            || kind == Type::StatusReq && (id == ALL_SESSIONS || !session.has_status_template());
        // It may be sent again until one is acknowledged (4.14).
        let is_excused =
            is_excused || kind == Type::StartNegotiate && requests.is_open(current.pdu.from, key, reporter.coverage);
        current.info.awaits_response = true;
        requests.add(&current.info, key, kind, is_excused, Vec::new(), reporter);
        return;
    }
    let is_provable = requests.knows_all_from(current.pdu.from.other(), reporter.coverage)
        && !is_udp
        && current.pdu.is_whole
        && !current.findings.has(&rules::BODY_LENGTH);
    current.answers = requests.claim(&current.info, key, reporter);
    if kind == Type::StatusRsp && current.answers.is_none() {
        current.answers = requests.claim(&current.info, (key.0, ALL_SESSIONS, 0), reporter);
    }
    if key.0 == Type::TmplData {
        let mut config = config;
        if let Some(offered) = session.offered.first().copied().filter(|_| current.answers.is_none() && is_provable) {
            current.findings.add(&rules::TEMPLATE_ACK_CONFIG, || {
                format!("for configuration {config}; the templates were sent as {offered}")
            });
            config = offered;
            current.answers = requests.claim(&current.info, (key.0, id, offered.into()), reporter);
        }
        let answers_final = current.answers.as_ref().is_some_and(|request| request.context == Type::FinalTmplData);
        if answers_final && kind == Type::TmplDataAck && is_provable {
            current.findings.add(&rules::TEMPLATE_CHANGES_AFTER_FINAL, || {
                "in answer to FINAL_TMPL_DATA, which it must accept".to_owned()
            });
        }
        session.answered(config, kind == Type::FinalTmplDataAck || answers_final);
    }
    if current.answers.is_none() && is_provable && !current.findings.has(&rules::TEMPLATE_ACK_CONFIG) {
        let number =
            if matches!(key.0, Type::GetSess | Type::GetTmpl) { format!(" with ID {number}") } else { String::new() };
        current.findings.add(&rules::ORPHAN_RESPONSE, || format!("although no {}{number} is open", key.0.name()));
    }
}
