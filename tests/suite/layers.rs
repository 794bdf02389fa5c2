//! Whatever wraps a conversation, the answers are those of the plain one.

use crate::kit::{Packet, bytes, ethernet, ipv4, patched, pcap, samples};
use crate::support::Analysis;

/// From an IPv4 packet to the frames that carry it.
type Wrap = fn(&[u8]) -> Vec<Vec<u8>>;

fn outer(protocol: u8, payload: &[u8]) -> Vec<u8> {
    ethernet(0x0800, &ipv4([198, 51, 100, 1], [198, 51, 100, 2], protocol, payload))
}

fn udp(port: u16, payload: &[u8]) -> Vec<u8> {
    outer(17, &bytes![[0xc0, 0], port.to_be_bytes(), (8 + payload.len() as u16).to_be_bytes(), [0, 0], payload])
}

/// The same segment between `2001:db8::/96` addresses.
fn ipv6(ip: &[u8], next: u8, payload: &[u8]) -> Vec<u8> {
    let prefix = bytes![[0x20, 0x01, 0x0d, 0xb8], [0; 8]];
    ethernet(
        0x86dd,
        &bytes![
            [0x60, 0, 0, 0],
            (payload.len() as u16).to_be_bytes(),
            [next, 64],
            prefix,
            ip[12..16],
            prefix,
            ip[16..20],
            payload
        ],
    )
}

/// The last first, each with its offset and whether more follow. The checksum serves as the ID.
fn fragments(ip: &[u8]) -> impl Iterator<Item = (u16, bool, &[u8])> {
    ip[20..]
        .chunks(24)
        .enumerate()
        .rev()
        .map(move |(index, piece)| (24 * index as u16, 20 + 24 * (index + 1) < ip.len(), piece))
}

const WRAPS: &[(&str, u32, Wrap)] = &[
    ("stacked VLANs", 1, |ip| vec![ethernet(0x88a8, &bytes![[0, 5, 0x81, 0, 0, 6, 8, 0], ip])]),
    ("MPLS", 1, |ip| vec![ethernet(0x8847, &bytes![[0, 1, 0, 64, 0, 2, 1, 64], ip])]),
    ("PPPoE", 1, |ip| {
        vec![ethernet(0x8864, &bytes![[0x11, 0, 0, 1], (2 + ip.len() as u16).to_be_bytes(), [0, 0x21], ip])]
    }),
    ("SLL", 113, |ip| vec![bytes![[0, 0, 0, 1, 0, 6], [0; 8], [8, 0], ip]]),
    ("SLL2", 276, |ip| vec![bytes![[8, 0, 0, 0, 0, 0, 0, 2, 0, 1, 0, 6], [0; 8], ip]]),
    ("BSD loopback", 0, |ip| vec![bytes![[2, 0, 0, 0], ip]]),
    ("raw IP", 101, |ip| vec![ip.to_vec()]),
    ("IP in IP", 1, |ip| vec![outer(4, ip)]),
    ("GRE with a key", 1, |ip| vec![outer(47, &bytes![[0x20, 0, 8, 0, 0, 0, 0, 9], ip])]),
    ("ERSPAN II", 1, |ip| {
        vec![outer(47, &bytes![[0x10, 0, 0x88, 0xbe, 0, 0, 0, 1, 0x10], [0; 7], ethernet(0x0800, ip)])]
    }),
    ("VXLAN", 1, |ip| vec![udp(4789, &bytes![[8, 0, 0, 0, 0, 0, 1, 0], ethernet(0x0800, ip)])]),
    ("GENEVE with an option", 1, |ip| {
        vec![udp(6081, &bytes![[1, 0, 0x65, 0x58, 0, 0, 1, 0, 0, 1, 1, 0], ethernet(0x0800, ip)])]
    }),
    ("an offloaded length", 1, |ip| vec![ethernet(0x0800, &patched(ip.to_vec(), 2, &[0, 0]))]),
    ("IPv6 with extension headers", 1, |ip| {
        vec![ipv6(ip, 0, &bytes![[60, 0, 1, 4, 0, 0, 0, 0, 6, 0, 1, 4, 0, 0, 0, 0], ip[20..]])]
    }),
    ("IPv4 fragments", 1, |ip| {
        let packet = |piece| ipv4(ip[12..16].try_into().unwrap(), ip[16..20].try_into().unwrap(), 6, piece);
        fragments(ip)
            .map(|(offset, more, piece)| {
                ethernet(
                    0x0800,
                    &patched(
                        packet(piece),
                        4,
                        &bytes![ip[36..38], (offset / 8 + 0x2000 * u16::from(more)).to_be_bytes()],
                    ),
                )
            })
            .collect()
    }),
    ("IPv6 fragments", 1, |ip| {
        fragments(ip)
            .map(|(offset, more, piece)| {
                ipv6(ip, 44, &bytes![[6, 0], (offset | u16::from(more)).to_be_bytes(), [0, 0], ip[36..38], piece])
            })
            .collect()
    }),
];

pub fn wrapped(name: &str) -> Vec<u8> {
    let (_, link, wrap) = WRAPS.iter().find(|(own, ..)| *own == name).unwrap();
    let frames = |packet: &Packet| {
        wrap(&packet.bytes[14..])
            .into_iter()
            .map(|bytes| Packet { micros: packet.micros, wire_len: bytes.len(), bytes })
            .collect::<Vec<_>>()
    };
    pcap(*link, &samples::lossy().packets.iter().flat_map(frames).collect::<Vec<_>>())
}

#[test]
fn every_layer_gives_the_answers_of_the_plain_capture() {
    let plain = Analysis::of(samples::lossy().pcap());
    for (name, ..) in WRAPS {
        let analysis = Analysis::of(wrapped(name));
        assert_eq!(
            (analysis.content(), analysis.rules(), analysis.totals(), analysis.notes.len()),
            (plain.content(), plain.rules(), plain.totals(), 0),
            "{name}"
        );
    }
}

#[test]
fn a_skipped_link_type_is_counted_and_named() {
    let analysis = Analysis::of(pcap(127, &samples::healthy().packets[..5]));
    let note = analysis.notes.iter().find(|note| note.kind == "capture.link-type").unwrap();
    assert!(note.text.contains("5 packets") && note.text.contains("127"), "{note}");
}

#[test]
fn tunnels_end_at_their_limit() {
    let nest = |packet: &Packet| {
        let bytes = (0..9).fold(packet.bytes.clone(), |frame, _| outer(4, &frame[14..]));
        Packet { micros: packet.micros, wire_len: bytes.len(), bytes }
    };
    assert!(
        Analysis::of(pcap(1, &samples::healthy().packets.iter().map(nest).collect::<Vec<_>>()))
            .has_note("limit.tunnel-depth")
    );
}

#[test]
fn a_doubled_datagram_is_one_message_and_a_retry_is_another() {
    let request = udp(7000, &bytes![[198, 51, 100, 1, 0, 0, 0, 9], b"CRAN"]);
    let packets =
        [0, 40, 1_000_000, 1_000_040].map(|micros| Packet { micros, bytes: request.clone(), wire_len: request.len() });
    let frames: Vec<_> = Analysis::of(pcap(1, &packets)).messages.iter().map(|message| message.frame).collect();
    assert_eq!(frames, [1, 3]);
}
