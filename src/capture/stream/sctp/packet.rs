//! The common header, and the chunks that matter to a stream.

use std::net::{IpAddr, SocketAddr};

use crate::capture::Stamp;
use crate::capture::net::ip::Datagram;
use crate::util::bytes::{array, be16, be32, head, tail};
use crate::util::pair::Pair;

/// Addresses of one endpoint that are kept.
pub const ADDRESSES: usize = 16;

/// The ports and verification tag, which name one direction of an association on any path.
pub type Route = (u16, u16, u32);

/// An SCTP packet whose chunks have not been read yet.
#[derive(Clone, Copy)]
pub struct Packet<'a> {
    /// The source, and the destination.
    pub ends: Pair<SocketAddr>,
    pub tag: u32,
    pub body: &'a [u8],
    pub at: Stamp,
}

/// A DATA or I-DATA chunk.
#[derive(Clone, Copy, Debug)]
pub struct Data<B> {
    pub tsn: u32,
    pub stream: u16,
    /// The message's number within its stream: 16 bits of SSN, or 32 of MID.
    pub number: u32,
    /// The fragment's number within its message. DATA has none, and counts by TSN.
    pub fragment: Option<u32>,
    pub is_unordered: bool,
    pub is_first: bool,
    pub is_last: bool,
    pub is_cut: bool,
    pub bytes: B,
}

/// An INIT or INIT ACK.
#[derive(Clone, Debug)]
pub struct Init {
    pub tag: u32,
    pub tsn: u32,
    pub addresses: Vec<IpAddr>,
}

/// One chunk of an SCTP packet.
pub enum Chunk<'a> {
    Data(Data<&'a [u8]>),
    Init(Init),
    InitAck(Init),
    CookieEcho,
    /// The cumulative TSN, and the receiver's window.
    Sack(u32, u32),
    /// With its cumulative TSN; a SHUTDOWN ACK has none.
    Shutdown(Option<u32>),
    /// Whether the T bit says that the tag is the sender's own.
    Abort(bool),
    /// The sender has given up on all up to this TSN (RFC 3758).
    Forward(u32),
    Other,
    Unknown(u8),
}

/// Each chunk or parameter: its first two bytes, its value, and whether that is cut.
fn items(mut bytes: &[u8]) -> impl Iterator<Item = ([u8; 2], &[u8], bool)> {
    std::iter::from_fn(move || {
        let len = usize::from(be16(bytes, 2).filter(|len| *len >= 4)?);
        let item = (array(bytes, 0)?, tail(head(bytes, len), 4), len > bytes.len());
        bytes = tail(bytes, len.next_multiple_of(4));
        Some(item)
    })
}

fn init(value: &[u8]) -> Option<Init> {
    let address = |(kind, value, _): ([u8; 2], &[u8], bool)| match kind {
        [0, 5] => array::<4>(value, 0).map(IpAddr::from),
        [0, 6] => array::<16>(value, 0).map(IpAddr::from),
        _ => None,
    };
    let addresses = items(tail(value, 16)).filter_map(address).take(ADDRESSES).collect();
    Some(Init { tag: be32(value, 0)?, tsn: be32(value, 12)?, addresses })
}

fn chunk([kind, flags]: [u8; 2], value: &[u8], is_cut: bool) -> Option<Chunk<'_>> {
    let is_unordered = flags & 4 != 0;
    let is_first = flags & 2 != 0;
    let is_last = flags & 1 != 0;
    let data = |number, fragment, start| {
        let tsn = be32(value, 0)?;
        let stream = be16(value, 4)?;
        let bytes = tail(value, start);
        Some(Chunk::Data(Data { tsn, stream, number, fragment, is_unordered, is_first, is_last, is_cut, bytes }))
    };
    Some(match kind {
        0 => data(be16(value, 6)?.into(), None, 12)?,
        64 => data(be32(value, 8)?, Some(if is_first { 0 } else { be32(value, 12)? }), 16)?,
        1 => Chunk::Init(init(value)?),
        2 => Chunk::InitAck(init(value)?),
        // SACK, and the non-renegable one.
        3 | 16 => Chunk::Sack(be32(value, 0)?, be32(value, 4)?),
        6 => Chunk::Abort(flags & 1 != 0),
        7 => Chunk::Shutdown(Some(be32(value, 0)?)),
        8 => Chunk::Shutdown(None),
        10 => Chunk::CookieEcho,
        192 | 194 => Chunk::Forward(be32(value, 0)?),
        // Heartbeats, errors, ECN, authentication, address and stream changes, and padding.
        4 | 5 | 9 | 11..=15 | 128..=130 | 132 | 193 => Chunk::Other,
        _ => return None,
    })
}

impl<'a> Packet<'a> {
    pub fn parse(datagram: &Datagram<'a>, at: Stamp) -> Option<Self> {
        let bytes = datagram.payload.bytes;
        let ends = Pair(
            SocketAddr::new(datagram.source, be16(bytes, 0)?),
            SocketAddr::new(datagram.destination, be16(bytes, 2)?),
        );
        Some(Self { ends, tag: be32(bytes, 4)?, body: bytes.get(12..)?, at })
    }

    pub fn route(&self) -> Route {
        (self.ends.0.port(), self.ends.1.port(), self.tag)
    }

    pub fn chunks(&self) -> impl Iterator<Item = Chunk<'a>> + use<'a> {
        items(self.body).map(|(kind, value, is_cut)| chunk(kind, value, is_cut).unwrap_or(Chunk::Unknown(kind[0])))
    }

    pub fn unknown_chunk(&self) -> Option<u8> {
        self.chunks().find_map(|chunk| if let Chunk::Unknown(kind) = chunk { Some(kind) } else { None })
    }
}
