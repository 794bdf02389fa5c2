//! Reads several files as one capture, in time order.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::ChunkSource;
use super::clocks::{Correction, Sample, first_digests};
use super::input::Meter;
use super::reader::Reader;
use crate::capture::packet::Item;
use crate::capture::{Error, NoteKind};
use crate::limits;
use crate::util::system::file_name;

/// Whether `path` is standard input, a FIFO or a device: readable once, as data arrives.
pub(crate) fn is_stream(path: &Path) -> bool {
    path == Path::new("-") || path.metadata().is_ok_and(|file| !file.is_file() && !file.is_dir())
}

/// Replaces each folder by the files in it and below it, but for hidden ones.
pub(crate) fn list_folders(paths: &[PathBuf]) -> Result<Vec<Listed>, Error> {
    fn walk(folder: &Path, found: &mut Vec<PathBuf>) -> std::io::Result<()> {
        for entry in folder.read_dir()? {
            let entry = entry?;
            match entry.path() {
                _ if entry.file_name().as_encoded_bytes().starts_with(b".") => {}
                path if entry.file_type()?.is_dir() => walk(&path, found)?,
                path => found.extend(path.is_file().then_some(path)),
            }
        }
        Ok(())
    }
    let mut listed = Vec::new();
    for path in paths {
        if !path.is_dir() {
            listed.push(Listed { path: path.clone(), is_from_folder: false });
            continue;
        }
        let name = path.to_string_lossy();
        let mut found = Vec::new();
        walk(path, &mut found).map_err(|error| Error::new(&name, error))?;
        if found.is_empty() {
            return Err(Error::new(&name, "the folder holds no files"));
        }
        found.sort();
        listed.extend(found.into_iter().map(|path| Listed { path, is_from_folder: true }));
    }
    Ok(listed)
}

/// A file that the user named, or that lies in a folder which the user named.
pub(crate) struct Listed {
    pub path: PathBuf,
    /// It was not named, so it need not be a capture.
    is_from_folder: bool,
}

fn open(path: &Path, meter: Arc<Meter>) -> Result<Reader, Error> {
    if path == Path::new("-") {
        return Reader::new("standard input", ChunkSource::threaded(Box::new(std::io::stdin()), meter), true);
    }
    let name = path.to_string_lossy();
    let file = File::open(path).map_err(|error| Error::new(&name, error))?;
    if is_stream(path) {
        Reader::new(&name, ChunkSource::threaded(Box::new(file), meter), true)
    } else {
        Reader::new(&name, ChunkSource::of_file(file, meter), false)
    }
}

/// A file that is opened only when its turn comes, so that a ring of thousands costs nothing.
struct Unopened {
    first_time: i64,
    path: PathBuf,
    meter: Arc<Meter>,
    correction: Option<Correction>,
}

/// The files of one input, from which the earliest packet is taken next.
pub(crate) struct Files {
    open: Vec<Reader>,
    /// The latest first.
    unopened: Vec<Unopened>,
    /// Why files of a folder are left out.
    skipped: Vec<Error>,
    has_begun: bool,
    /// What is still to be said about the clock of the file that was opened last.
    clock_note: Option<Item<'static>>,
}

impl Files {
    pub fn single(reader: Reader) -> Self {
        Self { open: vec![reader], unopened: Vec::new(), skipped: Vec::new(), has_begun: true, clock_note: None }
    }

