//! The troubles that operators know, as incidents. None of them needs a broken rule.

use super::connection::IpdrConnection;
use super::liveness::SECOND_NS;
use crate::capture::Stamp;
use crate::dissect::dissector::Ending;
use crate::dissect::incidents::Complaint;
use crate::dissect::model::{IncidentKind, Party, Peer, SecretKind, Sentence, Value, sentence};
use crate::dissect::protocols::ipdr::state::machines::{ConnectionState, Stage};
use crate::dissect::protocols::ipdr::state::session::{CurrentMessage, FirstRecord, FlowState, Session, SessionHealth};
use crate::dissect::protocols::ipdr::wire::body::reason;
use crate::dissect::protocols::ipdr::wire::header::Type;
use crate::dissect::protocols::ipdr::wire::record::Form;
use crate::dissect::protocols::ipdr::wire::templates::Template;
use crate::dissect::reporter::Reporter;

const KEEP_ALIVE_EXPIRED: u16 = 0;
/// A collector that closes within this after a template's first record may have died of it.
const CRASH_NS: u64 = 5 * SECOND_NS;
/// Templates of a session whose first record is noticed.
const TEMPLATES: usize = 64;

/// What collectors are known to trip over in a record.
const TRAPS: [&str; 2] =
    ["has an IPv6 address without its length of 16 before it", "leaves out fields whose isEnabled is false"];

impl SessionHealth {
    pub fn has_met(&self, template: &Template) -> bool {
        self.templates.contains(&template.id)
    }

    /// Returns whether this is the template's first record.
    pub fn meet_template(&mut self, template: &Template, form: Form, sequence: u64, at: Stamp) -> bool {
        if self.has_met(template) || self.templates.len() >= TEMPLATES {
            return false;
        }
        let traps = [form != Form::WithLength, template.slots.len() < template.fields.len()];
        self.templates.push(template.id);
        self.first_records.reserve_exact(1);
        self.first_records.push(FirstRecord { sequence, at, template: template.id, traps });
        true
    }

    pub fn acknowledge(&mut self, sequence: u64, reporter: &mut Reporter<'_>) {
        self.first_records.retain(|first| first.sequence > sequence);
        self.first_records.shrink_to_fit();
        self.end_standstill(reporter);
    }

    pub fn end_standstill(&mut self, reporter: &mut Reporter<'_>) {
        if let Some(period) = self.standstill.take() {
            let text = sentence![
                Peer::Collector,
                " is alive but stuck: it went on sending KEEP_ALIVE while the records of ",
                Peer::Exporter,
                " waited past the ACK interval"
            ];
            reporter.complain(Complaint::new(IncidentKind::Stuck, Party::Collector, text), *period);
        }
    }
}

fn no_data(why: String) -> Sentence {
    sentence![Peer::Collector, " is connected to ", Peer::Exporter, " but gets no data: ", Sentence::public(why)]
}

impl Session {
    pub fn hear_keep_alive(&mut self, at: Stamp, reporter: &Reporter<'_>) {
        let Some(transfer) = &self.transfer else { return };
        if let Some(((_, oldest), timeout_ns)) = transfer.owed(reporter.coverage).zip(transfer.timeout_ns)
            && reporter.is_overdue_by(oldest, at, timeout_ns)
        {
            self.health.standstill = Some(Box::new((oldest.at, at)));
        }
    }

    /// Why no records come, and whether that is normal beside a collector that gets them.
    fn why_no_data(&self, offered: Option<&[u8]>) -> Option<(String, bool)> {
        let id = self.templates.session();
        let why = match (self.stage, self.flow) {
            (Stage::Idle, FlowState::Stopped(_)) if self.health.stopped_with_document => {
                format!(
                    "the collector answered SESSION_STOP with FLOW_STOP, and never asked for the next document of session {id}"
                )
            }
            _ if !self.health.templates.is_empty() => return None,
            (Stage::Asked, _) if offered.is_some_and(|offered| !offered.contains(&id)) => {
                format!("the collector asked for session {id}, which the exporter does not offer")
            }
            (Stage::Asked, _) => format!("the exporter sent no templates for session {id}"),
            (Stage::Negotiable | Stage::Offered, _) => {
                format!("the collector never acknowledged the templates of session {id}")
            }
            (Stage::Modifying, _) => format!("the exporter never answered MODIFY_TEMPLATE for session {id}"),
            (Stage::Ready, _) => {
                return Some((
                    format!("session {id} is ready, so this collector is a standby or the interval has not come"),
                    true,
                ));
            }
            (Stage::Active, _) if self.transfer.is_none() => {
                return Some((format!("session {id} runs, and the exporter has had nothing to report"), true));
            }
            _ => return None,
        };
        Some((why, false))
    }
}

