//! Numbers packets and runs them through the network and stream layers.

use std::net::SocketAddr;

use super::event::StreamSink;
use super::net::{Network, Skipped, SkippedPackets, plain_tcp};
use super::packet::{INJECTED_COMMENT, NOTE_COMMENT, Packet, recorded_note};
use super::sequencer::{EventSink, Sequencer};
use super::stream::{Predicted, Streams};
use super::{Stamp, StreamEvent, StreamEventKind};
use crate::capture::NoteKind;
use crate::limits;
use crate::util::pair::Pair;
use crate::util::text;

/// Smaller steps back are normal when several interfaces or processors stamp packets.
const CLOCK_STEP_NS: u64 = 1_000_000_000;
const UNDECODED_PERIOD_NS: u64 = 1_000_000_000;
/// So many packets in a row do not share one time by chance.
const TIMELESS_PACKETS: u64 = 10;

/// Takes packets in order, and gives stream events.
#[derive(Default)]
pub(crate) struct Assembler {
    network: Network,
    skipped: SkippedPackets,
    pub(super) streams: Streams,
    sequencer: Sequencer,
    /// The last packet, and the latest time at which the capture is known to have run.
    pub(super) now: Stamp,
    pub(super) first_time_ns: Option<i64>,
    is_within_source: bool,
    last_undecoded: Option<Stamp>,
    has_time_passed: bool,
    reported_clock_step: bool,
    reported_no_timestamps: bool,
}

impl Assembler {
    /// One that tells which of the streams that [`Self::add`] returned were part of others.
    pub fn tracking_merges() -> Self {
        let mut assembler = Self::default();
        assembler.sequencer.merges = Some(Vec::new());
        assembler
    }

    pub fn merges(&self) -> &[(u64, u64)] {
        self.sequencer.merges.as_deref().unwrap_or_default()
    }

