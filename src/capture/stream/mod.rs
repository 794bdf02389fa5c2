//! From transport headers to ordered stream events.

mod duplex;
mod half;
mod sctp;
mod table;
mod tcp;
mod udp;

use super::Stamp;
use super::event::StreamSink;
use super::net::ip::Datagram;
use super::net::{SCTP, TCP, UDP};

#[derive(Default)]
pub(super) struct Streams {
    table: table::Table,
    associations: sctp::Associations,
    datagrams: udp::Datagrams,
}

impl Streams {
    pub fn be_patient(&mut self) {
        self.table.patient = true;
    }

    /// Returns the stream that the datagram belongs to, zero for none, or `None` if it is malformed.
    #[inline]
    pub fn add(&mut self, datagram: &Datagram<'_>, at: Stamp, sink: &mut StreamSink<'_>) -> Option<u64> {
        let stream = match datagram.protocol {
            TCP => tcp::Segment::parse(datagram, at)?.add_to(&mut self.table, sink),
            SCTP => self.associations.add(datagram, at, &mut self.table, sink),
            UDP => return self.datagrams.add(datagram, at, sink).map(|()| 0),
            _ => None,
        };
        Some(stream.unwrap_or(0))
    }

    #[inline]
    pub fn advance(&mut self, now: Stamp, sink: &mut StreamSink<'_>) {
        self.table.advance(now, sink);
    }

    pub fn finish(&mut self, end: Stamp, sink: &mut StreamSink<'_>) {
        self.table.finish(end, sink);
    }
}
