//! One export, from its input to its file.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::formats::csv::Csv;
use super::formats::html::Html;
use super::formats::json::{Json, Messages, Verdict};
use super::formats::ndjson::Ndjson;
use super::formats::pcapng::write_pcapng;
use super::schema::convert::Converter;
use super::{Consumer, FirstPass, Output, Readable, Recipe, Selection, Writer, protect};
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
    /// One page for a reader who has no baseview
    Html,
    /// The packets of the chosen connections, with violations as comments
    Pcapng,
}

impl Format {
    pub fn of_path(path: &Path) -> Option<Self> {
        match path.extension()?.to_str()?.to_lowercase().as_str() {
            "json" => Some(Self::Json),
            "ndjson" | "jsonl" => Some(Self::Ndjson),
            "csv" => Some(Self::Csv),
            "html" | "htm" => Some(Self::Html),
            "pcapng" => Some(Self::Pcapng),
            _ => None,
        }
    }

    pub fn writer<'a, W: Write + 'a>(self, output: W, recipe: Recipe) -> io::Result<Box<dyn Writer + 'a>> {
        let converter = Arc::new(Converter::new(recipe)?);
        Ok(match self {
            Self::Json => Box::new(Json::new(output, converter)),
            Self::Html => Box::new(Html::new(output, converter)),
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
                "pcapng holds the packets as they were, so it cannot be redacted; use another format",
            ));
        }
        protect(inputs, self.path.as_deref())
    }

    pub fn reads_twice(&self) -> bool {
        self.format == Format::Pcapng || self.recipe.around_violations.is_some()
    }

    /// `monitor` sees each pass. A file's export that `is_cancelled` leaves nothing behind.
    pub fn run(
        &self,
        input: &Input,
        options: &Options,
        monitor: &mut dyn Consumer,
        is_cancelled: &AtomicBool,
    ) -> io::Result<()> {
        let check_cancelled = || {
            if is_cancelled.load(Ordering::Relaxed) && !input.is_live() {
                Err(io::Error::from(io::ErrorKind::Interrupted))
            } else {
                Ok(())
            }
        };
        let (mut recipe, mut input, is_pcapng) = (self.recipe.clone(), input.clone(), self.format == Format::Pcapng);
        // These two name no hash and hold no notes.
        let is_hashed = !is_pcapng && self.format != Format::Csv;
        let options = &Options { skips_counters: !is_hashed, ..options.clone() };
        let mut source = if is_pcapng {
            Readable::capture(input.open(false).map_err(io::Error::other)?)
        } else {
            Readable::open(&input, is_hashed)?
        };
        if recipe.filter.context.annotations.is_empty() {
            recipe.filter.context.annotations = source.annotations();
        }
        let (mut output, draft) = Output::create(self.path.as_deref())?;
        let mut selection = Selection::matching(recipe.filter.clone());
        if self.reads_twice() {
            let mut first_pass = FirstPass::new(recipe.filter.clone(), is_pcapng);
            let options = &Options { skips_counters: true, omits_ledger: true, ..options.clone() };
            let packets = source.write(options, &mut first_pass, Selection::default(), monitor)?.packets;
            check_cancelled()?;
            if is_pcapng {
                if recipe.around_violations.is_some() {
                    first_pass.keep_violations_only();
                }
                write_pcapng(&input, &first_pass, packets, output)?;
                return check_cancelled().and_then(|()| draft.commit());
            }
            recipe.whole_timings = Some(Arc::new(first_pass.take_timings()));
            selection = Selection::around(first_pass, recipe.around_violations.unwrap_or(0), recipe.filter.clone());
            source = Readable::open(&input, true)?;
        }
        if recipe.is_live {
            source.follow_clock();
        }
        if self.format == Format::Json && !input.is_live() {
            let converter = Arc::new(Converter::new(recipe)?);
            let packets = source
                .write(options, &mut Verdict::new(&mut output, Arc::clone(&converter)), selection.clone(), monitor)?
                .packets;
            check_cancelled()?;
            // The file may be growing.
            input.packet_limit = Some(packets);
            let options = &Options {
                is_for_ledger: !converter.recipe().filter.needs_outcomes(),
                skips_counters: true,
                omits_ledger: true,
                ..options.clone()
            };
            Readable::open(&input, false)?.write(options, &mut Messages::new(output, converter), selection, monitor)?;
        } else {
            source.write(options, self.format.writer(output, recipe)?.as_mut(), selection, monitor)?;
        }
        check_cancelled().and_then(|()| draft.commit())
    }
}
