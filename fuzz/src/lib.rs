//! Turns a fuzzer's bytes into packets or stream events, and checks what must always hold.

use std::collections::HashSet;

use baseview::capture::{Capture, GapCause, Side, Stamp, StreamEvent, StreamEventKind, Transport};
use baseview::dissect::{Analyzer, Event, Field, Options};

const LINK_TYPES: [u32; 10] = [1, 0, 9, 101, 108, 113, 228, 229, 276, 104];

/// Splits input into pieces: a control byte, a length byte, and that many bytes.
fn pieces(mut input: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    std::iter::from_fn(move || {
        let ([control, len], rest) = input.split_first_chunk()?;
        let piece;
        (piece, input) = rest.split_at(rest.len().min(usize::from(*len)));
        Some((*control, piece))
    })
}

#[derive(Default)]
struct Invariants {
    messages: u64,
    records: u64,
    awaiting_ack: HashSet<u64>,
}

fn assert_within(fields: &[Field], len: usize) {
    for field in fields {
        assert!(field.range.start <= field.range.end && field.range.end <= len);
        assert_within(&field.children, len);
    }
}

impl Invariants {
    fn check(&mut self, event: Event<'_>) {
        match event {
            Event::Message(message) => {
                assert_eq!(message.id(), self.messages);
                assert_within(&message.fields(), message.bytes().len());
                assert!(!message.summary().contains(char::is_control));
                (self.messages, self.records) = (self.messages + 1, self.records + message.records().len() as u64);
                self.awaiting_ack.extend(message.awaits_ack().then_some(message.id()));
            }
            Event::Acknowledgement(settled) => assert!(self.awaiting_ack.remove(&settled.message)),
            Event::Violation(violation) => {
                assert!(violation.spec().contains("section") && !violation.to_string().contains(char::is_control))
            }
            _ => {}
        }
    }
}

fn analyse(feed: impl FnOnce(&mut dyn FnMut(StreamEvent<'_>))) {
    let (mut analyzer, mut invariants) = (Analyzer::new(Options::default()), Invariants::default());
    feed(&mut |event| analyzer.feed(event, |event| invariants.check(event)));
    let totals = analyzer.finish(|event| invariants.check(event)).totals;
    assert!(invariants.awaiting_ack.is_empty());
    assert!(
        totals.sent == invariants.records && totals.repeated + totals.unacknowledged + totals.unknown <= totals.sent
    );
}

pub fn read(file: Vec<u8>) {
    if let Ok(capture) = Capture::from_reader("fuzz", std::io::Cursor::new(file)) {
        analyse(|sink| _ = capture.read(sink));
    }
}

/// Each packet comes with a control byte: its low bits move the clock, its top bit cuts the packet.
fn read_packets(link: u32, packets: impl Iterator<Item = (u8, Vec<u8>)>) {
    let (mut file, mut tenths) =
        ([0xa1b2_c3d4, 0x0004_0002, 0, 0, 0xffff, link].map(u32::to_le_bytes).concat(), 1000u32);
    for (control, packet) in packets {
        tenths = tenths.wrapping_add_signed([0, 0, 1, 6, 31, 700, -20, 0][usize::from(control & 7)]);
        let len = packet.len() as u32;
        file.extend(
            [tenths / 10, tenths % 10 * 100_000, len, len + u32::from(control >> 7) * 9].map(u32::to_le_bytes).concat(),
        );
        file.extend(packet);
    }
    read(file);
}

pub fn layers(input: &[u8]) {
    if let Some((link, rest)) = input.split_first() {
        read_packets(
            LINK_TYPES[usize::from(*link) % LINK_TYPES.len()],
            pieces(rest).map(|(control, packet)| (control, packet.to_vec())),
        );
    }
}

/// Each piece is a TCP segment or SCTP chunks, between two fixed endpoints.
pub fn reassembly(input: &[u8]) {
    let packet = |(control, piece): (u8, &[u8])| {
        let (from, is_sctp) = (control >> 3 & 1, control & 0x10 != 0);
        let addresses = [10, 0, 0, from, 10, 0, 0, 1 - from, 0, 1 + from, 0, 2 - from];
        // Sequence numbers are near each other, and near the wrap.
        let number = |byte: &u8| u32::from(*byte).wrapping_sub(100).to_be_bytes();
        let rest = match piece {
            [seq, ack, flags, payload @ ..] if !is_sctp => {
                [&number(seq)[..], &number(ack), &[0x50, *flags, 1, 0, 0, 0, 0, 0], payload].concat()
            }
            chunks => [&[0, 0, 0, 1 + from, 0, 0, 0, 0], chunks].concat(),
        };
        let len = (24 + rest.len() as u16 + u16::from(control >> 7) * 9).to_be_bytes();
        (
            control,
            [&[0x45, 0][..], &len, &[0, 0, 0, 0, 64, if is_sctp { 132 } else { 6 }, 0, 0], &addresses, &rest].concat(),
        )
    };
    read_packets(101, pieces(input).map(packet));
}

/// Each piece is data, a gap, a pause or an end, on one of two connections that have just opened.
pub fn conversation(protocol: &str, input: &[u8]) {
    let opening: &[u8] = match protocol {
        "base-v3" => &[3, 1, 0, 0, 0, 0, 0, 7, 0, 0, 0, 1, 0, 0, 0, 9, 0, 0, 0, 0, 0, 0, 0, 0, 0],
        "base-v1" => &[1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 7, 0, 0, 0, 0, 0x26, 0x80, 0, 0, 0, 0, 0, 0, 0, 0],
        "ipdr-sp" => &[2, 5, 0, 0, 0, 0, 0, 26, 0, 0, 0, 0, 0, 0, 0, 0, 0, 15, 0, 0, 0, 60, 0, 0, 0, 0],
        _ => &[1, 5, 0, 0, 0, 0, 0, 16, 0, 0, 0, 0, 0, 0, 0, 0],
    };
    analyse(|sink| {
        let (mut at, mut open) = (Stamp::default(), [false; 2]);
        for (control, bytes) in pieces(input) {
            let (from, index) = (if control & 1 == 0 { Side::Initiator } else { Side::Responder }, control >> 1 & 1);
            let mut emit = |kind: StreamEventKind<'_>, pause: i64| {
                at = Stamp { frame: at.frame + 1, time_ns: at.time_ns + pause };
                sink(StreamEvent { stream: 1 + u64::from(index), at, kind });
            };
            if !std::mem::replace(&mut open[usize::from(index)], control >> 2 != 5) {
                let (initiator, responder) = (([10, 0, 0, 2 + index], 40_000).into(), ([10, 0, 0, 1], 7000).into());
                emit(StreamEventKind::Open { transport: Transport::Tcp, initiator, responder, handshake: true }, 1);
                emit(StreamEventKind::Data { from: Side::Initiator, bytes: opening }, 1);
            }
            let len = Some(bytes.len() as u64 + 1);
            match control >> 2 {
                1 => emit(StreamEventKind::Gap { from, len, cause: GapCause::Missed }, 1),
                2 => emit(
                    StreamEventKind::Gap { from, len: len.filter(|len| len % 4 != 0), cause: GapCause::Snaplen },
                    1,
                ),
                3 => emit(StreamEventKind::Clock, 61_000_000_000),
                4 => emit(StreamEventKind::Shutdown { from, reset: bytes.is_empty() }, 1),
                5 => emit(StreamEventKind::Close, 1),
                _ if bytes.is_empty() => {}
                _ => emit(StreamEventKind::Data { from, bytes }, 1000),
            }
        }
    });
}
