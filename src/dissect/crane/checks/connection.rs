//! Judges one connection: its first message, each message's direction, and the session that it belongs to.

use std::net::SocketAddr;

use super::announcements::{announce, check_names, check_templates};
use super::delivery::report_failover_loss;
use super::session::Session;
use super::transactions::{CurrentMessage, RequestKey, transact};
use crate::capture::{Stamp, Transport};
use crate::dissect::crane::rules;
use crate::dissect::crane::state::account::Server;
use crate::dissect::crane::state::clients::Clients;
use crate::dissect::crane::state::machines::State;
use crate::dissect::crane::wire::body;
use crate::dissect::crane::wire::body::{Body, Parsed};
use crate::dissect::crane::wire::header::{HEADER_LEN, Type, type_code};
use crate::dissect::crane::wire::layout::Layout;
use crate::dissect::crane::wire::templates::TemplateSet;
use crate::dissect::kit::{ConnectionDissector, Ending, Findings, Frame, Reporter, Requests};
use crate::dissect::model::{Connection, Outcome, Peer, States};
use crate::limits;
use crate::pair::Pair;

pub struct CraneConnection {
    addresses: Pair<SocketAddr>,
    server: Server,
    is_udp: bool,
    roles_guessed: bool,
    layout: Layout,
    /// The state in which a new session begins.
    state: State,
    sessions: Vec<Session>,
    /// The index of the session that the connection's final states are those of.
    latest: Option<usize>,
    requests: Requests<RequestKey, Type>,
    has_missed: Pair<bool>,
    /// The peer has not been heard since something was missed.
    is_out_of_sight: Pair<bool>,
    has_begun: bool,
}

impl CraneConnection {
    #[inline]
    fn session_index(&mut self, id: u8, clients: &Clients) -> usize {
        self.sessions.iter().position(|session| session.dictionary.session == id).unwrap_or_else(|| {
            self.sessions.push(Session::new(
                id,
                self.addresses[Peer::Exporter].ip(),
                self.state,
                self.has_missed,
                clients,
            ));
            self.sessions.len() - 1
        })
    }

    /// The message's type, unless it is unassigned or comes from the wrong peer.
    #[inline]
    fn admit(&mut self, kind: Option<Type>, current: &mut CurrentMessage<'_>) -> Option<Type> {
        let from = current.frame.from;
        let Some(kind) = kind else {
            current.findings.add(&rules::HEADER_TYPE, || format!("with the unassigned ID {:#04x}", current.head.code));
            return None;
        };
        if kind.sender() == Some(from.other()) && !self.roles_guessed {
            current.findings.add(&rules::DIRECTION, || {
                format!("that only the {} may send", current.head.protocol.peers[from.other()])
            });
            return None;
        }
        if !std::mem::replace(&mut self.has_begun, true) && kind != Type::Connect {
            current.findings.add(&rules::CONNECT_NOT_FIRST, || {
                "first; a connection must begin with the server's CONNECT".to_owned()
            });
        }
        Some(kind)
    }

    #[inline]
    fn judge(
        &mut self,
        index: usize,
        kind: Type,
        parsed: Parsed<'_>,
        current: &mut CurrentMessage<'_>,
        clients: &mut Clients,
        reporter: &mut Reporter<'_>,
    ) -> Option<()> {
        match parsed.fault {
            Some(fault) if current.frame.is_whole => {
                current.findings.add(&rules::BODY_LENGTH, || format!("in which {fault}"));
            }
            None if parsed.has_dirty_padding && !self.layout.is_xacct() => {
                current.findings.add(&rules::TEXT_PADDING, || "with a text that is not padded with 0".to_owned());
            }
            _ => {}
        }
        let session = self.sessions.get_mut(index)?;
        session.follow(kind, &mut current.findings);
        if !matches!(parsed.body, Body::Data(..) | Body::DataAck(_)) {
            transact(&mut self.requests, session, kind, current, reporter);
            return self.control(index, kind, parsed.body, current, clients, reporter);
        }
        if session.account.is_none() {
            session.account =
                clients.account(session.dictionary.client, session.dictionary.session, session.dictionary.boot);
        }
        let Some(account) = session.account.and_then(|index| clients.accounts.get_mut(index)) else {
            reporter.note("limit.accounts", current.frame.at, || {
                format!(
                    "the limit of {} sessions was reached; the records of further ones are not counted",
                    limits::ACCOUNTS
                )
            });
            current.head.records = (kind == Type::Data).into();
            return None;
        };
        match parsed.body {
            Body::Data(head, sequence) => {
                let is_sound = session.check_record(&head, false, &current.frame, &mut current.findings);
                session.delivery.make_room(sequence, current.frame.at, account, reporter);
                let had_forgotten = account.has_forgotten();
                session.delivery.data(
                    sequence,
                    self.server,
                    !is_sound || current.findings.len() > 0,
                    account,
                    &mut current.head,
                    &mut current.findings,
                );
                if account.has_forgotten() && !had_forgotten {
                    reporter.note("limit.sequence-runs", current.frame.at, || {
                        format!(
                            "the limit of {} runs of DSNs was reached; repeats of the oldest go unnoticed",
                            limits::SEQUENCE_RUNS
                        )
                    });
                }
            }
            Body::DataAck(dsn) => {
                current.acknowledges = session.delivery.check_ack(dsn, account, &mut current.findings);
            }
            _ => {}
        }
        Some(())
    }

