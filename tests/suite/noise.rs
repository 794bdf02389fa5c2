//! What the network and the capture point add to a conversation leaves its report unchanged.

use std::net::SocketAddrV4;

use proptest::prelude::*;

use crate::kit::base::{lifdata, record, text};
use crate::kit::{A, B, Packet, Random, Trace, bytes, ethernet, ipv4, patched, pcap, samples, tcp};
use crate::support::{Analysis, seeded};

fn assert_unchanged(plain: &[Packet], noisy: &[Packet]) {
    let [before, after] = [plain, noisy].map(|packets| Analysis::of(pcap(1, packets)));

    assert_eq!((after.rules(), after.totals()), (before.rules(), before.totals()));
    assert!(after.content() == before.content());
}

fn with_bytes(packet: &Packet, bytes: Vec<u8>) -> Packet {
    Packet { micros: packet.micros, wire_len: bytes.len(), bytes }
}

fn word(packet: &Packet, at: usize) -> u32 {
    u32::from_be_bytes(packet.bytes[at..at + 4].try_into().unwrap())
}

/// Source and destination.
fn ends(packet: &Packet) -> [SocketAddrV4; 2] {
    let ports = word(packet, 34);
    [
        SocketAddrV4::new(word(packet, 26).into(), (ports >> 16) as u16),
        SocketAddrV4::new(word(packet, 30).into(), ports as u16),
    ]
}

/// The packet behind a device that translates the dialler's address, or shifts its sequence numbers.
fn translated(packet: &Packet, is_nat: bool, shift: u32) -> Packet {
    let is_dialler = |end: SocketAddrV4| end.port() >= 40_000;
    let outside = |end: SocketAddrV4| SocketAddrV4::new([203, 0, 113, 9].into(), end.port() - 20_000);
    let [source, destination] = ends(packet).map(|end| if is_nat && is_dialler(end) { outside(end) } else { end });
    let (seq, ack) = (word(packet, 38), word(packet, 42));
    let numbers =
        if is_dialler(ends(packet)[0]) { (seq.wrapping_add(shift), ack) } else { (seq, ack.wrapping_add(shift)) };
    let bytes = ethernet(0x0800, &tcp(source, destination, numbers, packet.bytes[47], &packet.bytes[54..]));
    Packet { micros: packet.micros + 9, ..with_bytes(packet, bytes) }
}

fn outer(protocol: u8, payload: &[u8]) -> Vec<u8> {
    ethernet(0x0800, &ipv4([198, 51, 100, 1], [198, 51, 100, 2], protocol, payload))
}

fn udp(port: u16, payload: &[u8]) -> Vec<u8> {
    outer(17, &bytes![[0xc0, 0], port.to_be_bytes(), (8 + payload.len() as u16).to_be_bytes(), [0, 0], payload])
}

/// Each puts an Ethernet frame into another. A tag keeps the frame's own `EtherType`.
const LAYERS: &[Wrap] = &[
    |frame| ethernet(0x8100, &bytes![[0, 5], frame[12..]]),
    |frame| ethernet(0x8926, &bytes![[0; 4], frame[12..]]),
    |frame| ethernet(0x893f, &bytes![[0; 6], frame[12..]]),
    |frame| ethernet(0x8909, &bytes![[1, 1, 0, 1, 0, 7], frame[12..]]),
    |frame| ethernet(0xd28b, &bytes![[0, 1, 0, 0x10], [0; 8], frame[12..]]),
    |frame| ethernet(0x88e5, &bytes![[0, 0, 0, 0, 0, 1], frame[12..], [0; 16]]),
    |frame| ethernet(0x88e7, &bytes![[0, 0, 0, 9], frame]),
    |frame| ethernet(0x8903, &bytes![[0, 64], frame]),
    |frame| ethernet(0x8847, &bytes![[0, 2, 1, 64], [0; 4], frame]),
    |frame| outer(47, &bytes![[0, 0, 0x65, 0x58], frame]),
    |frame| udp(4754, &bytes![[0, 0, 0x65, 0x58], frame]),
    |frame| udp(4789, &bytes![[8, 0, 0, 0, 0, 0, 1, 0], frame]),
    |frame| udp(4790, &bytes![[0x0c, 0, 0, 3, 0, 0, 1, 0], frame]),
    |frame| udp(37008, &bytes![[1, 0, 0, 1, 1], frame]),
    |frame| {
        let gre = &outer(47, &bytes![[0, 0, 0x65, 0x58], frame])[14..];
        udp(2152, &bytes![[0x30, 0xff], (gre.len() as u16).to_be_bytes(), [0, 0, 0, 1], gre])
    },
    |frame| outer(51, &bytes![[47, 4, 0, 0], [0; 20], [0, 0, 0x65, 0x58], frame]),
];

