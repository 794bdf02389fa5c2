//! Routes stream events to probes and dissectors.

mod datagrams;
mod driver;
mod learning;
mod other_traffic;

mod probe;
mod recognised;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use recognised::{Recognised, Shared};

use super::path::Path;
use super::protocols::PROTOCOLS;
use super::{Announcement, Definitions, Event, KeyLog, Ledger, Note};
use crate::capture::{GapCause, NoteKind, Side, Stamp, StreamEvent, StreamEventKind};

use crate::dissect::reporter::{ReporterState, Sink};
use crate::limits;
use crate::util::pair::Pair;
pub(crate) use learning::DefinitionLearner;
use other_traffic::OtherTraffic;
use probe::{Opening, Probe};

/// What all unrecognised streams together may keep for replay.
const PROBE_BYTES: usize = 8 << 20;

/// How to analyse.
#[derive(Clone, Debug, Default)]
pub struct Options {
    /// How long an ACK or a response may take. By default 10 s in BASE and 60 s otherwise.
    pub timeout: Option<Duration>,
    /// Ports, each with an index into the protocols.
    pub(crate) forced: Vec<(RangeInclusive<u16>, usize)>,
    pub(crate) collect_announcements: bool,
    /// The caller shows no anomalies, and no notes on running counters.
    pub(crate) skips_counters: bool,
    /// No event is wanted for a message or its ACK.
    pub(crate) omits_messages: bool,
    /// An earlier pass has given the ledger, so this one ends with an empty one.
    pub(crate) omits_ledger: bool,
    /// Every message takes the full checks, for a test that compares them with the fast paths.
    pub(crate) skips_fast_paths: bool,
    /// From other captures or reports.
    pub(crate) definitions: Arc<Definitions>,
    pub(crate) key_log: KeyLog,
    /// Each failed dial between two known peers is a note. Reports have the incident instead.
    pub(crate) notes_failed_dials: bool,
}

enum Stream {
    Probing(Box<Probe>),
    Known(Box<Recognised>),
}

/// Finds the known protocols in stream events, and judges them.
pub struct Analyzer {
    path: Path,
    router: Router,
}

/// Gives each stream to its probe or to its dissector.
struct Router {
    shared: Shared,
    streams: HashMap<u64, Stream>,
    /// UDP exchanges, by their endpoints in ascending order.
    exchanges: HashMap<(SocketAddr, SocketAddr), Box<Recognised>>,
    probe_cost: usize,
    other_traffic: OtherTraffic,
    /// The latest connection from each dialler to each listener, if failed dials are noted.
    latest_connections: HashMap<(IpAddr, SocketAddr), u32>,
    now: Stamp,
}

impl Analyzer {
    /// An analyzer that has seen nothing yet.
    #[must_use]
    pub fn new(mut options: Options) -> Self {
        let dissectors = PROTOCOLS.iter().map(|protocol| (protocol.dissector)()).collect();
        let mut state = ReporterState::default();
        state.announcements = options.collect_announcements.then(BTreeSet::new);

        state.symptoms.omits_hosts = options.omits_ledger;
        state.omits_messages = options.omits_messages;
        state.skips_fast_paths = options.skips_fast_paths;
        state.skips_counters = options.skips_counters;
        state.audit =
            (!options.skips_counters && !options.omits_ledger).then(|| Box::new(super::audit::Auditor::new()));
        state.definitions = Arc::unwrap_or_clone(std::mem::take(&mut options.definitions));
        let timeout_ns = options.timeout.map(|timeout| timeout.as_nanos() as u64);
        let path = Path::new(std::mem::take(&mut options.key_log));
        let shared = Shared { options, timeout_ns, dissectors, state, connections: 0 };
        let router = Router {
            shared,
            streams: HashMap::default(),
            exchanges: HashMap::default(),
            probe_cost: 0,
            latest_connections: HashMap::default(),
            other_traffic: OtherTraffic::default(),
            now: Stamp::default(),
        };
        Self { path, router }
    }

