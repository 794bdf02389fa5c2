//! The headers that wrap an IP packet: one small function each, and a table that finds it.

use super::link::{ETHERNET, IPNET, RAW};
use crate::util::bytes::{Order, be16, be32, tail};

/// The kind of header that comes next, by the number that names it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::capture) enum Layer {
    Ip,
    Link(u32),
    EtherType(u16),
    PppProtocol(u16),
    IpProtocol(u8),
    UdpPort(u16),
    /// A record about the capture, which holds no packet.
    Metadata,
}

use Layer::{EtherType, Ip, IpProtocol, Link, PppProtocol, UdpPort};

/// The next layer and the bytes before it; `None` if the header is cut or carries something else.
pub(super) type Next = Option<(Layer, usize)>;

const ETHER: Layer = Link(ETHERNET);
const PPP: Layer = Link(9);
const MPLS: Layer = EtherType(0x8847);
/// An Ethernet type field up to here is a length, and LLC follows.
pub(super) const LLC: u16 = 1500;

pub(super) fn shim(layer: Layer) -> Option<fn(&[u8]) -> Next> {
    Some(match layer {
        Link(ETHERNET) => |data| ether_type(data, 12),
        // BSD loopback. The address family's number differs by system, so the IP version decides.
        Link(0 | 108) => |_| Some((Ip, 4)),
        Link(12 | 14 | RAW | 228 | 229)
        | EtherType(0x0800 | 0x86dd)
        | PppProtocol(0x21 | 0x57)
        | IpProtocol(4 | 41) => |_| Some((Ip, 0)),
        Link(9 | 50) | EtherType(0x880b) => ppp,
        Link(51) | EtherType(0x8864) => |_| Some((PPP, 6)),
        // Cisco HDLC, and VLAN tags.
        Link(104 | 112) | EtherType(0x8100 | 0x88a8 | 0x9100 | 0x9200 | 0x9300) => |data| ether_type(data, 2),
        Link(113) => |data| ether_type(data, 14),
        Link(276) => |data| Some((ether_type(data, 0)?.0, 20)),
        Link(178) => juniper,
        Link(197) => erf,
        Link(IPNET) => |_| Some((Ip, 24)),
        Link(239) => nflog,
        // PKTAP.
        Link(149 | 258) => |data| {
            Some((Link(Order::Little.u32(data, 8)?), Order::Little.u32(data, 0).filter(|len| *len >= 12)? as usize))
        },
        EtherType(0x6558) | IpProtocol(143) => |_| Some((ETHER, 0)),
        EtherType(0x8847 | 0x8848) | PppProtocol(0x0281 | 0x0283) | IpProtocol(137) | UdpPort(6635) => mpls,
        EtherType(0x88e5) => macsec,
        // PBB's I-TAG.
        EtherType(0x88e7) => |_| Some((ETHER, 4)),
        // FabricPath, bridged PPP and EtherIP.
        EtherType(0x8903) | PppProtocol(0x31) | IpProtocol(97) => |_| Some((ETHER, 2)),
        // Cisco's metadata with the SGT, and E-Tag.
        EtherType(0x8909 | 0x893f) => |data| ether_type(data, 6),
        // VN-Tag.
        EtherType(0x8926) => |data| ether_type(data, 4),
        EtherType(0x894f) => |data| Some((next_protocol(*data.get(3)?)?, 4 * usize::from(data.get(1)? & 0x3f).max(2))),
        EtherType(0xd28b) => arista,
        EtherType(LLC) => |data| data.starts_with(&[0xaa, 0xaa, 3, 0, 0, 0]).then(|| ether_type(data, 6))?,
        IpProtocol(47) | UdpPort(4754) => gre,
        IpProtocol(115) => |data| l2tp_v3(data, 4),
        UdpPort(1701) => l2tp,
        UdpPort(2152) => gtp,
        // VXLAN, VXLAN-GPE and GENEVE.
        UdpPort(4789 | 8472) => |data| (data.first()? & 0x08 != 0).then_some((ETHER, 8)),
        UdpPort(4790) => {
            |data| Some((if data.first()? & 0x04 == 0 { ETHER } else { next_protocol(*data.get(3)?)? }, 8))
        }
        UdpPort(6081) => |data| Some((EtherType(be16(data, 2)?), 8 + 4 * usize::from(data.first()? & 0x3f))),
        UdpPort(37008) => tzsp,
        _ => return None,
    })
}

