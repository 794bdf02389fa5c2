//! Pairs requests with their responses (sections 2.8 and 2.13.2).

use std::collections::VecDeque;

use crate::dissect::model::{Outcome, Peer};
use crate::dissect::protocols::ipdr::rules;
use crate::dissect::protocols::ipdr::state::session::CurrentMessage;
use crate::dissect::protocols::ipdr::wire::header::{HEADER_LEN, Type};
use crate::dissect::reporter::Reporter;
use crate::dissect::requests::Requests;
use crate::util::bytes::{be16, be32};

/// The latest requests, one of which an ERROR may answer.
const RECENT: usize = 16;

/// A request's type, its session, and the number that its response must repeat.
type RequestKey = (Type, u8, u32);

/// The requests of one connection that await a response.
pub struct Transactions {
    pub requests: Requests<RequestKey, ()>,
    recent: VecDeque<(Peer, RequestKey)>,
}

impl Default for Transactions {
    fn default() -> Self {
        Self { requests: Requests::new(&rules::UNANSWERED), recent: VecDeque::new() }
    }
}

/// What a message answers, and whether it may come only as an answer.
fn answered_by(kind: Type) -> Option<(Type, bool)> {
    Some(match kind {
        Type::ConnectResponse => (Type::Connect, true),
        Type::TemplateData | Type::SessionStart => (Type::FlowStart, false),
        Type::FinalTemplateDataAck => (Type::TemplateData, true),
        Type::ModifyTemplate => (Type::TemplateData, false),
        Type::ModifyTemplateResponse => (Type::ModifyTemplate, true),
        Type::StartNegotiationReject => (Type::StartNegotiation, true),
        Type::SessionStop => (Type::StartNegotiation, false),
        Type::GetSessionsResponse => (Type::GetSessions, true),
        Type::GetTemplatesResponse => (Type::GetTemplates, true),
        Type::Response => (Type::Request, false),
        Type::VersionResponse => (Type::VersionRequest, false),
        _ => return None,
    })
}

/// Under which type a message awaits an answer, and whether that is owed.
fn asked_by(kind: Type) -> Option<(Type, bool)> {
    match kind {
        Type::Connect
        | Type::FlowStart
        | Type::TemplateData
        | Type::ModifyTemplate
        | Type::StartNegotiation
        | Type::GetSessions
        | Type::GetTemplates => Some((kind, true)),
        Type::ModifyTemplateResponse => Some((Type::TemplateData, false)),
        Type::Request | Type::VersionRequest => Some((kind, false)),
        _ => None,
    }
}

fn key(request: Type, message: &[u8]) -> RequestKey {
    let session = message.get(2).copied().unwrap_or(0);
    match request {
        Type::Connect | Type::VersionRequest => (request, 0, 0),
        Type::GetSessions | Type::GetTemplates => (request, 0, be16(message, HEADER_LEN).unwrap_or(0).into()),
        Type::Request => (request, session, be32(message, 17).unwrap_or(0)),
        _ => (request, session, 0),
    }
}

/// What the connection and the session make of a message.
#[derive(Clone, Copy)]
pub(super) struct Circumstances {
    /// The message is an ERROR that ends the connection.
    pub is_fatal: bool,
    /// If the message is a request, the session's state obliges the other peer to answer.
    pub is_owed: bool,
}

impl Transactions {
    /// Pairs a response with its request, or opens a request.
    pub fn follow(
        &mut self,
        kind: Type,
        Circumstances { is_fatal, is_owed }: Circumstances,
        current: &mut CurrentMessage<'_>,
        reporter: &mut Reporter<'_>,
    ) {
        let from = current.pdu.from;
        let bytes = current.pdu.bytes;
        let session = current.pdu.bytes.get(2).copied().unwrap_or(0);
        if let Some((request, is_only_answer)) = answered_by(kind) {
            current.answers =
                self.requests.claim(&current.info, key(request, bytes), reporter).map(|request| (request, Outcome::Ok));
            let is_provable = self.requests.knows_all_from(from.other(), reporter.coverage)
                && current.pdu.is_whole
                && current.findings.len() == 0;
            if current.answers.is_none() && is_only_answer && is_provable {
                current
                    .findings
                    .add(&rules::ORPHAN_RESPONSE, || format!("although no such {} is open", request.name()));
            }
        }
        if kind == Type::Error {
            let may_be_meant = |(asker, (request, own, _)): &&(Peer, RequestKey)| {
                *asker != from && (is_fatal || *own == session || key(*request, bytes).1 != session)
            };
            let request = self
                .recent
                .iter()
                .rev()
                .filter(may_be_meant)
                .find_map(|(_, key)| self.requests.claim(&current.info, *key, reporter));
            current.answers = request.map(|request| (request, Outcome::Failed));
        }
        if is_fatal || kind == Type::Disconnect {
            for peer in Peer::BOTH {
                self.requests.call_off(peer, current.pdu.at);
            }
        } else if matches!(kind, Type::FlowStop | Type::Error) {
            for (peer, key) in
                self.recent.iter().filter(|(_, (request, own, _))| *own == session && request.is_of_session())
            {
                self.requests.excuse(*peer, *key);
            }
        }
        if let Some((request, is_due)) = asked_by(kind) {
            let key = key(request, bytes);
            // One answer may serve a request that is repeated, and a faulty request deserves none.
            let is_repeated = self.requests.is_open(from, key, reporter.coverage);
            let is_excused = !(is_due && is_owed && current.pdu.is_whole) || current.findings.len() > 0;
            if is_repeated {
                self.requests.excuse(from, key);
            }
            self.requests.add(&current.info, key, (), is_excused || is_repeated, Vec::new(), reporter);
            current.info.awaits_response = true;
            self.recent.drain(..self.recent.len().saturating_sub(RECENT));
            self.recent.push_back((from, key));
        }
    }
}
