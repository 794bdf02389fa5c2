//! A TCP header, and the key by which its connection is found.

use std::hash::{Hash, Hasher};
use std::net::{IpAddr, SocketAddr};

use etherparse::TcpHeaderSlice;

use crate::bytes::{array, tail};
use crate::capture::net::ip::Datagram;
use crate::capture::{Side, Stamp};
use crate::pair::Pair;

/// A pair of endpoints, the same for both directions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Key {
    addresses: (u128, u128),
    ports: u32,
}

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u128(self.addresses.0);
        state.write_u128(self.addresses.1 ^ u128::from(self.ports) << 64);
    }
}

pub struct Segment<'a> {
    /// The source, and the destination.
    pub ends: Pair<SocketAddr>,
    pub key: Key,
    /// Its source is the lower end of its key.
    pub is_ascending: bool,
    pub header: TcpHeaderSlice<'a>,
    pub ip_id: u16,
    pub bytes: &'a [u8],
    /// The payload's length on the wire.
    pub len: u64,
    pub at: Stamp,
}

impl<'a> Segment<'a> {
    #[inline]
    pub fn parse(datagram: &Datagram<'a>, at: Stamp) -> Option<Self> {
        let header = TcpHeaderSlice::from_slice(datagram.payload.bytes).ok()?;
        let bytes = tail(datagram.payload.bytes, header.slice().len());
        let number = |address| match address {
            IpAddr::V4(address) => u128::from(address.to_ipv6_mapped()),
            IpAddr::V6(address) => u128::from(address),
        };
        let (a, b) = (
            (number(datagram.source), header.source_port()),
            (number(datagram.destination), header.destination_port()),
        );
        let (low, high) = if a <= b { (a, b) } else { (b, a) };
        Some(Self {
            ends: Pair(SocketAddr::new(datagram.source, a.1), SocketAddr::new(datagram.destination, b.1)),
            key: Key { addresses: (low.0, high.0), ports: u32::from(low.1) << 16 | u32::from(high.1) },
            is_ascending: a <= b,
            len: (bytes.len() + datagram.payload.cut) as u64,
            header,
            ip_id: datagram.id,
            bytes,
            at,
        })
    }

    /// Both timestamps (RFC 7323) where stacks put them in a data segment, else zero.
    #[inline]
    pub fn timestamps(&self) -> u64 {
        match self.header.options() {
            [1, 1, 8, 10, rest @ ..] => array(rest, 0).map_or(0, u64::from_be_bytes),
            _ => 0,
        }
    }
}

/// A segment's direction and numbers, as its connection counts them.
#[derive(Clone, Copy, Debug)]
pub struct Placement {
    pub from: Side,
    /// The sequence number of the first payload byte.
    pub seq: u32,
    pub ack: Option<u32>,
}