fn ether_type(data: &[u8], at: usize) -> Next {
    Some((EtherType(be16(data, at)?.max(LLC)), at + 2))
}

/// The numbers of VXLAN-GPE and NSH.
fn next_protocol(number: u8) -> Option<Layer> {
    [Ip, Ip, ETHER, EtherType(0x894f), MPLS].get(usize::from(number).checked_sub(1)?).copied()
}

fn ppp(data: &[u8]) -> Next {
    let start = match data {
        [0x0f | 0x8f, 0, ..] => return ether_type(data, 2),
        [0xff, 3, ..] => 2,
        _ => 0,
    };
    // A protocol number ends with an odd byte, and may be compressed to that.
    match *data.get(start)? {
        short if short & 1 == 1 => Some((PppProtocol(short.into()), start + 1)),
        _ => Some((PppProtocol(be16(data, start)?), start + 2)),
    }
}

fn is_sound_ipv4(data: &[u8]) -> bool {
    let header = etherparse::Ipv4HeaderSlice::from_slice(data);
    header.is_ok_and(|header| header.to_header().calc_header_checksum() == header.header_checksum())
}

/// Whether bytes that nothing names are an Ethernet frame, by what would follow its addresses.
fn is_ethernet(data: &[u8]) -> bool {
    match (be16(data, 12), data.get(14)) {
        (Some(0x0800), Some(first)) => (0x45..=0x4f).contains(first),
        (Some(0x86dd), Some(first)) => first >> 4 == 6,
        (Some(0x0806), Some(first)) => *first == 0,
        (Some(other), _) => other > LLC && shim(EtherType(other)).is_some(),
        _ => false,
    }
}

/// MPLS does not name its payload, and a MAC address can begin as IP or a control word does.
fn mpls(data: &[u8]) -> Next {
    if be32(data, 0)? & 0x100 == 0 {
        return Some((MPLS, 4));
    }
    let payload = tail(data, 4);
    let is_whole_ipv6 = || be16(payload, 4).is_some_and(|len| usize::from(len) + 40 == payload.len());
    let is_ip_at =
        |at: usize| is_ethernet(tail(payload, at)) && matches!(be16(payload, at + 12), Some(0x0800 | 0x86dd));
    Some(match payload.first()? >> 4 {
        4 if is_sound_ipv4(payload) => (Ip, 4),
        6 if is_whole_ipv6() => (Ip, 4),
        // Behind a VLAN tag both readings lead to the same place.
        0 if is_ip_at(4) || !is_ethernet(payload) => (ETHER, 8),
        4 | 6 if !is_ethernet(payload) => (Ip, 4),
        _ => (ETHER, 4),
    })
}

fn macsec(data: &[u8]) -> Next {
    const HAS_CHANNEL: u8 = 0x20;
    const IS_ENCRYPTED: u8 = 0x08;
    let control = data.first().filter(|control| *control & IS_ENCRYPTED == 0)?;
    ether_type(data, if control & HAS_CHANNEL == 0 { 6 } else { 14 })
}

fn arista(data: &[u8]) -> Next {
    match (be16(data, 0)?, be16(data, 2)? & 0xf0) {
        (1, 0x10) => ether_type(data, 12),
        (1, 0x20) => ether_type(data, 10),
        _ => None,
    }
}

