//! Judges one connection: its first message, each message's direction, and the session that it belongs to.

mod control;

use std::net::SocketAddr;

use super::session::{CurrentMessage, Session};
use super::transactions::{RequestKey, transact};
use crate::capture::{Stamp, Transport};
use crate::dissect::delivery::Collector;
use crate::dissect::dissector::{ConnectionDissector, Ending, Pdu};
use crate::dissect::model::{Connection, Outcome, Peer, States};
use crate::dissect::protocols::crane::rules;
use crate::dissect::protocols::crane::state::clients::Clients;
use crate::dissect::protocols::crane::state::machines::State;
use crate::dissect::protocols::crane::wire::body;
use crate::dissect::protocols::crane::wire::body::{Body, RecordHeader, Sequence};
use crate::dissect::protocols::crane::wire::header::{Type, type_code};
use crate::dissect::protocols::crane::wire::layout::Layout;
use crate::dissect::reporter::Reporter;
use crate::dissect::requests::Requests;
use crate::util::pair::Pair;

/// The checker of one CRANE connection.
pub struct CraneConnection {
    addresses: Pair<SocketAddr>,
    server: Collector,
    is_udp: bool,
    roles_guessed: bool,
    layout: Layout,
    /// The state in which a new session begins.
    state: State,
    sessions: Vec<Session>,
    /// The index of the session that the connection's final states are those of.
    latest: Option<usize>,
    requests: Requests<RequestKey, Type>,
    has_begun: bool,
}

impl CraneConnection {
    fn client(&self, reporter: &Reporter<'_>) -> SocketAddr {
        reporter.state.aliases.canonical(self.addresses[Peer::Exporter])
    }

    fn session_index(&mut self, id: u8, reporter: &Reporter<'_>) -> usize {
        self.sessions.iter().position(|session| session.templates.session() == id).unwrap_or_else(|| {
            self.server.address = reporter.state.aliases.canonical(SocketAddr::new(self.server.address, 0)).ip();
            self.sessions.reserve_exact(1);
            self.sessions.push(Session::new(id, self.client(reporter), self.state, reporter.coverage));
            self.sessions.len() - 1
        })
    }

    /// Takes what this server was given out of the comparison with others.
    fn withdraw_templates(&self, clients: &mut Clients, reporter: &Reporter<'_>) {
        clients
            .sessions(self.client(reporter))
            .for_each(|history| history.published.retain(|other| other.connection != reporter.connection));
    }