impl IpdrConnection {
    pub(super) fn follow_error(
        &mut self,
        code: u16,
        text: &[u8],
        current: &CurrentMessage<'_>,
        reporter: &mut Reporter<'_>,
    ) {
        let from = current.pdu.from;
        let at = current.pdu.at;
        let said = (!text.is_empty()).then(|| {
            sentence![" ", Sentence::secret(SecretKind::Text, Value::text(crate::util::bytes::head(text, 120)))]
        });
        let meaning = reason(Type::Error, code).map(|meaning| format!(" ({meaning})")).unwrap_or_default();
        if self.link == ConnectionState::Connecting {
            let text = sentence![
                from.other(),
                " never connects: ",
                from,
                Sentence::public(format!(" answers CONNECT with ERROR {code:#x}{meaning}")),
                said,
                "; it may not be on its list of peers"
            ];
            reporter.complain(Complaint::new(IncidentKind::NeverConnects, Party::Unknown, text), (at, at));
        } else if code == KEEP_ALIVE_EXPIRED && self.liveness.check_silence(from.other(), at, 0, reporter) {
            let own = self.liveness.intervals[from.other()];
            let asked = self.liveness.intervals[from].unwrap_or(0);
            let silent = reporter.role(from.other());
            let own = own
                .filter(|own| *own > asked)
                .map(|own| format!(", not at its own interval of {own} s"))
                .unwrap_or_default();
            let is_waiting = self
                .sessions
                .iter()
                .any(|session| session.transfer.as_ref().is_some_and(|transfer| transfer.is_waiting(u64::MAX)));
            let unacknowledged = if is_waiting && from == Peer::Exporter {
                "; it also left the last records unacknowledged, although DATA_ACK is due on a timer even when nothing arrives"
            } else {
                ""
            };
            let duty = format!("the {silent} must send KEEP_ALIVE every {asked} s as it was asked to{own}");
            let text = sentence![
                from,
                " dropped the connection because ",
                from.other(),
                " was silent: ",
                Sentence::public(duty),
                unacknowledged
            ];
            reporter.complain(Complaint::new(IncidentKind::Drops, from.other().into(), text), (at, at));
        } else if let Some((why, _)) = self
            .sessions
            .iter()
            .find(|session| session.stage == Stage::Asked && from == Peer::Exporter)
            .and_then(|session| session.why_no_data(self.offered.as_deref()))
        {
            let text = no_data(format!("{why}, and got ERROR {code:#x}")).then(said);
            reporter.complain(Complaint::new(IncidentKind::NoData, Party::Unknown, text), (at, at));
            self.sessions
                .iter_mut()
                .filter(|session| session.stage == Stage::Asked)
                .for_each(|session| session.stage = Stage::Idle);
        } else {
            reporter.complain(Complaint::said(from, format!("of ERROR {code:#x}{meaning}"), &[text]), (at, at));
        }
    }

    /// Says what a connection suffered from, before its sessions are closed.
    pub(super) fn explain_ending(&self, ending: Ending, reporter: &mut Reporter<'_>) {
        let has_lasted = |since: Stamp, reporter: &Reporter<'_>| ending.at.since(since) > reporter.timeout_ns;
        let is_whole = !Peer::BOTH.into_iter().any(|peer| reporter.coverage.has_missed(peer));
        if self.link == ConnectionState::Connecting
            && is_whole
            && (ending.by.is_some() || has_lasted(self.first, reporter))
        {
            let dialler = self.dialler;
            let how =
                if ending.by == Some(self.dialler.other()) { "closes the connection on" } else { "does not answer" };
            let text = sentence![
                dialler,
                " never connects: ",
                dialler.other(),
                " ",
                how,
                " its CONNECT; it may not be on its list of peers"
            ];
            return reporter
                .complain(Complaint::new(IncidentKind::NeverConnects, Party::Unknown, text), (self.first, ending.at));
        }
        let abrupt = ending.by.filter(|_| !Peer::BOTH.into_iter().any(|peer| self.liveness.has_left(peer)));
        let first = self
            .sessions
            .iter()
            .filter(|session| session.has_flow())
            .flat_map(|session| &session.health.first_records)
            .find(|first| ending.at.since(first.at) < CRASH_NS);
        if let Some(first) = first.filter(|_| abrupt == Some(Peer::Collector) && is_whole) {
            let traps = TRAPS.iter().zip(first.traps).filter(|(_, applies)| *applies);
            let traps: String = traps.flat_map(|(trap, _)| ["; that record ", trap]).collect();
            let record = format!("the first record of template {}, and probably crashed on it{traps}", first.template);
            let text = sentence![
                Peer::Collector,
                " closed the connection as soon as ",
                Peer::Exporter,
                " had sent ",
                Sentence::public(record)
            ];
            reporter
                .complain(Complaint::new(IncidentKind::CollectorCrash, Party::Collector, text), (first.at, ending.at));
        }
        let is_unasked = self.sessions.iter().all(|session| matches!(session.flow, FlowState::NotStarted))
            && self.liveness.intervals.0.and(self.liveness.intervals.1).is_some();
        let unasked = is_unasked.then(|| (self.first, ("the collector never sent FLOW_START".to_owned(), false)));
        let reasons = self
            .sessions
            .iter()
            .filter_map(|session| Some((session.health.since, session.why_no_data(self.offered.as_deref())?)));
        for (since, (why, unless_records)) in unasked.into_iter().chain(reasons) {
            if is_whole && has_lasted(since, reporter) {
                let text = no_data(why);
                reporter.complain(
                    Complaint { unless_records, ..Complaint::new(IncidentKind::NoData, Party::Unknown, text) },
                    (since, ending.at),
                );
            }
        }
    }
}
