//! From transport headers to ordered stream events.

mod duplex;
mod half;
mod sctp;
mod table;
mod tcp;

use std::net::SocketAddr;

use super::event::StreamSink;
use super::net::ip::{self, Datagram};
use super::net::{SCTP, TCP, UDP};
use super::{Stamp, StreamEvent, StreamEventKind};

#[derive(Default)]
pub(super) struct Streams {
    table: table::Table,
    associations: sctp::Associations,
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
            UDP => {
                let (source, destination, payload) = ip::udp(datagram.payload)?;
                let (source, destination) =
                    (SocketAddr::new(datagram.source, source), SocketAddr::new(datagram.destination, destination));
                sink(StreamEvent {
                    stream: 0,
                    at,
                    kind: StreamEventKind::Datagram {
                        source,
                        destination,
                        bytes: payload.bytes,
                        is_whole: payload.cut == 0,
                    },
                });
                None
            }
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