    /// Analyses one event and passes what follows from it to `sink`.
    pub fn feed(&mut self, event: StreamEvent<'_>, mut sink: impl FnMut(Event<'_>)) {
        if self.path.is_direct(&event) {
            self.router.feed(event, &mut sink);
        } else {
            self.path.feed(event, &mut |event| self.router.feed(event, &mut sink));
        }
    }

    /// What became of the records so far. Those that still await an ACK count as unknown.
    #[must_use]
    pub fn ledger(&self) -> Ledger {
        let ReporterState { delivery, symptoms, continuity, audit, .. } = &self.router.shared.state;
        let mut ledger = delivery.ledger(continuity.has_undecoded);
        let anomalies = audit.as_ref().map(|audit| audit.caught_up().anomalies(&ledger)).unwrap_or_default();
        if let Some(fates) = Arc::get_mut(&mut ledger.fates) {
            fates.anomalies = anomalies;
        }
        Ledger {
            incidents: symptoms.incidents(&ledger.accounts, self.router.now.time_ns),
            names: symptoms.names(),
            ..ledger
        }
    }

    /// The time of the latest event.
    pub(crate) fn now_ns(&self) -> i64 {
        self.router.now.time_ns
    }

    pub(crate) fn take_announcements(&mut self) -> BTreeSet<Announcement> {
        self.router.shared.state.announcements.take().unwrap_or_default()
    }

    pub(crate) fn take_definitions(&mut self) -> Definitions {
        std::mem::take(&mut self.router.shared.state.definitions)
    }

    /// Ends the analysis: settles all that still waits, and returns the final ledger.
    pub fn finish(mut self, mut sink: impl FnMut(Event<'_>)) -> Ledger {
        let mut open: Vec<_> = self.router.streams.keys().copied().collect();
        let at = self.router.now;
        open.sort_unstable();
        for stream in open {
            self.feed(StreamEvent { stream, at, kind: StreamEventKind::Close }, &mut sink);
        }
        self.router.close_exchanges(&mut sink);
        self.router.other_traffic.report(
            PROTOCOLS,
            self.router.shared.connections > 0 || self.path.has_undecrypted(),
            at,
            &mut self.router.shared.state,
            &mut sink,
        );
        for dissector in &mut self.router.shared.dissectors {
            dissector.finish(at, &mut self.router.shared.state, &mut sink);
        }
        if self.router.shared.state.symptoms.is_full {
            let text =
                format!("the limit of {} symptoms was reached; the earliest incidents are left out", limits::SYMPTOMS);
            self.router.shared.state.note(NoteKind::IncidentLimit, None, at, || (text, None), &mut sink);
        }
        if self.router.shared.state.audit.as_ref().is_some_and(|audit| audit.caught_up().is_full()) {
            let text = "a limit of the audit was reached, so some customers or fields were not checked for anomalies";
            self.router.shared.state.note(NoteKind::AuditLimit, None, at, || (text.to_owned(), None), &mut sink);
        }
        self.router.shared.state.report_folded(&mut sink);
        if self.router.shared.options.omits_ledger {
            return Ledger { undecoded: self.router.shared.state.delivery.undecoded(), ..Ledger::default() };
        }
        // The ledger of a large fleet needs their memory.
        self.router.shared.dissectors.clear();

        self.router.shared.state.delivery.forget_records();
        let mut ledger = self.ledger();
        ledger.accounts.iter_mut().for_each(|account| account.is_final = true);
        ledger
    }
}

impl Router {
    fn feed(&mut self, event: StreamEvent<'_>, sink: &mut Sink<'_>) {
        match event.kind {
            StreamEventKind::Data { from, bytes } => self.data(event.stream, event.at, from, bytes, sink),
            StreamEventKind::Acknowledged { from, outstanding } => {
                self.acknowledged(event.stream, event.at, from, outstanding, sink);
            }
            kind => self.dispatch(StreamEvent { kind, ..event }, sink),
        }
    }

    fn advance(&mut self, at: Stamp, kind: &StreamEventKind<'_>) {
        if at.frame >= self.now.frame {
            self.now = at;
        }
        self.shared.state.continuity.observe(kind, at.time_ns);
    }

    /// Nearly all events are data and its acknowledgement, so these two take the shortest way.
    fn data(&mut self, stream: u64, at: Stamp, from: Side, bytes: &[u8], sink: &mut Sink<'_>) {
        self.advance(at, &StreamEventKind::Data { from, bytes });
        match self.streams.get_mut(&stream) {
            Some(Stream::Known(known)) => self.shared.with_driver(known, sink, |driver, dissector, reporter| {
                driver.data(from, bytes, at, dissector, reporter);
            }),
            Some(Stream::Probing(probe)) => {
                let is_foreign = probe.pass_over(bytes);
                if !is_foreign {
                    self.probe(StreamEvent { stream, at, kind: StreamEventKind::Data { from, bytes } }, sink);
                }
            }
            None => {}
        }
    }

    fn acknowledged(&mut self, stream: u64, at: Stamp, from: Side, outstanding: u64, sink: &mut Sink<'_>) {
        let kind = StreamEventKind::Acknowledged { from, outstanding };
        match self.streams.get_mut(&stream) {
            Some(Stream::Known(known)) if !known.coverage.is_retransmitting(known.driver.connection.peer_on(from)) => {
                known.coverage.acknowledge(known.driver.connection.peer_on(from), outstanding, at);
            }
            Some(Stream::Probing(probe)) if probe.held.is_empty() => {}
            _ => return self.dispatch(StreamEvent { stream, at, kind }, sink),
        }
        self.advance(at, &kind);
    }

