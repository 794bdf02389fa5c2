//! A thread that works on batches, and hands them back in order.

use std::io;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::thread::JoinHandle;
use std::time::Duration;

/// A thread that applies one function to each batch that it is given.
///
/// The owner bounds the memory by the number of batches that it submits, and reuses those that come back. A worker
/// that produces data, such as a reader, is given empty batches to fill. A panic of the thread is resumed in the
/// owner, so that a failure never passes for the end of the work. Dropping the worker does not wait for the thread,
/// which may be blocked on a pipe.
pub(crate) struct Worker<Batch> {
    submitted: Sender<Batch>,
    finished: Receiver<Batch>,
    thread: Option<JoinHandle<()>>,
    /// The batches that were submitted and have not been collected.
    pending: usize,
}

impl<Batch: Send + 'static> Worker<Batch> {
    pub fn spawn(name: &str, mut work: impl FnMut(&mut Batch) + Send + 'static) -> io::Result<Self> {
        let (submitted, to_do) = channel::<Batch>();
        let (done, finished) = channel();
        let thread = std::thread::Builder::new().name(name.to_owned()).spawn(move || {
            for mut batch in to_do {
                work(&mut batch);
                if done.send(batch).is_err() {
                    break;
                }
            }
        })?;
        Ok(Self { submitted, finished, thread: Some(thread), pending: 0 })
    }

    pub fn submit(&mut self, batch: Batch) {
        self.pending += 1;
        // Sending fails only after a panic, which collecting the batch resumes.
        _ = self.submitted.send(batch);
    }

    /// Waits for the oldest batch. Returns `None` if no batch is pending.
    pub fn collect(&mut self) -> Option<Batch> {
        self.collect_within(Duration::MAX)
    }

    /// Waits for the oldest batch, and returns `None` if it is not finished within `patience`.
    pub fn collect_within(&mut self, patience: Duration) -> Option<Batch> {
        if self.pending == 0 {
            return None;
        }
        match self.finished.recv_timeout(patience) {
            Ok(batch) => {
                self.pending -= 1;
                Some(batch)
            }
            Err(RecvTimeoutError::Timeout) => None,
            Err(RecvTimeoutError::Disconnected) => std::panic::resume_unwind(self.thread.take()?.join().err()?),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Worker;

    #[test]
    fn batches_come_back_in_order() {
        let mut worker = Worker::spawn("test", |number: &mut u32| *number *= 2).unwrap();
        (1..=3).for_each(|number| worker.submit(number));
        assert_eq!(std::iter::from_fn(|| worker.collect()).collect::<Vec<_>>(), [2, 4, 6]);
    }

    #[test]
    #[should_panic(expected = "the work broke")]
    fn a_panic_reaches_the_owner() {
        let mut worker = Worker::spawn("test", |_: &mut u32| panic!("the work broke")).unwrap();
        worker.submit(1);
        worker.collect();
    }
}