fn juniper(data: &[u8]) -> Next {
    const HAS_EXTENSIONS: u8 = 0x80;
    const LACKS_LINK_LAYER: u8 = 0x02;
    let [b'M', b'G', b'C', flags, ..] = *data else { return None };
    let len = if flags & HAS_EXTENSIONS == 0 { 4 } else { 6 + usize::from(be16(data, 4)?) };
    Some(if flags & LACKS_LINK_LAYER == 0 { (ETHER, len) } else { (Ip, len + 4) })
}

fn erf(data: &[u8]) -> Next {
    let kind = *data.get(8)?;
    let mut len = 16;
    let mut has_extension = kind & 0x80 != 0;
    while has_extension {
        has_extension = data.get(len)? & 0x80 != 0;
        len += 8;
    }
    match kind & 0x7f {
        2 | 11 | 16 | 20 => Some((ETHER, len + 2)),
        1 | 10 | 15 | 19 => Some((PPP, len)),
        22 | 23 => Some((Ip, len)),
        // Counters, provenance and padding.
        13 | 14 | 26 | 27 | 48 => Some((Layer::Metadata, 0)),
        _ => None,
    }
}

fn nflog(data: &[u8]) -> Next {
    const PAYLOAD: u16 = 9;
    // Attributes are in the order of the capturing host, and their types are small.
    let order = if *data.get(6)? == 0 { Order::Big } else { Order::Little };
    let mut at = 4;
    while order.u16(data, at + 2)? != PAYLOAD {
        at += usize::from(order.u16(data, at)?).max(4).next_multiple_of(4);
    }
    Some((Ip, at + 4))
}

fn gre(data: &[u8]) -> Next {
    let flags = be16(data, 0)?;
    let has = |bit: u16| usize::from(flags & bit != 0);
    // Checksum, key, sequence number, and PPTP's acknowledgement number.
    let len = 4 + 4 * (has(0x8000) + has(0x2000) + has(0x1000) + has(0x0080));
    Some(match be16(data, 2)? {
        // ERSPAN type I has neither a sequence number nor a header of its own.
        0x88be => (ETHER, len + 8 * has(0x1000)),
        0x22eb => (ETHER, len + 12 + 8 * usize::from(data.get(len + 11)? & 1)),
        other => (EtherType(other), len),
    })
}

fn gtp(data: &[u8]) -> Next {
    let [flags @ 0x30..=0x3f, 0xff, ..] = *data else { return None };
    let mut len = if flags.trailing_zeros() >= 3 { 8 } else { 12 };
    while flags & 0x04 != 0 && *data.get(len - 1)? != 0 {
        len += 4 * usize::from(*data.get(len).filter(|words| **words > 0)?);
    }
    Some((Ip, len))
}

fn l2tp(data: &[u8]) -> Next {
    let flags = be16(data, 0)?;
    let has = |bit: u16| usize::from(flags & bit != 0);
    let len = 6 + 2 * has(0x4000) + 4 * has(0x0800);
    match flags & 0x800f {
        2 if has(0x0200) == 1 => Some((PPP, len + 2 + usize::from(be16(data, len)?))),
        2 => Some((PPP, len)),
        3 => l2tp_v3(data, 8),
        _ => None,
    }
}

/// Only the control connection knows how long the cookie and the sublayer are.
fn l2tp_v3(data: &[u8], start: usize) -> Next {
    let starts = || [0, 4, 8, 12].into_iter().map(|len| start + len);
    let ethernet = starts().rev().find(|at| is_ethernet(tail(data, *at))).map(|at| (ETHER, at));
    ethernet.or_else(|| starts().find(|at| is_sound_ipv4(tail(data, *at))).map(|at| (Ip, at)))
}

fn tzsp(data: &[u8]) -> Next {
    const PADDING: u8 = 0;
    const END: u8 = 1;
    let [1, 0 | 1, 0, 1, ..] = *data else { return None };
    let mut at = 4;
    loop {
        at += match *data.get(at)? {
            END => return Some((ETHER, at + 1)),
            PADDING => 1,
            _ => 2 + usize::from(*data.get(at + 1)?),
        };
    }
}
