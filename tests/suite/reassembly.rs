//! TCP reassembly against a naive model.

use std::collections::BTreeMap;
use std::io::Cursor;

use baseview::capture::{Capture, Side, StreamEventKind};
use proptest::prelude::*;

use crate::kit::base::{self, AGENT};
use crate::kit::{A, B, Packet, Random, Trace, samples, tcp};
use crate::support::{Analysis, seeded};

const ENDS: [&str; 2] = ["192.0.2.10:40000", "192.0.2.1:5429"];

/// The initiator's bytes by their position, with gaps skipped.
fn reassemble(trace: &Trace) -> BTreeMap<usize, u8> {
    let (mut bytes_at, mut position) = (BTreeMap::new(), 0);
    Capture::from_reader("test", Cursor::new(trace.pcap())).unwrap().read(|event| match event.kind {
        StreamEventKind::Data { from: Side::Initiator, bytes } => {
            bytes_at.extend((position..).zip(bytes.iter().copied()));
            position += bytes.len();
        }
        StreamEventKind::Gap { from: Side::Initiator, len, .. } => position += len.unwrap() as usize,
        _ => {}
    });
    bytes_at
}

proptest! {
    #![proptest_config(seeded(400))]

    #[test]
    fn any_order_overlap_and_loss_gives_each_captured_byte_once(
        segments in prop::collection::vec((0usize..300, 1usize..60), 1..40),
        first in prop_oneof![any::<u32>(), u32::MAX - 300..],
    ) {
        let (stream, mut trace, mut model) = (Random(1).bytes(360), Trace::default(), BTreeMap::new());
        trace.connect_at(ENDS[0], ENDS[1], [first, 7]);
        for (start, len) in segments {
            let seq = first.wrapping_add(1 + start as u32);
            trace.push(&tcp(ENDS[0].parse().unwrap(), ENDS[1].parse().unwrap(), (seq, 8), 0x18, &stream[start..start + len]));
            model.extend((start..start + len).map(|position| (position, stream[position])));
        }
        prop_assert_eq!(reassemble(&trace), model);
    }
}

fn assert_same_as_clean(change: impl Fn(&mut Vec<Packet>)) {
    for (name, script) in samples::ALL {
        let mut trace = script();
        let clean = Analysis::of(trace.pcap());
        change(&mut trace.packets);
        let changed = Analysis::of(trace.pcap());
        assert_eq!(
            (changed.content(), changed.rules(), changed.totals()),
            (clean.content(), clean.rules(), clean.totals()),
            "{name}"
        );
    }
}

#[test]
fn every_packet_twice_changes_nothing() {
    assert_same_as_clean(|packets| {
        *packets = packets.iter().flat_map(|packet| [packet.clone(), packet.clone()]).collect();
    });
}

#[test]
fn a_mirror_port_may_deliver_each_ack_just_before_its_data() {
    assert_same_as_clean(|packets| {
        for index in 1..packets.len() {
            let (data, ack) = (packets[index - 1].clone(), packets[index].clone());
            if ack.bytes[54..] == [0xff] && data.bytes.len() > 55 && ack.micros - data.micros < 100_000 {
                (packets[index - 1], packets[index]) =
                    (Packet { micros: data.micros, ..ack }, Packet { micros: data.micros + 1, ..data });
            }
        }
    });
}

#[test]
fn frame_padding_is_no_data() {
    assert_same_as_clean(|packets| packets.iter_mut().for_each(|packet| packet.bytes.extend([0xff; 6])));
}

#[test]
fn keep_alive_bytes_data_after_fin_and_port_reuse_add_no_message() {
    let (mut trace, goodbye) = (Trace::default(), base::from_agent(0xff, 0, &[]));
    let sent = 1 + base::from_agent(1, 0, &[base::identification(0)]).len() as u32 + 1;
    let stray = |trace: &mut Trace, seq: u32, flags: u8, bytes: &[u8]| {
        _ = trace.push(&tcp(ENDS[0].parse().unwrap(), ENDS[1].parse().unwrap(), (seq, 18), flags, bytes));
    };
    trace.connect_at(ENDS[0], ENDS[1], [0, 0]).check_in(AGENT, 0).bare_ack(B).wait(5000);
    stray(&mut trace, sent - 1, 0x10, &[0]);
    trace.send(A, &goodbye);
    stray(&mut trace, sent + 16, 0x11, &[]);
    stray(&mut trace, sent + 17, 0x18, b"after the end");
    trace.wait(2000).connect_at(ENDS[0], ENDS[1], [900_000, 77]).check_in(AGENT, 3).disconnect();
    let analysis = Analysis::of(trace.pcap());
    let names: Vec<_> = analysis.messages.iter().map(|message| message.name).collect();
    assert_eq!((names, analysis.rules()), (["CHECKINREQ", "CHECKINRES", "DISCONNECT"].repeat(2), vec![]));
}

#[test]
fn sctp_chunks_may_be_repeated_and_reordered() {
    let file = std::fs::read(crate::support::root().join("tests/data/synthetic-crane-sctp-fragmented.pcap")).unwrap();
    let (clean, mut packets) = (Analysis::of(file.clone()), crate::kit::read_pcap(&file).unwrap());
    let is_data = |packet: &Packet| packet.bytes[46] == 0;
    for pair in packets
        .chunks_exact_mut(2)
        .filter(|pair| pair.iter().all(is_data) && pair[0].bytes[26..30] == pair[1].bytes[26..30])
    {
        pair.swap(0, 1);
    }
    let changed = Analysis::of(crate::kit::pcap(
        1,
        &packets.iter().flat_map(|packet| [packet.clone(), packet.clone()]).collect::<Vec<_>>(),
    ));
    assert_eq!((changed.content(), changed.rules()), (clean.content(), vec![]));
}
