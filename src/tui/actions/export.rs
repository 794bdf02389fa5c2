//! Starts an export.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use crate::report::{Detail, Export, Format, Item, Recipe};
use crate::tui::app::App;
use crate::tui::exporting::{Cancellation, Exporting, Job};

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
        let format = Format::of_path(&path).ok_or("the name must end in .json, .html, .ndjson, .csv or .pcapng")?;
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
        if filter.needs_fates() && !self.store.is_complete && !self.settings.is_live {
            return Err("the fates are known once the file is loaded; try again in a moment".to_owned());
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
            crate::report::Output::create(Some(&path)).and_then(|(output, draft)| {
                let mut writer = format.writer(output, export.recipe)?;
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
