//! Starts an export.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use crate::analysis::Item;
use crate::report::{Detail, Export, ExportOptions, Format};
use crate::tui::app::App;
use crate::tui::exporting::{Cancellation, Exporting, Job};

impl App {
    /// A name that is free, so that Enter is all it takes.
    pub fn export_name(&self) -> String {
        let stem = self
            .settings
            .analysis
            .as_ref()
            .and_then(|analysis| analysis.input().paths.first()?.file_stem()?.to_str())
            .filter(|stem| *stem != "-")
            .unwrap_or("baseview");
        let name = |number: u32| {
            if number == 1 { format!("{stem}-report.json") } else { format!("{stem}-report-{number}.json") }
        };
        (1..1000).map(name).find(|name| !std::path::Path::new(name).exists()).unwrap_or_default()
    }

    pub fn start_export(&mut self, path: PathBuf, redact: bool, may_replace: bool) -> Result<(), String> {
        let format = Format::of_path(&path).ok_or("the name must end in .json, .html, .ndjson, .csv or .pcapng")?;
        let filter = self.selection.filter.clone();
        let detail = if format == Format::Json { Detail::FULL } else { Detail::default() };
        let export = Export {
            format,
            options: ExportOptions { redact, detail, ..ExportOptions::default() },
            path: Some(path.clone()),
        };
        export.check(&self.settings.protected).map_err(|error| error.to_string())?;
        if path.exists() && !may_replace {
            return Err("the file exists; Enter replaces it".to_owned());
        }
        if filter.needs_fates() && !self.store.is_complete && !self.settings.is_live {
            return Err("the fates are known once the file is loaded; try again in a moment".to_owned());
        }
        let job = if let Some(analysis) = self.settings.analysis.clone().filter(|analysis| !analysis.is_live()) {
            let is_cancelled = Arc::new(AtomicBool::new(false));
            let analysis = analysis.filter(filter).observer(Arc::new(Cancellation(Arc::clone(&is_cancelled))));
            let thread = std::thread::Builder::new().spawn(move || export.run(analysis).map(drop));
            thread.map(|thread| Job::FromFiles { thread: Some(thread), is_cancelled })
        } else if self.is_filtering() {
            return Err("the filter is still running; try again in a moment".to_owned());
        } else {
            crate::report::Output::create(Some(&path)).and_then(|(output, draft)| {
                let mut writer = format.writer(
                    output,
                    export.options,
                    filter.clone(),
                    Some(Arc::clone(&self.store.summary.ledger.fates)),
                )?;
                self.store.links.iter().try_for_each(|link| writer.write(Item::Opened(&link.connection)))?;
                Ok(Job::FromStore {
                    ids: if writer.filters_records() { &self.selection.carriers } else { &self.selection.messages }
                        .clone(),
                    writer,
                    draft,
                    filter,
                    written: BTreeSet::new(),
                })
            })
        };
        self.exporting = Some(Exporting { path, job: job.map_err(|error| error.to_string())? });
        Ok(())
    }
}
