//! Numbers packets and runs them through the network and stream layers.

use super::event::{StreamSink, note};
use super::net::Network;
use super::packet::{INJECTED_COMMENT, Packet};
use super::stream::Streams;
use super::{Stamp, StreamEvent, StreamEventKind};
use crate::text;

/// Smaller steps back are normal when several interfaces or processors stamp packets.
const CLOCK_STEP_NS: u64 = 1_000_000_000;

#[derive(Default)]
pub(crate) struct Assembler {
    network: Network,
    pub(super) streams: Streams,
    /// The last packet, and the latest time at which the capture is known to have run.
    pub(super) now: Stamp,
    pub(super) first_time_ns: Option<i64>,
    reported_clock_step: bool,
}

impl Assembler {
    /// Returns the stream that the packet belongs to, or zero.
    #[inline]
    pub fn add(&mut self, packet: &Packet<'_>, sink: &mut StreamSink<'_>) -> u64 {
        let at = Stamp { frame: self.now.frame + 1, time_ns: packet.time_ns };
        let step_back = self.now.since(at);
        if step_back > CLOCK_STEP_NS && self.now.frame > 0 && !std::mem::replace(&mut self.reported_clock_step, true) {
            let text = format!(
                "time runs backwards by {}; latencies across such a step are too short",
                text::duration(step_back)
            );
            note(sink, at, "capture.clock", &text);
        }
        self.now = at;
        self.first_time_ns.get_or_insert(at.time_ns);
        self.streams.advance(at, sink);
        let mut stream = 0;
        self.network.decode(packet, at, &mut |datagram| {
            stream = self.streams.add(datagram, at, sink)?;
            Some(())
        });
        if let Some(what) = packet.comment.strip_prefix(INJECTED_COMMENT.as_bytes()) {
            sink(StreamEvent { stream, at, kind: StreamEventKind::Injected(&String::from_utf8_lossy(what)) });
        }
        stream
    }

    /// The number of the last packet.
    pub fn frame(&self) -> u64 {
        self.now.frame
    }

    /// The earlier frames whose IP fragments the last packet completed.
    pub fn joined_frames(&self) -> &[u64] {
        &self.network.joined_frames
    }

    pub fn finish(&mut self, sink: &mut StreamSink<'_>) {
        self.streams.finish(self.now, sink);
        self.network.report(sink);
    }
}
