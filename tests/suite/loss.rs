//! What a capture does to a conversation is never blamed on its peers.

use std::sync::LazyLock;

use baseview::dissect::Ack;
use proptest::prelude::*;

use crate::kit::{Packet, Random, patched, pcap, samples};
use crate::support::{Analysis, sample, seeded};

struct Conversation {
    name: String,
    packets: Vec<Packet>,
    clean: Analysis,
}

/// Captures of Ethernet and IPv4 in which no peer is at fault.
static INNOCENT: LazyLock<Vec<Conversation>> = LazyLock::new(|| {
    let own = samples::ALL.iter().map(|(name, _)| sample(name).into()).chain([sample("crane-recorded").into()]);
    let files = crate::known_answers::captures()
        .into_iter()
        .filter(|path| !path.to_str().unwrap().contains("packaging"))
        .chain(own);
    let read = |path: std::path::PathBuf| {
        let file = std::fs::read(&path).unwrap();
        Conversation {
            name: path.display().to_string(),
            packets: crate::kit::read_pcap(&file).unwrap(),
            clean: Analysis::of(file),
        }
    };
    files.map(read).filter(|conversation| conversation.clean.violations.is_empty()).collect()
});

fn assert_blameless(conversation: &Conversation, packets: &[Packet], what: &str) -> Analysis {
    let (analysis, clean) = (Analysis::of(pcap(1, packets)), &conversation.clean);
    let place = format!("{}, {what}", conversation.name);
    assert_eq!(
        analysis
            .violations
            .iter()
            .map(|violation| format!("frame {}: {violation}", violation.at.frame))
            .collect::<Vec<_>>(),
        [""; 0],
        "{place}"
    );
    assert_eq!(analysis.ledger.totals.missing, 0, "{place}");
    for message in &analysis.messages {
        let is_real =
            |real: &crate::support::Seen| real.sender == message.sender && real.bytes.starts_with(&message.bytes);
        assert!(clean.messages.iter().any(is_real), "{place}: {message:?} was never sent");
        assert!(
            message.ack != Ack::Never || clean.messages.iter().any(|real| is_real(real) && real.ack == Ack::Never),
            "{place}: {message:?}"
        );
    }
    analysis
}

/// Cuts each TCP segment at random places.
fn resegment(packet: &Packet, random: &mut Random) -> Vec<Packet> {
    let bytes = &packet.bytes;
    let start = 34 + usize::from(bytes.get(46).unwrap_or(&0) >> 4) * 4;
    let end = 14 + usize::from(u16::from_be_bytes([bytes[16], bytes[17]]));
    if bytes[23] != 6 || end <= start || bytes[47] & 0x07 != 0 {
        return vec![packet.clone()];
    }
    let (seq, mut pieces, mut at) = (u32::from_be_bytes(bytes[38..42].try_into().unwrap()), Vec::new(), start);
    while at < end {
        let longest = [2, 12, 200][random.below(3) as usize];
        let len = (1 + random.below(longest) as usize).min(end - at);
        let piece =
            patched([&bytes[..start], &bytes[at..at + len]].concat(), 16, &((start - 14 + len) as u16).to_be_bytes());
        pieces.push(Packet {
            micros: packet.micros,
            wire_len: piece.len(),
            bytes: patched(piece, 38, &seq.wrapping_add((at - start) as u32).to_be_bytes()),
        });
        at += len;
    }
    pieces
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn any_segmentation_gives_the_same_messages(index in any::<prop::sample::Index>(), seed in any::<u64>()) {
        let (conversation, mut random) = (index.get(&INNOCENT), Random(seed));
        let packets: Vec<_> = conversation.packets.iter().flat_map(|packet| resegment(packet, &mut random)).collect();
        let analysis = assert_blameless(conversation, &packets, "cut up");
        prop_assert_eq!(analysis.content(), conversation.clean.content());
    }

    #[test]
    fn dropping_any_packets_blames_nobody(index in any::<prop::sample::Index>(), seed in any::<u64>(), one_in in 2u64..20, is_cut_up in any::<bool>()) {
        let (conversation, mut random) = (index.get(&INNOCENT), Random(seed));
        let cut = |packet: &Packet| if is_cut_up { resegment(packet, &mut random) } else { vec![packet.clone()] };
        let mut packets: Vec<_> = conversation.packets.iter().flat_map(cut).collect();
        packets.retain(|_| random.below(if is_cut_up { 8 * one_in } else { one_in }) > 0);
        assert_blameless(conversation, &packets, "with packets dropped");
    }
}

#[test]
fn dropping_each_single_packet_blames_nobody() {
    for conversation in INNOCENT.iter() {
        for index in 0..conversation.packets.len() {
            let mut packets = conversation.packets.clone();
            packets.remove(index);
            assert_blameless(conversation, &packets, &format!("without frame {}", index + 1));
        }
    }
}

#[test]
fn any_late_start_or_early_end_blames_nobody() {
    for conversation in INNOCENT.iter() {
        for index in 1..conversation.packets.len() {
            assert_blameless(conversation, &conversation.packets[index..], &format!("from frame {}", index + 1));
            assert_blameless(conversation, &conversation.packets[..index], &format!("up to frame {index}"));
        }
    }
}

#[test]
fn any_snaplen_or_single_direction_blames_nobody() {
    for conversation in INNOCENT.iter() {
        for snaplen in [54, 60, 68, 70, 80, 96, 128, 200] {
            let cut =
                |packet: &Packet| Packet { bytes: packet.bytes[..snaplen.min(packet.bytes.len())].to_vec(), ..*packet };
            assert_blameless(
                conversation,
                &conversation.packets.iter().map(cut).collect::<Vec<_>>(),
                &format!("snaplen {snaplen}"),
            );
        }
        for is_ascending in [true, false] {
            let packets: Vec<_> = conversation
                .packets
                .iter()
                .filter(|packet| (packet.bytes[34..36] < packet.bytes[36..38]) == is_ascending)
                .cloned()
                .collect();
            assert_blameless(conversation, &packets, "one direction");
        }
    }
}

#[test]
fn what_a_capture_lacks_is_noted_and_unknown() {
    let whole = samples::healthy().packets;
    let lifdata = whole.iter().position(|packet| packet.bytes.get(55) == Some(&0x31)).unwrap();
    let without_ack = Analysis::of(pcap(1, &[&whole[..=lifdata], &whole[lifdata + 2..]].concat()));
    assert!(without_ack.has_note("capture.gap"));
    assert_eq!((without_ack.messages[8].ack, without_ack.totals()), (Ack::Unknown, [24, 0, 0, 0, 2]));
    let late = Analysis::of(pcap(1, &whole[lifdata..]));
    assert!(late.has_note("capture.midstream") && !late.ledger.accounts[0].complete);
    assert_eq!((late.totals(), late.messages[0].records[0].fields[0].name.clone()), ([24, 0, 0, 0, 0], None));
    let one_sided =
        Analysis::of(pcap(1, &whole.iter().filter(|packet| packet.bytes[29] == 10).cloned().collect::<Vec<_>>()));
    assert!(one_sided.has_note("capture.one-sided"));
    assert_eq!(one_sided.totals(), [24, 0, 0, 0, 24]);
}
