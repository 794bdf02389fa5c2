//! What the user asked to read.

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tempfile::TempPath;

use super::file::is_stream;
use super::{Capture, Error};
use crate::util::system::file_name;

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
}

impl Input {
    pub fn readable_paths(&self) -> Vec<PathBuf> {
        let copy = |index: usize| self.copies.get(index)?.as_ref().map(|copy| copy.to_path_buf());
        self.paths.iter().enumerate().map(|(index, path)| copy(index).unwrap_or_else(|| path.clone())).collect()
    }

    pub fn open(&self, hashing: bool) -> Result<Capture, Error> {
        let mut capture = match &self.interface {
            Some((name, filter)) => Capture::open_interface(name, filter.as_deref())?,
            None if self.is_tail => Capture::tail(self.paths.first().map_or(Path::new(""), PathBuf::as_path))?,
            None => Capture::open_paths(&self.readable_paths(), hashing)?,
        };
        for (copy, path) in self.copies.iter().zip(&self.paths).filter_map(|(copy, path)| Some((copy.as_ref()?, path)))
        {
            capture.rename(&file_name(copy), &file_name(path));
        }
        capture.stop_after(self.packet_limit.unwrap_or(u64::MAX));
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
            let mut file = tempfile::NamedTempFile::new()?;
            if path == Path::new("-") {
                io::copy(&mut io::stdin(), &mut file)
            } else {
                io::copy(&mut File::open(path)?, &mut file)
            }?;
            file.flush().map(|()| Arc::new(file.into_temp_path()))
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
