//! The files of a recording: their names, their succession and their number.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, ErrorKind, Seek, SeekFrom, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::fs::{FlockOperation, flock};

use crate::capture::whole_blocks;
use crate::limits;
use crate::util::system::folder_of;

/// Where to record, and when to begin a new file.
#[derive(Clone, Debug, Default)]
pub(crate) struct Recording {
    pub path: PathBuf,
    pub may_replace: bool,
    pub appends: bool,
    pub rotate_bytes: Option<u64>,
    pub rotate_time: Option<Duration>,
    pub kept_files: Option<usize>,
}

fn named(path: &Path, error: &io::Error) -> io::Error {
    let reason = if error.kind() == ErrorKind::AlreadyExists {
        "the file exists; `--force` replaces it".to_owned()
    } else {
        error.to_string()
    };
    io::Error::new(error.kind(), format!("{}: {reason}", path.display()))
}

/// A file is locked while a proxy writes it, so that the one that replaces it keeps off.
fn claim(file: &File) -> bool {
    flock(file, FlockOperation::NonBlockingLockExclusive) != Err(rustix::io::Errno::WOULDBLOCK)
}

/// Cuts off the torn block that a crash may have left.
fn mend(file: &mut File) -> io::Result<()> {
    let mut end = 0;
    let mut buffer = vec![0; limits::PACKET_BYTES];
    loop {
        let read = file.read_at(&mut buffer, end)?;
        let whole = whole_blocks(crate::util::bytes::head(&buffer, read));
        if end == 0 && read > 0 && !buffer.starts_with(b"\n\r\r\n") || whole == 0 && read == buffer.len() {
            return Err(io::Error::other("it is no sound pcapng file, so `--append` leaves it alone"));
        }
        end += whole as u64;
        if whole == 0 {
            return file.set_len(end).and_then(|()| file.seek(SeekFrom::End(0))).map(drop);
        }
    }
}

impl Recording {
    /// Creates a file that only its owner can read. A pipe or a device is used as it is.
    pub fn create(&self, path: &Path) -> io::Result<File> {
        match path.metadata() {
            Ok(existing) if !existing.is_file() => {
                return File::options().write(true).open(path).map_err(|error| named(path, &error));
            }
            Ok(_) if self.may_replace => std::fs::remove_file(path).map_err(|error| named(path, &error))?,
            _ => {}
        }
        let file =
            File::options().write(true).create_new(true).mode(0o600).open(path).map_err(|error| named(path, &error))?;
        claim(&file);
        Ok(file)
    }

    /// `link.pcapng` is followed by `link.1.pcapng`.
    fn numbered(&self, number: u64) -> PathBuf {
        let extension = self.path.extension().map(|extension| format!(".{}", extension.display())).unwrap_or_default();
        if number == 0 { self.path.clone() } else { self.path.with_extension(format!("{number}{extension}")) }
    }

    /// The numbers of the files that are there, in order.
    fn existing(&self) -> VecDeque<u64> {
        let folder = folder_of(&self.path);
        let number = |entry: std::fs::DirEntry| {
            let name = entry.file_name().into_string().ok().filter(|_| entry.path().is_file())?;
            let mut numbers = name.split('.').filter_map(|part| part.parse().ok()).chain([0]);
            numbers.find(|number| self.numbered(*number).file_name() == Some(name.as_ref()))
        };
        let mut numbers: Vec<_> = folder.read_dir().into_iter().flatten().flatten().filter_map(number).collect();
        numbers.sort_unstable();
        numbers.into()
    }
}

/// The current file of a recording, and the earlier ones that are kept.
pub(super) struct Files {
    pub recording: Recording,
    file: File,
    /// Of the files that `--keep` counts, with the current one last.
    numbers: VecDeque<u64>,
    /// Where a failed write left a torn block. It stays for now, to hold its room on a full disk.
    torn_from: Option<u64>,
}

impl Drop for Files {
    fn drop(&mut self) {
        self.cut_torn_block();
    }
}

impl Files {
    pub fn open(recording: Recording) -> io::Result<Self> {
        let mut numbers = if recording.appends { recording.existing() } else { VecDeque::new() };
        let Some(path) = numbers.back().map(|last| recording.numbered(*last)) else {
            numbers.push_back(0);
            return Ok(Self { file: recording.create(&recording.path)?, recording, numbers, torn_from: None });
        };
        let file = File::options().read(true).write(true).open(&path).map_err(|error| named(&path, &error))?;
        let is_free = claim(&file);
        let mut files = Self { recording, file, numbers, torn_from: None };
        if is_free {
            mend(&mut files.file).map_err(|error| named(&path, &error))?;
        }
        let rotates = files.recording.rotate_bytes.is_some() || files.recording.rotate_time.is_some();
        if !is_free || rotates && files.file.metadata()?.len() > 0 {
            files.rotate()?;
        }
        Ok(files)
    }

    /// After a failure, the current file goes on.
    pub fn rotate(&mut self) -> io::Result<()> {
        let mut number = self.numbers.back().copied().unwrap_or(0);
        if self.recording.appends {
            // Another proxy may have gone further, and deleted the numbers between.
            self.numbers = self.recording.existing();
            number = number.max(self.numbers.back().copied().unwrap_or(0));
        }
        self.file = loop {
            number += 1;
            match self.recording.create(&self.recording.numbered(number)) {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
                result => break result?,
            }
        };
        self.numbers.push_back(number);
        let surplus = self.numbers.len().saturating_sub(self.recording.kept_files.unwrap_or(usize::MAX));
        for path in self.numbers.drain(..surplus).map(|number| self.recording.numbered(number)) {
            if File::open(&path).map_or(true, |file| claim(&file)) {
                _ = std::fs::remove_file(path);
            }
        }
        Ok(())
    }

    fn cut_torn_block(&mut self) {
        if let Some(end) = self.torn_from.take() {
            _ = self.file.set_len(end).and_then(|()| self.file.seek(SeekFrom::End(0)));
        }
    }

    /// Writes pcapng blocks. A failure comes with the bytes of those that were written whole.
    pub fn write(&mut self, blocks: &[u8]) -> Result<(), (usize, io::Error)> {
        self.cut_torn_block();
        let start = self.file.stream_position().unwrap_or(0);
        self.file.write_all(blocks).map_err(|error| {
            let written = self.file.stream_position().unwrap_or(0).saturating_sub(start);
            let whole = whole_blocks(crate::util::bytes::head(blocks, written as usize));
            self.torn_from = Some(start + whole as u64);
            (whole, named(&self.recording.numbered(self.numbers.back().copied().unwrap_or(0)), &error))
        })
    }
}
