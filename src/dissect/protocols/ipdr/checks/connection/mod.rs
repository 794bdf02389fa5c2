//! Judges one connection: its greeting, each message's header, and the session that it belongs to.

mod control;

use std::net::SocketAddr;
use std::sync::Arc;

use super::liveness::Liveness;
use super::transactions::Transactions;
use crate::capture::{NoteKind, Stamp, Transport};
use crate::dissect::audit::VanishedFlows;
use crate::dissect::delivery::Collector;
use crate::dissect::dissector::{ConnectionDissector, Ending, Pdu};
use crate::dissect::model::{Connection, Decoder, Peer, States};
use crate::dissect::protocols::ipdr::rules;
use crate::dissect::protocols::ipdr::state::exporters::Exporters;
use crate::dissect::protocols::ipdr::state::machines::{ConnectionState, Stage};
use crate::dissect::protocols::ipdr::state::session::{CurrentMessage, Session};
use crate::dissect::protocols::ipdr::wire::body::{self, Body, Data, Parsed, STRUCTURES};
use crate::dissect::protocols::ipdr::wire::dictionary::Dictionary;
use crate::dissect::protocols::ipdr::wire::header::{PORT, Type, type_code};
use crate::dissect::reporter::{Reporter, ReporterState, Sink};
use crate::util::pair::Pair;
use crate::util::text::count;

/// Decodes the messages of no session, which hold no records.
static SESSIONLESS: std::sync::LazyLock<Arc<dyn Decoder>> =
    std::sync::LazyLock::new(|| Arc::new(Dictionary::new(std::net::Ipv4Addr::UNSPECIFIED.into(), 0)));

/// The checker of one IPDR/SP connection.
pub struct IpdrConnection {
    exporter: SocketAddr,
    collector: Collector,
    pub(super) dialler: Peer,
    pub(super) first: Stamp,
    is_udp: bool,
    roles_guessed: bool,
    pub(super) link: ConnectionState,
    has_begun: bool,
    has_connect: bool,
    capabilities: Pair<Option<u32>>,
    /// The uses of a capability that were reported.
    misuses: Vec<&'static str>,
    /// The sessions that `GET_SESSIONS_RESPONSE` listed.
    pub(super) offered: Option<Vec<u8>>,
    pub(super) sessions: Vec<Session>,
    /// The index of the session whose state is shown with the connection's.
    latest: Option<usize>,
    transactions: Transactions,
    pub(super) liveness: Liveness,
}

impl IpdrConnection {
    fn exporter(&self, reporter: &Reporter<'_>) -> SocketAddr {
        let known = reporter.state.aliases.canonical(self.exporter);
        // So that an exporter is one, whether it dials or is dialled.
        SocketAddr::new(known.ip(), if known.port() == PORT { 0 } else { known.port() })
    }

    fn session_index(&mut self, id: u8, reporter: &Reporter<'_>) -> usize {
        self.sessions.iter().position(|session| session.templates.session() == id).unwrap_or_else(|| {
            self.collector.address = reporter.state.aliases.canonical(SocketAddr::new(self.collector.address, 0)).ip();
            self.sessions.reserve_exact(1);
            self.sessions.push(Session::new(self.exporter(reporter), id, reporter.coverage));
            self.sessions.len() - 1
        })
    }

    fn states(&self, session: Option<usize>) -> States {
        let stage = session.or(self.latest).and_then(|index| self.sessions.get(index)).map(|session| session.stage);
        [
            stage.unwrap_or(if self.link == ConnectionState::Unknown { Stage::Unknown } else { Stage::Idle }) as u8,
            self.link as u8,
            u8::MAX,
            u8::MAX,
        ]
    }

    /// The message's type, unless it is unassigned or comes from the wrong peer.
    fn admit(
        &mut self,
        kind: Option<Type>,
        current: &mut CurrentMessage<'_>,
        reporter: &mut Reporter<'_>,
    ) -> Option<Type> {
        let from = current.pdu.from;
        let findings = &mut current.findings;
        let Some(kind) = kind else {
            findings.add(&rules::HEADER_TYPE, || format!("with the unassigned ID {:#04x}", current.info.code));
            return None;
        };
        if let Some(flags @ 1..) = current.pdu.bytes.get(3).filter(|_| !self.is_udp) {
            findings.add(&rules::HEADER_FLAGS, || format!("with the undefined messageFlags {flags:#04x}"));
        }
        if kind.sender() == Some(from.other()) {
            if self.roles_guessed {
                reporter.note(NoteKind::RolesReversed, current.pdu.at, || {
                    "the peers' roles had to be guessed, and are the other way round".to_owned()
                });
            } else {
                findings.add(&rules::DIRECTION, || format!("that only the {} may send", reporter.role(from.other())));
            }
            return None;
        }
        if !std::mem::replace(&mut self.has_begun, true) && (kind, from) != (Type::Connect, self.dialler) {
            findings.add(&rules::CONNECT_NOT_FIRST, || {
                format!("first; the connection must begin with the {}'s CONNECT", reporter.role(self.dialler))
            });
            self.link = ConnectionState::Unknown;
        }
        if kind == Type::Connect && std::mem::replace(&mut self.has_connect, true) {
            findings.add(&rules::CONNECT_REPEATED, || "a second time".to_owned());
        }
        Some(kind)
    }

