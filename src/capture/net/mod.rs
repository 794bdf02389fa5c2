//! From a packet to the transport header of its innermost IP datagram.

mod fragments;
pub(super) mod ip;
pub(crate) mod link;

use std::collections::BTreeMap;

use fragments::Fragments;
use ip::{Datagram, Payload};
use link::Layer;

use super::Stamp;
use super::event::{StreamSink, note};
use super::packet::Packet;
use crate::limits;
use crate::text::count;

pub(super) const TCP: u8 = 6;
pub(super) const UDP: u8 = 17;
pub(super) const SCTP: u8 = 132;

#[derive(Default)]
pub(super) struct Network {
    fragments: Fragments,
    /// The earlier frames whose fragments the last packet completed.
    pub joined_frames: Vec<u64>,
    /// Per unsupported link type: where it first appeared, and how often.
    skipped: BTreeMap<u32, (Stamp, u64)>,
    too_deep: Option<Stamp>,
    fragments_evicted: Option<Stamp>,
    /// The first packet that the snaplen cut before its payload began.
    cut_in_header: Option<Stamp>,
}

impl Network {
    /// Calls `deliver` if the packet holds or completes a datagram that is no tunnel.
    #[inline]
    pub fn decode(&mut self, packet: &Packet<'_>, at: Stamp, deliver: &mut dyn FnMut(&Datagram<'_>) -> Option<()>) {
        self.joined_frames.clear();
        let Some(inner) = link::first_layer(packet.link, packet.data) else {
            self.skipped.entry(packet.link).or_insert((at, 0)).1 += 1;
            return;
        };
        let payload = Payload { bytes: packet.data, cut: packet.wire_len.saturating_sub(packet.data.len()) };
        if self.descend(inner, payload, at, 0, deliver).is_none() && payload.cut > 0 {
            self.cut_in_header.get_or_insert(at);
        }
    }

    /// Returns `None` for a header that is malformed or cut short.
    fn descend(
        &mut self,
        (layer, header_len): (Layer, usize),
        outer: Payload<'_>,
        at: Stamp,
        depth: usize,
        deliver: &mut dyn FnMut(&Datagram<'_>) -> Option<()>,
    ) -> Option<()> {
        if depth >= limits::TUNNEL_DEPTH {
            self.too_deep.get_or_insert(at);
            return Some(());
        }
        let Some(bytes) = link::find_ip(layer, outer.skip(header_len)?.bytes) else { return Some(()) };
        let (mut datagram, fragment) = ip::parse(Payload { bytes, cut: outer.cut })?;
        let joined;
        if let Some(fragment) = fragment {
            if datagram.payload.cut > 0 {
                return None;
            }
            let whole = self.fragments.add(&datagram, fragment, at).map(|(whole, frames)| {
                self.joined_frames.extend(frames.iter().filter(|frame| **frame != at.frame));
                whole
            });
            if self.fragments.limit_reached {
                self.fragments_evicted.get_or_insert(at);
            }
            let Some(whole) = whole else { return Some(()) };
            joined = whole;
            datagram = ip::skip_extensions(Datagram { payload: Payload { bytes: &joined, cut: 0 }, ..datagram })?.0;
        }
        let payload = datagram.payload;
        let tunnel = match datagram.protocol {
            4 | 41 => Some(((Layer::Ip, 0), payload)),
            47 => Some((link::gre(payload.bytes)?, payload)),
            137 => Some(((Layer::EtherType(0x8847), 0), payload)),
            UDP => ip::udp(payload).and_then(|(_, port, inner)| Some((link::udp_tunnel(port, inner.bytes)?, inner))),
            _ => None,
        };
        match tunnel {
            Some((inner, payload)) => self.descend(inner, payload, at, depth + 1, deliver),
            None => deliver(&datagram),
        }
    }

    /// Says what was left out.
    pub fn report(&self, sink: &mut StreamSink<'_>) {
        for (link, (at, packets)) in &self.skipped {
            let text = format!(
                "skipped {} of link type {}, which is not supported",
                count(*packets, "packet"),
                link::name(*link)
            );
            note(sink, *at, "capture.link-type", &text);
        }
        if let Some(at) = self.too_deep {
            let text =
                format!("packets beyond the tunnel depth limit of {} IP headers were skipped", limits::TUNNEL_DEPTH);
            note(sink, at, "limit.tunnel-depth", &text);
        }
        if let Some(at) = self.fragments_evicted {
            let text = format!(
                "IP fragments reached their limit of {} bytes; the oldest were dropped",
                limits::FRAGMENT_BYTES
            );
            note(sink, at, "limit.fragments", &text);
        }
        if let Some(at) = self.cut_in_header {
            note(
                sink,
                at,
                "capture.snaplen",
                "the snaplen cut packets inside their headers or fragments; capture with `-s 0`",
            );
        }
    }
}
