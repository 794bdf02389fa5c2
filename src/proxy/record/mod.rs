//! Writes the proxy's traffic to pcapng files, and goes on after any failure.

mod definitions;
mod files;
mod synthesize;

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use definitions::Definitions;
use files::Files;
pub(crate) use files::Recording;
use foldhash::HashMap;
use synthesize::{Flow, Segment};

use super::health::Health;
use super::tap::{Batch, Clock, Event, Kind, Tap};
use crate::capture::{INJECTED_COMMENT, LINK_RAW, NOTE_COMMENT, NoteKind, Packet, PcapngWriter, Side, Stamp};

const MARK_PERIOD_NS: i64 = 1_000_000_000;
const RETRY_PERIOD_NS: i64 = 1_000_000_000;
const FLUSH_BYTES: usize = 256 * 1024;

/// What a failure has kept out of the recording.
struct Hole {
    packets: u64,
    reason: String,
    retry_ns: i64,
}

/// Turns the proxy's events into packets, and writes them.
pub(super) struct Recorder {
    files: Files,
    health: Arc<Health>,
    /// Where trouble is reported.
    analysis: Arc<Tap>,
    /// The current section's blocks that are not yet in the file; `None` while the file takes none.
    section: Option<PcapngWriter<Vec<u8>>>,
    /// Of each packet among them, where it ends and its bytes.
    unwritten: Vec<(usize, usize)>,
    /// Until a packet that tells of it is in the file.
    hole: Option<Hole>,
    /// The time of the file's first packet, and the bytes of its packets.
    filled: Option<(i64, u64)>,
    /// A rotation failed, and is not tried again before this time.
    rotation_due_ns: Option<i64>,
    flows: HashMap<u64, Flow>,
    definitions: Definitions,
    packet: Vec<u8>,
    last: Stamp,
    marked_ns: i64,
    written_ns: i64,
}

impl Recorder {
    pub fn open(recording: Recording, health: Arc<Health>, analysis: Arc<Tap>) -> io::Result<Self> {
        Ok(Self {
            files: Files::open(recording)?,
            health,
            analysis,
            section: Some(PcapngWriter::new(Vec::new())?),
            unwritten: Vec::new(),
            hole: None,
            filled: None,
            rotation_due_ns: None,
            flows: HashMap::default(),
            definitions: Definitions::default(),
            packet: Vec::new(),
            last: Stamp::default(),
            marked_ns: 0,
            written_ns: i64::MAX,
        })
    }

    /// Writes until the tap closes.
    pub fn run(mut self, tap: &Tap, clock: Clock) {
        let mut batch = Batch::default();
        let mut was_behind = false;
        let mut was_full = false;
        while !batch.is_last {
            tap.exchange(&mut batch, clock);
            if let Some(hole) = self.hole.as_mut().filter(|_| batch.is_last) {
                hole.retry_ns = 0;
            }
            batch.iter().for_each(|(event, payload)| self.write_event(event, payload));
            self.last.time_ns = batch.until_ns;
            // Whether an ACK is overdue depends on how long the recording went on.
            if batch.is_last || !self.flows.is_empty() && batch.until_ns - self.marked_ns >= MARK_PERIOD_NS {
                self.marked_ns = batch.until_ns;
                if batch.is_last {
                    self.resume(batch.until_ns);
                }

                self.section.as_mut().map(|section| section.statistics(batch.until_ns, 0));
            }
            self.flush();
            let is_behind = batch.dropped > 0 || batch.iter().any(|(event, _)| matches!(event.kind, Kind::Skipped(..)));
            if !std::mem::replace(&mut was_behind, is_behind) && is_behind {
                let text = "the recorder fell behind, so the recording has gaps; all traffic was forwarded";
                self.analysis.note(self.last, NoteKind::RecordingBehind, text, "");
            }
            if !std::mem::replace(&mut was_full, self.definitions.is_full) && was_full {
                let text = "the limit of definitions that each file carries was reached; read later files with the earlier ones";
                self.analysis.note(self.last, NoteKind::DefinitionLimit, text, "");
            }
        }
    }

    fn flush(&mut self) {
        let Some(section) = &mut self.section else { return };
        _ = section.finish();
        let result = self.files.write(section.output());
        section.output().clear();
        match result {
            Ok(()) if self.unwritten.is_empty() => {}
            Ok(()) => {
                if let Some(hole) = self.hole.take() {
                    let detail = format!("{} packets are missing", hole.packets);
                    self.analysis.note(
                        self.last,
                        NoteKind::RecordingResumed,
                        "the recording goes on after a hole",
                        &detail,
                    );
                }
            }
            Err((kept, error)) => {
                let reason = error.to_string();
                if self.hole.is_none() {
                    self.health.recording_failures.fetch_add(1, Relaxed);
                    self.analysis.note(
                        self.last,
                        NoteKind::RecordingFailed,
                        "the recording has stopped until it can be written again; forwarding goes on",
                        &reason,
                    );
                }
                let lost = self.unwritten.iter().filter(|(end, _)| *end > kept);
                self.health.unrecorded_bytes.fetch_add(lost.clone().map(|(_, len)| *len as u64).sum(), Relaxed);
                let packets = lost.count() as u64 + self.hole.as_ref().map_or(0, |hole| hole.packets);
                self.hole = Some(Hole { packets, reason, retry_ns: self.last.time_ns + RETRY_PERIOD_NS });
                self.section = None;
            }
        }
        self.health.is_recording_failing.store(self.section.is_none(), Relaxed);
        self.unwritten.clear();
    }

