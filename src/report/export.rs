//! One export, from its input to its file.

use std::io::{
    Write, {self},
};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::formats::csv::Csv;
use super::formats::json::Json;
use super::formats::ndjson::Ndjson;
use super::formats::pcapng::write_pcapng;
use super::schema::convert::Converter;
use super::{Collator, Consumer, Draft, FirstPass, Output, Recipe, Selection, Writer, drive, is_same_file};
use crate::capture::Input;
use crate::dissect::Options;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Format {
    /// A report that stands alone
    Json,
    /// One event per line
    Ndjson,
    /// The usage records, one value per row
    Csv,
    /// The packets of the chosen connections, with violations as comments
    Pcapng,
}

impl Format {
    pub fn of_path(path: &Path) -> Option<Self> {
        match path.extension()?.to_str()?.to_lowercase().as_str() {
            "json" => Some(Self::Json),
            "ndjson" | "jsonl" => Some(Self::Ndjson),
            "csv" => Some(Self::Csv),
            "pcapng" => Some(Self::Pcapng),
            _ => None,
        }
    }

    pub fn writer<'a, W: Write + 'a>(self, output: W, recipe: Recipe) -> io::Result<Box<dyn Writer + 'a>> {
        let converter = Arc::new(Converter::new(recipe)?);
        Ok(match self {
            Self::Json => Box::new(Json::new(output, converter)?),
            Self::Ndjson => Box::new(Ndjson::new(output, converter)?),
            Self::Csv => Box::new(Csv::new(output, converter)?),
            Self::Pcapng => {
                return Err(io::Error::other(
                    "pcapng needs the packets, which a live input does not keep; record them with `-w`",
                ));
            }
        })
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Export {
    pub format: Format,
    pub recipe: Recipe,
    /// `None` for standard output.
    pub path: Option<PathBuf>,
}

impl Export {
    /// Refuses what must not be done, before anything is read or written.
    pub fn check(&self, inputs: &[PathBuf]) -> io::Result<()> {
        if self.format == Format::Pcapng && self.recipe.redact {
            return Err(io::Error::other(
                "pcapng holds the packets as they were, so it cannot be redacted; use json, ndjson or csv",
            ));
        }
        let target = self.path.as_deref().unwrap_or(Path::new("/dev/stdout"));
        match inputs.iter().find(|input| is_same_file(input, target)) {
            Some(input) => {
                Err(io::Error::other(format!("{} is the input, which is never overwritten", input.display())))
            }
            None => Ok(()),
        }
    }

    pub fn reads_twice(&self) -> bool {
        self.format == Format::Pcapng || self.recipe.around_violations.is_some()
    }

    pub fn create(&self) -> io::Result<(Output, Draft)> {
        let with_name = |path: &PathBuf| {
            Output::create(path)
                .map_err(|error| io::Error::new(error.kind(), format!("cannot write {}: {error}", path.display())))
        };
        self.path.as_ref().map_or_else(|| Ok((Output::stdout(), Draft::default())), with_name)
    }

    /// `monitor` sees each pass. A file's export that `is_cancelled` leaves nothing behind.
    pub fn run(
        &self,
        input: &Input,
        options: &Options,
        monitor: &mut dyn Consumer,
        is_cancelled: &AtomicBool,
    ) -> io::Result<()> {
        let (Recipe { filter, around_violations, .. }, is_pcapng) = (&self.recipe, self.format == Format::Pcapng);
        let check_cancelled = || {
            if is_cancelled.load(Ordering::Relaxed) && !input.is_live() {
                Err(io::Error::from(io::ErrorKind::Interrupted))
            } else {
                Ok(())
            }
        };
        let mut capture = input.open(!is_pcapng && self.format != Format::Csv).map_err(io::Error::other)?;
        let (output, draft) = self.create()?;
        let mut selection = Selection::matching(filter.clone());
        if self.reads_twice() {
            let mut first_pass = FirstPass::new(filter.clone(), is_pcapng);
            let mut collator = first_pass.collator();
            let summary = drive(capture.into_feed()?.as_mut(), options.clone(), &mut (&mut collator, &mut *monitor));
            collator.finish(&summary)?;
            check_cancelled()?;
            if is_pcapng {
                if around_violations.is_some() {
                    first_pass.keep_violations_only();
                }
                write_pcapng(input, &first_pass, summary.packets, output)?;
                return check_cancelled().and_then(|()| draft.commit());
            }
            selection = Selection::around(first_pass, around_violations.unwrap_or(0), filter.clone());
            capture = input.open(true).map_err(io::Error::other)?;
        }
        if self.recipe.is_live {
            capture.follow_clock();
        }
        let mut writer = self.format.writer(output, self.recipe.clone())?;
        let mut collator = Collator::new(writer.as_mut(), selection);
        let summary = drive(capture.into_feed()?.as_mut(), options.clone(), &mut (&mut collator, monitor));
        check_cancelled()?;
        collator.finish(&summary).and_then(|()| draft.commit())
    }
}
