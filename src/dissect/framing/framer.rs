//! Cuts one direction of a stream into messages, and finds its way back after a gap or junk.

use std::collections::VecDeque;

use super::resync::{ResyncStrictness, Verdict, judge};
use crate::capture::{GapCause, Stamp};
use crate::dissect::framing::{Framing, PduLength};
use crate::limits;
use crate::util::bytes::{head, tail};

/// Buffers beyond this size are freed once their message is done.
const KEPT_CAPACITY: usize = 256 * 1024;

/// What a framer finds in a stream: a message, an ACK byte, or a reason why there is neither.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Unit<'a> {
    Message {
        bytes: &'a [u8],
        is_whole: bool,
        /// How many bytes have come behind it.
        trailing: usize,
    },
    Ack {
        certain: bool,
    },
    /// Bytes that are no message stood where one must.
    Junk(&'a [u8]),
    /// A header claims this many bytes, beyond the limit.
    TooLarge(u64),
    /// Something may have been sent that no unit stands for.
    Missed,
    /// The last message was found only after the other side had reacted to it.
    Late,
}

/// Takes what a framer finds.
pub(crate) type UnitSink<'s> = dyn FnMut(Unit<'_>, Stamp) + 's;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Mode {
    /// At a boundary, or collecting a message. Junk proves a fault only if the boundary is `sure`.
    Framing {
        sure: bool,
    },
    /// Passing over the rest of a message with a hole, whose start the buffer keeps if `shown`.
    Skipping {
        left: u64,
        shown: bool,
    },
    Resynchronising {
        acks_in_a_row: u8,
    },
}

/// Holds the incomplete message of one direction, and knows whether it is at a message boundary.
pub(crate) struct Framer {
    framing: &'static Framing,
    strictness: ResyncStrictness,
    mode: Mode,
    buffer: Vec<u8>,
    /// The stream position of the buffer's start.
    origin: u64,
    /// While resynchronising: the position at which each buffered packet starts.
    packets: VecDeque<(u64, Stamp)>,
    /// The position that this direction had reached when the other last sent anything.
    other_spoke_at: u64,
    /// That of the last message whose place was certain.
    signature: u32,
}

impl Framer {
    /// A framer at the start of a stream.
    pub fn new(framing: &'static Framing) -> Self {
        let mode = Mode::Framing { sure: true };
        Self {
            framing,
            strictness: ResyncStrictness::Known,
            mode,
            buffer: Vec::new(),
            origin: 0,
            packets: VecDeque::new(),
            other_spoke_at: 0,
            signature: 0,
        }
    }

    /// A framer for a stream that may speak any protocol.
    pub fn probing(framing: &'static Framing, strictness: ResyncStrictness) -> Self {
        Self { strictness, mode: Mode::Resynchronising { acks_in_a_row: 0 }, ..Self::new(framing) }
    }

    pub fn buffered(&self) -> usize {
        self.buffer.len()
    }

    /// The bytes of a message that has begun but not ended, and whether its start is certain.
    pub fn unfinished(&self) -> Option<(&[u8], bool)> {
        let Mode::Framing { sure } = self.mode else { return None };
        (!self.buffer.is_empty()).then_some((&self.buffer, sure))
    }

    fn end(&self) -> u64 {
        self.origin + self.buffer.len() as u64
    }

    pub fn other_side_spoke(&mut self) {
        self.other_spoke_at = self.end();
    }