    fn check_body(
        &self,
        kind: Type,
        parsed: &Parsed<'_>,
        current: &mut CurrentMessage<'_>,
        reporter: &mut Reporter<'_>,
    ) {
        // The layouts of later revisions are not public.
        let may_be_later =
            matches!(parsed.body, Body::Templates { .. }) && self.has_capability(STRUCTURES) != Some(false);
        match parsed.fault.filter(|_| current.pdu.is_whole && !matches!(kind, Type::Request | Type::Response)) {
            Some(_) if may_be_later => {
                reporter.note(NoteKind::UnsupportedTemplates, current.pdu.at, || {
                    "these templates may be of revision 2.3, whose layout is not supported".to_owned()
                });
            }
            Some(fault) => current.findings.add(&rules::BODY_LENGTH, || format!("in which {fault}")),
            None => {
                _ = parsed.illegal.map(|field| {
                    current.findings.add(&rules::BODY_VALUE, || format!("with an illegal value for {field}"));
                });
            }
        }
    }

    /// The fast path for the DATA that a running session expects next. `None` leaves it to the full checks.
    fn try_fast_data(&mut self, pdu: &Pdu<'_>, exporters: &mut Exporters, reporter: &mut Reporter<'_>) -> Option<()> {
        let [_, code, id, 0] = *pdu.bytes.first_chunk()? else { return None };
        let is_routine = code == Type::Data as u8
            && pdu.from == Peer::Exporter
            && pdu.is_whole
            && !self.is_udp
            && self.has_begun
            && self.link != ConnectionState::Unknown;
        if !is_routine || !self.liveness.expects(pdu) || reporter.state.skips_fast_paths {
            return None;
        }
        let index = self.sessions.iter().position(|session| session.templates.session() == id)?;
        let mut info = reporter.message_info(pdu, code.into(), self.states(Some(index)));
        self.sessions.get_mut(index)?.try_fast_data(pdu, &mut info, exporters, reporter)?;
        self.liveness.remember(reporter.sent(&info));
        self.latest = Some(index);
        Some(())
    }

    fn any_message(&mut self, pdu: Pdu<'_>, exporters: &mut Exporters, reporter: &mut Reporter<'_>) {
        let code = match (self.is_udp, pdu.from) {
            (false, _) => type_code(pdu.bytes),
            (true, Peer::Collector) => Type::VersionRequest as u16,
            (true, Peer::Exporter) => Type::VersionResponse as u16,
        };
        let kind = Type::from_code(code);
        let index = kind
            .filter(|kind| kind.is_of_session())
            .map(|_| self.session_index(pdu.bytes.get(2).copied().unwrap_or(0), reporter));
        let mut current = CurrentMessage::new(pdu, reporter.message_info(&pdu, code, self.states(index)));
        self.liveness.hear(&mut current, reporter);
        if let Some(kind) = self.admit(kind, &mut current, reporter) {
            let data = (kind == Type::Data).then(|| body::parse_data(pdu.bytes)).flatten();
            let data = data.or_else(|| self.judge(index, kind, &mut current, exporters, reporter));
            if let Some((data, session)) = data.zip(index.and_then(|index| self.sessions.get_mut(index))) {
                session.data(&data, &self.collector, &mut current, exporters, reporter);
            }
            self.link = if self.link == ConnectionState::Unknown { ConnectionState::Connected } else { self.link };
        }
        self.latest = index.or(self.latest);
        current.info.after = self.states(index);
        current.info.machine = index.is_none().into();
        let session = index.and_then(|index| self.sessions.get_mut(index));
        reporter.message(
            &current.info,
            pdu.bytes,
            session.as_ref().map_or_else(|| &*SESSIONLESS, |session| &session.templates.decoder),
            &mut current.findings,
        );
        if let Some((request, outcome)) = current.answers {
            self.transactions.requests.complete(request, &current.info, outcome, reporter);
        }
        if let Some(session) = session {
            session.conclude(current.acknowledges, &current.info, reporter);
        }
    }