    /// Returns the stream that the packet belongs to, or zero.
    pub fn add(&mut self, packet: &Packet<'_>, sink: &mut impl FnMut(StreamEvent<'_>)) -> u64 {
        self.add_predicted(packet, sink).unwrap_or_else(|| self.add_any(&{ *packet }, sink))
    }

    /// The fast path for the next TCP segment of a healthy connection, while nothing else is due.
    fn add_predicted(&mut self, packet: &Packet<'_>, sink: &mut impl FnMut(StreamEvent<'_>)) -> Option<u64> {
        let at = Stamp { frame: self.now.frame + 1, time_ns: packet.time_ns };
        let is_routine = self.is_within_source && self.has_time_passed && self.now.since(at) <= CLOCK_STEP_NS;
        if !is_routine || !packet.comment.is_empty() || !self.sequencer.is_idle() {
            return None;
        }
        let Predicted { stream, from, outstanding, bytes } = self.streams.add_predicted(&plain_tcp(packet)?, at)?;
        self.now = at;
        self.network.joined_frames.clear();
        if let Some(outstanding) = outstanding {
            sink(StreamEvent { stream, at, kind: StreamEventKind::Acknowledged { from: from.other(), outstanding } });
        }
        if !bytes.is_empty() {
            sink(StreamEvent { stream, at, kind: StreamEventKind::Data { from, bytes } });
        }
        Some(stream)
    }

    fn add_any(&mut self, packet: &Packet<'_>, sink: &mut StreamSink<'_>) -> u64 {
        let at = Stamp { frame: self.now.frame + 1, time_ns: packet.time_ns };
        if !self.is_within_source || self.now.since(at) > CLOCK_STEP_NS {
            self.mark_break(at, sink);
        }
        self.now = at;
        self.has_time_passed |= *self.first_time_ns.get_or_insert(at.time_ns) != at.time_ns;
        let events = &mut EventSink { sequencer: &mut self.sequencer, sink };
        self.streams.advance(at, events);
        let mut stream = 0;
        let result =
            self.network.decode(packet, at, &mut |datagram| self.streams.add(datagram, at, &mut stream, events));
        if let Err(kind) = result
            && self.skipped.add(kind, 1, at)
            && self.last_undecoded.is_none_or(|last| at.since(last) >= UNDECODED_PERIOD_NS)
        {
            self.last_undecoded = Some(at);
            events.emit(0, at, StreamEventKind::Undecoded);
        }
        if let Some(what) = packet.comment.strip_prefix(INJECTED_COMMENT.as_bytes()) {
            events.emit(stream, at, StreamEventKind::Injected(&String::from_utf8_lossy(what)));
        }
        if let Some((kind, detail)) = packet
            .comment
            .strip_prefix(NOTE_COMMENT.as_bytes())
            .and_then(|note| str::from_utf8(note).ok()?.split_once(": "))
            && let Some((kind, text)) = recorded_note(kind)
        {
            events.emit(stream, at, StreamEventKind::Note { kind: kind.name(), text, detail: Some(detail) });
        }
        events.release(at);
        stream
    }

    /// The packet `at` begins a file, or time steps back at it.
    fn mark_break(&mut self, at: Stamp, sink: &mut StreamSink<'_>) {
        let events = &mut EventSink { sequencer: &mut self.sequencer, sink };
        let step_back = self.now.since(at);
        let is_new_file = !std::mem::replace(&mut self.is_within_source, true);
        if step_back > CLOCK_STEP_NS && self.now.frame > 0 {
            // Earlier bytes of a connection that is still open would pass for retransmissions.
            if is_new_file {
                self.streams.close_all(events);
            }
            if !std::mem::replace(&mut self.reported_clock_step, true) {
                let advice = if is_new_file {
                    "the files were joined out of order, so name them separately"
                } else {
                    "latencies across such a step are too short"
                };
                events.note(
                    at,
                    NoteKind::Clock,
                    &format!("time runs backwards by {}; {advice}", text::duration(step_back)),
                );
            }
        }
        if is_new_file {
            events.emit(0, at, StreamEventKind::SourceBegan);
        }
    }

    /// Passes on an event of no stream, in its place among the others.
    pub(super) fn emit(&mut self, at: Stamp, kind: StreamEventKind<'_>, sink: &mut StreamSink<'_>) {
        let events = &mut EventSink { sequencer: &mut self.sequencer, sink };
        events.emit(0, at, kind);
        events.release(at);
    }

    pub(super) fn note(&mut self, kind: NoteKind, text: &str, detail: Option<&str>, sink: &mut StreamSink<'_>) {
        self.emit(self.now, StreamEventKind::Note { kind: kind.name(), text, detail }, sink);
    }

    /// Stops waiting for packets that are overdue at `now`.
    pub(super) fn advance(&mut self, now: Stamp, sink: &mut StreamSink<'_>) {
        let events = &mut EventSink { sequencer: &mut self.sequencer, sink };
        self.streams.advance(now, events);
        events.release(now);
    }

    pub fn end_source(&mut self, sink: &mut StreamSink<'_>) {
        if std::mem::take(&mut self.is_within_source) {
            self.emit(self.now, StreamEventKind::SourceEnded, sink);
        }
    }

    pub(super) fn report_no_timestamps(&mut self, sink: &mut StreamSink<'_>) {
        if !std::mem::replace(&mut self.reported_no_timestamps, true) {
            self.note(
                NoteKind::NoTimestamps,
                "packets have no timestamps, so latencies and timeouts cannot be judged",
                None,
                sink,
            );
        }
    }

    /// The number of the last packet.
    pub fn frame(&self) -> u64 {
        self.now.frame
    }

    /// The earlier frames whose IP fragments the last packet completed.
    pub fn joined_frames(&self) -> &[u64] {
        &self.network.joined_frames
    }

    /// The endpoints of the last packet, if it was a UDP datagram.
    pub fn datagram_ends(&self) -> Option<Pair<SocketAddr>> {
        self.streams.datagram_ends(self.now.frame)
    }

    pub fn finish(&mut self, sink: &mut StreamSink<'_>) {
        self.end_source(sink);
        if !self.has_time_passed && self.now.frame >= TIMELESS_PACKETS {
            self.report_no_timestamps(sink);
        }
        let events = &mut EventSink { sequencer: &mut self.sequencer, sink };
        self.streams.close_all(events);
        if let Some((first, datagrams)) = self.network.fragments.incomplete() {
            self.skipped.add(Skipped::Fragment, datagrams, first);
            events.emit(0, first, StreamEventKind::Undecoded);
        }
        for (kind, at, text) in self.skipped.notes() {
            events.note(at, kind, &text);
        }
        if let Some(at) = self.network.fragments.limit_reached {
            let text = format!(
                "IP fragments reached their limit of {} bytes; the oldest were dropped",
                limits::FRAGMENT_BYTES
            );
            events.note(at, NoteKind::FragmentLimit, &text);
        }
        events.release(self.now);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::capture::{Capture, Item};

    /// The time, link type and bytes of each packet of a sample.
    fn packets(name: &str) -> Vec<(i64, u32, Vec<u8>)> {
        let mut capture = Capture::open([format!("captures/{name}.pcap")]).unwrap();
        let mut packets = Vec::new();
        while let Item::Packet(packet) = capture.next_item() {
            packets.push((packet.time_ns, packet.link, packet.data.to_vec()));
        }
        packets
    }

    /// All events, and how many packets were predicted.
    fn assemble(packets: &[(i64, u32, Vec<u8>)], predicts: bool) -> (Vec<String>, usize) {
        let mut assembler = Assembler::default();
        let mut events = Vec::new();
        let mut predicted = 0;
        let mut sink = |event: StreamEvent<'_>| events.push(format!("{event:?}"));
        for (time_ns, link, data) in packets {
            let packet = Packet { time_ns: *time_ns, link: *link, data, wire_len: data.len(), comment: &[] };
            if predicts && assembler.add_predicted(&packet, &mut sink).is_some() {
                predicted += 1;
            } else {
                assembler.add_any(&packet, &mut sink);
            }
        }
        assembler.finish(&mut sink);
        (events, predicted)
    }

    #[test]
    fn most_packets_of_a_healthy_link_are_predicted() {
        let packets = packets("base-healthy");
        assert!(assemble(&packets, true).1 > packets.len() / 2);
    }

    proptest! {
            #![proptest_config(crate::testing::seeded(600))]

            #[test]
            fn prediction_changes_no_event(
                name in prop::sample::select(&["base-healthy", "base-lossy", "crane-failover"][..]),
                trouble in prop::collection::vec((0..6, any::<prop::sample::Index>(), 0usize..54, any::<u8>()), 0..6),
            ) {
                let mut packets = packets(name);
                for (mishap, place, offset, byte) in trouble {
    let at = place.index(packets.len());
    let later = (place.index(packets.len()) + offset % 4).min(packets.len() - 1);
                    match mishap {
                        0 => _ = packets.remove(at),
                        1 => packets.insert(later, packets[at].clone()),
                        2 => packets.swap(at, later),
                        3 => packets[at..].iter_mut().for_each(|packet| packet.0 += i64::from(byte) * 20_000_000),
                        4 => packets[at].2[offset] = byte,
                        _ => packets[at].2[34 + offset % 20] ^= 1 << (byte % 8),
                    }
                }
                prop_assert_eq!(assemble(&packets, true).0, assemble(&packets, false).0);
            }
        }
}
