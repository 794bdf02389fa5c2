//! Export from the viewer. Files are read again, which gives what `baseview export` would; a live
//! input is written from what the viewer has kept.

use std::collections::{BTreeSet, VecDeque};
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::Instant;

use super::app::App;
use super::store::Store;
use crate::capture::Feed;
use crate::dissect::{Analyzer, Event, Note};
use crate::filter::Filter;
use crate::report::{Consumer, Detail, Draft, Export, Format, Item, Recipe, Writer};

enum Job {
    FromFiles { thread: Option<JoinHandle<io::Result<()>>>, is_cancelled: Arc<AtomicBool> },
    FromStore { writer: Box<dyn Writer>, draft: Draft, ids: VecDeque<u64>, filter: Filter, written: BTreeSet<u64> },
}

pub struct Exporting {
    path: PathBuf,
    job: Job,
}

struct Cancellation(Arc<AtomicBool>);

impl Consumer for Cancellation {
    fn event(&mut self, _: Event<'_>) {}

    fn tick(&mut self, _: &dyn Feed, _: &Analyzer) -> bool {
        !self.0.load(Ordering::Relaxed)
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
    let dropped =
        Note { kind: "limit.viewer", connection: None, at: crate::capture::Stamp::default(), text, detail: None };
    store
        .notes
        .iter()
        .chain((store.kept.start > 0).then_some(&dropped))
        .try_for_each(|note| writer.write(Item::Note(note)))?;
    store.links.iter().try_for_each(|link| writer.write(Item::Closed(&link.connection)))?;
    writer.finish(&store.summary)
}

impl App {
    /// A name that is free, so that Enter is all it takes.
    pub fn export_name(&self) -> String {
        let stem = self
            .settings
            .input
            .as_ref()
            .and_then(|input| input.paths.first()?.file_stem()?.to_str())
            .filter(|stem| *stem != "-")
            .unwrap_or("baseview");
        let name = |number: u32| {
            if number == 1 { format!("{stem}-report.json") } else { format!("{stem}-report-{number}.json") }
        };
        (1..1000).map(name).find(|name| !std::path::Path::new(name).exists()).unwrap_or_default()
    }

    pub fn start_export(&mut self, path: PathBuf, redact: bool, may_replace: bool) -> Result<(), String> {
        let format = Format::of_path(&path).ok_or("the name must end in .json, .ndjson, .csv or .pcapng")?;
        let (filter, detail) =
            (self.selection.filter.clone(), if format == Format::Json { Detail::FULL } else { Detail::default() });
        let export = Export {
            format,
            recipe: Recipe { filter: filter.clone(), redact, detail, ..Recipe::default() },
            path: Some(path.clone()),
        };
        export.check(&self.settings.protected).map_err(|error| error.to_string())?;
        if path.exists() && !may_replace {
            return Err("the file exists; Enter replaces it".to_owned());
        }
        let job = if let Some(input) = self.settings.input.clone().filter(|input| !input.is_live()) {
            let (options, is_cancelled) = (self.settings.options.clone(), Arc::new(AtomicBool::new(false)));
            let flag = Arc::clone(&is_cancelled);
            let thread = std::thread::Builder::new()
                .spawn(move || export.run(&input, &options, &mut Cancellation(Arc::clone(&flag)), &flag));
            thread.map(|thread| Job::FromFiles { thread: Some(thread), is_cancelled })
        } else if self.is_filtering() {
            return Err("the filter is still running; try again in a moment".to_owned());
        } else {
            export.create().and_then(|(output, draft)| {
                Ok(Job::FromStore {
                    writer: format.writer(output, export.recipe)?,
                    draft,
                    ids: self.selection.messages.clone(),
                    filter,
                    written: BTreeSet::new(),
                })
            })
        };
        self.exporting = Some(Exporting { path, job: job.map_err(|error| error.to_string())? });
        Ok(())
    }
}