    /// Any message but sound DATA. Returns the record of DATA that is faulty but readable.
    fn judge(
        &mut self,
        index: Option<usize>,
        kind: Type,
        current: &mut CurrentMessage<'_>,
        exporters: &mut Exporters,
        reporter: &mut Reporter<'_>,
    ) -> Option<Data> {
        let parsed = body::parse(kind, current.pdu.bytes);
        if !parsed.is_sound() {
            self.check_body(kind, &parsed, current, reporter);
        }
        match (kind, parsed.body, index.and_then(|index| self.sessions.get_mut(index))) {
            (Type::Data, Body::Data(data), _) => return Some(data),
            (_, Body::DataAck { config, sequence }, Some(session)) => {
                session.check_ack(config, sequence, current, exporters, reporter);
            }
            (_, body, _) => self.control(index, kind, body, current, exporters, reporter),
        }
        None
    }
}

impl ConnectionDissector for IpdrConnection {
    type Exporters = Exporters;

    fn new(connection: &Connection, _: &mut Exporters) -> Self {
        let Pair(exporter, collector) = connection.addresses;
        let dialler = connection.dialler;
        let is_udp = connection.transport == Transport::Udp;
        let label = (dialler == Peer::Exporter).then(|| collector.port().into());
        Self {
            exporter: SocketAddr::new(exporter.ip(), if dialler == Peer::Exporter { 0 } else { exporter.port() }),
            collector: Collector {
                address: collector.ip(),
                label,
                is_label_weak: true,
                connection: connection.id,
                first_frame: connection.first.frame,
            },
            dialler,
            first: connection.first,
            is_udp,
            roles_guessed: connection.roles_guessed,
            link: ConnectionState::Closed,
            has_begun: is_udp,
            has_connect: false,
            capabilities: Pair(None, None),
            misuses: Vec::new(),
            offered: None,
            sessions: Vec::new(),
            latest: None,
            transactions: Transactions::default(),
            liveness: Liveness::default(),
        }
    }

    fn message(&mut self, pdu: Pdu<'_>, exporters: &mut Exporters, reporter: &mut Reporter<'_>) {
        if self.try_fast_data(&pdu, exporters, reporter).is_none() {
            self.any_message(pdu, exporters, reporter);
        }
    }

    fn missed(&mut self, from: Peer, exporters: &mut Exporters, reporter: &mut Reporter<'_>) {
        self.link = ConnectionState::Unknown;
        self.has_begun = true;
        if from == Peer::Exporter {
            exporters
                .latest_series(self.exporter(reporter))
                .for_each(|(_, series)| reporter.state.delivery.doubt(series, reporter.connection));
        }
        self.sessions.iter_mut().for_each(|session| session.missed(from, reporter.coverage));
    }

    fn tick(&mut self, now: Stamp, _: &mut Exporters, reporter: &mut Reporter<'_>) {
        self.transactions.requests.tick(now, reporter);
        self.liveness.tick(now, reporter);
        self.sessions
            .iter_mut()
            .filter_map(|session| session.transfer.as_mut())
            .for_each(|transfer| transfer.report_overdue(now, reporter));
    }

    fn close(
        &mut self,
        ending: Ending,
        exporters: &mut Exporters,
        reporter: &mut Reporter<'_>,
    ) -> (States, Option<&'static str>) {
        if !self.is_udp {
            self.explain_ending(ending, reporter);
        }
        self.transactions.requests.close(ending, reporter);
        if !ending.may_hide_more {
            self.liveness.tick(ending.at, reporter);
        }
        for session in &mut self.sessions {
            if session.unentered_starts.iter().any(|(start, _)| start.dropped > 0) {
                session.identify(None, self.collector, exporters, reporter);
            }
            session.close(ending, reporter);
        }
        exporters.disconnect(self.collector.connection);
        self.link = if ending.by.is_some() { ConnectionState::Closed } else { self.link };
        (self.states(None), None)
    }

    fn finish(exporters: &mut Exporters, end: Stamp, state: &mut ReporterState, sink: &mut Sink<'_>) {
        let judged = exporters.devices.iter().filter(|device| !device.has_undecoded);
        let mut all = VanishedFlows { time_ns: end.time_ns, ..VanishedFlows::default() };
        for device in judged {
            if let Some((flows @ 1.., example)) = device.last_snapshot.map(|since| device.flows.vanished(since)) {
                all.flows += flows;
                all.exporters.push(device.address);
                all.examples.extend(example);
            }
        }
        let vanished = all.flows;
        if let Some(audit) = &mut state.audit {
            audit.caught_up().vanished = all;
        }
        if vanished > 0 {
            let text = format!(
                "{} vanished without a Stop record, so their last usage may be unbilled; some CMTSs also leave out idle flows",
                count(vanished, "service flow")
            );
            state.note(NoteKind::FlowsVanished, None, end, || (text, None), sink);
        }
    }
}
