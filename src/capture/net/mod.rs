//! From a packet to the transport header of its innermost IP datagram.

mod fragments;
pub(super) mod ip;
pub(crate) mod link;
mod shims;
mod skipped;

use fragments::Fragments;
use ip::{Datagram, Payload, TcpDatagram};
pub(super) use shims::Layer;
use shims::shim;
pub(super) use skipped::{Skipped, SkippedPackets};

use super::Stamp;
use super::packet::Packet;
use crate::limits;

pub(super) const TCP: u8 = 6;
pub(super) const UDP: u8 = 17;
pub(super) const SCTP: u8 = 132;

/// Takes the transport payload of a datagram.
pub(super) type Deliver<'d> = dyn FnMut(&Datagram<'_>) -> Result<(), Skipped> + 'd;

/// Strips link layers and tunnels, and joins fragments.
#[derive(Default)]
pub(super) struct Network {
    pub fragments: Fragments,
    /// The earlier frames whose fragments the last packet completed.
    pub joined_frames: Vec<u64>,
}

impl Network {
    /// Calls `deliver` if the packet holds or completes a datagram that is no tunnel.
    pub fn decode(&mut self, packet: &Packet<'_>, at: Stamp, deliver: &mut Deliver<'_>) -> Result<(), Skipped> {
        self.joined_frames.clear();
        let payload = Payload { bytes: packet.data, cut: packet.wire_len.saturating_sub(packet.data.len()) };
        self.descend(Layer::Link(packet.link), payload, at, 0, deliver).map_err(|skipped| match skipped {
            Skipped::Layer(Layer::Ip | Layer::IpProtocol(TCP | UDP | SCTP)) if payload.cut > 0 => Skipped::Cut,
            other => other,
        })
    }

    fn descend(
        &mut self,
        layer: Layer,
        outer: Payload<'_>,
        at: Stamp,
        depth: usize,
        deliver: &mut Deliver<'_>,
    ) -> Result<(), Skipped> {
        const MALFORMED: Skipped = Skipped::Layer(Layer::Ip);
        if depth >= limits::TUNNEL_DEPTH {
            return Err(Skipped::TooDeep);
        }
        let (mut datagram, fragment) = ip::parse(find_ip(layer, outer)?).ok_or(MALFORMED)?;
        let joined;
        if let Some(fragment) = fragment {
            if datagram.payload.cut > 0 {
                return Err(Skipped::Cut);
            }
            let Some((whole, frames)) = self.fragments.add(&datagram, fragment, at) else { return Ok(()) };
            self.joined_frames.extend(frames.iter().filter(|frame| **frame != at.frame));
            joined = whole;
            let whole = Datagram { payload: Payload { bytes: &joined, cut: 0 }, ..datagram };
            datagram = ip::skip_extensions(whole).ok_or(MALFORMED)?.0;
        }
        if let Some((_, _, packet)) =
            (datagram.protocol == UDP).then(|| ip::udp(datagram.payload)).flatten().filter(is_sctp_in_udp)
        {
            datagram = Datagram { protocol: SCTP, payload: packet, ..datagram };
        }
        let tunnel = match datagram.protocol {
            TCP | SCTP => None,
            UDP => udp_tunnel(datagram.payload)?,
            other => Some((Layer::IpProtocol(other), datagram.payload)),
        };
        match tunnel {
            Some((inner, payload)) => self.descend(inner, payload, at, depth + 1, deliver),
            None => deliver(&datagram),
        }
    }
}

/// The packet's TCP datagram, if it is whole and in no tunnel.
pub(super) fn plain_tcp<'a>(packet: &Packet<'a>) -> Option<TcpDatagram<'a>> {
    ip::parse_plain_tcp(match (packet.link, crate::util::bytes::be16(packet.data, 12)) {
        (link::ETHERNET, Some(0x0800 | 0x86dd)) => packet.data.get(14..)?,
        _ => find_ip(Layer::Link(packet.link), Payload { bytes: packet.data, cut: 0 }).ok()?.bytes,
    })
}

/// Strips headers down to the IP packet.
fn find_ip(mut layer: Layer, mut payload: Payload<'_>) -> Result<Payload<'_>, Skipped> {
    while layer != Layer::Ip {
        let next = shim(layer).ok_or(Skipped::Layer(layer))?(payload.bytes);
        let is_cut = payload.cut > 0 && payload.bytes.len() < 20;
        (layer, payload) = next.and_then(|(next, len)| Some((next, payload.skip(len)?))).ok_or(if is_cut {
            Skipped::Cut
        } else {
            Skipped::Layer(layer)
        })?;
    }
    Ok(payload)
}

/// RFC 6951. A packet has a common header and at least one chunk.
fn is_sctp_in_udp((source, destination, packet): &(u16, u16, Payload<'_>)) -> bool {
    const PORT: u16 = 9899;
    [*source, *destination].contains(&PORT) && packet.bytes.len() >= 16
}

/// Whether a datagram is VXLAN whatever its port: the reserved bits are clear, and a frame with IP follows.
fn looks_like_vxlan(bytes: &[u8]) -> bool {
    let is_tagged_or_ip = matches!(
        crate::util::bytes::tail(bytes, 20),
        [0x08, 0x00, 0x45, ..] | [0x86, 0xdd, 0x60..=0x6f, ..] | [0x81, 0x00, ..]
    );
    matches!(bytes, [0x08, 0, 0, 0, _, _, _, 0, ..]) && is_tagged_or_ip
}

/// What a datagram on a tunnel's usual port carries. One that does not fit is a datagram like any other.
fn udp_tunnel(datagram: Payload<'_>) -> Result<Option<(Layer, Payload<'_>)>, Skipped> {
    const IPSEC: u16 = 4500;
    const WIREGUARD: u16 = 51820;
    const L2TP: u16 = 1701;
    const VXLAN: u16 = 4789;
    let Some((source, destination, payload)) = ip::udp(datagram) else { return Ok(None) };
    let port = if looks_like_vxlan(payload.bytes) {
        VXLAN
    } else if [IPSEC, WIREGUARD, L2TP].contains(&source) {
        source
    } else {
        destination
    };
    match (port, payload.bytes) {
        (IPSEC, [0, 0, 0, 0, ..]) => Ok(None),
        (IPSEC, [_, _, _, _, ..]) | (WIREGUARD, [4, 0, 0, 0, ..]) if payload.bytes.len() + payload.cut >= 32 => {
            Err(Skipped::Layer(Layer::UdpPort(port)))
        }
        _ => Ok(shim(Layer::UdpPort(port))
            .and_then(|shim| shim(payload.bytes))
            .and_then(|(layer, len)| Some((layer, payload.skip(len)?)))),
    }
}
