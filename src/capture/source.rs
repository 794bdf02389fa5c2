//! A capture being read, from files, a pipe or an interface.

use std::io::{BufWriter, Read, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::event::StreamSink;
use super::file::{ChunkSource, Files, Meter, Reader, is_stream};
use super::{
    Assembler, Error, Feed, Item, Origin, PcapngWriter, Stamp, Step, StreamEvent, StreamEventKind, list_folders,
};
use crate::capture::NoteKind;
use crate::util::system::file_name;
use crate::util::text::count;

/// How often a live input reports the time: by our clock, since a pipe may bring hours in a second.
const CLOCK_PERIOD: Duration = Duration::from_millis(80);

enum Source {
    Files(Files),
    #[cfg(feature = "live")]
    Interface(super::interface::Interface),
}

impl Source {
    fn only_reader(&mut self) -> Option<(&mut Reader, i64)> {
        match self {
            Self::Files(files) => files.only_reader(),
            #[cfg(feature = "live")]
            Self::Interface(_) => None,
        }
    }

    fn next(&mut self) -> Item<'_> {
        match self {
            Self::Files(files) => files.next(),
            #[cfg(feature = "live")]
            Self::Interface(interface) => interface.next(),
        }
    }
}

/// A capture: pcap, pcapng or snoop, plain or compressed with gzip, zstd, xz, bzip2 or lz4.
pub struct Capture {
    source: Source,
    assembler: Assembler,
    origins: Vec<Origin>,
    dropped: u64,
    /// When the last `Clock` event was, if they are wanted.
    clock: Option<Instant>,
    idle_since: Option<Instant>,
    /// The interface is down, so its silence proves nothing.
    is_down: bool,
    packet_limit: u64,
    copy: Option<PcapngWriter<BufWriter<Box<dyn Write + Send>>>>,
}

impl Capture {
    /// Opens files, and those in folders, as one capture in time order. `-` is standard input.
    ///
    /// # Errors
    /// If a file is missing, empty or no capture.
    pub fn open(paths: impl IntoIterator<Item = impl AsRef<Path>>) -> Result<Self, Error> {
        let paths: Vec<PathBuf> = paths.into_iter().map(|path| path.as_ref().to_owned()).collect();
        Self::open_paths(&paths, false)
    }

    /// Reads a capture from `reader`, on another thread. `name` appears in errors and notes.
    ///
    /// # Errors
    /// If the input is empty or no capture.
    pub fn from_reader(name: &str, reader: impl Read + Send + 'static) -> Result<Self, Error> {
        let reader = Reader::new(name, ChunkSource::threaded(Box::new(reader), Meter::new(false)), false)?;
        Ok(Self::new(Source::Files(Files::single(reader)), Vec::new()))
    }

