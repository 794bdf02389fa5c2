//! A connection whose protocol is known, and what it shares with the others.

use super::Options;
use super::driver::Driver;
use super::probe::{Opening, Recognition};
use crate::capture::{Stamp, StreamEventKind};
use crate::dissect::coverage::Coverage;
use crate::dissect::dissector::Dissector;
use crate::dissect::incidents::ConnectionHosts;
use crate::dissect::protocols::PROTOCOLS;
use crate::dissect::reporter::{Reporter, ReporterState, Sink};
use crate::dissect::{Connection, Event};
use crate::util::pair::Pair;

/// A stream that is being dissected.
pub(super) struct Recognised {
    pub driver: Driver,
    pub coverage: Coverage,
    hosts: ConnectionHosts,
}

/// The part of the analyzer that every connection uses.
pub(super) struct Shared {
    pub options: Options,
    pub timeout_ns: Option<u64>,
    pub dissectors: Vec<Box<dyn Dissector>>,
    pub state: ReporterState,
    pub connections: u32,
}

impl Shared {
    pub fn with_driver(
        &mut self,
        Recognised { driver, coverage, hosts }: &mut Recognised,
        sink: &mut Sink<'_>,
        act: impl FnOnce(&mut Driver, &mut dyn Dissector, &mut Reporter<'_>),
    ) {
        let Some(dissector) = self.dissectors.get_mut(driver.dissector) else { return };
        let Some(description) = PROTOCOLS.get(driver.dissector) else { return };
        let Connection { protocol, id: connection, .. } = driver.connection;
        let timeout_ns = self.timeout_ns.unwrap_or(protocol.default_timeout_ns);
        let mut reporter = Reporter {
            sink,
            state: &mut self.state,
            coverage,
            hosts,
            message_end: 0,
            description,
            connection,
            slot: driver.slot,
            timeout_ns,
            messages: driver.connection.messages,
            after_injection: driver.after_injection,
            is_withheld: false,
            excuse: driver.excuse,
        };
        act(driver, dissector.as_mut(), &mut reporter);
        driver.connection.messages = reporter.messages;
    }

    pub fn feed(&mut self, known: &mut Recognised, kind: StreamEventKind<'_>, at: Stamp, sink: &mut Sink<'_>) {
        self.with_driver(known, sink, |driver, dissector, reporter| driver.feed(kind, at, dissector, reporter));
    }

    pub fn open(
        &mut self,
        stream: u64,
        opening: &Opening,
        recognition: Recognition,
        sink: &mut Sink<'_>,
    ) -> Option<Box<Recognised>> {
        let Recognition { protocol, exporter, dialler, roles_guessed } = recognition;
        let description = PROTOCOLS.get(protocol)?;
        let connection = Connection {
            has_handshake: opening.handshake,
            ended: None,
            id: self.connections,
            transport: opening.transport,
            first: opening.at,
            protocol: description.protocol,
            addresses: Pair(opening.endpoints[exporter], opening.endpoints[exporter.other()]),
            stream,
            exporter,
            dialler,
            roles_guessed,
            states: [u8::MAX; 4],
            variant: None,
            closure: None,
            outcome: None,
            messages: 0,
        };
        self.connections += 1;
        let slot = self.dissectors.get_mut(protocol)?.open(&connection);
        sink(Event::Opened(&connection));
        let is_pipelined = description.ack_model.is_pipelined();
        let coverage = Coverage::new(self.state.continuity.is_capture, opening.transport, is_pipelined);
        let hosts = self.state.symptoms.add_connection(&connection);
        Some(Box::new(Recognised {
            driver: Driver::new(connection, protocol, slot, &description.framing),
            coverage,
            hosts,
        }))
    }
}
