//! Counts and names the packets that were not decoded.

use std::collections::BTreeMap;

use super::link::SNOOP_BASE;
use super::shims::{LLC, Layer};
use crate::capture::{NoteKind, Stamp};
use crate::limits;
use crate::util::text::count;

/// Why a packet was not decoded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::capture) enum Skipped {
    /// It is unknown, malformed, or of a kind that cannot be seen into.
    Layer(Layer),
    SctpChunk(u8),
    /// The snaplen cut a header or a fragment.
    Cut,
    TooDeep,
    /// An IP datagram whose other fragments never came.
    Fragment,
    /// Any further kind, once there are too many.
    Various,
}

impl Skipped {
    /// Its name, and whether a connection could be hidden in it.
    fn describe(self) -> (String, bool) {
        let (number, (name, may_hide)) = match self {
            Self::Layer(Layer::Link(link)) => (format!("link type {}", link_name(link)), ("", true)),
            Self::Layer(Layer::EtherType(LLC)) => return ("IEEE 802.2 LLC".to_owned(), false),
            Self::Layer(Layer::EtherType(number)) => (format!("EtherType {number:#06x}"), ether_type(number)),
            // From 0x8000 on they negotiate, and carry nothing.
            Self::Layer(Layer::PppProtocol(number)) => (format!("PPP protocol {number:#06x}"), ("", number < 0x8000)),
            Self::Layer(Layer::IpProtocol(number)) => (format!("IP protocol {number}"), ip_protocol(number)),
            Self::Layer(Layer::UdpPort(4500)) => ("UDP port 4500".to_owned(), ("IPsec ESP", true)),
            Self::Layer(Layer::UdpPort(port)) => (format!("UDP port {port}"), ("WireGuard", true)),
            Self::Layer(Layer::Metadata) => return ("ERF metadata".to_owned(), false),
            Self::Layer(Layer::Ip) => return ("a malformed IP header".to_owned(), true),
            Self::SctpChunk(kind) => (format!("SCTP chunk type {kind}"), ("", true)),
            Self::Cut => return ("headers or fragments that the snaplen cut".to_owned(), true),
            Self::TooDeep => return ("tunnels nested too deeply".to_owned(), true),
            Self::Fragment => return ("IP datagrams that lack fragments".to_owned(), true),
            Self::Various => return ("further kinds".to_owned(), true),
        };
        (if name.is_empty() { number } else { format!("{number} ({name})") }, may_hide)
    }
}

fn ether_type(number: u16) -> (&'static str, bool) {
    match number {
        0x0806 | 0x8035 => ("ARP", false),
        0x0842 => ("Wake-on-LAN", false),
        0x2000 => ("CDP", false),
        0x8808 | 0x8809 => ("flow control, LACP or OAM", false),
        0x8863 => ("PPPoE discovery", false),
        0x888e => ("802.1X", false),
        0x88cc => ("LLDP", false),
        0x88f7 => ("PTP", false),
        0x8902 => ("CFM", false),
        0x9000 => ("loopback test", false),
        0x88e5 => ("encrypted MACsec", true),
        0x22f3 => ("TRILL", true),
        _ => ("", true),
    }
}

fn ip_protocol(number: u8) -> (&'static str, bool) {
    match number {
        1 | 58 => ("ICMP", false),
        2 => ("IGMP", false),
        46 => ("RSVP", false),
        59 => ("no next header", false),
        88 => ("EIGRP", false),
        89 => ("OSPF", false),
        103 => ("PIM", false),
        112 => ("VRRP", false),
        6 => ("malformed TCP", true),
        17 => ("malformed UDP", true),
        50 => ("IPsec ESP", true),
        108 => ("IPComp", true),
        132 => ("malformed SCTP", true),
        _ => ("", true),
    }
}

fn link_name(link: u32) -> String {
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
        227 => "CAN",
        252 => "exported PDUs",
        253 => "Netlink",
        SNOOP_BASE.. => return format!("{} of snoop", link - SNOOP_BASE),
        _ => return link.to_string(),
    };
    format!("{link} ({name})")
}

struct Tally {
    first: Stamp,
    packets: u64,
    may_hide: bool,
}

/// The count of undecoded packets for each reason.
#[derive(Default)]
pub(in crate::capture) struct SkippedPackets(BTreeMap<Skipped, Tally>);

impl SkippedPackets {
    /// Returns whether a connection could be hidden in them.
    pub fn add(&mut self, kind: Skipped, packets: u64, at: Stamp) -> bool {
        let kind =
            if self.0.len() < limits::SKIPPED_KINDS || self.0.contains_key(&kind) { kind } else { Skipped::Various };
        let tally = self.0.entry(kind).or_insert_with(|| Tally { first: at, packets: 0, may_hide: kind.describe().1 });
        tally.packets += packets;
        tally.may_hide
    }

    /// The notes that tell of them: each one's kind, first packet and text.
    pub fn notes(&self) -> Vec<(NoteKind, Stamp, String)> {
        let mut notes = Vec::new();
        let mut harmless = Vec::new();
        for (kind, Tally { first, packets, may_hide }) in &self.0 {
            let what = format!("{} of {}", count(*packets, "packet"), kind.describe().0);
            let (name, text) = match kind {
                _ if !may_hide => {
                    harmless.push((*first, what));
                    continue;
                }
                Skipped::Layer(Layer::Link(_)) => {
                    (NoteKind::LinkType, format!("skipped {what}, which is not supported"))
                }
                Skipped::Cut => (NoteKind::Snaplen, format!("skipped {what}; capture with `-s 0`")),
                Skipped::TooDeep => (
                    NoteKind::TunnelDepthLimit,
                    format!("skipped {what}, beyond the limit of {} IP headers", limits::TUNNEL_DEPTH),
                ),
                _ => (
                    NoteKind::Undecoded,
                    format!("could not decode {what}; connections or records may be hidden there"),
                ),
            };
            notes.push((name, *first, text));
        }
        if let Some(first) = harmless.iter().map(|(first, _)| *first).min_by_key(|first| first.frame) {
            let kinds: Vec<_> = harmless.into_iter().map(|(_, what)| what).collect();
            notes.push((
                NoteKind::Ignored,
                first,
                format!("ignored what cannot carry a connection: {}", kinds.join(", ")),
            ));
        }
        notes
    }
}
