//! What a dissector is called with, for all connections of its protocol or for one.

use slab::Slab;

use crate::capture::Stamp;
use crate::dissect::model::{Connection, Peer, States};
use crate::dissect::reporter::{Reporter, ReporterState, Sink};

/// The methods of [`Dissector`], for one connection.
pub(crate) trait ConnectionDissector: Send + 'static {
    /// What outlives connections.
    type Exporters: Send;

    fn new(connection: &Connection, exporters: &mut Self::Exporters) -> Self;
    fn message(&mut self, pdu: Pdu<'_>, exporters: &mut Self::Exporters, reporter: &mut Reporter<'_>);
    fn ack_byte(
        &mut self,
        _from: Peer,
        _at: Stamp,
        _certain: bool,
        _model: &mut Self::Exporters,
        _out: &mut Reporter<'_>,
    ) {
    }

    /// Coverage knows of it already. This is for what the gap may have changed.
    fn missed(&mut self, from: Peer, exporters: &mut Self::Exporters, reporter: &mut Reporter<'_>);
    fn tick(&mut self, now: Stamp, exporters: &mut Self::Exporters, reporter: &mut Reporter<'_>);
    fn close(
        &mut self,
        ending: Ending,
        exporters: &mut Self::Exporters,
        reporter: &mut Reporter<'_>,
    ) -> (States, Option<&'static str>);

    fn finish(_exporters: &mut Self::Exporters, _end: Stamp, _state: &mut ReporterState, _sink: &mut Sink<'_>) {}
}

/// A dissector made of one checker per connection, and of the state that they share.
pub(crate) struct PerConnection<D: ConnectionDissector> {
    exporters: D::Exporters,
    open: Slab<Box<D>>,
}

impl<D: ConnectionDissector> PerConnection<D> {
    pub fn boxed(exporters: D::Exporters) -> Box<dyn Dissector> {
        Box::new(Self { exporters, open: Slab::new() })
    }
}

impl<D: ConnectionDissector> Dissector for PerConnection<D> {
    fn open(&mut self, connection: &Connection) -> usize {
        self.open.insert(Box::new(D::new(connection, &mut self.exporters)))
    }

    fn message(&mut self, pdu: Pdu<'_>, reporter: &mut Reporter<'_>) {
        if let Some(dissector) = self.open.get_mut(reporter.slot) {
            dissector.message(pdu, &mut self.exporters, reporter);
        }
    }

    fn ack_byte(&mut self, from: Peer, at: Stamp, certain: bool, reporter: &mut Reporter<'_>) {
        if let Some(dissector) = self.open.get_mut(reporter.slot) {
            dissector.ack_byte(from, at, certain, &mut self.exporters, reporter);
        }
    }

    fn missed(&mut self, from: Peer, reporter: &mut Reporter<'_>) {
        if let Some(dissector) = self.open.get_mut(reporter.slot) {
            dissector.missed(from, &mut self.exporters, reporter);
        }
    }

    fn tick(&mut self, now: Stamp, reporter: &mut Reporter<'_>) {
        if let Some(dissector) = self.open.get_mut(reporter.slot) {
            dissector.tick(now, &mut self.exporters, reporter);
        }
    }

    fn close(&mut self, ending: Ending, reporter: &mut Reporter<'_>) -> (States, Option<&'static str>) {
        self.open
            .try_remove(reporter.slot)
            .map_or(([u8::MAX; 4], None), |mut dissector| dissector.close(ending, &mut self.exporters, reporter))
    }

    fn finish(&mut self, end: Stamp, state: &mut ReporterState, sink: &mut Sink<'_>) {
        D::finish(&mut self.exporters, end, state, sink);
    }
}

/// A message as cut from its stream.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Pdu<'a> {
    pub from: Peer,
    pub at: Stamp,
    /// At least the header.
    pub bytes: &'a [u8],
    /// False when the snaplen cut it.
    pub is_whole: bool,
}

/// How a connection ended.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Ending {
    /// Until when answers could still be expected.
    pub at: Stamp,
    /// Who closed or reset it first; `None` if it was still open when last seen.
    pub by: Option<Peer>,
    /// Packets before the end may be missing although no gap shows.
    pub may_hide_more: bool,
}

/// Follows all connections of one protocol. [`Reporter`] names the connection of each call.
pub(crate) trait Dissector: Send {
    /// Returns the slot in which it keeps the connection.
    fn open(&mut self, connection: &Connection) -> usize;
    fn message(&mut self, pdu: Pdu<'_>, reporter: &mut Reporter<'_>);
    /// An ACK byte. One that is not `certain` may be part of a message that was missed.
    fn ack_byte(&mut self, from: Peer, at: Stamp, certain: bool, reporter: &mut Reporter<'_>);
    /// `from` may have sent anything that was not seen.
    fn missed(&mut self, from: Peer, reporter: &mut Reporter<'_>);
    /// Reports what is overdue on a live connection.
    fn tick(&mut self, now: Stamp, reporter: &mut Reporter<'_>);
    /// Settles all that waits, and returns the final states and the variant that was spoken.
    fn close(&mut self, ending: Ending, reporter: &mut Reporter<'_>) -> (States, Option<&'static str>);
    /// Reports what only the whole input shows.
    fn finish(&mut self, end: Stamp, state: &mut ReporterState, sink: &mut Sink<'_>);
}
