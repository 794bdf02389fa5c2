//! Makes up the IP packets that would have carried a relayed connection directly.

use std::io;
use std::net::{IpAddr, SocketAddr};

use etherparse::{IpHeaders, PacketBuilder, PacketBuilderStep, TcpOptionElement};

use crate::capture::Side;
use crate::util::pair::Pair;

const HOP_LIMIT: u8 = 64;

fn ip(source: SocketAddr, destination: SocketAddr) -> PacketBuilderStep<IpHeaders> {
    let v6 = |address: IpAddr| match address {
        IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
        IpAddr::V6(address) => address.octets(),
    };
    match (source.ip(), destination.ip()) {
        (IpAddr::V4(source), IpAddr::V4(destination)) => {
            PacketBuilder::ipv4(source.octets(), destination.octets(), HOP_LIMIT)
        }
        (source, destination) => PacketBuilder::ipv6(v6(source), v6(destination), HOP_LIMIT),
    }
}

pub fn datagram(ends: Pair<SocketAddr>, payload: &[u8], packet: &mut Vec<u8>) -> io::Result<()> {
    packet.clear();
    ip(ends.0, ends.1)
        .udp(ends.0.port(), ends.1.port())
        .write(packet, crate::util::bytes::head(payload, 65_507))
        .map_err(io::Error::other)
}

/// What one made-up TCP packet carries.
#[derive(Clone, Copy, Debug)]
pub enum Segment<'a> {
    Syn,
    Ack,
    Data(&'a [u8]),
    Fin,
    Reset,
}

/// The addresses and sequence numbers of one made-up connection.
pub struct Flow {
    ends: Pair<SocketAddr>,
    /// Each side's next sequence number.
    next: Pair<u32>,
    /// The last ACK number that each side sent.
    acked: Pair<u32>,
    window: Pair<u16>,
}

impl Flow {
    pub fn new(ends: Pair<SocketAddr>, time_ns: i64) -> Self {
        // Spread out, so that a port used again is seen to begin a new connection.
        let first = (time_ns as u32).wrapping_mul(0x9e37_79b1);
        Self { ends, next: Pair(first, !first), acked: Pair::default(), window: Pair(u16::MAX, u16::MAX) }
    }

    pub fn skip(&mut self, from: Side, len: u64) {
        self.next[from] = self.next[from].wrapping_add(len as u32);
    }

    /// A side that can send a bare ACK which is no duplicate.
    pub fn side_with_news(&mut self) -> Side {
        Side::BOTH.into_iter().find(|side| self.acked[*side] != self.next[side.other()]).unwrap_or_else(|| {
            self.window.0 ^= 1;
            Side::Initiator
        })
    }

    pub fn write(&mut self, from: Side, segment: Segment<'_>, packet: &mut Vec<u8>) -> io::Result<()> {
        let source = self.ends[from];
        let destination = self.ends[from.other()];
        let mut tcp =
            ip(source, destination).tcp(source.port(), destination.port(), self.next[from], self.window[from]);
        if !matches!((segment, from), (Segment::Syn, Side::Initiator)) {
            self.acked[from] = self.next[from.other()];
            tcp = tcp.ack(self.acked[from]);
        }
        let (tcp, payload, span): (_, &[u8], _) = match segment {
            Segment::Syn => {
                let options = [
                    TcpOptionElement::MaximumSegmentSize(65_000),
                    TcpOptionElement::Noop,
                    TcpOptionElement::WindowScale(14),
                ];
                let options = [
                    options.as_slice(),
                    &[
                        TcpOptionElement::Noop,
                        TcpOptionElement::Noop,
                        TcpOptionElement::SelectiveAcknowledgementPermitted,
                    ],
                ]
                .concat();
                (tcp.syn().options(&options).map_err(io::Error::other)?, &[], 1)
            }
            Segment::Ack => (tcp, &[], 0),
            Segment::Data(bytes) => (tcp.psh(), bytes, bytes.len() as u64),
            Segment::Fin => (tcp.fin(), &[], 1),
            Segment::Reset => (tcp.rst(), &[], 0),
        };
        self.skip(from, span);
        packet.clear();
        tcp.write(packet, payload).map_err(io::Error::other)
    }
}