    /// Passes every event to `sink` and returns the number of packets.
    pub fn read(mut self, mut sink: impl FnMut(StreamEvent<'_>)) -> u64 {
        while self.stride(&mut sink) != Step::End {}
        self.finish(&mut sink);
        self.packets()
    }

    fn new(source: Source, origins: Vec<Origin>) -> Self {
        Self {
            source,
            assembler: Assembler::default(),
            origins,
            dropped: 0,
            clock: None,
            idle_since: None,
            is_down: false,
            packet_limit: u64::MAX,
            copy: None,
        }
    }

    pub(crate) fn open_paths(paths: &[PathBuf], hashing: bool) -> Result<Self, Error> {
        let inputs: Vec<_> = list_folders(paths)?.into_iter().map(|listed| (listed, Meter::new(hashing))).collect();
        let files = Files::open(&inputs)?;
        let origins = inputs.into_iter().map(|(listed, meter)| (listed.path, meter)).map(|(path, meter)| Origin {
            name: file_name(&path),
            size: path.metadata().ok().filter(|_| !is_stream(&path)).map(|file| file.len()),
            meter,
        });
        Ok(Self::new(Source::Files(files), origins.collect()))
    }

    /// Reads the pipe that was opened at `path`.
    pub(crate) fn from_pipe(path: &Path, pipe: Box<dyn Read + Send>, hashing: bool) -> Result<Self, Error> {
        let name = if path == Path::new("-") { "standard input".into() } else { path.to_string_lossy() };
        let meter = Meter::new(hashing);
        let reader = Reader::new(&name, ChunkSource::threaded(pipe, std::sync::Arc::clone(&meter)), true)?;
        Ok(Self::new(Source::Files(Files::single(reader)), vec![Origin { name: file_name(path), meter, size: None }]))
    }

    /// Follows a file as it grows, and then the files that succeed it.
    pub(crate) fn tail(path: &Path) -> Result<Self, Error> {
        let name = path.to_string_lossy();
        let meter = Meter::new(false);
        let tail = super::file::Tail::open(path).map_err(|error| Error::new(&name, error))?;
        let reader = Reader::new(&name, ChunkSource::threaded(Box::new(tail), std::sync::Arc::clone(&meter)), true)?;
        let name = file_name(path);
        Ok(Self::new(Source::Files(Files::single(reader)), vec![Origin { name, meter, size: None }]))
    }

    #[cfg(feature = "live")]
    pub(crate) fn open_interface(name: &str, filter: Option<&str>) -> Result<Self, Error> {
        let origin = Origin { name: name.to_owned(), meter: Meter::new(false), size: None };
        Ok(Self::new(Source::Interface(super::interface::Interface::open(name, filter)?), vec![origin]))
    }

    #[cfg(not(feature = "live"))]
    pub(crate) fn open_interface(name: &str, _filter: Option<&str>) -> Result<Self, Error> {
        let advice = format!(
            "this build cannot capture; pipe `tcpdump -i {name} -U -w -` into `baseview -`, \
             or install libpcap's headers and build with `--features live`"
        );
        Err(Error::new(name, advice))
    }

    /// Emits `Clock` events, and lets time pass while the input is quiet.
    pub(crate) fn follow_clock(&mut self) {
        self.clock = Some(Instant::now());
    }

    pub(crate) fn stop_after(&mut self, packets: u64) {
        self.packet_limit = packets;
    }

    /// Also writes every packet to `file`, as pcapng.
    pub(crate) fn copy_to(&mut self, file: Box<dyn Write + Send>) -> std::io::Result<()> {
        self.copy = Some(PcapngWriter::new(BufWriter::new(file))?);
        Ok(())
    }

    fn check_copy(&mut self, result: Option<std::io::Result<()>>, sink: &mut StreamSink<'_>) {
        if let Some(Err(error)) = result {
            self.copy = None;
            self.assembler.note(NoteKind::RecordingFailed, &format!("the recording ends here: {error}"), None, sink);
        }
    }

    /// For a copy of an input that could be read only once.
    pub(crate) fn rename(&mut self, copy: &str, original: &str) {
        self.origins
            .iter_mut()
            .filter(|origin| origin.name == copy)
            .for_each(|origin| original.clone_into(&mut origin.name));
    }

    /// Waits for missing bytes until their connection ends.
    pub(crate) fn be_patient(&mut self) {
        self.assembler.streams.be_patient();
    }

    /// The next packet, bypassing reassembly.
    pub(crate) fn next_item(&mut self) -> Item<'_> {
        self.source.next()
    }

