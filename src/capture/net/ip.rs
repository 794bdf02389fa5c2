//! IPv4 and IPv6 headers.

use std::net::IpAddr;

use etherparse::{Ipv4HeaderSlice, Ipv6HeaderSlice};

use super::TCP;
use crate::util::bytes::{array, be16, be32, head, tail};
use crate::util::pair::Pair;

const AUTHENTICATION: u8 = 51;

/// Bytes of a packet, of which the snaplen may have cut some off.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Payload<'a> {
    pub bytes: &'a [u8],
    /// How many more there were on the wire.
    pub cut: usize,
}

impl Payload<'_> {
    pub(super) fn skip(self, len: usize) -> Option<Self> {
        Some(Self { bytes: self.bytes.get(len..)?, cut: self.cut })
    }

    /// Applies a length field, which drops frame padding. Segmentation offload leaves it zero.
    fn with_length(self, len: usize) -> Self {
        if len == 0 { self } else { Self { bytes: head(self.bytes, len), cut: len.saturating_sub(self.bytes.len()) } }
    }
}

/// Which datagram an IP fragment belongs to, and where.
#[derive(Clone, Copy, Debug)]
pub(super) struct Fragment {
    pub id: u32,
    pub offset: usize,
    pub is_last: bool,
}

/// What an IP header carries, and between whom.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Datagram<'a> {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub protocol: u8,
    /// IPv4's identification; zero in IPv6.
    pub id: u16,
    pub payload: Payload<'a>,
}

/// A datagram that carries TCP, with its addresses as numbers. Those of IPv4 are mapped into IPv6.
#[derive(Clone, Copy, Debug)]
pub(crate) struct TcpDatagram<'a> {
    pub addresses: Pair<u128>,
    pub id: u16,
    pub payload: Payload<'a>,
}

impl<'a> From<&Datagram<'a>> for TcpDatagram<'a> {
    fn from(&Datagram { source, destination, id, payload, .. }: &Datagram<'a>) -> Self {
        let number = |address| match address {
            IpAddr::V4(address) => address.to_ipv6_mapped().into(),
            IpAddr::V6(address) => address.into(),
        };
        Self { addresses: Pair(number(source), number(destination)), id, payload }
    }
}

/// What [`parse`] gives for a whole TCP datagram without options or extension headers.
pub(super) fn parse_plain_tcp(packet: &[u8]) -> Option<TcpDatagram<'_>> {
    let (addresses, id, payload) = match *packet.first_chunk::<20>()? {
        [0x45, _, l0, l1, i0, i1, 0 | 0x40, 0, _, TCP, .., s0, s1, s2, s3, d0, d1, d2, d3] => {
            let mapped = |octets| 0xffff << 32 | u128::from(u32::from_be_bytes(octets));
            let addresses = Pair(mapped([s0, s1, s2, s3]), mapped([d0, d1, d2, d3]));
            (addresses, u16::from_be_bytes([i0, i1]), 20..usize::from(u16::from_be_bytes([l0, l1])))
        }
        [0x60..=0x6f, _, _, _, l0, l1, TCP, ..] => {
            let address = |at| array(packet, at).map(u128::from_be_bytes);
            (Pair(address(8)?, address(24)?), 0, 40..40 + usize::from(u16::from_be_bytes([l0, l1])))
        }
        _ => return None,
    };
    Some(TcpDatagram { addresses, id, payload: Payload { bytes: packet.get(payload)?, cut: 0 } })
}

pub(super) fn parse(packet: Payload<'_>) -> Option<(Datagram<'_>, Option<Fragment>)> {
    if packet.bytes.first()? >> 4 == 6 {
        let header = Ipv6HeaderSlice::from_slice(packet.bytes).ok()?;
        return skip_extensions(Datagram {
            source: header.source_addr().to_canonical(),
            destination: header.destination_addr().to_canonical(),
            protocol: header.next_header().0,
            id: 0,
            payload: packet.skip(40)?.with_length(header.payload_length().into()),
        });
    }
    let header = Ipv4HeaderSlice::from_slice(packet.bytes).ok()?;
    let fragment = header.is_fragmenting_payload().then(|| Fragment {
        id: header.identification().into(),
        offset: usize::from(header.fragments_offset().value()) * 8,
        is_last: !header.more_fragments(),
    });
    let datagram = Datagram {
        source: header.source_addr().into(),
        destination: source_route_end(header.options()).unwrap_or(header.destination()).into(),
        protocol: header.protocol().0,
        id: header.identification(),
        payload: packet.with_length(header.total_len().into()).skip(header.slice().len())?,
    };
    if datagram.protocol == AUTHENTICATION && fragment.is_none() {
        skip_extensions(datagram)
    } else {
        Some((datagram, fragment))
    }
}

/// Where a source route leads, while the destination field names only its next hop.
fn source_route_end(mut options: &[u8]) -> Option<[u8; 4]> {
    loop {
        options = match *options {
            [1, ..] => tail(options, 1),
            [131 | 137, len @ 7..=255, pointer, ..] if pointer <= len => return array(options, usize::from(len) - 4),
            [2..=255, len @ 2..=255, ..] => tail(options, len.into()),
            _ => return None,
        };
    }
}

/// The same for an IPv6 routing header with segments left.
fn routing_end(header: &[u8]) -> Option<IpAddr> {
    let at = match header {
        [_, _, 0 | 2, 1..=255, _, _, _, _, _, ..] => header.len().checked_sub(16)?,
        // Segment routing lists its segments from the last.
        [_, _, 4, 1..=255, ..] => 8,
        _ => return None,
    };
    array::<16>(header, at).map(IpAddr::from)
}

/// Skips extension headers up to the transport header, or up to a fragment's data.
pub(super) fn skip_extensions(mut datagram: Datagram<'_>) -> Option<(Datagram<'_>, Option<Fragment>)> {
    const FRAGMENT: u8 = 44;
    const ROUTING: u8 = 43;
    loop {
        let kind = datagram.protocol;
        let bytes = datagram.payload.bytes;
        let len = match kind {
            0 | ROUTING | 60 | 135 | 139 | 140 => 8 + 8 * usize::from(*bytes.get(1)?),
            AUTHENTICATION => 8 + 4 * usize::from(*bytes.get(1)?),
            FRAGMENT => 8,
            _ => return Some((datagram, None)),
        };
        if kind == ROUTING {
            datagram.destination = routing_end(head(bytes, len)).unwrap_or(datagram.destination);
        }
        datagram.protocol = *bytes.first()?;
        datagram.payload = datagram.payload.skip(len)?;
        let position = be16(bytes, 2)? & 0xfff9;
        if kind == FRAGMENT && position != 0 {
            let fragment = Fragment { id: be32(bytes, 4)?, offset: (position & !1).into(), is_last: position & 1 == 0 };
            return Some((datagram, Some(fragment)));
        }
    }
}

/// The ports and payload of a UDP datagram.
pub(crate) fn udp(datagram: Payload<'_>) -> Option<(u16, u16, Payload<'_>)> {
    let bytes = datagram.bytes;
    let whole = datagram.with_length(be16(bytes, 4)?.into());
    Some((be16(bytes, 0)?, be16(bytes, 2)?, Payload { bytes: tail(whole.bytes, 8), cut: whole.cut }))
}
