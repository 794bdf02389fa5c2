//! Runs the audit beside the analysis, on a thread of its own once there is enough to do.
//!
//! On one thread, `check` takes 1.2 to 1.4 times as long on each capture of the benchmark.

use std::net::IpAddr;
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::{Audit, FlowReading};
use crate::dissect::model::{Decoder, Message, MessageInfo};
use crate::util::pair::Pair;
use crate::util::worker::Worker;

/// Small enough that a batch is still in a cache when it is audited.
const BATCH_BYTES: usize = 256 << 10;
const BATCHES_AHEAD: usize = 4;

/// A message with records, and what the dissector knows about those.
struct Case {
    info: MessageInfo,
    /// Within its batch.
    bytes: Range<usize>,
    decoder: Arc<dyn Decoder>,
    addresses: Pair<IpAddr>,
    flow: Option<FlowReading>,
    needless_repeats: Vec<u64>,
}

/// What the audit is to take in next.
#[derive(Default)]
struct Batch {
    cases: Vec<Case>,
    bytes: Vec<u8>,
    /// Each exporter whose holes are excused, with the number of the cases before that.
    excuses: Vec<(usize, IpAddr)>,
}

#[derive(Default)]
struct Queue {
    batch: Batch,
    worker: Option<Worker<Batch>>,
    submitted: usize,
}

/// The analysis' end of the audit.
pub(crate) struct Auditor {
    audit: Arc<Mutex<Audit>>,
    /// A ledger is asked for through a shared reference, and must empty the queue first.
    queue: Mutex<Queue>,
    /// What the dissector has found out about the record of the next message.
    pub next_flow: Option<FlowReading>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Batch {
    /// Leaves the batch empty.
    fn run(&mut self, audit: &mut Audit) {
        let mut excuses = self.excuses.drain(..).peekable();
        for (index, case) in self.cases.iter_mut().enumerate() {
            while let Some((_, address)) = excuses.next_if(|(earlier_cases, _)| *earlier_cases <= index) {
                audit.excuse_holes(address);
            }
            let bytes = self.bytes.get(case.bytes.clone()).unwrap_or_default();
            let message = Message { info: &case.info, bytes, decoder: &case.decoder };
            audit.check(&message, case.addresses, case.flow.take(), &case.needless_repeats);
        }
        excuses.for_each(|(_, address)| audit.excuse_holes(address));
        self.bytes.clear();
        self.bytes.shrink_to(2 * BATCH_BYTES);
    }

    fn size(&self) -> usize {
        self.bytes.len() + size_of_val(self.cases.as_slice()) + size_of_val(self.excuses.as_slice())
    }
}

impl Queue {
    fn submit_if_full(&mut self, audit: &Arc<Mutex<Audit>>) {
        if self.batch.size() < BATCH_BYTES {
            return;
        }
        if self.worker.is_none() {
            let audit = Arc::clone(audit);
            self.worker = Worker::spawn("audit", move |batch: &mut Batch| batch.run(&mut lock(&audit))).ok();
        }
        match &mut self.worker {
            Some(worker) => {
                let spare = if self.submitted < BATCHES_AHEAD { None } else { worker.collect() };
                self.submitted += usize::from(spare.is_none());
                worker.submit(std::mem::replace(&mut self.batch, spare.unwrap_or_default()));
            }
            None => self.batch.run(&mut lock(audit)),
        }
        // The thread that counts the decoders' references up also counts them down, or the two would fight over them.
        self.batch.cases.clear();
    }
}

impl Auditor {
    pub fn new() -> Self {
        Self { audit: Arc::new(Mutex::new(Audit::new())), queue: Mutex::default(), next_flow: None }
    }

    /// The exporter at this address was told to pause, or some of its records may have been missed.
    pub fn excuse_holes(&mut self, address: IpAddr) {
        let queue = self.queue.get_mut().unwrap_or_else(PoisonError::into_inner);
        queue.batch.excuses.push((queue.batch.cases.len(), address));
        queue.submit_if_full(&self.audit);
    }

    /// `needless_repeats` are the serials of the records that the exporter had seen acknowledged.
    pub fn check(&mut self, message: &Message<'_>, addresses: Pair<IpAddr>, needless_repeats: Vec<u64>) {
        let queue = self.queue.get_mut().unwrap_or_else(PoisonError::into_inner);
        let start = queue.batch.bytes.len();
        queue.batch.bytes.extend_from_slice(message.bytes);
        queue.batch.cases.push(Case {
            info: *message.info,
            bytes: start..queue.batch.bytes.len(),
            decoder: Arc::clone(message.decoder),
            addresses,
            flow: self.next_flow.take(),
            needless_repeats,
        });
        queue.submit_if_full(&self.audit);
    }

    /// The audit, once it has taken in everything so far.
    pub fn caught_up(&self) -> MutexGuard<'_, Audit> {
        let mut queue = lock(&self.queue);
        while queue.worker.as_mut().and_then(Worker::collect).is_some() {}
        queue.submitted = 0;
        let mut audit = lock(&self.audit);
        std::mem::take(&mut queue.batch).run(&mut audit);
        audit
    }
}
