//! A TCP header, and the key by which its connection is found.

use std::hash::{Hash, Hasher};
use std::net::{Ipv6Addr, SocketAddr};

use etherparse::TcpHeaderSlice;

use crate::capture::net::ip::TcpDatagram;
use crate::capture::{Side, Stamp};
use crate::util::bytes::{array, tail};
use crate::util::pair::Pair;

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

/// A TCP header with its payload.
pub struct Segment<'a> {
    /// Of the source, and of the destination.
    addresses: Pair<u128>,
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
    pub fn parse(&TcpDatagram { addresses, id, payload }: &TcpDatagram<'a>, at: Stamp) -> Option<Self> {
        let header = TcpHeaderSlice::from_slice(payload.bytes).ok()?;
        let bytes = tail(payload.bytes, header.slice().len());
        let a = (addresses.0, header.source_port());
        let b = (addresses.1, header.destination_port());
        let is_ascending = a.0 < b.0 || a.0 == b.0 && a.1 <= b.1;
        let (low, high) = if is_ascending { (a, b) } else { (b, a) };
        let key = Key { addresses: (low.0, high.0), ports: u32::from(low.1) << 16 | u32::from(high.1) };
        Some(Self {
            addresses,
            key,
            is_ascending,
            len: (bytes.len() + payload.cut) as u64,
            header,
            ip_id: id,
            bytes,
            at,
        })
    }

    /// The source, and the destination.
    pub fn ends(&self) -> Pair<SocketAddr> {
        let end = |address: u128, port| SocketAddr::new(Ipv6Addr::from(address).to_canonical(), port);
        Pair(end(self.addresses.0, self.header.source_port()), end(self.addresses.1, self.header.destination_port()))
    }

    /// Both timestamps (RFC 7323) where stacks put them in a data segment, else zero.
    pub fn timestamps(&self) -> u64 {
        match tail(self.header.slice(), 20) {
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