    /// Passes on the plain packets that have been read already, and then takes a step.
    pub(super) fn stride(&mut self, mut sink: impl FnMut(StreamEvent<'_>)) -> Step {
        if let Some((reader, until_ns)) =
            self.source.only_reader().filter(|_| self.copy.is_none() && self.clock.is_none())
        {
            let most = self.packet_limit.saturating_sub(self.assembler.frame());
            reader.visit_buffered(most, until_ns, |packet| _ = self.assembler.add(packet, &mut sink));
        }
        self.step(&mut sink)
    }

    fn tell_time(&mut self, now: Stamp, sink: &mut StreamSink<'_>) {
        if self.packets() > 0 && self.clock.is_some_and(|last| last.elapsed() >= CLOCK_PERIOD) {
            self.clock = Some(Instant::now());
            self.assembler.emit(now, StreamEventKind::Clock, sink);
        }
    }

    fn add_statistics(&mut self, time_ns: Option<i64>, dropped: u64, sink: &mut StreamSink<'_>) {
        if dropped > 0 {
            self.dropped = self.dropped.saturating_add(dropped);
            self.assembler.emit(self.assembler.now, StreamEventKind::Dropped { packets: dropped }, sink);
            let text = format!("the capturing host dropped {} so far", count(self.dropped, "packet"));
            self.assembler.note(NoteKind::Dropped, &text, None, sink);
        }
        if let Some(time_ns) = time_ns.filter(|time_ns| *time_ns > self.assembler.now.time_ns && self.packets() > 0) {
            self.assembler.now.time_ns = time_ns;
            self.assembler.advance(self.assembler.now, sink);
            self.assembler.emit(self.assembler.now, StreamEventKind::Clock, sink);
        }
        let written = self.copy.as_mut().map(|copy| copy.statistics(self.assembler.now.time_ns, self.dropped));
        self.check_copy(written, sink);
    }

    #[cfg(feature = "live")]
    fn change_carrier(&mut self, is_up: bool, time_ns: i64, sink: &mut StreamSink<'_>) {
        self.is_down = !is_up;
        if !is_up {
            self.assembler.end_source(sink);
        }
        let text = if is_up {
            "the interface is up again"
        } else {
            "the interface is down, so the capture has a hole from here"
        };
        let kind = StreamEventKind::Note { kind: NoteKind::Interface.name(), text, detail: None };
        self.assembler.emit(Stamp { time_ns, ..self.assembler.now }, kind, sink);
    }
}

impl Feed for Capture {
    fn step(&mut self, sink: &mut StreamSink<'_>) -> Step {
        if self.assembler.frame() >= self.packet_limit {
            return Step::End;
        }
        match self.source.next() {
            Item::Packet(packet) => {
                self.assembler.add(&packet, &mut &mut *sink);
                if let Some(copy) = &mut self.copy {
                    let result = copy.packet(&packet, &[]);
                    self.check_copy(Some(result), sink);
                }
                self.idle_since = None;
                self.tell_time(self.assembler.now, sink);
            }
            Item::Statistics { time_ns, dropped } => self.add_statistics(time_ns, dropped, sink),
            Item::Definitions(text) => {
                let written = self.copy.as_mut().map(|copy| copy.definitions(&text));
                self.check_copy(written, sink);
                sink(StreamEvent { stream: 0, at: self.assembler.now, kind: StreamEventKind::Definitions(&text) });
            }
            Item::Secrets(text) => {
                sink(StreamEvent { stream: 0, at: self.assembler.now, kind: StreamEventKind::Secrets(&text) });
            }
            Item::NextFile => self.assembler.end_source(sink),
            Item::NoTimestamps => self.assembler.report_no_timestamps(sink),
            #[cfg(feature = "live")]
            Item::Carrier { is_up, time_ns } => self.change_carrier(is_up, time_ns, sink),
            Item::Note { kind, text, file } => self.assembler.note(kind, &text, Some(&file), sink),
            Item::Idle => {
                let flushed = self.copy.as_mut().map(PcapngWriter::flush);
                self.check_copy(flushed, sink);
                if self.clock.is_some() {
                    let quiet = self.idle_since.get_or_insert_with(Instant::now).elapsed().as_nanos() as i64;
                    let now = Stamp { time_ns: self.assembler.now.time_ns.saturating_add(quiet), ..self.assembler.now };
                    self.assembler.advance(now, sink);
                    if !self.is_down {
                        self.tell_time(now, sink);
                    }
                }
                return Step::Idle;
            }
            Item::End => return Step::End,
        }
        Step::Busy
    }

    fn finish(&mut self, sink: &mut StreamSink<'_>) {
        #[cfg(feature = "live")]
        if let Source::Interface(interface) = &mut self.source {
            interface.stop();
            while self.step(sink) != Step::End {}
        }
        let finished = self.copy.as_mut().map(PcapngWriter::finish);
        self.check_copy(finished, sink);
        self.assembler.finish(sink);
    }

    fn packets(&self) -> u64 {
        self.assembler.frame()
    }

    fn first_time_ns(&self) -> Option<i64> {
        self.assembler.first_time_ns
    }

    fn origins(&self) -> &[Origin] {
        &self.origins
    }
}
