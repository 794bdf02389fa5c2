//! The default command: the viewer on a terminal, and lines of text elsewhere.

use std::io::{self, IsTerminal};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::bail;
use clap::{Args, ValueEnum};

use super::args::{AnalysisArguments, InputArguments};
use super::monitor::{Monitor, is_mistake};
use crate::analysis::{Analysis, InputSource, Pass, Writer};
use crate::dissect::Fates;
use crate::filter::Filter;
use crate::metrics::{Metrics, Server};
use crate::preferences::Preferences;
use crate::proxy::{Health, Recording};
use crate::report::{Detail, Export, ExportOptions, Format, Listing, Output, is_same_file};
use crate::util::clock::TimeFormat;
use crate::util::text::parse_size;
use crate::{limits, tui};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Lines {
    Text,
    Ndjson,
}

// How the default command and the proxy show what they find.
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

// What is shown of each message beyond its line.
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
    ) -> io::Result<(Option<Server>, Option<Metrics>)> {
        let Some(address) = self.metrics else { return Ok((None, None)) };
        let metrics = Metrics::new(health).map_err(io::Error::other)?;
        let server = Server::start(address, reuses_port, metrics.page.clone())?;
        super::status::warn(format_args!("metrics are at http://{}/metrics", server.address));
        Ok((Some(server), Some(metrics)))
    }

    /// An input that `is_endless` is kept in memory, where the oldest messages make room.
    pub fn settings(
        &self,
        analysis: &AnalysisArguments,
        is_live: bool,
        is_endless: bool,
    ) -> anyhow::Result<tui::Settings> {
        let preferences = Preferences::load();
        let variable = |name| std::env::var(name).ok().filter(|value| !value.is_empty());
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
    pub fn writer(
        &self,
        filter: Filter,
        fates: Option<Arc<Fates>>,
        is_live: bool,
        is_log: bool,
    ) -> io::Result<Box<dyn Writer>> {
        let detail = self.detail.into();
        match self.format {
            Some(Lines::Ndjson) => Format::Ndjson.writer(
                Output::stdout(),
                ExportOptions { detail, is_live, ..ExportOptions::default() },
                filter,
                fates,
            ),
            _ => Ok(Box::new(Listing::new(Output::stdout(), detail, is_log, self.time_format.unwrap_or_default()))),
        }
    }
}

// The arguments of the default command.
#[derive(Debug, Args)]
#[group(skip)]
pub struct Arguments {
    #[command(flatten)]
    source: InputArguments,
    #[command(flatten)]
    analysis: AnalysisArguments,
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
    let Arguments { source, analysis: analysis_arguments, display, write, force } = arguments;
    let mut analysis = analysis_arguments.of(source.input()?)?;
    if write.is_some() && analysis.is_report() {
        bail!("a report holds no packets that `-w` could write");
    }
    let is_ndjson = display.format == Some(Lines::Ndjson);
    if is_ndjson && !analysis.is_live() {
        analysis = analysis.surveyed()?;
    } else if !display.wants_viewer() || write.is_some() {
        analysis = analysis.ready_for_filter()?;
    }
    if write.as_ref().is_some_and(|path| path.as_os_str() == "-") {
        return write_to_stdout(analysis);
    }
    let mut source = analysis.open_source(is_ndjson)?;
    if let Some(path) = &write {
        record(&analysis, &mut source, path, force)?;
    }
    let is_live = analysis.is_live();
    if is_live {
        source.follow_clock();
    } else if display.metrics.is_some() {
        bail!("`--metrics` is for a live input: a pipe, `-i`, `--tail` or the proxy");
    }
    let (_server, mut metrics) = display.metrics(None, false)?;
    if display.wants_viewer() {
        let input = analysis.input();
        let settings = tui::Settings {
            title: input.title(),
            protected: input.paths.iter().cloned().chain(write).collect(),
            filter: analysis.active_filter().clone(),
            analysis: Some(analysis.clone()),
            ..display.settings(&analysis_arguments, is_live, input.is_endless())?
        };
        tui::run(source, settings, metrics.map(|metrics| Box::new(metrics) as _))?;
        return Ok(ExitCode::SUCCESS);
    }
    let monitor = if is_ndjson { Monitor::new(true) } else { Monitor::new(true).without_warnings() }.start(is_live)?;
    let mut writer = display.writer(analysis.active_filter().clone(), analysis.fates(), is_live, false)?;
    let summary = analysis.observer(monitor.clone()).write(source, writer.as_mut(), &mut metrics)?;
    monitor.finish(&summary, is_mistake);
    Ok(ExitCode::SUCCESS)
}

fn export_of_packets(path: Option<PathBuf>) -> Export {
    Export { format: Format::Pcapng, options: ExportOptions::default(), path }
}

/// `-w FILE`: has the source copy its packets or, for a file under a filter, writes the matching connections now.
fn record(analysis: &Analysis, source: &mut InputSource, path: &Path, force: bool) -> anyhow::Result<()> {
    if analysis.input().paths.iter().any(|input| is_same_file(input, path)) {
        bail!("{} is the input, which is never overwritten", path.display());
    }
    match source {
        InputSource::Capture(capture) if analysis.active_filter().is_empty() || analysis.is_live() => {
            capture.copy_to(Box::new(Recording { may_replace: force, ..Recording::default() }.create(path)?))?;
        }
        _ if path.is_file() && !force => bail!("{}: the file exists; `--force` replaces it", path.display()),
        _ => _ = export_of_packets(Some(path.to_owned())).run(analysis.clone())?,
    }
    Ok(())
}

/// `-w -`: the packets take the place of the lines, as in tshark.
fn write_to_stdout(analysis: Analysis) -> anyhow::Result<ExitCode> {
    if io::stdout().is_terminal() {
        bail!("pcapng is binary; name a file with `-w`, or redirect the output");
    }
    let export = export_of_packets(None);
    export.check(&analysis.input().paths)?;
    if analysis.active_filter().is_empty() || analysis.is_live() {
        let mut capture = analysis.input().open(false)?;
        capture.copy_to(Box::new(io::stdout()))?;
        let monitor = Monitor::new(true).until_recording_fails().start(analysis.is_live())?;
        Pass::new(analysis.options().clone(), Some(monitor), &()).run(&mut capture, &mut ());
    } else {
        export.run(analysis.observer(Monitor::new(true).start(false)?))?;
    }
    Ok(ExitCode::SUCCESS)
}
