//! From transport headers to ordered stream events.

mod deadlines;
mod sctp;
mod tcp;
mod udp;

use std::net::SocketAddr;

pub(super) use tcp::Predicted;

use super::Stamp;
use super::net::ip::{Datagram, TcpDatagram};
use super::net::{Layer, SCTP, Skipped, TCP};
use super::sequencer::EventSink;
use crate::util::pair::Pair;

/// The reassembly of TCP, SCTP and UDP together.
#[derive(Default)]
pub(super) struct Streams {
    connections: tcp::Table,
    associations: sctp::Table,
    datagrams: udp::Datagrams,
}

impl Streams {
    pub fn be_patient(&mut self) {
        self.connections.is_patient = true;
    }

    pub fn datagram_ends(&self, frame: u64) -> Option<Pair<SocketAddr>> {
        self.datagrams.last.filter(|(last, _)| *last == frame).map(|(_, ends)| ends)
    }

    /// Sets `stream` if the datagram belongs to one.
    pub fn add(
        &mut self,
        datagram: &Datagram<'_>,
        at: Stamp,
        stream: &mut u64,
        events: &mut EventSink<'_, '_>,
    ) -> Result<(), Skipped> {
        let malformed = Skipped::Layer(Layer::IpProtocol(datagram.protocol));
        match datagram.protocol {
            TCP => *stream = self.connections.add(&tcp::Segment::parse(&datagram.into(), at).ok_or(malformed)?, events),
            SCTP => {
                let packet = sctp::Packet::parse(datagram, at).ok_or(malformed)?;
                *stream = self.associations.add(&packet, events);
                return packet.unknown_chunk().map_or(Ok(()), |kind| Err(Skipped::SctpChunk(kind)));
            }
            _ => self.datagrams.add(datagram, at, events).ok_or(malformed)?,
        }
        Ok(())
    }

    /// `None` unless the segment is the expected one and no deadline has passed. Nothing has changed then.
    pub fn add_predicted<'a>(&mut self, datagram: &TcpDatagram<'a>, at: Stamp) -> Option<Predicted<'a>> {
        if self.associations.is_due(at) {
            return None;
        }
        self.connections.add_predicted(&tcp::Segment::parse(datagram, at)?)
    }

    pub fn advance(&mut self, now: Stamp, events: &mut EventSink<'_, '_>) {
        self.connections.advance(now, events);
        self.associations.advance(now, events);
    }

    pub fn close_all(&mut self, events: &mut EventSink<'_, '_>) {
        self.connections.close_all(events);
        self.associations.close_all(events);
    }
}
