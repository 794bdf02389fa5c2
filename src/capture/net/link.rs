//! Link layers and tunnels: everything that wraps an IP packet.

use crate::bytes::{be16, be32};

pub(crate) const ETHERNET: u32 = 1;
pub(crate) const RAW: u32 = 101;
pub(crate) const IPNET: u32 = 226;
/// Marks a snoop link type that has no LINKTYPE number.
pub(crate) const SNOOP_BASE: u32 = 0x1_0000;

/// The kind of header that comes next.
#[derive(Clone, Copy, Debug)]
pub(super) enum Layer {
    Ethernet,
    EtherType(u16),
    Ppp,
    Ip,
}

/// The first layer of a link type and the bytes before it; `None` if the type is not supported.
pub(super) fn first_layer(link: u32, data: &[u8]) -> Option<(Layer, usize)> {
    let ether_type = |at| Layer::EtherType(be16(data, at).unwrap_or(0));
    Some(match link {
        ETHERNET => (Layer::Ethernet, 0),
        // BSD loopback. The address family's number differs by system, so the IP version decides.
        0 | 108 => (Layer::Ip, 4),
        12 | 14 | RAW | 228 | 229 => (Layer::Ip, 0),
        9 | 50 => (Layer::Ppp, if data.starts_with(&[0xff, 3]) { 2 } else { 0 }),
        51 => (Layer::Ppp, 6),
        104 => (ether_type(2), 4),
        113 => (ether_type(14), 16),
        276 => (ether_type(0), 20),
        IPNET => (Layer::Ip, 24),
        _ => return None,
    })
}

pub(crate) fn name(link: u32) -> String {
    let name = match link {
        6 => "Token Ring",
        10 => "FDDI",
        105 | 119 | 127 | 163 => "IEEE 802.11",
        107 => "Frame Relay",
        117 => "pflog",
        147..=162 => "user-defined",
        187 | 201 => "Bluetooth",
        189 | 220 | 249 => "USB",
        192 => "PPI",
        197 => "ERF",
        227 => "CAN",
        239 => "NFLOG",
        252 => "exported PDUs",
        253 => "Netlink",
        258 => "PKTAP",
        SNOOP_BASE.. => return format!("{} of snoop", link - SNOOP_BASE),
        _ => return link.to_string(),
    };
    format!("{link} ({name})")
}

/// Strips headers down to the IP packet; `None` if there is none.
#[inline]
pub(super) fn find_ip(mut layer: Layer, mut data: &[u8]) -> Option<&[u8]> {
    loop {
        let (next, header_len) = match layer {
            Layer::Ip | Layer::EtherType(0x0800 | 0x86dd) => return Some(data),
            Layer::Ethernet => (Layer::EtherType(be16(data, 12)?), 14),
            Layer::EtherType(0x8100 | 0x88a8 | 0x9100 | 0x9200) => (Layer::EtherType(be16(data, 2)?), 4),
            Layer::EtherType(0x8847 | 0x8848) => mpls(data)?,
            Layer::EtherType(0x8864) => (Layer::Ppp, 6),
            Layer::EtherType(0x6558) => (Layer::Ethernet, 0),
            Layer::EtherType(..=1500) if data.starts_with(&[0xaa, 0xaa, 3]) => (Layer::EtherType(be16(data, 6)?), 8),
            Layer::EtherType(_) => return None,
            Layer::Ppp => match data {
                [0x21 | 0x57, ..] => (Layer::Ip, 1),
                [0, 0x21 | 0x57, ..] => (Layer::Ip, 2),
                _ => return None,
            },
        };
        (layer, data) = (next, data.get(header_len..)?);
    }
}

fn mpls(data: &[u8]) -> Option<(Layer, usize)> {
    if be32(data, 0)? & 0x100 == 0 {
        return Some((Layer::EtherType(0x8847), 4));
    }
    // MPLS does not name its payload. A pseudowire's control word begins with a zero nibble.
    Some(match data.get(4)? >> 4 {
        4 | 6 => (Layer::Ip, 4),
        0 => (Layer::Ethernet, 8),
        _ => (Layer::Ethernet, 4),
    })
}

/// The layer inside GRE or ERSPAN, and the bytes before it.
pub(super) fn gre(data: &[u8]) -> Option<(Layer, usize)> {
    let flags = be16(data, 0)?;
    let has = |bit: u16| usize::from(flags & bit != 0);
    // Checksum, key, sequence number, and PPTP's acknowledgement number.
    let len = 4 + 4 * (has(0x8000) + has(0x2000) + has(0x1000) + has(0x0080));
    Some(match be16(data, 2)? {
        // ERSPAN type I has neither a sequence number nor a header of its own.
        0x88be => (Layer::Ethernet, len + 8 * has(0x1000)),
        0x22eb => (Layer::Ethernet, len + 12 + 8 * usize::from(data.get(len + 11)? & 1)),
        0x880b => (Layer::Ppp, len + if be16(data, len)? == 0xff03 { 2 } else { 0 }),
        other => (Layer::EtherType(other), len),
    })
}

/// The layer inside a UDP tunnel on its usual port, and the bytes before it.
pub(super) fn udp_tunnel(port: u16, data: &[u8]) -> Option<(Layer, usize)> {
    match port {
        4789 | 8472 if data.first()? & 0x08 != 0 => Some((Layer::Ethernet, 8)),
        6081 => Some((Layer::EtherType(be16(data, 2)?), 8 + 4 * usize::from(data.first()? & 0x3f))),
        6635 => Some((Layer::EtherType(0x8847), 0)),
        _ => None,
    }
}
