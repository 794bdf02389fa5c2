//! Export from the viewer. Files are read again, which gives what `baseview export` would; a live
//! input is written from what the viewer has kept.

use std::collections::{BTreeSet, VecDeque};
use std::io;
use std::ops::ControlFlow;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::Instant;

use super::store::Store;
use crate::analysis::{Caveat, Item, Observer, Progress, Writer};
use crate::capture::NoteKind;
use crate::dissect::Note;
use crate::filter::Filter;
use crate::report::Draft;

/// An export from the input's files on a thread, or from the store in slices.
pub enum Job {
    FromFiles { thread: Option<JoinHandle<io::Result<()>>>, is_cancelled: Arc<AtomicBool> },
    FromStore { writer: Box<dyn Writer>, draft: Draft, ids: VecDeque<u64>, filter: Filter, written: BTreeSet<u64> },
}

/// The export that is running.
pub struct Exporting {
    pub path: PathBuf,
    pub job: Job,
}

/// Interrupts an export once its flag is set.
pub struct Cancellation(pub Arc<AtomicBool>);

impl Observer for Cancellation {
    fn progress(&self, _: Progress) -> ControlFlow<()> {
        if self.0.load(Ordering::Relaxed) { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }
}

/// Waits for a cancelled export to remove its draft.
impl Drop for Exporting {
    fn drop(&mut self) {
        if let Job::FromFiles { thread, is_cancelled } = &mut self.job {
            is_cancelled.store(true, Ordering::Relaxed);
            _ = thread.take().map(JoinHandle::join);
        }
    }
}

impl Exporting {
    pub fn needs_this_thread(&self) -> bool {
        matches!(self.job, Job::FromStore { .. })
    }

    /// Returns what to tell the user, once it is over.
    pub fn advance(&mut self, store: &Store, deadline: Instant) -> Option<String> {
        let result = match &mut self.job {
            Job::FromFiles { thread, .. } => thread
                .take_if(|thread| thread.is_finished())?
                .join()
                .unwrap_or_else(|_| Err(io::Error::other("an internal error"))),
            Job::FromStore { writer, draft, ids, filter, written } => {
                match write_messages(writer.as_mut(), ids, written, store, deadline) {
                    Ok(()) if !ids.is_empty() => return None,
                    result => result
                        .and_then(|()| write_rest(writer.as_mut(), filter, written, store))
                        .and_then(|()| std::mem::take(draft).commit()),
                }
            }
        };
        Some(
            result.map_or_else(
                |error| format!("the export failed: {error}"),
                |()| format!("wrote {}", self.path.display()),
            ),
        )
    }
}

/// `written` collects the messages whose violations are in the report.
fn write_messages(
    writer: &mut dyn Writer,
    ids: &mut VecDeque<u64>,
    written: &mut BTreeSet<u64>,
    store: &Store,
    deadline: Instant,
) -> io::Result<()> {
    while let Some(id) = (Instant::now() < deadline).then(|| ids.pop_front()).flatten() {
        let Some(entry) = store.entry(id) else { continue };
        writer.write(Item::Message(&entry))?;
        entry
            .violations
            .iter()
            .try_for_each(|violation| writer.write(Item::Violation { violation, with_message: true }))?;
        written.extend((!entry.violations.is_empty()).then_some(id));
        entry
            .transaction
            .filter(|transaction| transaction.request == id)
            .map_or(Ok(()), |transaction| writer.write(Item::Transaction(transaction)))?;
    }
    Ok(())
}

fn write_rest(writer: &mut dyn Writer, filter: &Filter, written: &BTreeSet<u64>, store: &Store) -> io::Result<()> {
    for violation in store.groups.iter().flat_map(|group| &group.first) {
        let is_gone = store.anchor(violation).is_none_or(|id| id < store.kept.start && !written.contains(&id));
        let elapsed_ns = violation.at.time_ns.saturating_sub(store.begin_ns);
        if is_gone
            && store
                .link(violation.connection)
                .is_none_or(|link| filter.matches_violation(violation, &link.connection, elapsed_ns))
        {
            writer.write(Item::Violation { violation, with_message: false })?;
        }
    }
    let text = format!(
        "the viewer had dropped the oldest {} messages at its limit of {} bytes",
        store.kept.start, store.capacity
    );
    let dropped = Note {
        kind: NoteKind::ViewerLimit.name(),
        connection: None,
        at: crate::capture::Stamp::default(),
        text,
        detail: None,
    };
    store
        .notes
        .iter()
        .chain((store.kept.start > 0).then_some(&dropped))
        .try_for_each(|note| writer.write(Item::Note(note)))?;
    store.links.iter().try_for_each(|link| writer.write(Item::Closed(&link.connection)))?;
    let mut summary = store.summary.clone();
    summary.add_caveats(Caveat::of_filter(filter).chain(Caveat::of_note(&dropped).filter(|_| store.kept.start > 0)));
    writer.finish(&summary)
}
