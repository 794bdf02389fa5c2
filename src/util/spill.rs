//! The temporary file in which data waits that may not fit into memory.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::{Mutex, MutexGuard, PoisonError};

/// Up to this many bytes stay in memory, so that a small job needs no temporary folder.
const BUFFER_BYTES: usize = 256 * 1024;

/// Bytes that are appended once and read back from any place, by any thread.
///
/// The file has no name, so it is private and is gone when the process ends. Every error names the temporary folder,
/// since a bare "No such file or directory" would point the user at the capture.
#[derive(Debug, Default)]
pub(crate) struct SpillFile(Mutex<Content>);

#[derive(Debug, Default)]
struct Content {
    /// The file is made when the buffer first overflows.
    file: Option<File>,
    file_len: u64,
    /// The bytes that follow those of the file.
    buffer: Vec<u8>,
    /// The first failure to read, for readers that cannot return one.
    read_failure: Option<String>,
}

/// Adds the temporary folder, and the way to choose another, to an error.
pub(crate) fn in_temporary_folder(error: &io::Error) -> io::Error {
    let folder = std::env::temp_dir();
    io::Error::other(format!(
        "cannot use a temporary file in {}: {error}; set TMPDIR to a folder that has room",
        folder.display()
    ))
}

impl Content {
    fn write_buffer(&mut self) -> io::Result<()> {
        let file = match &self.file {
            Some(file) => file,
            None => self.file.insert(tempfile::tempfile()?),
        };
        file.write_all_at(&self.buffer, self.file_len)?;
        self.file_len += self.buffer.len() as u64;
        self.buffer.clear();
        self.buffer.shrink_to(2 * BUFFER_BYTES);
        Ok(())
    }

    fn read_at(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        let len_in_file = self.file_len.saturating_sub(offset).min(bytes.len() as u64);
        let (from_file, from_buffer) = bytes.split_at_mut(len_in_file as usize);
        if let Some(file) = &self.file {
            file.read_exact_at(from_file, offset)?;
        }
        crate::util::bytes::tail(&self.buffer, offset.saturating_sub(self.file_len) as usize).read_exact(from_buffer)
    }
}

impl SpillFile {
    fn content(&self) -> MutexGuard<'_, Content> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn len(&self) -> u64 {
        let content = self.content();
        content.file_len + content.buffer.len() as u64
    }

    /// Returns the place of the bytes. After an error, all that was appended before can still be read.
    pub fn append(&self, bytes: &[u8]) -> io::Result<Range<u64>> {
        let mut content = self.content();
        if content.buffer.len() >= BUFFER_BYTES {
            content.write_buffer().map_err(|error| in_temporary_folder(&error))?;
        }
        let start = content.file_len + content.buffer.len() as u64;
        content.buffer.extend_from_slice(bytes);
        Ok(start..start + bytes.len() as u64)
    }

    fn read_at(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        let mut content = self.content();
        content.read_at(offset, bytes).map_err(|error| {
            let error = in_temporary_folder(&error);
            content.read_failure.get_or_insert_with(|| error.to_string());
            error
        })
    }

    /// The bytes at a place that [`Self::append`] returned.
    pub fn read(&self, place: Range<u64>) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; (place.end - place.start) as usize];
        self.read_at(place.start, &mut bytes)?;
        Ok(bytes)
    }

    /// Reads a place piece by piece.
    pub fn reader(&self, place: Range<u64>) -> impl BufRead {
        BufReader::with_capacity(64 * 1024, Reader { file: self, rest: place })
    }

    pub fn copy_to(&self, output: &mut impl Write) -> io::Result<()> {
        io::copy(&mut self.reader(0..self.len()), output).map(drop)
    }

    /// Fails if any read has failed.
    pub fn check(&self) -> io::Result<()> {
        self.content().read_failure.clone().map_or(Ok(()), |failure| Err(io::Error::other(failure)))
    }
}

/// Appends.
impl Write for SpillFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.append(bytes).map(|_| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct Reader<'a> {
    file: &'a SpillFile,
    rest: Range<u64>,
}

impl Read for Reader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = (self.rest.end - self.rest.start).min(buffer.len() as u64);
        self.file.read_at(self.rest.start, buffer.split_at_mut(len as usize).0)?;
        self.rest.start += len;
        Ok(len as usize)
    }
}

#[test]
fn every_place_reads_back_whether_it_is_on_disk_or_in_memory() {
    let file = SpillFile::default();
    let pieces: Vec<Vec<u8>> = (0..=200).map(|byte| vec![byte; 37 * usize::from(byte)]).collect();
    let places: Vec<_> = pieces.iter().map(|piece| file.append(piece).unwrap()).collect();
    assert!(file.content().file_len > 0);
    assert!(places.into_iter().zip(&pieces).all(|(place, piece)| file.read(place).unwrap() == *piece));
    let mut all = Vec::new();
    file.copy_to(&mut all).unwrap();
    assert_eq!(all, pieces.concat());
}