    pub fn open(inputs: &[(Listed, Arc<Meter>)]) -> Result<Self, Error> {
        let mut files =
            Self { open: Vec::new(), unopened: Vec::new(), skipped: Vec::new(), has_begun: false, clock_note: None };
        let mut unwritten = None;
        for (Listed { path, is_from_folder }, meter) in inputs {
            if inputs.len() == 1 || is_stream(path) {
                files.open.push(open(path, Arc::clone(meter))?);
                continue;
            }
            match open(path, Meter::new(false)).map(Reader::first_time) {
                Ok(time) => files.unopened.push(Unopened {
                    first_time: time.unwrap_or(i64::MAX),
                    path: path.clone(),
                    meter: Arc::clone(meter),
                    correction: None,
                }),
                // The newest file of a running ring is often still empty.
                Err(error) if error.is_unwritten => unwritten = Some(error),
                Err(error) if *is_from_folder => files.skipped.push(error),
                Err(error) => return Err(error),
            }
        }
        files.set_clocks();
        files.unopened.sort_by_key(|file| file.first_time);
        files.unopened.reverse();
        files.skipped.reverse();
        let has_none = files.open.is_empty() && files.unopened.is_empty();
        files.skipped.pop_if(|_| has_none).or(unwritten.filter(|_| has_none)).map_or(Ok(files), Err)
    }

    /// Sets each file's clock by that of the first file before it with which it shares packets.
    fn set_clocks(&mut self) {
        if !(2..=limits::COMPARED_FILES).contains(&self.unopened.len()) {
            return;
        }
        let readers = || self.unopened.iter().map(|file| open(&file.path, Meter::new(false)).ok());
        let wanted = readers().flatten().flat_map(first_digests).collect();
        let samples: Vec<_> =
            readers().map(|reader| reader.map(|reader| Sample::of(reader, &wanted)).unwrap_or_default()).collect();
        let mut corrections = Vec::new();
        for (file, sample) in self.unopened.iter_mut().zip(&samples) {
            let found =
                samples.iter().zip(&corrections).find_map(|(earlier, correction)| sample.compare(earlier, *correction));
            file.correction = found.filter(|correction| !correction.is_negligible());
            file.first_time = file.correction.map_or(file.first_time, |correction| correction.apply(file.first_time));
            corrections.push(file.correction);
        }
    }

    /// The one open file, and the time until which no other has packets.
    pub fn only_reader(&mut self) -> Option<(&mut Reader, i64)> {
        let until_ns = self.unopened.last().map_or(i64::MAX, |file| file.first_time);
        match self.open.as_mut_slice() {
            [only] if self.skipped.is_empty() => Some((only, until_ns)),
            _ => None,
        }
    }

    pub fn next(&mut self) -> Item<'_> {
        if let Some(note) = self.clock_note.take() {
            return note;
        }
        if let Some(error) = self.skipped.pop() {
            return Item::Note {
                kind: NoteKind::SkippedFile,
                text: "a file in the folder was left out".to_owned(),
                file: error.to_string(),
            };
        }
        let mut turn = 0;
        while self.open.len() + self.unopened.len() > 1 || !self.unopened.is_empty() {
            self.open.retain_mut(|reader| !reader.is_exhausted());
            let earliest = self.open.iter_mut().map(Reader::next_time).zip(0..).min();
            let due = |file: &mut Unopened| earliest.is_none_or(|(time, _)| file.first_time < time);
            let Some(file) = self.unopened.pop_if(due) else {
                turn = earliest.map_or(0, |(_, index)| index);
                break;
            };
            match open(&file.path, file.meter) {
                Ok(mut reader) => {
                    reader.correction = file.correction;
                    self.open.push(reader);
                    self.clock_note = file.correction.map(|correction| Item::Note {
                        kind: NoteKind::Clocks,
                        text: correction.describe(),
                        file: file_name(&file.path),
                    });
                    // While files overlap, the capture goes on without a break.
                    if std::mem::replace(&mut self.has_begun, true) && self.open.len() == 1 {
                        return Item::NextFile;
                    }
                    if let Some(note) = self.clock_note.take() {
                        return note;
                    }
                }
                Err(error) => {
                    let text = "one of the files could not be read and was skipped".to_owned();
                    return Item::Note { kind: NoteKind::Damaged, text, file: error.to_string() };
                }
            }
        }
        self.open.get_mut(turn).map_or(Item::End, Reader::next)
    }
}