    /// The message's type, unless it is unassigned or comes from the wrong peer.
    fn admit(&mut self, kind: Option<Type>, current: &mut CurrentMessage<'_>) -> Option<Type> {
        let from = current.pdu.from;
        let Some(kind) = kind else {
            current.findings.add(&rules::HEADER_TYPE, || format!("with the unassigned ID {:#04x}", current.info.code));
            return None;
        };
        if kind.sender() == Some(from.other()) && !self.roles_guessed {
            current.findings.add(&rules::DIRECTION, || {
                format!("that only the {} may send", current.info.protocol.peers[from.other()])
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

    fn judge_data(
        &mut self,
        index: usize,
        (header, sequence, layout): (RecordHeader, Sequence, Layout),
        current: &mut CurrentMessage<'_>,
        clients: &mut Clients,
        reporter: &mut Reporter<'_>,
    ) -> Option<()> {
        self.layout = layout;
        let kind = self.admit(Some(Type::Data), current);
        let session = self.sessions.get_mut(index)?;
        session.refresh(layout, reporter);
        session.follow(kind?, &mut current.findings);
        let check = session.check_record(&header, false, &current.pdu, &mut current.findings, reporter);
        session.data((&header, sequence), check, &self.server, current, clients, reporter);
        Some(())
    }

    /// The fast path for the DATA that a running session expects next. `None` leaves it to the full checks.
    fn try_fast_data(&mut self, pdu: &Pdu<'_>, reporter: &mut Reporter<'_>) -> Option<()> {
        let is_routine =
            pdu.from == Peer::Exporter && pdu.is_whole && !self.is_udp && self.has_begun && self.latest.is_some();
        if !is_routine || reporter.state.skips_fast_paths {
            return None;
        }
        let (header, dsn) = body::parse_unflagged_data(pdu.bytes)?;
        let id = self.layout.session(pdu.bytes);
        let session = self.sessions.iter_mut().find(|session| session.templates.session() == id)?;
        session.refresh(self.layout, reporter);
        session.try_fast_data(&header, dsn, pdu, reporter)
    }

    fn any_message(&mut self, pdu: Pdu<'_>, clients: &mut Clients, reporter: &mut Reporter<'_>) {
        let (code, id) = match (self.is_udp, pdu.from) {
            (false, _) => (type_code(pdu.bytes), self.layout.session(pdu.bytes)),
            (true, Peer::Collector) => (Type::VersionRequest as u16, 0),
            (true, Peer::Exporter) => (Type::VersionResponse as u16, 0),
        };
        let index = self.session_index(id, reporter);
        let before = self.sessions.get(index).map_or(self.state, |session| session.state);
        let mut current = CurrentMessage::new(pdu, reporter.message_info(&pdu, code, before.indices()));
        let kind = Type::from_code(code);
        match (kind == Some(Type::Data)).then(|| body::parse_data(pdu.bytes, self.layout)).flatten() {
            Some(data) => _ = self.judge_data(index, data, &mut current, clients, reporter),
            None => _ = self.judge(index, kind, &mut current, clients, reporter),
        }
        let Some(session) = self.sessions.get_mut(index) else { return };
        if session.state != before || self.latest.is_none() {
            self.latest = Some(index);
        }
        current.info.after = session.state.indices();
        reporter.message(&current.info, pdu.bytes, &session.templates.decoder, &mut current.findings);
        if let Some(request) = current.answers.take() {
            self.requests.complete(request, &current.info, Outcome::Ok, reporter);
        }
        match (&mut session.transfer, current.acknowledges) {
            (Some(transfer), Some(position)) => transfer.acknowledge(position, &current.info, reporter),
            (Some(transfer), None) => transfer.conclude(reporter),
            _ => {}
        }
    }

    /// Any message but readable DATA.
    fn judge(
        &mut self,
        index: usize,
        kind: Option<Type>,
        current: &mut CurrentMessage<'_>,
        clients: &mut Clients,
        reporter: &mut Reporter<'_>,
    ) -> Option<()> {
        let parsed = kind.map(|kind| body::parse(kind, current.pdu.bytes, self.layout));
        self.layout = parsed.as_ref().map_or(self.layout, |parsed| parsed.layout);
        self.sessions.get_mut(index)?.refresh(self.layout, reporter);
        let (kind, parsed) = self.admit(kind, current).zip(parsed)?;
        match parsed.fault {
            Some(fault) if current.pdu.is_whole => {
                current.findings.add(&rules::BODY_LENGTH, || format!("in which {fault}"));
            }
            None if parsed.has_dirty_padding && !self.layout.is_xacct() => {
                current.findings.add(&rules::TEXT_PADDING, || "with a text that is not padded with 0".to_owned());
            }
            _ => {}
        }
        let session = self.sessions.get_mut(index)?;
        session.follow(kind, &mut current.findings);
        if let Body::DataAck { dsn, config } = parsed.body {
            session.check_ack_config(config, &mut current.findings);
            current.acknowledges = session.check_ack(dsn, current, clients, reporter);
            return Some(());
        }
        transact(&mut self.requests, session, kind, current, reporter);
        self.control(index, kind, parsed.body, current, clients, reporter)
    }
}

impl ConnectionDissector for CraneConnection {
    type Exporters = Clients;

    fn new(connection: &Connection, _: &mut Clients) -> Self {
        let addresses = connection.addresses;
        let is_udp = connection.transport == Transport::Udp;
        Self {
            addresses,
            server: Collector {
                address: addresses[Peer::Collector].ip(),
                label: None,
                is_label_weak: false,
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
            has_begun: is_udp,
        }
    }

    fn message(&mut self, pdu: Pdu<'_>, clients: &mut Clients, reporter: &mut Reporter<'_>) {
        if self.try_fast_data(&pdu, reporter).is_none() {
            self.any_message(pdu, clients, reporter);
        }
    }

    fn missed(&mut self, from: Peer, clients: &mut Clients, reporter: &mut Reporter<'_>) {
        self.state = State::UNKNOWN;
        if from == Peer::Exporter {
            self.withdraw_templates(clients, reporter);
            for series in clients.sessions(self.client(reporter)).filter_map(|history| history.latest_series()) {
                reporter.state.delivery.doubt(series, reporter.connection);
            }
        }
        self.has_begun |= from == Peer::Collector;
        for session in &mut self.sessions {
            session.missed(from);
            if let Some(mut sent) = session.owes_templates.take() {
                reporter.withdraw(&rules::TEMPLATE_NOT_SENT, &mut sent);
            }
        }
    }

    fn tick(&mut self, now: Stamp, _: &mut Clients, reporter: &mut Reporter<'_>) {
        self.requests.tick(now, reporter);
        for session in &mut self.sessions {
            session.transfer.iter_mut().for_each(|transfer| transfer.report_overdue(now, reporter));
            if let Some(sent) = session.owes_templates.as_mut().filter(|sent| {
                reporter.has_timed_out(sent, now) && !reporter.coverage.is_retransmitting(Peer::Exporter)
            }) {
                reporter.report_overdue(&rules::TEMPLATE_NOT_SENT, "send templates after", sent);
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
        self.sessions
            .iter_mut()
            .filter_map(|session| session.transfer.take())
            .for_each(|mut transfer| transfer.close(ending, reporter));
        self.tick(ending.at, clients, reporter);
        self.withdraw_templates(clients, reporter);
        let state = self.latest.and_then(|index| self.sessions.get(index)).map_or(self.state, |session| session.state);
        (state.indices(), (!self.is_udp).then(|| self.layout.name()))
    }
}
