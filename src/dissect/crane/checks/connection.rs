//! Judges one connection: its first message, each message's direction, and the session that it belongs to.

use std::net::SocketAddr;

use super::announcements::{announce, check_names, check_templates};
use super::delivery::report_failover_loss;
use super::session::Session;
use super::transactions::{Case, RequestKey, transact};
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
use crate::dissect::kit::{Ending, Findings, Frame, Judge, Out, Requests};
use crate::dissect::{Connection, Outcome, Peer, States};
use crate::limits;
use crate::pair::Pair;

pub struct Link {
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

impl Link {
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
    fn admit(&mut self, kind: Option<Type>, case: &mut Case<'_>) -> Option<Type> {
        let from = case.frame.from;
        let Some(kind) = kind else {
            case.findings.add(&rules::HEADER_TYPE, || format!("with the unassigned ID {:#04x}", case.head.code));
            return None;
        };
        if kind.sender() == Some(from.other()) && !self.roles_guessed {
            case.findings.add(&rules::DIRECTION, || {
                format!("that only the {} may send", case.head.protocol.peers[from.other()])
            });
            return None;
        }
        if !std::mem::replace(&mut self.has_begun, true) && kind != Type::Connect {
            case.findings.add(&rules::CONNECT_NOT_FIRST, || {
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
        case: &mut Case<'_>,
        clients: &mut Clients,
        out: &mut Out<'_>,
    ) -> Option<()> {
        match parsed.fault {
            Some(fault) if case.frame.is_whole => {
                case.findings.add(&rules::BODY_LENGTH, || format!("in which {fault}"));
            }
            None if parsed.has_dirty_padding && !self.layout.is_xacct() => {
                case.findings.add(&rules::TEXT_PADDING, || "with a text that is not padded with 0".to_owned());
            }
            _ => {}
        }
        let session = self.sessions.get_mut(index)?;
        session.follow(kind, &mut case.findings);
        if !matches!(parsed.body, Body::Data(..) | Body::DataAck(_)) {
            transact(&mut self.requests, session, kind, case, out);
            return self.control(index, kind, parsed.body, case, clients, out);
        }
        if session.account.is_none() {
            session.account =
                clients.account(session.dictionary.client, session.dictionary.session, session.dictionary.boot);
        }
        let Some(account) = session.account.and_then(|index| clients.accounts.get_mut(index)) else {
            out.note("limit.accounts", case.frame.at, || {
                format!(
                    "the limit of {} sessions was reached; the records of further ones are not counted",
                    limits::ACCOUNTS
                )
            });
            case.head.records = (kind == Type::Data).into();
            return None;
        };
        match parsed.body {
            Body::Data(head, sequence) => {
                let is_sound = session.check_record(&head, false, &case.frame, &mut case.findings);
                session.delivery.make_room(sequence, case.frame.at, account, out);
                let had_forgotten = account.has_forgotten();
                session.delivery.data(
                    sequence,
                    self.server,
                    !is_sound || case.findings.len() > 0,
                    account,
                    &mut case.head,
                    &mut case.findings,
                );
                if account.has_forgotten() && !had_forgotten {
                    out.note("limit.sequence-runs", case.frame.at, || {
                        format!(
                            "the limit of {} runs of DSNs was reached; repeats of the oldest go unnoticed",
                            limits::SEQUENCE_RUNS
                        )
                    });
                }
            }
            Body::DataAck(dsn) => case.acknowledges = session.delivery.check_ack(dsn, account, &mut case.findings),
            _ => {}
        }
        Some(())
    }

    fn control(
        &mut self,
        index: usize,
        kind: Type,
        body: Body<'_>,
        case: &mut Case<'_>,
        clients: &mut Clients,
        out: &mut Out<'_>,
    ) -> Option<()> {
        let session = self.sessions.get_mut(index)?;
        let config = case.frame.bytes.get(HEADER_LEN).copied();
        if matches!(kind, Type::TmplData | Type::FinalTmplData | Type::Stop | Type::Error)
            && let Some(mut sent) = session.owes_templates.take()
        {
            out.withdraw(&rules::TEMPLATE_NOT_SENT, &mut sent);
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
                if session.dictionary.sets.is_empty() && !session.may_lack_templates && case.answers.is_some() {
                    session.owes_templates.get_or_insert((&case.head).into());
                }
            }
            (_, Body::Templates { config, order, templates }) => {
                check_templates(&templates, &mut case.findings);
                announce(&session.dictionary, config, &templates, out);
                let set = TemplateSet::new(order, templates);
                if set.is_none() {
                    out.note("limit.definitions", case.frame.at, || {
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
                check_templates(&templates, &mut case.findings);
                clients.learn_names(session.dictionary.client, session.dictionary.session, &templates);
            }
            (_, Body::Sessions(names)) => check_names(names, "session", &mut case.findings),
            (_, Body::Status(head)) => _ = session.check_record(&head, true, &case.frame, &mut case.findings),
            // A peer that reports an error has reacted to whatever was asked of it.
            (Type::Error, _) => self.requests.call_off(case.frame.from.other(), case.frame.at),
            // Its DSN is unreadable, so the next one proves nothing.
            (Type::Data, _) => session.delivery.may_have_missed_data = true,
            (Type::DataAck | Type::DataNack, _) => session.delivery.acks_missed(),
            _ => {}
        }
        Some(())
    }
}

impl Judge for Link {
    type Model = Clients;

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

    fn message(&mut self, frame: Frame<'_>, clients: &mut Clients, out: &mut Out<'_>) {
        let (code, id) = match (self.is_udp, frame.from) {
            (false, _) => (type_code(frame.bytes), self.layout.session(frame.bytes)),
            (true, Peer::Collector) => (Type::VersionRequest as u16, 0),
            (true, Peer::Exporter) => (Type::VersionResponse as u16, 0),
        };
        self.is_out_of_sight[frame.from] = false;
        let index = self.session_index(id, clients);
        let before = self.sessions.get(index).map_or(self.state, |session| session.state);
        let mut case = Case {
            frame,
            head: out.head(&frame, code, before.indices()),
            findings: Findings::default(),
            answers: None,
            acknowledges: None,
        };
        let kind = Type::from_code(code);
        let parsed = kind.map(|kind| body::parse(kind, frame.bytes, self.layout));
        self.layout = parsed.as_ref().map_or(self.layout, |parsed| parsed.layout);
        let Some(session) = self.sessions.get_mut(index) else { return };
        session.refresh(self.layout, clients);
        if let Some(kind) = self.admit(kind, &mut case)
            && let Some(parsed) = parsed
        {
            self.judge(index, kind, parsed, &mut case, clients, out);
        }
        let Some(session) = self.sessions.get_mut(index) else { return };
        if session.state != before || self.latest.is_none() {
            self.latest = Some(index);
        }
        case.head.after = session.state.indices();
        out.message(&case.head, frame.bytes, &session.decoder, case.findings);
        if let Some(request) = case.answers {
            self.requests.complete(request, &case.head, Outcome::Ok, out);
        }
        if let Some(account) = session.account.and_then(|index| clients.accounts.get_mut(index)) {
            match case.acknowledges {
                Some(position) => session.delivery.acknowledge(position, frame.at, account, out),
                None => report_failover_loss(account, out),
            }
        }
    }

    fn missed(&mut self, from: Peer, _: &mut Clients, out: &mut Out<'_>) {
        self.requests.missed(from);
        (self.has_missed[from], self.is_out_of_sight[from], self.state) = (true, true, State::UNKNOWN);
        self.has_begun |= from == Peer::Collector;
        for session in &mut self.sessions {
            session.missed(from);
            if let Some(mut sent) = session.owes_templates.take() {
                out.withdraw(&rules::TEMPLATE_NOT_SENT, &mut sent);
            }
        }
    }

    fn tick(&mut self, now: Stamp, out: &mut Out<'_>) {
        self.requests.tick(now, out);
        for session in &mut self.sessions {
            session.delivery.report_overdue(now, out);
            if let Some(sent) = session.owes_templates.as_mut().filter(|sent| out.is_overdue(sent, now)) {
                out.report_overdue(&rules::TEMPLATE_NOT_SENT, Peer::Exporter, "send templates after", sent);
            }
        }
    }

    fn close(&mut self, ending: Ending, clients: &mut Clients, out: &mut Out<'_>) -> (States, Option<&'static str>) {
        self.requests.close(ending, out);
        self.tick(ending.at, out);
        for session in &mut self.sessions {
            if let Some(account) = session.account.and_then(|index| clients.accounts.get_mut(index)) {
                session.delivery.close(ending, account, out);
            }
        }
        let state = self.latest.and_then(|index| self.sessions.get(index)).map_or(self.state, |session| session.state);
        (state.indices(), (!self.is_udp).then(|| self.layout.name()))
    }

    fn accounts(clients: &Clients) -> Vec<crate::dissect::model::Account> {
        clients.accounts.iter().map(crate::dissect::crane::state::account::Account::summary).collect()
    }
}
