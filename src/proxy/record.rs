//! Writes the proxy's traffic to pcapng files.

use std::fs::File;
use std::io::{
    BufWriter, ErrorKind, {self},
};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use foldhash::HashMap;

use super::synthesize::{
    Flow, Segment, {self},
};
use super::tap::{Batch, Clock, Event, Kind, Tap};
use crate::capture::{INJECTED_COMMENT, LINK_RAW, Packet, PcapngWriter, Side, Stamp};

const MARK_PERIOD_NS: i64 = 1_000_000_000;

#[derive(Clone, Debug)]
pub(crate) struct Recording {
    pub path: PathBuf,
    pub may_replace: bool,
    pub rotate_bytes: Option<u64>,
}

impl Recording {
    /// Creates a file that only its owner can read. A pipe or a device is used as it is.
    pub fn create(&self, path: &Path) -> io::Result<File> {
        let with_name = |error: io::Error| {
            let reason = if error.kind() == ErrorKind::AlreadyExists {
                "the file exists; `--force` replaces it".to_owned()
            } else {
                error.to_string()
            };
            io::Error::new(error.kind(), format!("{}: {reason}", path.display()))
        };
        match path.metadata() {
            Ok(existing) if !existing.is_file() => return File::options().write(true).open(path).map_err(with_name),
            Ok(_) if self.may_replace => std::fs::remove_file(path).map_err(with_name)?,
            _ => {}
        }
        File::options().write(true).create_new(true).mode(0o600).open(path).map_err(with_name)
    }

    pub(super) fn open(self) -> io::Result<Recorder> {
        let writer = PcapngWriter::new(BufWriter::with_capacity(256 * 1024, self.create(&self.path)?))?;
        Ok(Recorder {
            recording: self,
            writer,
            number: 0,
            flows: HashMap::default(),
            packet: Vec::new(),
            last: Stamp::default(),
            marked_ns: 0,
            written_ns: i64::MAX,
        })
    }

    /// `link.pcapng` is followed by `link.1.pcapng`.
    fn numbered(&self, number: u64) -> PathBuf {
        let extension = self.path.extension().map(|extension| format!(".{}", extension.display())).unwrap_or_default();
        self.path.with_extension(format!("{number}{extension}"))
    }
}

pub(super) struct Recorder {
    recording: Recording,
    writer: PcapngWriter<BufWriter<File>>,
    number: u64,
    flows: HashMap<u64, Flow>,
    packet: Vec<u8>,
    last: Stamp,
    marked_ns: i64,
    written_ns: i64,
}

impl Recorder {
    /// Writes until the tap closes. Trouble is reported to `analysis`.
    pub fn run(mut self, tap: &Tap, clock: Clock, analysis: &Tap) {
        let (mut batch, mut has_failed, mut was_behind) = (Batch::default(), false, false);
        while !batch.is_last {
            tap.exchange(&mut batch, clock);
            if has_failed {
                continue;
            }
            let is_behind = batch.dropped > 0 || batch.iter().any(|(event, _)| matches!(event.kind, Kind::Skipped(..)));
            if let Err(error) = self.write_batch(&batch) {
                has_failed = true;
                let at = Stamp { time_ns: batch.until_ns, ..self.last };
                analysis.note(
                    at,
                    "recording.failed",
                    "the recording ends here, and forwarding goes on",
                    &error.to_string(),
                );
            } else if is_behind && !was_behind {
                analysis.note(
                    self.last,
                    "recording.behind",
                    "the recorder fell behind, so the recording has gaps; all traffic was forwarded",
                    "",
                );
            }
            was_behind = is_behind;
        }
    }

    fn write_batch(&mut self, batch: &Batch) -> io::Result<()> {
        batch.iter().try_for_each(|(event, payload)| self.write_event(event, payload))?;
        // Whether an ACK is overdue depends on how long the recording went on.
        if batch.is_last || !self.flows.is_empty() && batch.until_ns - self.marked_ns >= MARK_PERIOD_NS {
            self.marked_ns = batch.until_ns;
            self.writer.statistics(batch.until_ns, 0)?;
        }
        self.writer.finish()
    }

    fn write_event(&mut self, event: &Event, payload: &[u8]) -> io::Result<()> {
        self.last = event.at;
        match event.kind {
            Kind::Open(ref ends) => {
                self.flows.insert(event.stream, Flow::new(**ends, event.stream));
                let handshake =
                    [(Side::Initiator, Segment::Syn), (Side::Responder, Segment::Syn), (Side::Initiator, Segment::Ack)];
                handshake.into_iter().try_for_each(|(from, segment)| self.segment(event, from, segment, ""))
            }
            Kind::Data(from) => self.segment(event, from, Segment::Data(payload), ""),
            Kind::Received(by) => self.segment(event, by, Segment::Ack, ""),
            Kind::Shutdown { from, reset: true } => self.segment(event, from, Segment::Reset, ""),
            Kind::Shutdown { from, reset: false } => self
                .segment(event, from, Segment::Fin, "")
                .and_then(|()| self.segment(event, from.other(), Segment::Ack, "")),
            Kind::Injected => {
                let from = self.flows.get_mut(&event.stream).map_or(Side::Initiator, Flow::side_with_news);
                self.segment(
                    event,
                    from,
                    Segment::Ack,
                    &format!("{INJECTED_COMMENT}{}", String::from_utf8_lossy(payload)),
                )
            }
            Kind::Datagram(ref ends) => {
                synthesize::datagram(**ends, payload, &mut self.packet).and_then(|()| self.write_packet(event, ""))
            }
            Kind::Skipped(from, len) => {
                self.flows.entry(event.stream).and_modify(|flow| flow.skip(from, len));
                Ok(())
            }
            Kind::Close => {
                self.flows.remove(&event.stream);
                Ok(())
            }
            Kind::Note(_) => Ok(()),
        }
    }

    fn segment(&mut self, event: &Event, from: Side, segment: Segment<'_>, comment: &str) -> io::Result<()> {
        let Some(flow) = self.flows.get_mut(&event.stream) else { return Ok(()) };
        flow.write(from, segment, &mut self.packet)?;
        self.write_packet(event, comment)
    }

    fn write_packet(&mut self, event: &Event, comment: &str) -> io::Result<()> {
        // Files are put in order by their first packet's time, so none may begin within one event.
        if self.recording.rotate_bytes.is_some_and(|limit| self.writer.written() >= limit)
            && event.at.time_ns > self.written_ns
        {
            self.rotate()?;
        }
        self.written_ns = event.at.time_ns;
        let packet = Packet {
            time_ns: event.at.time_ns,
            link: LINK_RAW,
            data: &self.packet,
            wire_len: self.packet.len(),
            comment: comment.as_bytes(),
        };
        self.writer.packet(&packet, &[])
    }

    fn rotate(&mut self) -> io::Result<()> {
        self.writer.finish()?;
        let file = loop {
            self.number += 1;
            match self.recording.create(&self.recording.numbered(self.number)) {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
                result => break result?,
            }
        };
        self.writer = PcapngWriter::new(BufWriter::with_capacity(256 * 1024, file))?;
        Ok(())
    }
}