    /// Each section has what is needed to decode it, and counts the packets that were lost before it.
    fn begin_section(&mut self, time_ns: i64) {
        let begin = || {
            let mut section = PcapngWriter::new(Vec::new())?;
            self.definitions.texts().try_for_each(|text| section.definitions(&text))?;
            self.hole.iter().try_for_each(|hole| section.statistics(time_ns, hole.packets)).map(|()| section)
        };
        self.section = begin().ok();
    }

    fn resume(&mut self, time_ns: i64) {
        if self.section.is_none() && self.hole.as_ref().is_none_or(|hole| time_ns >= hole.retry_ns) {
            self.begin_section(time_ns);
        }
    }

    fn rotate_if_due(&mut self, time_ns: i64) {
        let Some((first_ns, bytes)) = self.filled else { return };
        let recording = &self.files.recording;
        let is_due = recording.rotate_bytes.is_some_and(|limit| bytes >= limit)
            || recording.rotate_time.is_some_and(|limit| (time_ns - first_ns) as u128 >= limit.as_nanos());
        // Files are put in order by their first packet's time, so none may begin within one event.
        if !is_due || time_ns <= self.written_ns || self.rotation_due_ns > Some(time_ns) {
            return;
        }
        self.flush();
        // New files on a full disk would only push out the old ones.
        if self.hole.is_some() {
            return;
        }
        match self.files.rotate() {
            Ok(()) => {
                self.filled = None;
                self.rotation_due_ns = None;
                self.begin_section(time_ns);
            }
            Err(error) if self.rotation_due_ns.replace(time_ns + RETRY_PERIOD_NS).is_none() => {
                self.analysis.note(
                    self.last,
                    NoteKind::RecordingRotation,
                    "no new file can be made, so the current one goes on",
                    &error.to_string(),
                );
            }
            Err(_) => {}
        }
    }

    fn write_event(&mut self, event: &Event, payload: &[u8]) {
        self.last = event.at;
        if event.kind.frames() > 0 {
            self.resume(event.at.time_ns);
            self.rotate_if_due(event.at.time_ns);
        }
        let stream = event.stream;
        let note = |kind: NoteKind| format!("{NOTE_COMMENT}{}: {}", kind.name(), String::from_utf8_lossy(payload));
        match event.kind {
            Kind::Open(ref ends) => {
                self.flows.insert(stream, Flow::new(**ends, event.at.time_ns));
                self.definitions.open(stream, **ends);
                for (from, segment) in
                    [(Side::Initiator, Segment::Syn), (Side::Responder, Segment::Syn), (Side::Initiator, Segment::Ack)]
                {
                    self.segment(stream, from, segment, "");
                }
            }
            Kind::Refused(ref refusal) => {
                self.flows.insert(stream, Flow::new(refusal.0, event.at.time_ns));
                self.segment(stream, Side::Initiator, Segment::Syn, "");
                self.segment(stream, Side::Responder, Segment::Reset, &note(refusal.1));
                self.flows.remove(&stream);
            }
            Kind::Data(from) => {
                self.segment(stream, from, Segment::Data(payload), "");
                self.definitions.data(stream, from, payload);
            }
            Kind::Received(by) => self.segment(stream, by, Segment::Ack, ""),
            Kind::Shutdown { from, reset: true } => self.segment(stream, from, Segment::Reset, ""),
            Kind::Shutdown { from, reset: false } => {
                self.segment(stream, from, Segment::Fin, "");
                self.segment(stream, from.other(), Segment::Ack, "");
            }
            Kind::Injected => self.remark(stream, &format!("{INJECTED_COMMENT}{}", String::from_utf8_lossy(payload))),
            Kind::Ending(kind) => self.remark(stream, &note(kind)),
            Kind::Datagram(ref ends) => {
                _ = synthesize::datagram(**ends, payload, &mut self.packet).map(|()| self.write_packet(""));
            }
            Kind::Skipped(from, len) => {
                self.flows.entry(stream).and_modify(|flow| flow.skip(from, len));
                self.definitions.skip(stream);
            }
            Kind::Close => {
                self.flows.remove(&stream);
                self.definitions.close(stream);
            }
            Kind::Note(_) => {}
        }
    }

    /// A packet that is there only for its comment.
    fn remark(&mut self, stream: u64, comment: &str) {
        let from = self.flows.get_mut(&stream).map_or(Side::Initiator, Flow::side_with_news);
        self.segment(stream, from, Segment::Ack, comment);
    }

    fn segment(&mut self, stream: u64, from: Side, segment: Segment<'_>, comment: &str) {
        if self.flows.get_mut(&stream).is_some_and(|flow| flow.write(from, segment, &mut self.packet).is_ok()) {
            self.write_packet(comment);
        }
    }

    fn write_packet(&mut self, comment: &str) {
        let time_ns = self.last.time_ns;
        let len = self.packet.len();
        let Some(section) = &mut self.section else {
            self.health.unrecorded_bytes.fetch_add(len as u64, Relaxed);
            return self.hole.iter_mut().for_each(|hole| hole.packets += 1);
        };
        let hole = self.hole.as_ref().filter(|_| self.unwritten.is_empty() && comment.is_empty());
        let hole = hole.map(|hole| format!("{NOTE_COMMENT}recording.hole: {}", hole.reason));
        let before = section.written();
        let comment = hole.as_deref().unwrap_or(comment).as_bytes();
        _ = section.packet(&Packet { time_ns, link: LINK_RAW, data: &self.packet, wire_len: len, comment }, &[]);
        self.filled.get_or_insert((time_ns, 0)).1 += section.written() - before;
        self.written_ns = time_ns;
        self.unwritten.push((section.output().len(), len));
        if section.output().len() >= FLUSH_BYTES {
            self.flush();
        }
    }
}
