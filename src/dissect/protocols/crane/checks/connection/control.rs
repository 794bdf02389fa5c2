//! Judges the messages that neither carry nor acknowledge a record.

use std::sync::Arc;

use super::CraneConnection;
use crate::capture::NoteKind;
use crate::dissect::framing::common_header::HEADER_LEN;
use crate::dissect::incidents::Complaint;
use crate::dissect::model::Peer;
use crate::dissect::protocols::crane::checks::announcements::{
    announce, check_names, check_templates, compare_with_other_servers,
};
use crate::dissect::protocols::crane::checks::session::CurrentMessage;
use crate::dissect::protocols::crane::rules;
use crate::dissect::protocols::crane::state::clients::{Clients, Published};
use crate::dissect::protocols::crane::wire::body::Body;
use crate::dissect::protocols::crane::wire::header::Type;
use crate::dissect::protocols::crane::wire::templates::TemplateSet;
use crate::dissect::reporter::Reporter;
use crate::limits;
use crate::util::bytes::tail;

impl CraneConnection {
    /// The boot time is the client's, so it holds too for the sessions whose own START ACK was missed.
    fn share_boot(&mut self, boot: u32) {
        for session in self.sessions.iter_mut().filter(|session| session.transfer.is_none()) {
            session.templates.learn(|dictionary| _ = dictionary.own.boot.get_or_insert(boot));
        }
    }

    pub(super) fn control(
        &mut self,
        index: usize,
        kind: Type,
        body: Body<'_>,
        current: &mut CurrentMessage<'_>,
        clients: &mut Clients,
        reporter: &mut Reporter<'_>,
    ) -> Option<()> {
        let session = self.sessions.get_mut(index)?;
        let config = current.pdu.bytes.get(HEADER_LEN).copied();
        if matches!(kind, Type::TmplData | Type::FinalTmplData | Type::Stop | Type::Error)
            && let Some(mut sent) = session.owes_templates.take()
        {
            reporter.withdraw(&rules::TEMPLATE_NOT_SENT, &mut sent);
        }
        let at = current.pdu.at;
        if matches!(kind, Type::Stop | Type::StopAck) {
            reporter.farewell(at);
            reporter.expect_no_records(at);
        }
        if let Body::Error(text) = body {
            reporter.complain(Complaint::said(current.pdu.from, "of an ERROR".to_owned(), &[text]), (at, at));
        }
        match (kind, &mut session.transfer) {
            (Type::Stop | Type::StopAck, Some(transfer)) => transfer.stop(current.pdu.at),
            (Type::StartAck, Some(transfer)) => session.is_restarted |= transfer.restart(reporter),
            (Type::StartAck, None) if current.answers.is_some() => session.started_by = Some(current.info.id),
            (Type::Data | Type::DataAck | Type::DataNack, Some(transfer)) => transfer.unreadable(&current.info),
            // Its DSN is unreadable, so the next one proves nothing.
            (Type::Data, None) => reporter.coverage.miss(Peer::Exporter, current.info.id),
            _ => {}
        }
        let source = (session.templates.dictionary.own.layout, tail(current.pdu.bytes, HEADER_LEN));
        match (kind, body) {
            (_, Body::Connect(address, port)) => {
                self.state = self.state.after(kind);
                // The port that it happened to dial from does not name it.
                self.server.label = Some(port)
                    .filter(|port| ![0, self.addresses[Peer::Collector].port()].contains(port))
                    .map(u64::from);
                if !address.is_unspecified() {
                    self.server.address = reporter.state.aliases.canonical((address, 0).into()).ip();
                }
            }
            (_, Body::Boot(boot)) => {
                // Where the boot time was missed, the records so far were counted to the latest boot that was known.
                let history = clients.session(session.templates.exporter, session.templates.session());
                let guessed = history
                    .zip(session.transfer.as_ref())
                    .and_then(|(history, transfer)| history.boot_time(transfer.series));
                if session.templates.dictionary.own.boot.or(guessed).is_some_and(|earlier| earlier != boot) {
                    session.end_transfer(current.pdu.at, reporter);
                }
                session.templates.learn(|dictionary| dictionary.own.boot = Some(boot));
                if session.templates.dictionary.sets.is_empty() && !session.templates.may_lack_sets {
                    session.expect_templates(current);
                }
                self.share_boot(boot);
            }
            (Type::StartNegotiateAck, _) => session.expect_templates(current),
            (_, Body::Templates { config, order, templates }) => {
                check_templates(&templates, &mut current.findings);
                announce(&session.templates.dictionary, config, &templates, reporter);
                let set = TemplateSet::new(order, templates).map(|set| (set.size(), set));
                if set.is_none() {
                    reporter.note(NoteKind::DefinitionLimit, current.pdu.at, || {
                        format!(
                            "a template set exceeds the limit of {} keys; its records are not decoded",
                            limits::DEFINITIONS
                        )
                    });
                }
                let set = set.and_then(|(size, set)| reporter.intern(source, set, size, current.pdu.at));
                if let Some(set) = &set {
                    session.check_config_reuse(config, set, &mut current.findings);
                    session.share_set(config, set, current.pdu.at, reporter);
                    let boot = session.templates.dictionary.own.boot;
                    let is_final = kind == Type::FinalTmplData;
                    let published =
                        Published { connection: reporter.connection, boot, config, is_final, set: Arc::clone(set) };
                    if let Some(history) = clients.session(session.templates.exporter, session.templates.session()) {
                        compare_with_other_servers(published, history, &mut current.findings);
                    }
                }
                session.publish(config, set, !reporter.coverage.is_out_of_sight(Peer::Collector));
            }
            (Type::TmplData | Type::FinalTmplData, _) => session.publish(config?, None, false),
            (_, Body::Catalogue(templates)) => {
                check_templates(&templates, &mut current.findings);
                session.share_catalogue(templates, source, current.pdu.at, reporter);
            }
            (_, Body::Sessions(sessions)) => {
                check_names(sessions.into_iter().map(|(_, name)| name), "session", &mut current.findings);
            }
            (_, Body::Status(header)) => {
                _ = session.check_record(&header, true, &current.pdu, &mut current.findings, reporter);
            }
            // A peer that reports an error has reacted to whatever was asked of it.
            (Type::Error, _) => self.requests.call_off(current.pdu.from.other(), current.pdu.at),
            _ => {}
        }
        Some(())
    }
}