    pub fn feed(&mut self, mut bytes: &[u8], at: Stamp, mut sink: impl FnMut(Unit<'_>, Stamp)) {
        if !matches!(self.mode, Mode::Framing { .. }) {
            bytes = self.recover(bytes, at, &mut sink);
        }
        // The common case: whole messages, straight from the packet.
        while !bytes.is_empty() && self.buffer.is_empty() && matches!(self.mode, Mode::Framing { .. }) {
            let Some(len) = self.cut(bytes, |_| (at, false), &mut sink) else { break };
            self.origin += len as u64;
            bytes = tail(bytes, len);
        }
        if !bytes.is_empty() {
            self.collect(bytes, at, &mut sink);
        }
    }

    /// Returns what is left behind the rest of a message with a hole, and behind likely ACKs.
    fn recover<'b>(&mut self, mut bytes: &'b [u8], at: Stamp, sink: &mut UnitSink<'_>) -> &'b [u8] {
        if let Mode::Skipping { left, .. } = self.mode {
            self.skip(left.min(bytes.len() as u64), at, sink);
            bytes = tail(bytes, left as usize);
        }
        self.take_likely_acks(bytes, at, sink)
    }

    fn collect(&mut self, bytes: &[u8], at: Stamp, sink: &mut UnitSink<'_>) {
        if matches!(self.mode, Mode::Resynchronising { .. }) {
            self.packets.push_back((self.end(), at));
        }
        self.buffer.extend_from_slice(bytes);
        self.drain(at, false, sink);
    }

    /// Reports the unit at the start of `bytes` and returns how many bytes that took.
    fn cut(
        &mut self,
        bytes: &[u8],
        completed: impl FnOnce(usize) -> (Stamp, bool),
        sink: &mut (impl FnMut(Unit<'_>, Stamp) + ?Sized),
    ) -> Option<usize> {
        let first = *bytes.first()?;
        let is_sure = self.mode == Mode::Framing { sure: true };
        if Some(first) == self.framing.ack_model.byte() {
            let (at, late) = completed(1);
            sink(if late { Unit::Missed } else { Unit::Ack { certain: is_sure } }, at);
            return Some(1);
        }
        let cut = match first {
            _ if first != self.framing.version => PduLength::Junk,
            _ if bytes.len() < self.framing.header_len => PduLength::NeedMore,
            _ => (self.framing.pdu_length)(bytes),
        };
        let fault = match cut {
            PduLength::NeedMore => return None,
            PduLength::Message { len, doubtful } if len <= limits::MESSAGE_BYTES as u64 => {
                let (bytes, trailing) = bytes.split_at_checked(len as usize)?;
                if is_sure {
                    self.signature = (self.framing.signature)(bytes);
                }
                let (at, late) = completed(bytes.len());
                sink(Unit::Message { bytes, is_whole: true, trailing: trailing.len() }, at);
                if late {
                    sink(Unit::Late, at);
                }
                self.mode = Mode::Framing { sure: !doubtful };
                return Some(bytes.len());
            }
            PduLength::Message { len, .. } => Unit::TooLarge(len),
            PduLength::Junk => Unit::Junk(head(bytes, 16)),
        };
        let (at, _) = completed(1);
        if is_sure {
            sink(fault, at);
        }
        sink(Unit::Missed, at);
        self.mode = Mode::Resynchronising { acks_in_a_row: 0 };
        Some(1)
    }

    /// A side that only acknowledges never sends a header to search for. So ACK bytes count when they
    /// begin the first packet after a gap or after the other side's data.
    fn take_likely_acks<'b>(&mut self, bytes: &'b [u8], at: Stamp, sink: &mut UnitSink<'_>) -> &'b [u8] {
        let Mode::Resynchronising { acks_in_a_row } = self.mode else { return bytes };
        let acks = bytes.iter().take(4).take_while(|byte| Some(**byte) == self.framing.ack_model.byte()).count();
        let rest = tail(bytes, acks);
        let is_due = self.other_spoke_at == self.end() && self.buffer.len() < self.framing.header_len;
        if acks == 0
            || !is_due
            || !rest.is_empty() && judge(self.framing, rest, true, self.strictness, self.signature) == Verdict::No
        {
            self.mode = Mode::Resynchronising { acks_in_a_row: 0 };
            return bytes;
        }
        self.discard(self.buffer.len());
        self.origin += acks as u64;
        (0..acks).for_each(|_| sink(Unit::Ack { certain: false }, at));
        let convinced = acks_in_a_row >= 2 && self.strictness == ResyncStrictness::Known;
        self.mode = if convinced {
            Mode::Framing { sure: true }
        } else {
            Mode::Resynchronising { acks_in_a_row: acks_in_a_row.saturating_add(1) }
        };
        rest
    }

    /// Cuts what it can from the buffer. `is_final` says that nothing will follow it.
    fn drain(&mut self, now: Stamp, is_final: bool, sink: &mut UnitSink<'_>) {
        let buffer = std::mem::take(&mut self.buffer);
        let packets = std::mem::take(&mut self.packets);
        let origin = self.origin;
        let other_spoke_at = self.other_spoke_at;
        let mut done = 0;
        let mut unproven = false;
        loop {
            if matches!(self.mode, Mode::Resynchronising { .. }) {
                let (offset, verdict) = self.resynchronise(&buffer, done, &packets, is_final);
                if offset > done || offset < buffer.len() && verdict == Verdict::Undecided {
                    sink(Unit::Missed, now);
                }
                done = offset;
                let Verdict::Boundary { proven } = verdict else { break };
                self.mode = Mode::Framing { sure: proven };
                unproven = !proven;
            }
            let completed = |len: usize| {
                let end = origin + (done + len) as u64;
                let packet = packets
                    .partition_point(|(start, _)| *start < end)
                    .checked_sub(1)
                    .and_then(|index| packets.get(index));
                packet.map_or((now, false), |(_, at)| (*at, end <= other_spoke_at))
            };
            let Some(len) = self.cut(tail(&buffer, done), completed, sink) else { break };
            done += len;
            if std::mem::take(&mut unproven) && matches!(self.mode, Mode::Framing { .. }) {
                self.mode = Mode::Framing { sure: false };
            }
        }
        self.buffer = buffer;
        self.packets = packets;
        self.discard(done);
    }

    /// The first offset from `from` on at which a message begins or still may.
    fn resynchronise(
        &self,
        buffer: &[u8],
        from: usize,
        packets: &VecDeque<(u64, Stamp)>,
        is_final: bool,
    ) -> (usize, Verdict) {
        let starts_packet =
            |offset: usize| packets.binary_search_by_key(&(self.origin + offset as u64), |(start, _)| *start).is_ok();
        let verdict = |offset: usize| {
            judge(self.framing, tail(buffer, offset), starts_packet(offset), self.strictness, self.signature)
        };
        for offset in memchr::memchr_iter(self.framing.version, tail(buffer, from)).map(|found| from + found) {
            match verdict(offset) {
                Verdict::No => {}
                Verdict::Undecided if is_final => {}
                Verdict::Undecided => {
                    // A chance header inside a packet must not hold up a real one that starts the newest.
                    let newest = packets.back().map_or(0, |(start, _)| start.saturating_sub(self.origin) as usize);
                    let rival = (newest > offset && !starts_packet(offset)).then(|| verdict(newest));
                    return match rival {
                        Some(found @ Verdict::Boundary { .. }) => (newest, found),
                        _ => (offset, Verdict::Undecided),
                    };
                }
                found @ Verdict::Boundary { .. } => return (offset, found),
            }
        }
        (buffer.len(), Verdict::No)
    }

    fn discard(&mut self, len: usize) {
        self.buffer.drain(..len.min(self.buffer.len()));
        self.origin += len as u64;
        if self.buffer.is_empty() || !matches!(self.mode, Mode::Resynchronising { .. }) {
            self.packets.clear();
        }
        while self.packets.get(1).is_some_and(|(start, _)| *start <= self.origin) {
            self.packets.pop_front();
        }
        if len > 0 && self.buffer.capacity() > KEPT_CAPACITY {
            self.buffer.shrink_to(KEPT_CAPACITY / 2);
        }
    }

    /// Gives up waiting for more evidence, before a gap or the end.
    pub fn flush(&mut self, at: Stamp, sink: &mut UnitSink<'_>) {
        if matches!(self.mode, Mode::Resynchronising { .. }) && !self.buffer.is_empty() {
            self.drain(at, true, sink);
        }
    }

    pub fn gap(&mut self, len: Option<u64>, cause: GapCause, at: Stamp, sink: &mut UnitSink<'_>) {
        self.flush(at, sink);
        let is_cut = cause == GapCause::Snaplen;
        if matches!(self.mode, Mode::Framing { .. })
            && self.buffer.len() >= self.framing.header_len
            && let PduLength::Message { len, .. } = (self.framing.pdu_length)(&self.buffer)
        {
            self.mode = Mode::Skipping { left: len.saturating_sub(self.buffer.len() as u64), shown: true };
        }
        let mut beyond_message = true;
        if let Mode::Skipping { left, shown } = self.mode {
            // A cut SCTP chunk has no length here, but a message ends with its chunk.
            let skipped = len.unwrap_or(left).min(left);
            beyond_message = len != Some(skipped);
            self.mode = Mode::Skipping { left, shown: shown && is_cut };
            self.skip(skipped, at, sink);
        }
        if beyond_message {
            self.discard(self.buffer.len());
            self.mode = Mode::Resynchronising { acks_in_a_row: 0 };
            self.other_side_spoke();
            sink(Unit::Missed, at);
        }
    }

    fn skip(&mut self, len: u64, at: Stamp, sink: &mut UnitSink<'_>) {
        let Mode::Skipping { left, shown } = self.mode else { return };
        self.mode = Mode::Skipping { left: left - len, shown };
        if len == left {
            sink(
                if shown { Unit::Message { bytes: &self.buffer, is_whole: false, trailing: 0 } } else { Unit::Missed },
                at,
            );
            self.mode = Mode::Framing { sure: true };
            self.discard(self.buffer.len());
        }
    }
}
