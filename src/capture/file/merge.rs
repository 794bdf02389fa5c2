//! Reads several files as one capture, in time order.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::{Meter, Reader};
use crate::capture::Error;
use crate::capture::packet::Item;

/// Whether `path` is standard input, a FIFO or a device: readable once, as data arrives.
pub(crate) fn is_stream(path: &Path) -> bool {
    path == Path::new("-") || path.metadata().is_ok_and(|file| !file.is_file() && !file.is_dir())
}

fn open(path: &Path, meter: Arc<Meter>) -> Result<Reader, Error> {
    if path == Path::new("-") {
        return Reader::new("standard input", Box::new(std::io::stdin()), meter, true);
    }
    let name = path.to_string_lossy();
    let file = File::open(path).map_err(|error| Error::new(&name, error))?;
    Reader::new(&name, Box::new(file), meter, is_stream(path))
}

/// A file that is opened only when its turn comes, so that a ring of thousands costs nothing.
struct Unopened {
    first_time: i64,
    path: PathBuf,
    meter: Arc<Meter>,
}

pub(crate) struct Files {
    open: Vec<Reader>,
    /// The latest first.
    unopened: Vec<Unopened>,
}

impl Files {
    pub fn single(reader: Reader) -> Self {
        Self { open: vec![reader], unopened: Vec::new() }
    }

    pub fn open(inputs: &[(PathBuf, Arc<Meter>)]) -> Result<Self, Error> {
        let mut files = Self { open: Vec::new(), unopened: Vec::new() };
        let mut empty = None;
        for (path, meter) in inputs.iter().cloned() {
            if inputs.len() == 1 || is_stream(&path) {
                files.open.push(open(&path, meter)?);
                continue;
            }
            let first_time = match open(&path, Meter::new(false)) {
                Ok(mut reader) => reader.next_time(),
                // The newest file of a running ring is often still empty; it gets a note at its turn.
                Err(error) if path.metadata().is_ok_and(|file| file.len() == 0) => {
                    empty = Some(error);
                    i64::MAX
                }
                Err(error) => return Err(error),
            };
            files.unopened.push(Unopened { first_time, path, meter });
        }
        files.unopened.sort_by_key(|file| file.first_time);
        files.unopened.reverse();
        let all_empty = files.open.is_empty() && files.unopened.iter().all(|file| file.first_time == i64::MAX);
        empty.filter(|_| all_empty).map_or(Ok(files), Err)
    }

    #[inline]
    pub fn next(&mut self) -> Item<'_> {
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
                Ok(reader) => self.open.push(reader),
                Err(error) => {
                    let text = "one of the files could not be read and was skipped".to_owned();
                    return Item::Note { kind: "capture.damaged", text, file: error.to_string() };
                }
            }
        }
        self.open.get_mut(turn).map_or(Item::End, Reader::next)
    }
}
