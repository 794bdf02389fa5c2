//! The default command: the viewer on a terminal, and lines of text elsewhere.

use std::io::{self, IsTerminal};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::bail;
use clap::{Args, ValueEnum};

use super::args::{Analysis, Source};
use super::monitor::Monitor;
use crate::capture::Input;
use crate::filter::Filter;
use crate::metrics::{Server, Tally};
use crate::preferences::Preferences;
use crate::proxy::{Health, Recording};
use crate::report::{
    Detail, Export, Format, Listing, Output, Readable, Recipe, Selection, Writer, drive, is_same_file,
};
use crate::util::clock::TimeFormat;
use crate::util::text::parse_size;
use crate::{limits, tui};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Lines {
    Text,
    Ndjson,
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Output")]
pub struct Display {
    /// Print lines in this format, even on a terminal
    #[arg(long)]
    format: Option<Lines>,
    #[command(flatten)]
    detail: DetailArguments,
    /// How times are shown, as in tshark (default: r for lines, a in the viewer)
    #[arg(short = 't', long, value_name = "FORMAT")]
    time_format: Option<TimeFormat>,
    /// Serve Prometheus metrics of a live input on ADDRESS:PORT; a bare port is on loopback only
    #[arg(long, value_name = "ADDR", value_parser = super::proxy::listen_address)]
    metrics: Option<SocketAddr>,
    /// Leave the mouse to the terminal
    #[arg(long)]
    no_mouse: bool,
    /// The viewer's memory for messages (default: 4GiB for files and pipes, else 256MiB)
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    max_memory: Option<u64>,
}

#[derive(Clone, Copy, Debug, Args)]
pub struct DetailArguments {
    /// Add each message's field tree
    #[arg(short = 'V', long)]
    tree: bool,
    /// Add each message's bytes
    #[arg(short = 'x', long)]
    hex: bool,
}

impl From<DetailArguments> for Detail {
    fn from(arguments: DetailArguments) -> Self {
        Self { tree: arguments.tree, bytes: arguments.hex }
    }
}

impl Display {
    pub fn wants_viewer(&self) -> bool {
        io::stdout().is_terminal()
            && self.format.is_none()
            && !self.detail.tree
            && !self.detail.hex
            && std::env::var_os("TERM").is_none_or(|term| term != "dumb")
    }

    /// The server, which serves until it is dropped, and what feeds it.
    pub fn metrics(
        &self,
        health: Option<Arc<Health>>,
        reuses_port: bool,
    ) -> io::Result<(Option<Server>, Option<Tally>)> {
        let Some(address) = self.metrics else { return Ok((None, None)) };
        let tally = Tally::new(health);
        let server = Server::start(address, reuses_port, tally.page.clone())?;
        super::status::warn(format_args!("metrics are at http://{}/metrics", server.address));
        Ok((Some(server), Some(tally)))
    }

    /// An input that `is_endless` is kept in memory, where the oldest messages make room.
    pub fn settings(&self, analysis: &Analysis, is_live: bool, is_endless: bool) -> anyhow::Result<tui::Settings> {
        let (preferences, variable) =
            (Preferences::load(), |name| std::env::var(name).ok().filter(|value| !value.is_empty()));
        let locale = ["LC_ALL", "LC_CTYPE", "LANG"].into_iter().find_map(variable);
        Ok(tui::Settings {
            options: analysis.options(),
            filter: analysis.filter()?,
            is_live,
            time_format: self.time_format.or(preferences.time_format),
            has_mouse: !self.no_mouse && preferences.has_mouse != Some(false),
            has_colour: variable("NO_COLOR").is_none(),
            is_ascii: locale.is_some_and(|locale| !locale.to_lowercase().replace('-', "").contains("utf8")),
            capacity: self.max_memory.unwrap_or(if is_endless {
                limits::VIEWER_LIVE_BYTES
            } else {
                limits::VIEWER_BYTES
            }),
            disk_capacity: if is_endless { 0 } else { limits::VIEWER_DISK_BYTES },
            preferences,
            ..tui::Settings::default()
        })
    }

    /// A log also tells of connections, on standard output.
    pub fn writer(&self, recipe: Recipe, is_log: bool) -> io::Result<Box<dyn Writer>> {
        let detail = self.detail.into();
        match self.format {
            Some(Lines::Ndjson) => Format::Ndjson.writer(Output::stdout(), Recipe { detail, ..recipe }),
            _ => Ok(Box::new(Listing::new(Output::stdout(), detail, is_log, self.time_format.unwrap_or_default()))),
        }
    }
}

#[derive(Debug, Args)]
#[group(skip)]
pub struct Arguments {
    #[command(flatten)]
    source: Source,
    #[command(flatten)]
    analysis: Analysis,
    #[command(flatten)]
    display: Display,
    /// Also write the packets to a new pcapng file, or only them to `-`; with `-Y`, a file's matching connections
    #[arg(short, long, value_name = "FILE")]
    write: Option<PathBuf>,
    /// Let `-w` replace a file
    #[arg(long, requires = "write")]
    force: bool,
}

pub fn run(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let Arguments { source, analysis, display, write, force } = arguments;
    let mut input = source.input()?;
    let filter =
        if display.wants_viewer() && write.is_none() { analysis.filter()? } else { analysis.filter_for(&mut input)? };
    if write.as_ref().is_some_and(|path| path.as_os_str() == "-") {
        return write_to_stdout(&input, filter, &analysis);
    }
    let mut source = Readable::open(&input, !display.wants_viewer() && display.format == Some(Lines::Ndjson))?;
    let is_live = input.is_live() && !matches!(source, Readable::Report(_));
    if let Some(path) = write.clone() {
        let Readable::Capture(capture) = &mut source else { bail!("a report holds no packets that `-w` could write") };
        if input.paths.iter().any(|input| is_same_file(input, &path)) {
            bail!("{} is the input, which is never overwritten", path.display());
        }
        if filter.is_empty() || is_live {
            capture.copy_to(Box::new(Recording { may_replace: force, ..Recording::default() }.create(&path)?))?;
        } else if path.is_file() && !force {
            bail!("{}: the file exists; `--force` replaces it", path.display());
        } else {
            let export = Export {
                format: Format::Pcapng,
                recipe: Recipe { filter: filter.clone(), ..Recipe::default() },
                path: Some(path),
            };
            export.run(&input, &analysis.options(), &mut Monitor::new(false).without_warnings(), &false.into())?;
        }
    }
    if is_live {
        source.follow_clock();
    } else if display.metrics.is_some() {
        bail!("`--metrics` is for a live input: a pipe, `-i`, `--tail` or the proxy");
    }
    let (_server, mut tally) = display.metrics(None, false)?;
    if display.wants_viewer() {
        let is_endless = input.is_endless();
        let protected = input.paths.iter().cloned().chain(write).collect();
        let settings = tui::Settings {
            title: input.title(),
            protected,
            input: Some(input),
            ..display.settings(&analysis, is_live, is_endless)?
        };
        tui::run(source, settings, tally.map(|tally| Box::new(tally) as _))?;
        return Ok(ExitCode::SUCCESS);
    }
    let mut monitor = if is_live { Monitor::new(true).catch_signals()? } else { Monitor::new(true) };
    if display.format != Some(Lines::Ndjson) {
        monitor = monitor.without_warnings();
    }
    let mut writer = display.writer(Recipe { filter: filter.clone(), is_live, ..Recipe::default() }, false)?;
    source.write(
        &analysis.options(),
        writer.as_mut(),
        Selection::matching(filter.clone()),
        &mut (&mut tally, &mut monitor),
    )?;
    monitor.finish(&filter);
    Ok(ExitCode::SUCCESS)
}

/// `-w -`: the packets take the place of the lines, as in tshark.
fn write_to_stdout(input: &Input, filter: Filter, analysis: &Analysis) -> anyhow::Result<ExitCode> {
    if io::stdout().is_terminal() {
        bail!("pcapng is binary; name a file with `-w`, or redirect the output");
    }
    let export = Export { format: Format::Pcapng, recipe: Recipe { filter, ..Recipe::default() }, path: None };
    export.check(&input.paths)?;
    if export.recipe.filter.is_empty() || input.is_live() {
        let (mut capture, monitor) = (input.open(false)?, Monitor::new(true).until_recording_fails());
        capture.copy_to(Box::new(io::stdout()))?;
        drive(&mut capture, analysis.options(), &mut if input.is_live() { monitor.catch_signals()? } else { monitor });
    } else {
        export.run(input, &analysis.options(), &mut Monitor::new(true), &false.into())?;
    }
    Ok(ExitCode::SUCCESS)
}