    fn dispatch(&mut self, event: StreamEvent<'_>, sink: &mut Sink<'_>) {
        let StreamEvent { stream, at, kind } = event;
        self.advance(at, &kind);
        match kind {
            StreamEventKind::Open { transport, initiator, responder, handshake } => {
                let on_port = |(ports, _): &&(RangeInclusive<u16>, usize)| {
                    ports.contains(&initiator.port()) || ports.contains(&responder.port())
                };
                let forced = self.shared.options.forced.iter().find(on_port).map(|(_, protocol)| *protocol);
                let opening = Opening { transport, endpoints: Pair(initiator, responder), handshake, at };
                // A PROXY header opens its stream anew, under the true initiator.
                if let Some(Stream::Probing(replaced)) =
                    self.streams.insert(stream, Stream::Probing(Box::new(Probe::new(PROTOCOLS, opening, forced))))
                {
                    self.probe_cost -= replaced.held_cost;
                }
            }
            StreamEventKind::Datagram { source, destination, bytes, is_whole } => {
                self.datagram(Pair(source, destination), bytes, is_whole, at, sink);
            }
            StreamEventKind::Clock => self.tick(at, sink),
            StreamEventKind::DialFailed { dialler, listener, is_refused, since } => {
                if let Some(&connection) = self.latest_connections.get(&(dialler.ip(), listener)) {
                    let text =
                        if is_refused { "a new connection was refused" } else { "a new connection got no answer" }
                            .to_owned();
                    sink(Event::Note(&Note {
                        kind: NoteKind::DialFailed.name(),
                        connection: Some(connection),
                        at,
                        text,
                        detail: None,
                    }));
                }
                self.shared.state.symptoms.failed_dial(
                    dialler.ip(),
                    listener,
                    is_refused,
                    super::incidents::Period::new(since.time_ns, at.time_ns),
                );
            }
            StreamEventKind::Definitions(text) => {
                let carried = learning::from_recording(text).unwrap_or_default();
                self.shared.state.definitions.adopt(carried, Some(&"an earlier file of the recording".into()));
            }
            StreamEventKind::Note { kind: name, text, detail } => {
                let detail = detail.map(str::to_owned);
                let Some(kind) = NoteKind::from_name(name) else {
                    return sink(Event::Note(&Note {
                        kind: name,
                        connection: None,
                        at,
                        text: text.to_owned(),
                        detail,
                    }));
                };
                let connection = match self.streams.get_mut(&stream) {
                    Some(Stream::Known(known)) => {
                        known.driver.heed(kind);
                        Some(known.driver.connection.id)
                    }
                    // Flaws in other traffic are of no interest, unless they may have hidden a billing link.
                    Some(Stream::Probing(_)) if matches!(kind, NoteKind::Conflict | NoteKind::Skew) => return,
                    _ => None,
                };
                self.shared.state.note(kind, connection, at, || (text.to_owned(), detail), sink);
            }
            _ => {
                match self.streams.get_mut(&stream) {
                    Some(Stream::Known(known)) => self.shared.feed(known, kind, at, sink),
                    Some(Stream::Probing(_)) => self.probe(event, sink),
                    None => {}
                }
                if matches!(kind, StreamEventKind::Close)
                    && let Some(Stream::Probing(probe)) = self.streams.remove(&stream)
                {
                    self.probe_cost -= probe.held_cost;
                    self.other_traffic.add_stream(&probe);
                }
            }
        }
    }

    fn probe(&mut self, event: StreamEvent<'_>, sink: &mut Sink<'_>) {
        let Some(Stream::Probing(probe)) = self.streams.get_mut(&event.stream) else { return };
        self.probe_cost -= probe.held_cost;
        let recognition = probe.feed(event.kind, event.at, self.probe_cost > PROBE_BYTES);
        let Some(mut known) =
            recognition.and_then(|recognition| self.shared.open(event.stream, &probe.opening, recognition, sink))
        else {
            self.probe_cost += probe.held_cost;
            return;
        };
        if self.shared.options.notes_failed_dials && self.latest_connections.len() < limits::CONNECTIONS {
            let connection = &known.driver.connection;
            let dialler = connection.addresses[connection.dialler].ip();
            self.latest_connections.insert((dialler, connection.addresses[connection.dialler.other()]), connection.id);
        }
        for from in Side::BOTH.into_iter().filter(|_| probe.lost_start) {
            self.shared.feed(
                &mut known,
                StreamEventKind::Gap { from, len: None, cause: GapCause::LateStart },
                probe.opening.at,
                sink,
            );
        }
        for (at, held) in &probe.held {
            self.shared.feed(&mut known, held.get(), *at, sink);
        }
        if event.kind == StreamEventKind::Close {
            self.shared.feed(&mut known, event.kind, event.at, sink);
        }
        self.streams.insert(event.stream, Stream::Known(known));
    }

    fn tick(&mut self, now: Stamp, sink: &mut Sink<'_>) {
        let is_overdue = |stream: &Stream| matches!(stream, Stream::Probing(probe) if probe.is_overdue(now));
        let overdue: BTreeSet<_> =
            self.streams.iter().filter(|(_, stream)| is_overdue(stream)).map(|(id, _)| *id).collect();
        for stream in overdue {
            self.probe(StreamEvent { stream, at: now, kind: StreamEventKind::Clock }, sink);
        }
        for stream in self.streams.values_mut() {
            if let Stream::Known(known) = stream
                && !known.driver.is_ending()
            {
                self.shared.with_driver(known, sink, |_, dissector, reporter| {
                    let time_ns = reporter.state.continuity.silent_until(reporter.coverage.last_ns).min(now.time_ns);
                    dissector.tick(Stamp { time_ns, ..now }, reporter);
                });
            }
        }
    }
}
