//! A temporary file that another thread writes, which leaves the maker of the rows to make rows.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek, Write};
use std::sync::mpsc::{Receiver, SyncSender, channel, sync_channel};
use std::thread::JoinHandle;

/// Less than this stays in memory.
const BUFFER_BYTES: usize = 128 * 1024;

struct Writer {
    todo: SyncSender<Vec<u8>>,
    spent: Receiver<Vec<u8>>,
    thread: JoinHandle<io::Result<File>>,
}

impl Writer {
    fn start() -> io::Result<Self> {
        let (mut file, (todo, buffers), (reusable, spent)) =
            (tempfile::tempfile()?, sync_channel::<Vec<u8>>(2), channel());
        let thread = std::thread::Builder::new().name("spool".to_owned()).spawn(move || {
            for mut buffer in buffers {
                file.write_all(&buffer)?;
                buffer.clear();
                _ = reusable.send(buffer);
            }
            file.rewind().map(|()| file)
        })?;
        Ok(Self { todo, spent, thread })
    }

    fn finish(self) -> io::Result<File> {
        drop(self.todo);
        self.thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }
}

#[derive(Default)]
pub(super) struct Spool {
    /// What is added here follows all that was passed on.
    pub buffer: Vec<u8>,
    writer: Option<Writer>,
}

impl Spool {
    /// Passes on the buffer, if it is full.
    pub fn pass_on(&mut self) -> io::Result<()> {
        if self.buffer.len() < BUFFER_BYTES {
            return Ok(());
        }
        let writer = self.writer.take().map_or_else(Writer::start, Ok)?;
        let next = writer.spent.try_recv().unwrap_or_default();
        if writer.todo.send(std::mem::replace(&mut self.buffer, next)).is_err() {
            return writer.finish().map(drop);
        }
        self.writer = Some(writer);
        Ok(())
    }

    pub fn read(self) -> io::Result<impl BufRead> {
        let file: Box<dyn Read> = match self.writer {
            Some(writer) => Box::new(writer.finish()?),
            None => Box::new(io::empty()),
        };
        Ok(BufReader::with_capacity(2 * BUFFER_BYTES, file.chain(io::Cursor::new(self.buffer))))
    }
}
