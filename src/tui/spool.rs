//! The viewer's temporary file.

use std::fs::File;
use std::io::Write;
use std::sync::Arc;

/// A private temporary file without a name, which is gone when the viewer ends.
pub struct Spool {
    file: Arc<File>,
    len: u64,
    capacity: u64,
}

impl Spool {
    pub fn new(capacity: u64) -> Option<Self> {
        Some(Self { file: Arc::new((capacity > 0).then(tempfile::tempfile)?.ok()?), len: 0, capacity })
    }

    /// Returns the file and the offset, unless it or the disk is full.
    pub fn append(&mut self, bytes: &[u8]) -> Option<(Arc<File>, u64)> {
        let (offset, end) = (self.len, self.len + bytes.len() as u64);
        let is_written = end <= self.capacity && (&*self.file).write_all(bytes).is_ok();
        (self.len, self.capacity) = (end, if is_written { self.capacity } else { 0 });
        is_written.then(|| (Arc::clone(&self.file), offset))
    }
}