    fn control(
        &mut self,
        index: usize,
        kind: Type,
        body: Body<'_>,
        current: &mut CurrentMessage<'_>,
        clients: &mut Clients,
        reporter: &mut Reporter<'_>,
    ) -> Option<()> {
        let session = self.sessions.get_mut(index)?;
        let config = current.frame.bytes.get(HEADER_LEN).copied();
        if matches!(kind, Type::TmplData | Type::FinalTmplData | Type::Stop | Type::Error)
            && let Some(mut sent) = session.owes_templates.take()
        {
            reporter.withdraw(&rules::TEMPLATE_NOT_SENT, &mut sent);
        }
        match (kind, body) {
            (_, Body::Connect(address, port)) => {
                self.state = self.state.after(kind);
                self.server.port =
                    Some(port).filter(|port| ![0, self.addresses[Peer::Collector].port()].contains(port));
                if !address.is_unspecified() {
                    self.server.address = address.into();
                }
            }
            (_, Body::Boot(boot)) => {
                session.learn(|dictionary| dictionary.boot = Some(boot));
                if session.dictionary.sets.is_empty() && !session.may_lack_templates && current.answers.is_some() {
                    session.owes_templates.get_or_insert((&current.head).into());
                }
            }
            (_, Body::Templates { config, order, templates }) => {
                check_templates(&templates, &mut current.findings);
                announce(&session.dictionary, config, &templates, reporter);
                let set = TemplateSet::new(order, templates);
                if set.is_none() {
                    reporter.note("limit.definitions", current.frame.at, || {
                        format!(
                            "a template set exceeds the limit of {} keys; its records are not decoded",
                            limits::DEFINITIONS
                        )
                    });
                }
                session.publish(config, set, !self.is_out_of_sight[Peer::Collector]);
            }
            (Type::TmplData | Type::FinalTmplData, _) => session.publish(config?, None, false),
            (_, Body::Catalogue(templates)) => {
                check_templates(&templates, &mut current.findings);
                clients.learn_names(session.dictionary.client, session.dictionary.session, &templates);
            }
            (_, Body::Sessions(names)) => check_names(names, "session", &mut current.findings),
            (_, Body::Status(head)) => _ = session.check_record(&head, true, &current.frame, &mut current.findings),
            // A peer that reports an error has reacted to whatever was asked of it.
            (Type::Error, _) => self.requests.call_off(current.frame.from.other(), current.frame.at),
            // Its DSN is unreadable, so the next one proves nothing.
            (Type::Data, _) => session.delivery.may_have_missed_data = true,
            (Type::DataAck | Type::DataNack, _) => session.delivery.acks_missed(),
            _ => {}
        }
        Some(())
    }
}

impl ConnectionDissector for CraneConnection {
    type Exporters = Clients;

