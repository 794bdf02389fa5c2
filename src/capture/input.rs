//! What the user asked to read.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use tempfile::TempPath;

use super::file::is_stream;
use super::{Capture, Error, Feed, Origin};
use crate::util::bytes::head;
use crate::util::spill::in_temporary_folder;
use crate::util::system::file_name;

/// The files, pipes or interface that the user asked to read.
#[derive(Clone, Debug, Default)]
pub(crate) struct Input {
    pub paths: Vec<PathBuf>,
    /// An interface, with its capture filter.
    pub interface: Option<(String, Option<String>)>,
    /// The one path is followed as it grows and rotates.
    pub is_tail: bool,
    pub packet_limit: Option<u64>,
    /// Per path, the copy that stands in for a pipe.
    pub copies: Vec<Option<Arc<TempPath>>>,
    pub growth_guard: Option<GrowthGuard>,
    /// The one pipe, once its beginning has been looked at.
    pub peeked: PeekedPipe,
}

/// How much an earlier pass has read, so that a later pass over files that have grown sees the same packets.
#[derive(Clone, Copy, Debug)]
pub(crate) struct GrowthGuard {
    bytes: u64,
    packets: u64,
}

fn total_size(origins: &[Origin]) -> u64 {
    origins.iter().filter_map(|origin| origin.size).sum()
}

impl GrowthGuard {
    pub fn after(origins: &[Origin], packets: u64) -> Self {
        Self { bytes: total_size(origins), packets }
    }
}

/// A pipe with the bytes in front that were already read from it. Whoever reads the input takes it.
#[derive(Clone, Default)]
pub(crate) struct PeekedPipe(Arc<Mutex<Option<Box<dyn Read + Send>>>>);

impl PeekedPipe {
    fn replace(&self, pipe: Option<Box<dyn Read + Send>>) -> Option<Box<dyn Read + Send>> {
        std::mem::replace(&mut self.0.lock().unwrap_or_else(PoisonError::into_inner), pipe)
    }
}

impl std::fmt::Debug for PeekedPipe {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("PeekedPipe")
    }
}

/// Keeps a copy of all that is read.
struct Recorder {
    pipe: Box<dyn Read + Send>,
    seen: Vec<u8>,
}

impl Read for Recorder {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.pipe.read(buffer)?;
        self.seen.extend_from_slice(head(buffer, len));
        Ok(len)
    }
}

impl Input {
    pub fn readable_paths(&self) -> Vec<PathBuf> {
        let copy = |index: usize| self.copies.get(index)?.as_ref().map(|copy| copy.to_path_buf());
        self.paths.iter().enumerate().map(|(index, path)| copy(index).unwrap_or_else(|| path.clone())).collect()
    }

    /// The bytes of one of the paths, from their beginning.
    pub fn read_path(&self, path: &Path) -> io::Result<Box<dyn Read + Send>> {
        Ok(match self.peeked.replace(None) {
            Some(pipe) => pipe,
            None if path == Path::new("-") => Box::new(io::stdin()),
            None => Box::new(File::open(path)?),
        })
    }

    /// Lets `look` read the beginning of a file or of the only pipe, and leaves that to be read again.
    pub fn peek<T>(&self, path: &Path, look: impl FnOnce(&mut (dyn Read + Send)) -> T) -> Option<T> {
        let is_only_pipe = self.paths.len() == 1 && is_stream(path) && !self.is_tail;
        if !is_only_pipe && (is_stream(path) || !path.is_file()) {
            return None;
        }
        let mut recorder = Recorder { pipe: self.read_path(path).ok()?, seen: Vec::new() };
        let result = look(&mut recorder);
        if is_only_pipe {
            self.peeked.replace(Some(Box::new(io::Cursor::new(recorder.seen).chain(recorder.pipe))));
        }
        Some(result)
    }

    pub fn open(&self, hashing: bool) -> Result<Capture, Error> {
        let mut capture = match &self.interface {
            Some((name, filter)) => Capture::open_interface(name, filter.as_deref())?,
            None if self.is_tail => Capture::tail(self.paths.first().map_or(Path::new(""), PathBuf::as_path))?,
            None => match self.peeked.replace(None).zip(self.paths.first()) {
                Some((pipe, path)) => Capture::from_pipe(path, pipe, hashing)?,
                None => Capture::open_paths(&self.readable_paths(), hashing)?,
            },
        };
        for (copy, path) in self.copies.iter().zip(&self.paths).filter_map(|(copy, path)| Some((copy.as_ref()?, path)))
        {
            capture.rename(&file_name(copy), &file_name(path));
        }
        // Files that have not grown are read to their end, so that their last notes and their hashes are complete.
        let has_grown = |guard: &GrowthGuard| total_size(capture.origins()) != guard.bytes;
        let limit = self.growth_guard.filter(has_grown).map(|guard| guard.packets).or(self.packet_limit);
        capture.stop_after(limit.unwrap_or(u64::MAX));
        Ok(capture)
    }

    pub fn is_endless(&self) -> bool {
        self.interface.is_some() || self.is_tail
    }

    pub fn is_live(&self) -> bool {
        self.is_endless() || self.readable_paths().iter().any(|path| is_stream(path))
    }

    /// Copies pipes to private temporary files, for a job that reads its input more than once.
    pub fn make_rereadable(&mut self) -> Result<(), Error> {
        if let Some((name, _)) = &self.interface {
            return Err(Error::new(name, "this job reads its input twice; record the interface with `-w` first"));
        }
        if self.is_tail {
            return Err(Error::new(&self.title(), "this job reads its input twice; leave out `--tail`"));
        }
        let copy = |path: &PathBuf| {
            let mut pipe = self.read_path(path)?;
            let mut file = tempfile::NamedTempFile::new().map_err(|error| in_temporary_folder(&error))?;
            io::copy(&mut pipe, &mut file).map_err(|error| in_temporary_folder(&error))?;
            Ok(Arc::new(file.into_temp_path()))
        };
        let copy_if_pipe = |path: &PathBuf| {
            is_stream(path)
                .then(|| copy(path))
                .transpose()
                .map_err(|error: io::Error| Error::new(&path.to_string_lossy(), error))
        };
        if self.is_live() {
            self.copies = self.paths.iter().map(copy_if_pipe).collect::<Result<_, _>>()?;
        }
        Ok(())
    }

    /// What to call it on screen.
    pub fn title(&self) -> String {
        match (&self.interface, self.paths.as_slice()) {
            (Some((name, _)), _) => name.clone(),
            (_, [first, rest @ ..]) if !rest.is_empty() => format!("{} and {} more", file_name(first), rest.len()),
            (_, paths) => paths
                .iter()
                .map(|path| if path == Path::new("-") { "standard input".to_owned() } else { file_name(path) })
                .collect(),
        }
    }
}