proptest! {
    #![proptest_config(seeded(96))]

    #[test]
    fn a_conversation_seen_twice_is_one(sample in 0..samples::ALL.len(), is_nat in any::<bool>(), shift in prop_oneof![Just(0), any::<u32>()]) {
        let plain = samples::ALL[sample].1().packets;
        let twice: Vec<_> = plain.iter().flat_map(|packet| [packet.clone(), translated(packet, is_nat, shift)]).collect();
        assert_unchanged(&plain, &twice);
    }

    #[test]
    fn a_conversation_seen_before_and_behind_a_firewall_and_a_translator_is_one(sample in 0..samples::ALL.len(), shift in any::<u32>()) {
        let plain = samples::ALL[sample].1().packets;
        let copies = |packet: &Packet| [packet.clone(), translated(packet, false, shift), translated(packet, true, shift)];
        assert_unchanged(&plain, &plain.iter().flat_map(copies).collect::<Vec<_>>());
    }

    #[test]
    fn packets_that_no_peer_accepted_change_nothing(sample in 0..samples::ALL.len(), seed in any::<u64>()) {
        const SYN: u8 = 0x02;
        const SYN_ACK: u8 = 0x12;
        const RST: u8 = 0x04;
        let (plain, mut random, mut noisy) = (samples::ALL[sample].1().packets, Random(seed), Vec::new());
        for (index, packet) in plain.iter().enumerate() {
            let ([source, destination], flags) = (ends(packet), packet.bytes[47]);
            let far = word(packet, 38).wrapping_add((1 << 30) + random.below(1 << 30) as u32);
            let stray = |flags| with_bytes(packet, ethernet(0x0800, &tcp(source, destination, (far, word(packet, 42)), flags, &[])));
            let (is_first, has_stray) = (random.below(2) == 0, random.below(if flags & SYN == 0 { 12 } else { 2 }) == 0);
            // Only data that follows tells a stray packet from one behind a hole.
            let goes_on = plain[index + 1..].iter().any(|later| ends(later) == [source, destination] && later.bytes.len() > 54);
            let stray = (has_stray && goes_on).then(|| stray(if flags & SYN == 0 { [SYN, SYN_ACK, RST][random.below(3) as usize] } else { flags }));
            noisy.extend(if is_first { [stray, Some(packet.clone())] } else { [Some(packet.clone()), stray] }.into_iter().flatten());
        }
        assert_unchanged(&plain, &noisy);
    }

    #[test]
    fn any_stack_of_layers_changes_nothing(sample in 0..samples::ALL.len(), stack in prop::collection::vec(0..LAYERS.len(), 1..4)) {
        let plain = samples::ALL[sample].1().packets;
        let wrap = |packet: &Packet| with_bytes(packet, stack.iter().fold(packet.bytes.clone(), |frame, layer| LAYERS[*layer](&frame)));
        assert_unchanged(&plain, &plain.iter().map(wrap).collect::<Vec<_>>());
    }
}

#[test]
fn a_hole_of_any_size_is_one_gap() {
    for hole in [70_000, 1 << 24, 1 << 30, 3 << 30, u32::MAX - 5000] {
        let (mut trace, usage) = (Trace::default(), |index| lifdata(&[record(&[text(1, format!("acme-{index}"))])]));
        trace.running_link().acked(A, &usage(0)).wait(60_000).skip(A, hole).skip(B, hole / 200);
        (1..=4).for_each(|index| _ = trace.acked(A, &usage(index)).wait(100));
        let analysis = Analysis::of(trace.disconnect().pcap());
        assert_eq!(
            (analysis.totals(), analysis.rules(), analysis.has_note("capture.gap")),
            ([5, 0, 0, 0, 0], vec![], true),
            "{hole}"
        );
    }
}

#[test]
fn a_routing_header_does_not_split_a_connection() {
    let address = |low: &[u8]| bytes![[0x20, 0x01, 0x0d, 0xb8], [0; 8], low];
    let route = |(index, packet): (usize, &Packet)| {
        let (source, target, segment) =
            (address(&packet.bytes[26..30]), address(&packet.bytes[30..34]), &packet.bytes[34..]);
        let (next, hop, payload) = match index % 3 {
            0 => (43, address(&[0, 0, 0, 7]), bytes![[6, 2, 4, 1, 0, 0, 0, 0], target, segment]),
            _ => (6, target, segment.to_vec()),
        };
        let header = patched(vec![0x60, 0, 0, 0, 0, 0, next, 64], 4, &(payload.len() as u16).to_be_bytes());
        with_bytes(packet, ethernet(0x86dd, &bytes![header, source, hop, payload]))
    };
    let plain = samples::lossy().packets;
    assert_unchanged(&plain, &plain.iter().enumerate().map(route).collect::<Vec<_>>());
}

/// Puts a payload into the headers of a layer.
type Wrap = fn(&[u8]) -> Vec<u8>;