    fn new(connection: &Connection, _: &mut Clients) -> Self {
        let (addresses, is_udp) = (connection.addresses, connection.transport == Transport::Udp);
        Self {
            addresses,
            server: Server {
                address: addresses[Peer::Collector].ip(),
                port: None,
                connection: connection.id,
                first_frame: connection.first.frame,
            },
            is_udp,
            roles_guessed: connection.roles_guessed,
            layout: Layout::default(),
            state: State::INIT,
            sessions: Vec::new(),
            latest: None,
            requests: Requests::new(&rules::UNANSWERED),
            has_missed: Pair::default(),
            is_out_of_sight: Pair::default(),
            has_begun: is_udp,
        }
    }

    fn message(&mut self, frame: Frame<'_>, clients: &mut Clients, reporter: &mut Reporter<'_>) {
        let (code, id) = match (self.is_udp, frame.from) {
            (false, _) => (type_code(frame.bytes), self.layout.session(frame.bytes)),
            (true, Peer::Collector) => (Type::VersionRequest as u16, 0),
            (true, Peer::Exporter) => (Type::VersionResponse as u16, 0),
        };
        self.is_out_of_sight[frame.from] = false;
        let index = self.session_index(id, clients);
        let before = self.sessions.get(index).map_or(self.state, |session| session.state);
        let mut current = CurrentMessage {
            frame,
            head: reporter.head(&frame, code, before.indices()),
            findings: Findings::default(),
            answers: None,
            acknowledges: None,
        };
        let kind = Type::from_code(code);
        let parsed = kind.map(|kind| body::parse(kind, frame.bytes, self.layout));
        self.layout = parsed.as_ref().map_or(self.layout, |parsed| parsed.layout);
        let Some(session) = self.sessions.get_mut(index) else { return };
        session.refresh(self.layout, clients);
        if let Some(kind) = self.admit(kind, &mut current)
            && let Some(parsed) = parsed
        {
            self.judge(index, kind, parsed, &mut current, clients, reporter);
        }
        let Some(session) = self.sessions.get_mut(index) else { return };
        if session.state != before || self.latest.is_none() {
            self.latest = Some(index);
        }
        current.head.after = session.state.indices();
        reporter.message(&current.head, frame.bytes, &session.decoder, current.findings);
        if let Some(request) = current.answers {
            self.requests.complete(request, &current.head, Outcome::Ok, reporter);
        }
        if let Some(account) = session.account.and_then(|index| clients.accounts.get_mut(index)) {
            match current.acknowledges {
                Some(position) => session.delivery.acknowledge(position, frame.at, account, reporter),
                None => report_failover_loss(account, reporter),
            }
        }
    }

    fn missed(&mut self, from: Peer, _: &mut Clients, reporter: &mut Reporter<'_>) {
        self.requests.missed(from);
        (self.has_missed[from], self.is_out_of_sight[from], self.state) = (true, true, State::UNKNOWN);
        self.has_begun |= from == Peer::Collector;
        for session in &mut self.sessions {
            session.missed(from);
            if let Some(mut sent) = session.owes_templates.take() {
                reporter.withdraw(&rules::TEMPLATE_NOT_SENT, &mut sent);
            }
        }
    }

    fn tick(&mut self, now: Stamp, reporter: &mut Reporter<'_>) {
        self.requests.tick(now, reporter);
        for session in &mut self.sessions {
            session.delivery.report_overdue(now, reporter);
            if let Some(sent) = session.owes_templates.as_mut().filter(|sent| reporter.is_overdue(sent, now)) {
                reporter.report_overdue(&rules::TEMPLATE_NOT_SENT, Peer::Exporter, "send templates after", sent);
            }
        }
    }

    fn close(
        &mut self,
        ending: Ending,
        clients: &mut Clients,
        reporter: &mut Reporter<'_>,
    ) -> (States, Option<&'static str>) {
        self.requests.close(ending, reporter);
        self.tick(ending.at, reporter);
        for session in &mut self.sessions {
            if let Some(account) = session.account.and_then(|index| clients.accounts.get_mut(index)) {
                session.delivery.close(ending, account, reporter);
            }
        }
        let state = self.latest.and_then(|index| self.sessions.get(index)).map_or(self.state, |session| session.state);
        (state.indices(), (!self.is_udp).then(|| self.layout.name()))
    }

    fn accounts(clients: &Clients) -> Vec<crate::dissect::model::Account> {
        clients.accounts.iter().map(crate::dissect::crane::state::account::Account::summary).collect()
    }
}
